"""The backward pass: costates, and the exact gradient of the discretised objective.

For a step `(x, u) → (F, cost)`, the costate and the gradient go back as

    λ = (∂F/∂x)ᵀ λ⁺ + ∂cost/∂x        g += (∂F/∂u)ᵀ λ⁺ + ∂cost/∂u

from `λ = ∂terminal/∂x` at the end. This is the discrete adjoint of Hager (2000), "Runge-Kutta
methods in optimal control and the transformed adjoint system".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row, unset, with_row
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Interval, Scenario, Schedule
from malariajax.control.integrate.tape import Step, Tape, advance, rewind
from malariajax.control.system.inputs import Controls, States
from malariajax.control.transforms import penalty


class Slopes(NamedTuple):
    """The objective's derivatives along a path.

    Attributes:
        gradient: In each interval's controls.
        costates: In the states on each edge.
    """

    gradient: Schedule
    costates: Float[Array, "intervals+1 states"]

    @classmethod
    def unset(cls, path: Path) -> "Slopes":
        """Room for the slopes along `path`."""
        return cls(unset(path.controls), unset(path.states))

    def ending_in(self, costate: States) -> "Slopes":
        """Fill in the last edge."""
        return self._replace(costates=with_row(self.costates, len(self.gradient), costate))

    def write(self, index: Count, adjoint: "Adjoint") -> "Slopes":
        """Fill in one interval."""
        gradient = with_row(self.gradient, index, adjoint.gradient)
        return Slopes(gradient, with_row(self.costates, index, adjoint.costate))


class Adjoint(NamedTuple):
    """The derivatives of all later cost, at some time within an interval."""

    costate: States
    gradient: Controls


def slopes(scenario: Scenario, path: Path, tape: Tape) -> Slopes:
    """The gradient with respect to the schedule, and the costates."""

    def cross_back(done: Count, loop: tuple[States, Slopes, Tape]) -> tuple[States, Slopes, Tape]:
        (costate, found, tape), index = loop, scenario.intervals - 1 - done
        interval, x, u = crossing(scenario, path, index)
        step_back = lambda _, step, adjoint: pull_back(scenario, step, u, adjoint)
        at_end = arriving(scenario, path, index, costate)
        tape, adjoint = rewind(scenario, tape, index, interval, x, u, step_back, at_end)
        return adjoint.costate, found.write(index, adjoint), tape

    last = final_costate(scenario, path)
    first = (last, Slopes.unset(path), tape)
    found = lax.fori_loop(jnp.int32(0), jnp.int32(scenario.intervals), cross_back, first)[1]
    return found.ending_in(last)


def pull_back(scenario: Scenario, step: Step, u: Controls, after: Adjoint) -> Adjoint:
    """Carry the costate back over a step, and add the step's share of the gradient."""
    (_, cost), back = jax.vjp(lambda x, u: advance(scenario, step._replace(x=x), u), step.x, u)
    costate, share = back((after.costate, jnp.ones_like(cost)))
    return Adjoint(costate, after.gradient + share)


def final_costate(scenario: Scenario, path: Path) -> States:
    """The transversality condition: the gradient of the terminal cost."""
    return jax.grad(scenario.system.terminal_cost)(path.states[-1], scenario.parameters)


def arriving(scenario: Scenario, path: Path, index: Count, costate: States) -> Adjoint:
    """The adjoint just before an interval's last edge, from the costate just after it."""
    system = scenario.system
    if system.constrained:
        on_edge = penalty.on_edge(system, index, scenario.parameters)
        costate += jax.grad(on_edge)(row(path.states, index + 1))
    return Adjoint(costate, jnp.zeros(system.controls.size, costate.dtype))


def crossing(scenario: Scenario, path: Path, index: Count) -> tuple[Interval, States, Controls]:
    """An interval with its starting state and its controls."""
    return scenario.interval(index, path.steps), row(path.states, index), row(path.controls, index)
