"""The backward pass: costates, and the exact gradient of the discretised objective.

For a step or a jump `(x, u) → (F, cost)`, the costate and the gradient go back as

    λ = (∂F/∂x)ᵀ λ⁺ + ∂cost/∂x        g += (∂F/∂u)ᵀ λ⁺ + ∂cost/∂u

from `λ = ∂terminal/∂x` at the end. This is the discrete adjoint of Hager (2000), "Runge-Kutta
methods in optimal control and the transformed adjoint system".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row, unset, with_row
from malariajax.control.integrate import peaks
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Interval, Scenario, Schedule
from malariajax.control.integrate.tape import Step, Tape, advance, rewind
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States

Transition = Callable[[States, Controls], tuple[States, Scalar]]
"""From the states and controls before a step or a jump, to the states after it and its cost."""


class Sensitivities(NamedTuple):
    """The objective's derivatives along a path.

    Attributes:
        gradient: In each interval's controls.
        costates: In the states on each edge.
    """

    gradient: Schedule
    costates: Float[Array, "intervals+1 states"]

    @classmethod
    def unset(cls, path: Path) -> "Sensitivities":
        """Room for the slopes along `path`."""
        return cls(unset(path.controls), unset(path.states))

    def ending_in(self, costate: States) -> "Sensitivities":
        """Fill in the last edge."""
        return self._replace(costates=with_row(self.costates, len(self.gradient), costate))

    def write(self, index: Count, adjoint: "Adjoint") -> "Sensitivities":
        """Fill in one interval."""
        gradient = with_row(self.gradient, index, adjoint.gradient)
        return Sensitivities(gradient, with_row(self.costates, index, adjoint.costate))


class Adjoint(NamedTuple):
    """The derivatives of all later cost, at some time within an interval."""

    costate: States
    gradient: Controls


def sensitivities(scenario: Scenario, path: Path, tape: Tape) -> Sensitivities:
    """The gradient with respect to the schedule, and the costates."""

    def cross_back(
        done: Count, loop: tuple[States, Sensitivities, Tape]
    ) -> tuple[States, Sensitivities, Tape]:
        (costate, found, tape), index = loop, scenario.intervals - 1 - done
        (interval, x, u), now = crossing(scenario, path, index), scenario.during(index)

        def step_back(number: Count, step: Step, after: Adjoint) -> Adjoint:
            before = pull_back(now, step, u, after)
            if path.peaks is None:
                return before
            slopes = jax.grad(charge_of(now, path, interval, number, step), (0, 1))
            add = lambda before: Adjoint(*map(jnp.add, before, slopes(step.x, u)))
            return peaks.if_charged(now, interval, number, path.peaks, add, before)

        at_end = Adjoint(costate, jnp.zeros_like(u))
        tape, adjoint = rewind(now, tape, interval, x, u, step_back, at_end)
        if scenario.system.jumps:
            adjoint = through(lambda x, u: now.jump(interval, x, u), x, u, adjoint)
        return adjoint.costate, found.write(index, adjoint), tape

    last = final_costate(scenario, path)
    first = (last, Sensitivities.unset(path), tape)
    found = lax.fori_loop(jnp.int32(0), jnp.int32(scenario.intervals), cross_back, first)[1]
    return found.ending_in(last)


def pull_back(scenario: Scenario, step: Step, u: Controls, after: Adjoint) -> Adjoint:
    """Carry the costate back over a step, and add the step's share of the gradient."""
    return through(lambda x, u: advance(scenario, step._replace(x=x), u), step.x, u, after)


def through(move: Transition, x: States, u: Controls, after: Adjoint) -> Adjoint:
    """The adjoint before a step or a jump, from that after it."""
    (_, cost), back = jax.vjp(move, x, u)
    costate, share = back((after.costate, jnp.ones_like(cost)))
    return Adjoint(costate, after.gradient + share)


def final_costate(scenario: Scenario, path: Path) -> States:
    """The transversality condition: the gradient of the terminal cost."""
    return jax.grad(scenario.system.terminal_cost)(path.states[-1], scenario.parameters)


def charge_of(
    scenario: Scenario, path: Path, interval: Interval, number: Count, step: Step
) -> Callable[[States, Controls], Scalar]:
    """The penalty that arises in a step, as a function of its first states and its controls."""
    found = path.peaks
    assert found is not None
    return lambda x, u: peaks.charge(scenario, interval, number, step._replace(x=x), u, found)


def crossing(scenario: Scenario, path: Path, index: Count) -> tuple[Interval, States, Controls]:
    """An interval with its starting state and its controls."""
    return scenario.interval(index, path.steps), row(path.states, index), row(path.controls, index)
