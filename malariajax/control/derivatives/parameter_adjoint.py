"""The backward pass for a solution's derivatives, which also covers the parameters and the times.

It is the discrete adjoint of `integrate.adjoint`, with two additions. Each step and jump is also
differentiated in the parameters that move, and in its interval's edges. And the cost may be
*tilted*: a multiple of each state, reported integral and constraint value is added to it.

A parameter *moves* if it is being differentiated. The controls are constant within each *interval*,
whose ends are its *edges*. A *jump* is an instant change of the states at an interval's start. The
*detail* is the integrals that are reported beside the cost: the outputs, and the cost's derivative
in the controls (the marginal cost). A *constraint value* is a limited quantity at one moment of an
interval, or its peak over a part of it. A path has them, as its `peaks`, only under constraints,
whose *penalty* is part of the cost. The *tape* is a record of steps, for `rewind` to go back over.

`moving_leaves` picks out the leaves that `moves` marks, and `with_moving_leaves` replaces them.
`during(index)` tells the equations which interval they are in.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count
from malariajax.control.derivatives import linear
from malariajax.control.derivatives.linear import Moves
from malariajax.control.integrate import accuracy, adjoint, peaks
from malariajax.control.integrate.accuracy import Detail, Integrals
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.integrate.tape import Step, Tape, rewind, step_of
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, Parameters, States

_Transition = Callable[[Scenario, Interval, States, Controls], Integrals]
"""A step or a jump: from the states and controls before it, to the states and integrals after."""


class Tilts(NamedTuple):
    """The multiple of each result that is added to the cost, along a path or in one interval.

    Attributes:
        states: The multiples of the states on every edge, or on the interval's first.
        detail: The multiples of the outputs and marginal costs.
        constraint_values: The multiples of the constraint values.
    """

    states: Float[Array, "*edges states"] | None
    detail: Detail | None
    constraint_values: Float[Array, "*intervals measures spans"] | None


class _Adjoint(NamedTuple):
    """The derivatives of all later cost, at some time within an interval.

    Attributes:
        costate: Its derivative in the states at that time.
        by_controls: Its derivative in the interval's controls.
        by_parameters: Its derivative in each parameter that moves.
        by_edges: Its derivatives in the interval's start and end, through this interval alone.
    """

    costate: States
    by_controls: Controls
    by_parameters: list[Array]
    by_edges: tuple[Scalar, Scalar]


class _Edge(NamedTuple):
    """What one interval hands back to the one before it."""

    costate: States
    by_parameters: list[Array]
    tape: Tape


def backward_pass(
    scenario: Scenario, moves: Moves, path: Path, tilts: Tilts | None
) -> tuple[Sensitivities, list[Array]]:
    """The derivatives of the tilted cost of a path.

    Args:
        scenario: The problem.
        moves: Whether each leaf of the parameters moves, and last whether the times do.
        path: The result of the forward pass.
        tilts: What to add to the cost, if anything.

    Returns:
        The gradient in the schedule with the costates; and a list of the gradients in the
        parameters that move, followed by that in the times if they move.
    """
    parameter_moves = moves[:-1]
    backward = _Backward(
        scenario=scenario,
        path=path,
        parameter_moves=parameter_moves,
        moving_parameters=linear.moving_leaves(parameter_moves, scenario.parameters),
        times_move=moves[-1],
        zero=jnp.zeros_like(path.objective),
    )

    last_costate, by_parameters = backward.terminal_gradients()
    interval_tilts = Tilts(None, None, None)
    if tilts is not None and tilts.states is not None:
        # Each interval adds the tilt on its first edge. The last edge's tilt is added here.
        interval_tilts = tilts._replace(states=tilts.states[:-1])
        last_costate = last_costate + tilts.states[-1]

    # The forward pass kept no steps, so the tape serves only to integrate each interval again.
    last_edge = _Edge(last_costate, by_parameters, Tape.blank(scenario, keeps_steps=False))
    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    first_edge, by_interval = lax.scan(
        backward.over_interval, last_edge, (indices, interval_tilts), reverse=True
    )

    gradients = list(first_edge.by_parameters)
    if backward.times_move:
        # An inner edge is the start of one interval and the end of another.
        by_starts, by_ends = by_interval.by_edges
        gradients.append(jnp.pad(by_starts, (0, 1)) + jnp.pad(by_ends, (1, 0)))
    costates = jnp.concatenate([by_interval.costate, last_costate[None]])
    return Sensitivities(by_interval.by_controls, costates), gradients


@dataclasses.dataclass(frozen=True, eq=False)
class _Backward:
    """All that stays the same through one backward pass.

    Attributes:
        scenario: The problem.
        path: The result of the forward pass.
        parameter_moves: Whether each leaf of the parameters is differentiated.
        moving_parameters: The values of those that are.
        times_move: Whether the times of the edges are differentiated.
        zero: A cost of 0.
    """

    scenario: Scenario
    path: Path
    parameter_moves: Moves
    moving_parameters: list[Array]
    times_move: bool
    zero: Scalar

    def terminal_gradients(self) -> tuple[States, list[Array]]:
        """The terminal cost's gradients in the last states, and in the parameters that move."""

        def terminal_cost(x: States, moving_parameters: list[Array]) -> Scalar:
            return self.scenario.system.terminal_cost(x, self._parameters(moving_parameters))

        gradients = jax.grad(terminal_cost, argnums=(0, 1))
        return gradients(self.path.states[-1], self.moving_parameters)

    def over_interval(self, later: _Edge, given: tuple[Count, Tilts]) -> tuple[_Edge, _Adjoint]:
        """Go back over one interval, given its index and its tilts.

        Returns:
            What to hand to the interval before, and the adjoint on this one's first edge.
        """
        index, tilts = given
        interval, x, u = adjoint.interval_of(self.scenario, self.path, index)

        def step_back(number: Count, step: Step, after: _Adjoint) -> _Adjoint:
            transition = self._step_transition(number, tilts)
            return self._through(transition, interval, step.x, u, tilts, after)

        at_end = _Adjoint(
            costate=later.costate,
            by_controls=jnp.zeros_like(u),
            by_parameters=later.by_parameters,
            by_edges=(self.zero, self.zero),
        )
        scenario = self.scenario.during(index)
        # `rewind` applies `step_back` to each of the interval's steps, last first.
        tape, at_start = rewind(scenario, later.tape, interval, x, u, step_back, at_end)
        if scenario.system.jumps:
            at_start = self._through(accuracy.jump_in_detail, interval, x, u, tilts, at_start)
        if tilts.states is not None:
            at_start = at_start._replace(costate=at_start.costate + tilts.states)

        edge = _Edge(at_start.costate, at_start.by_parameters, tape)
        # The parameters' gradient is a running sum, so it is not kept for each interval.
        return edge, at_start._replace(by_parameters=[])

    def _step_transition(self, number: Count, tilts: Tilts) -> _Transition:
        """An interval's step of this `number`, whose cost includes any penalty in it."""

        def take_step(scenario: Scenario, interval: Interval, x: States, u: Controls) -> Integrals:
            # The step's length and its forcing (all that depends on time alone) vary with the
            # parameters and the edges, so they are computed here, and not read from the tape.
            step = step_of(scenario, interval, number, x)
            # The detail is integrated only if it is tilted.
            no_detail_yet = jax.tree.map(jnp.zeros_like, tilts.detail)
            before = Integrals(x, self.zero, no_detail_yet)
            after = accuracy.advance_in_detail(scenario, step, u, before)
            if self.path.peaks is None:
                return after
            # This includes the tilts of any constraint values that lie in the step.
            penalty = peaks.penalty_in_step(
                scenario, interval, number, step, u, self.path.peaks, tilts.constraint_values
            )
            return after._replace(cost=after.cost + penalty)

        return take_step

    def _through(
        self,
        transition: _Transition,
        interval: Interval,
        x: States,
        u: Controls,
        tilts: Tilts,
        after: _Adjoint,
    ) -> _Adjoint:
        """The adjoint before a step or a jump from the states `x`, given the adjoint `after` it."""

        def results(
            x: States, u: Controls, moving_parameters: list[Array], edges: tuple[Scalar, Scalar]
        ) -> Integrals:
            """The transition, as a function of all that it is differentiated in."""
            moved_interval = interval
            if self.times_move:
                start, end = edges
                moved_interval = interval._replace(start=start, end=end)
            p = self._parameters(moving_parameters).during(interval.index)
            integrals = transition(self.scenario.with_parameters(p), moved_interval, x, u)
            if tilts.detail is None:
                return integrals._replace(detail=None)
            return integrals

        edges = (interval.start, interval.end)
        _, vector_jacobian_product = jax.vjp(results, x, u, self.moving_parameters, edges)
        # The new states are worth their costate, the cost 1, and the detail its tilt.
        worth = Integrals(x=after.costate, cost=self.zero + 1, detail=tilts.detail)
        costate, by_controls, by_parameters, by_edges = vector_jacobian_product(worth)
        return _Adjoint(
            costate=costate,
            by_controls=after.by_controls + by_controls,
            by_parameters=jax.tree.map(jnp.add, after.by_parameters, by_parameters),
            by_edges=jax.tree.map(jnp.add, after.by_edges, by_edges),
        )

    def _parameters(self, moving_parameters: list[Array]) -> Parameters:
        """The scenario's parameters, with these values in place of those that move."""
        return linear.with_moving_leaves(
            self.parameter_moves, self.scenario.parameters, moving_parameters
        )
