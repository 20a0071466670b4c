"""One scalar function whose gradient holds everything that a solution reports.

Add to the objective a price on each control, state and integral, and allow a push on each
control and state. With prices and pushes at zero, the derivative with respect to a price is the
thing priced, and with respect to a push it is that thing's shadow price. The Jacobian of all
those results is then a Hessian, so it is its own transpose, and one routine serves both forward
and reverse differentiation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from malariajax.control import accuracy, adjoint, linear, penalty
from malariajax.control.accuracy import Detail, Totals
from malariajax.control.forward import Chunk, Interval, Path, Schedule, Steps
from malariajax.control.lanes import lanewise
from malariajax.control.layout import Parts
from malariajax.control.system import Inputs, System


class Results(NamedTuple):
    """A value for each kind of result; or the prices and pushes that go with them."""

    controls: Schedule
    gradient: Schedule
    states: Float[Array, "intervals+1 states lanes"]
    costates: Float[Array, "intervals+1 states lanes"]
    detail: Detail


class Anchor(NamedTuple):
    """A solution, with the grid and the active bounds that are held while differentiating."""

    controls: Schedule
    steps: Steps
    at_lower: Schedule
    at_upper: Schedule


def gradient(
    system: System,
    moves: tuple[bool, ...],
    inputs: Inputs,
    anchor: Anchor,
    extra: Results | None,
    fused: bool,
) -> tuple[list[Array], Results]:
    """The gradient with respect to the `inputs` that move, and to the prices and pushes `extra`."""

    def set_up(moving: list[Array]) -> tuple[tuple, Chunk]:
        chunk = Chunk.of(system, linear.replaced(moves, inputs, moving), 0, fused)
        moved = jnp.where(anchor.at_upper, chunk.upper, anchor.controls)
        moved = jnp.where(anchor.at_lower, chunk.lower, moved)
        # Follow a bound's change, but keep the value of a control that is only close to it.
        controls = moved + lax.stop_gradient(anchor.controls - moved)
        used = linear.chosen(in_equations, (chunk.parameters, chunk.times))
        return (controls, chunk.initial_state, used), chunk

    flags = jax.tree.structure(inputs).unflatten(moves)
    in_equations = tuple(jax.tree.leaves((flags.parameters, flags.times)))
    (controls, start, _), back, chunk = jax.vjp(set_up, linear.chosen(moves, inputs), has_aux=True)
    if extra is not None:
        controls, start = controls + extra.gradient, start + extra.costates[0]
    pushes = None if extra is None else extra.costates[1:]
    path, detail = accuracy.detailed_rollout(chunk, controls, anchor.steps, start, pushes)
    slopes, by_input = _sweep_back(chunk, in_equations, path, extra)
    by_control = slopes.gradient if extra is None else slopes.gradient + extra.controls
    (by_input,) = back((by_control, slopes.costates[0], by_input))
    return by_input, Results(controls, by_control, path.states, slopes.costates, detail)


def _sweep_back(
    chunk: Chunk, moves: tuple[bool, ...], path: Path, prices: Results | None
) -> tuple[adjoint.Slopes, list[Array]]:
    """The backward pass, also for the parameters and times that move."""
    system, (*in_parameters, time_moves) = chunk.system, moves
    states, controls, arrive = system.states, system.controls, adjoint.edge_jumps(chunk, path)
    moving = linear.chosen(tuple(in_parameters), chunk.parameters)
    with_moving = lambda values: linear.replaced(tuple(in_parameters), chunk.parameters, values)

    def pull_back(
        index: Array,
        interval: Interval,
        x: Parts,
        u: Parts,
        weights: Totals,
        costate: Parts,
        sums: list,
        p: PyTree,
    ) -> tuple[Parts, list]:
        """Carry one scenario back over a step."""

        def advance(x: Parts, u: Parts, values: list[Array], edges: tuple) -> tuple:
            timing = Interval(edges[0], edges[1], interval.steps) if time_moves else interval
            moved = linear.replaced(tuple(in_parameters), p, values)
            forcings = tuple(system.forcing(timing.time(index + s), moved) for s in (0, 0.5, 1))
            y = (x, jax.tree.map(jnp.zeros_like, weights))
            return accuracy.advance_in_detail(
                system, forcings, timing.step_length(index), y, u, moved
            )

        _, back = jax.vjp(advance, x, u, linear.chosen(tuple(in_parameters), p), interval[:2])
        costate, *shares = back((costate, weights))
        return costate, jax.tree.map(jnp.add, sums, shares)

    def cross_back(carried: tuple, this: tuple) -> tuple[tuple, tuple]:
        (costate, by_parameter, tape), (place, price) = carried, this
        interval, x, u = adjoint.crossing(chunk, path, place)
        ones = jnp.ones_like(interval.start)
        weights = Totals(ones, (), ())
        if price is not None:
            outputs, marginal_cost = price[1]
            weights = Totals(ones, system.outputs.split(outputs), controls.split(marginal_cost))

        def step_back(index: Array, step: adjoint.Step, sums: tuple) -> tuple:
            return chunk.map(pull_back, index * ones, interval, step.x, u, weights, *sums)

        sums = [jax.tree.map(jnp.zeros_like, u), by_parameter, (0 * ones, 0 * ones)]
        costate = arrive(place, costate)
        (costate, (by_control, by_parameter, by_edge)), tape = adjoint.retrace(
            chunk, interval, x, u, tape, step_back, (costate, sums)
        )
        if price is not None:
            costate = jax.tree.map(jnp.add, costate, states.split(price[0]))
        return (costate, by_parameter, tape), (costate, by_control, by_edge)

    def terminal(x: Array, values: list[Array]) -> Any:
        p = with_moving(values)
        on_edges = penalty.on_edges(system, path.states, p).sum() if system.constrained else 0
        return lanewise(system.terminal_cost)(x, p).sum() + on_edges

    last, by_parameter = jax.grad(terminal, (0, 1))(path.states[-1], moving)
    each: PyTree = None
    if prices is not None:
        last, each = last + prices.states[-1], (prices.states[:-1], prices.detail)
    (_, by_input, _), (costates, by_control, (by_start, by_end)) = lax.scan(
        cross_back,
        (states.split(last), by_parameter, adjoint.blank_tape(chunk)),
        (jnp.arange(len(path.steps), dtype=jnp.int32), each),
        reverse=True,
    )
    if time_moves:
        by_input.append(jnp.pad(by_start, [(0, 1), (0, 0)]) + jnp.pad(by_end, [(1, 0), (0, 0)]))
    costates = jnp.concatenate([states.join(costates, 1), last[None]])
    return adjoint.Slopes(controls.join(by_control, 1), costates), by_input
