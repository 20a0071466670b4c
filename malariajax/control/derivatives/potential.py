"""One scalar function whose gradient holds everything that a solution reports.

Let `J(θ, u)` be the objective of the schedule `u` under the inputs `θ`. Put a *price* on each
control, state, integral and constraint's reading, and allow a *push* on each control and state:

    Φ(θ, prices, pushes) = J(θ, u + push_u) + price_u·u + Σ price_x·x + Σ price_y·y

where each state `x_k` also jumps by `push_x,k` on its edge. At zero prices and pushes,

    ∂Φ/∂price = the thing priced        ∂Φ/∂push_u = the gradient        ∂Φ/∂push_x = the costates

So every result is part of `∇Φ`, and the Jacobian of the results in `θ` is a block of the Hessian of
`Φ`. A Hessian is its own transpose, so one routine serves both forward and reverse
differentiation. This is the perturbation function of Rockafellar (1974), "Conjugate Duality and
Optimization".
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from malariajax.control.batch.lanes import Count
from malariajax.control.derivatives import linear
from malariajax.control.derivatives.linear import Moves
from malariajax.control.integrate import accuracy, adjoint, peaks
from malariajax.control.integrate.accuracy import Detail, Integrals
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.peaks import Readings
from malariajax.control.integrate.scenario import Interval, Scenario, Schedule, Steps
from malariajax.control.integrate.tape import Step, Tape, rewind, step_of
from malariajax.control.problem.named import Scalar
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Controls, Inputs, States
from malariajax.control.transforms.penalty import ConstraintValues


class Results(NamedTuple):
    """A value for each kind of result; or the prices and pushes that go with them."""

    controls: Schedule
    gradient: Schedule
    states: Float[Array, "intervals+1 states"]
    costates: Float[Array, "intervals+1 states"]
    detail: Detail
    constraint_values: ConstraintValues | None


class Anchor(NamedTuple):
    """A solution, with the grid and the active bounds that are held while differentiating."""

    controls: Schedule
    steps: Steps
    at_lower: Bool[Array, "intervals controls"]
    at_upper: Bool[Array, "intervals controls"]


class _Sums(NamedTuple):
    """The derivatives of all later cost, at some time within an interval."""

    costate: States
    by_control: Controls
    by_parameter: list[Array]
    by_edge: tuple[Scalar, Scalar]


def gradient(
    system: System, moves: Moves, inputs: Inputs, anchor: Anchor, extra: Results | None
) -> tuple[list[Array], Results]:
    """The gradient with respect to the `inputs` that move, and to the prices and pushes `extra`."""

    def set_up(moving: list[Array]) -> tuple[tuple[Schedule, States, list[Array]], Scenario]:
        scenario = Scenario.of(system, linear.replaced(moves, inputs, moving))
        scenario = dataclasses.replace(scenario, breaks_move=True)
        moved = jnp.where(anchor.at_upper, scenario.upper, anchor.controls)
        moved = jnp.where(anchor.at_lower, scenario.lower, moved)
        # Follow a bound's change, but keep the value of a control that is only close to it.
        controls = moved + lax.stop_gradient(anchor.controls - moved)
        used = linear.chosen(in_equations, (scenario.parameters, scenario.times))
        return (controls, scenario.initial_state, used), scenario

    flags = jax.tree.structure(inputs).unflatten(moves)
    in_equations = tuple(jax.tree.leaves((flags.parameters, flags.times)))
    (controls, start, _), back, scenario = jax.vjp(
        set_up, linear.chosen(moves, inputs), has_aux=True
    )
    if extra is not None:
        controls, start = controls + extra.gradient, start + extra.costates[0]
    pushes = None if extra is None else extra.costates[1:]
    path, detail = accuracy.detailed_rollout(scenario, controls, anchor.steps, start, pushes)
    slopes, by_input = _sweep_back(scenario, in_equations, path, extra)
    by_control = slopes.gradient if extra is None else slopes.gradient + extra.controls
    (by_input,) = back((by_control, slopes.costates[0], by_input))
    readings = path.peaks and path.peaks.constraint_values
    return by_input, Results(controls, by_control, path.states, slopes.costates, detail, readings)


def _sweep_back(
    scenario: Scenario, moves: Moves, path: Path, prices: Results | None
) -> tuple[Sensitivities, list[Array]]:
    """The backward pass, also for the parameters and times that move."""
    system, in_parameters, time_moves = scenario.system, moves[:-1], moves[-1]
    moving, zero = linear.chosen(in_parameters, scenario.parameters), jnp.zeros_like(path.objective)
    with_moving = lambda values: linear.replaced(in_parameters, scenario.parameters, values)

    def cross_back(
        later: tuple[States, list[Array], Tape],
        this: tuple[Count, States | None, Detail | None, Readings | None],
    ) -> tuple[tuple[States, list[Array], Tape], _Sums]:
        (costate, by_parameter, tape), (index, state_price, detail_price, reading_price) = (
            later,
            this,
        )
        (interval, x, u), now = adjoint.crossing(scenario, path, index), scenario.during(index)

        def through(move: Callable[..., Integrals], x: States, sums: _Sums) -> _Sums:
            def moved(x: States, u: Controls, values: list[Array], edges: tuple) -> Integrals:
                timing = interval._replace(start=edges[0], end=edges[1]) if time_moves else interval
                y = move(scenario.with_parameters(with_moving(values).during(index)), timing, x, u)
                return y._replace(detail=detail_price and y.detail)

            _, back = jax.vjp(moved, x, u, moving, (interval.start, interval.end))
            costate, *shares = back(Integrals(sums.costate, zero + 1, detail_price))
            return _Sums(costate, *jax.tree.map(jnp.add, list(sums[1:]), shares))

        def step_back(number: Count, recorded: Step, sums: _Sums) -> _Sums:
            def advance(moved: Scenario, timing: Interval, x: States, u: Controls) -> Integrals:
                step, p = step_of(moved, timing, number, x), moved.parameters
                y = Integrals(x, zero, jax.tree.map(jnp.zeros_like, detail_price))
                y = accuracy.advance_in_detail(system, step.forcings, step.length, y, u, p)
                if path.peaks is None:
                    return y
                charge = peaks.charge(moved, timing, number, step, u, path.peaks, reading_price)
                return y._replace(cost=y.cost + charge)

            return through(advance, recorded.x, sums)

        at_end = _Sums(costate, jnp.zeros_like(u), by_parameter, (zero, zero))
        tape, sums = rewind(now, tape, interval, x, u, step_back, at_end)
        sums = through(accuracy.jump_in_detail, x, sums) if system.jumps else sums
        costate = sums.costate if state_price is None else sums.costate + state_price
        return (costate, sums.by_parameter, tape), sums._replace(costate=costate, by_parameter=[])

    terminal_cost = lambda x, values: system.terminal_cost(x, with_moving(values))
    last, by_parameter = jax.grad(terminal_cost, (0, 1))(path.states[-1], moving)
    by_interval = (
        (prices.states[:-1], prices.detail, prices.constraint_values) if prices else (None,) * 3
    )
    last = last if prices is None else last + prices.states[-1]
    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    first = (last, by_parameter, Tape.blank(scenario, keeps_steps=False))
    (_, by_input, _), sums = lax.scan(cross_back, first, (indices, *by_interval), reverse=True)  # pyright: ignore[reportArgumentType]
    if time_moves:
        by_input.append(jnp.pad(sums.by_edge[0], (0, 1)) + jnp.pad(sums.by_edge[1], (1, 0)))
    return Sensitivities(sums.by_control, jnp.concatenate([sums.costate, last[None]])), by_input
