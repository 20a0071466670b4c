"""The backward pass: costates and the exact gradient of the discretised objective.

Only the states on interval edges are kept from the forward pass. Those in between are computed
again, so memory does not grow with the number of steps, which is not known when compiling.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from malariajax.control.forward import Chunk, Interval, Path, Schedule, advance, march
from malariajax.control.lanes import lanewise, row
from malariajax.control.system import Parts, System

# An interval with more steps than this is retraced in several stretches.
_TAPE_LENGTH = 256


class Step(NamedTuple):
    """What the backward pass needs to know of one step."""

    forcings: tuple[Parts, ...]
    length: Array
    x: Parts


class Slopes(NamedTuple):
    """The objective's derivatives along a path."""

    gradient: Schedule
    costates: Float[Array, "intervals+1 states lanes"]


def slopes(chunk: Chunk, path: Path) -> Slopes:
    """The gradient with respect to the schedule, and the costates."""
    states, controls = chunk.system.states, chunk.system.controls

    def cross_back(carried: tuple, this: tuple) -> tuple[tuple, tuple]:
        (costate, tape), (interval, x, u) = carried, this
        u = controls.split(u)

        def step_back(_: Array, step: Step, sums: tuple[Parts, Parts]) -> tuple[Parts, Parts]:
            return chunk.map(functools.partial(pull_back, chunk.system), step, u, *sums)

        sums = (costate, jax.tree.map(jnp.zeros_like, u))
        (costate, gradient), tape = retrace(chunk, interval, x, u, tape, step_back, sums)
        return (costate, tape), (gradient, costate)

    last = final_costate(chunk, path)
    _, (gradient, costates) = lax.scan(
        cross_back, (states.split(last), blank_tape(chunk)), crossings(chunk, path), reverse=True
    )
    return Slopes(
        controls.join(gradient, 1), jnp.concatenate([states.join(costates, 1), last[None]])
    )


def pull_back(
    system: System, step: Step, u: Parts, costate: Parts, gradient: Parts, p: PyTree
) -> tuple[Parts, Parts]:
    """Carry one scenario's costate back over a step, and add the step's share of the gradient."""
    (_, cost), back = jax.vjp(
        lambda x, u: advance(system, step.forcings, step.length, x, u, p), step.x, u
    )
    costate, share = back((costate, jnp.ones_like(cost)))
    return costate, jax.tree.map(jnp.add, gradient, share)


def final_costate(chunk: Chunk, path: Path) -> Float[Array, "states lanes"]:
    """The transversality condition: the gradient of the terminal cost."""
    return lanewise(jax.grad(chunk.system.terminal_cost))(path.states[-1], chunk.parameters)


def crossings(chunk: Chunk, path: Path) -> tuple[Interval, Array, Array]:
    """Each interval with its starting state and its controls."""
    return Interval(chunk.times[:-1], chunk.times[1:], path.steps), path.states[:-1], path.controls


def blank_tape(chunk: Chunk) -> Step:
    """Room for the steps of one interval."""
    start = chunk.times[0]
    forcing = jax.eval_shape(lanewise(chunk.system.forcing), start, chunk.parameters)
    step = Step((forcing,) * 3, start, chunk.system.states.split(chunk.initial_state))
    return jax.tree.map(lambda a: jnp.zeros((_TAPE_LENGTH, *a.shape), a.dtype), step)


def retrace(
    chunk: Chunk,
    interval: Interval,
    start: Float[Array, "states lanes"],
    u: Parts,
    tape: Step,
    step_back: Callable[[Array, Step, Any], Any],
    carried: PyTree,
) -> tuple[Any, Step]:
    """Fold `step_back(index, step, carried)` over an interval's steps, from last to first."""
    system = chunk.system

    def stretch(loop: tuple) -> tuple:
        stop, carried, tape = loop

        def record(index: Array, forcings: tuple, length: Array, so_far: tuple) -> tuple:
            x, tape = so_far
            slot = index & (_TAPE_LENGTH - 1)
            write = functools.partial(
                lax.dynamic_update_index_in_dim, index=slot, axis=0, allow_negative_indices=False
            )
            tape = jax.tree.map(write, tape, Step(forcings, length, x))
            onward = lambda: chunk.map(lambda *a: advance(system, *a)[0], forcings, length, x, u)
            return lax.cond(index + 1 < stop, onward, lambda: x), tape

        _, tape = march(chunk, interval, stop, record, (system.states.split(start), tape))

        def back(done: Array, carried: PyTree) -> PyTree:
            index = stop - 1 - done
            step = jax.tree.map(lambda column: row(column, index & (_TAPE_LENGTH - 1)), tape)
            return step_back(index, step, carried)

        count = jnp.minimum(stop, _TAPE_LENGTH)
        carried = lax.fori_loop(jnp.int32(0), count, back, carried)
        return stop - count, carried, tape

    return lax.while_loop(lambda s: s[0] > 0, stretch, (interval.steps.max(), carried, tape))[1:]
