"""The backward pass: costates, and the exact gradient of the discretised objective.

For a step or a jump `(x, u) → (F, cost)`, the costate and the gradient go back as

    λ = (∂F/∂x)ᵀ λ⁺ + ∂cost/∂x        g += (∂F/∂u)ᵀ λ⁺ + ∂cost/∂u

from `λ = ∂terminal/∂x` at the end. This is the discrete adjoint of Hager (2000), "Runge-Kutta
methods in optimal control and the transformed adjoint system".

The controls are constant within each *interval*, whose ends are its *edges*. A *jump* is an instant
change of the states at an interval's start. The *tape* is the forward pass's record of its steps,
for the backward pass to read. A path has `peaks` only under constraints. They tell which steps hold
the values of a limited quantity on which the augmented Lagrangian's *penalty* is charged.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row, unset, with_row
from malariajax.control.integrate import peaks
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.tape import Step, Tape, advance, rewind
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States

Transition = Callable[[States, Controls], tuple[States, Scalar]]
"""From the states and controls before a step or a jump, to the states after it and its cost."""


class Adjoint(NamedTuple):
    """The derivatives of all later cost, at some time within an interval.

    Attributes:
        costate: Its derivative in the states at that time.
        gradient: Its derivative in the interval's controls, through their effect from then on.
    """

    costate: States
    gradient: Controls


class Sensitivities(NamedTuple):
    """The objective's derivatives along a path.

    Attributes:
        gradient: Its derivative in each interval's controls.
        costates: Its derivative in the states on each edge.
    """

    gradient: Schedule
    costates: Float[Array, "intervals+1 states"]

    @classmethod
    def unset(cls, path: Path) -> "Sensitivities":
        """Arrays for the derivatives along `path`, to be written before they are read."""
        return cls(gradient=unset(path.controls), costates=unset(path.states))

    def ending_in(self, costate: States) -> "Sensitivities":
        """These sensitivities with `costate` on the last edge."""
        last_edge = len(self.gradient)
        return self._replace(costates=with_row(self.costates, last_edge, costate))

    def write(self, index: Count, adjoint: Adjoint) -> "Sensitivities":
        """These sensitivities with one interval filled in, from the adjoint on its first edge."""
        return Sensitivities(
            gradient=with_row(self.gradient, index, adjoint.gradient),
            costates=with_row(self.costates, index, adjoint.costate),
        )


class _BackwardPass(NamedTuple):
    """How far the backward pass has come."""

    costate: States
    """The costate on the edge that it has reached."""
    sensitivities: Sensitivities
    tape: Tape


def sensitivities(scenario: Scenario, path: Path, tape: Tape) -> Sensitivities:
    """The objective's gradient in the schedule, and the costates, from a forward pass's results."""

    def cross_back(done: Count, later: _BackwardPass) -> _BackwardPass:
        """Go back over one more interval, when `done` of them are behind the pass."""
        index = scenario.intervals - 1 - done
        tape, adjoint = _back_over_interval(scenario, path, later.tape, index, later.costate)
        return _BackwardPass(adjoint.costate, later.sensitivities.write(index, adjoint), tape)

    last_costate = final_costate(scenario, path)
    at_end = _BackwardPass(last_costate, Sensitivities.unset(path), tape)
    at_start = lax.fori_loop(jnp.int32(0), jnp.int32(scenario.intervals), cross_back, at_end)
    return at_start.sensitivities.ending_in(last_costate)


def _back_over_interval(
    scenario: Scenario, path: Path, tape: Tape, index: Count, costate: States
) -> tuple[Tape, Adjoint]:
    """Go back over the interval at `index`, from the `costate` on its last edge.

    Returns:
        The tape, and the adjoint on the interval's first edge. The tape is handed on because steps
        that did not fit on it are integrated again into its spare room.
    """
    interval, x, u = interval_of(scenario, path, index)
    scenario = scenario.during(index)  # Tells the equations which interval they are in.

    def step_back(number: Count, step: Step, after: Adjoint) -> Adjoint:
        """The adjoint before one step, with the derivatives of any penalty that arises in it."""
        before = pull_back(scenario, step, u, after)
        if path.peaks is None:
            return before

        def add_penalty(adjoint: Adjoint) -> Adjoint:
            penalty = penalty_of(scenario, path, interval, number, step)
            by_states, by_controls = jax.grad(penalty, argnums=(0, 1))(step.x, u)
            return Adjoint(adjoint.costate + by_states, adjoint.gradient + by_controls)

        # This is `add_penalty(before)` if a penalty arises in the step, and otherwise `before`.
        return peaks.if_penalised(scenario, interval, number, path.peaks, add_penalty, before)

    at_end = Adjoint(costate, gradient=jnp.zeros_like(u))
    # `rewind` applies `step_back` to each of the interval's steps, last first.
    tape, adjoint = rewind(scenario, tape, interval, x, u, step_back, at_end)
    if scenario.system.jumps:
        jump = functools.partial(scenario.jump, interval)
        adjoint = through(jump, x, u, adjoint)
    return tape, adjoint


def pull_back(scenario: Scenario, step: Step, u: Controls, after: Adjoint) -> Adjoint:
    """The adjoint before a Runge-Kutta step, from the adjoint `after` it."""

    def take_step(x: States, u: Controls) -> tuple[States, Scalar]:
        return advance(scenario, step._replace(x=x), u)

    return through(take_step, step.x, u, after)


def through(move: Transition, x: States, u: Controls, after: Adjoint) -> Adjoint:
    """The adjoint before the step or jump `move(x, u)`, from the adjoint `after` it."""
    (_, cost), vector_jacobian_product = jax.vjp(move, x, u)
    # The new states are worth their costate, and the cost counts in full.
    costate, by_controls = vector_jacobian_product((after.costate, jnp.ones_like(cost)))
    return Adjoint(costate, after.gradient + by_controls)


def final_costate(scenario: Scenario, path: Path) -> States:
    """The costate on the last edge: the terminal cost's gradient (the transversality condition)."""
    return jax.grad(scenario.system.terminal_cost)(path.states[-1], scenario.parameters)


def penalty_of(
    scenario: Scenario, path: Path, interval: Interval, number: Count, step: Step
) -> Callable[[States, Controls], Scalar]:
    """The constraints' penalty that arises in a step, as a function of its first `x` and `u`."""
    path_peaks = path.peaks
    assert path_peaks is not None

    def penalty(x: States, u: Controls) -> Scalar:
        moved_step = step._replace(x=x)
        return peaks.penalty_in_step(scenario, interval, number, moved_step, u, path_peaks)

    return penalty


def interval_of(scenario: Scenario, path: Path, index: Count) -> tuple[Interval, States, Controls]:
    """One interval of a path, the states on its first edge, and its controls."""
    interval = scenario.interval(index, path.steps)
    x = row(path.states, index)
    u = row(path.controls, index)
    return interval, x, u
