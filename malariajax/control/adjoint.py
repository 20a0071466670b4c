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

from malariajax.control import penalty
from malariajax.control.forward import Chunk, Interval, Path, Schedule, advance, march
from malariajax.control.lanes import lanewise, row, with_row
from malariajax.control.layout import Parts
from malariajax.control.system import System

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

    @classmethod
    def ending_in(cls, costate: Float[Array, "states lanes"], path: Path) -> "Slopes":
        """Room for the slopes along `path`, given the last costate."""
        return cls(jnp.zeros_like(path.controls), jnp.broadcast_to(costate, path.states.shape))

    def write(self, system: System, index: Array, gradient: Parts, costate: Parts) -> "Slopes":
        """Fill in one interval."""
        return Slopes(
            system.controls.write(self.gradient, index, gradient),
            system.states.write(self.costates, index, costate),
        )


def slopes(chunk: Chunk, path: Path) -> Slopes:
    """The gradient with respect to the schedule, and the costates."""
    system, arrive = chunk.system, edge_jumps(chunk, path)

    def cross_back(done: Array, loop: tuple) -> tuple:
        (costate, found, tape), index = loop, len(path.steps) - 1 - done
        interval, x, u = crossing(chunk, path, index)

        def step_back(_: Array, step: Step, sums: tuple[Parts, Parts]) -> tuple[Parts, Parts]:
            return chunk.map(functools.partial(pull_back, system), step, u, *sums)

        sums = (arrive(index, costate), jax.tree.map(jnp.zeros_like, u))
        (costate, gradient), tape = retrace(chunk, interval, x, u, tape, step_back, sums)
        return costate, found.write(system, index, gradient, costate), tape

    last = final_costate(chunk, path)
    first = (system.states.split(last), Slopes.ending_in(last, path), blank_tape(chunk))
    return lax.fori_loop(jnp.int32(0), len(path.steps), cross_back, first)[1]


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


def edge_jumps(chunk: Chunk, path: Path) -> Callable[[Array, Parts], Parts]:
    """From an interval and the costate after its end, to the costate before any penalty there."""
    if not chunk.system.constrained:
        return lambda _, costate: costate
    jumps = penalty.on_edges(chunk.system, path.states, chunk.parameters, jax.grad)
    read = chunk.system.states.read
    return lambda index, costate: jax.tree.map(jnp.add, costate, read(jumps, index))


def crossing(chunk: Chunk, path: Path, index: Array) -> tuple[Interval, Parts, Parts]:
    """An interval with its starting state and its controls."""
    x = chunk.system.states.read(path.states, index)
    return chunk.interval(index, path.steps), x, chunk.system.controls.read(path.controls, index)


def blank_tape(chunk: Chunk) -> Step:
    """Room for the steps of one interval."""
    start = chunk.times[0]
    forcing = jax.eval_shape(lanewise(chunk.system.forcing), start, chunk.parameters)
    step = Step((forcing,) * 3, start, chunk.system.states.split(chunk.initial_state))
    return jax.tree.map(lambda a: jnp.zeros((_TAPE_LENGTH, *a.shape), a.dtype), step)


def retrace(
    chunk: Chunk,
    interval: Interval,
    start: Parts,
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
            write = lambda column, value: with_row(column, slot, value)
            tape = jax.tree.map(write, tape, Step(forcings, length, x))
            onward = lambda: chunk.map(lambda *a: advance(system, *a)[0], forcings, length, x, u)
            return lax.cond(index + 1 < stop, onward, lambda: x), tape

        _, tape = march(chunk, interval, stop, record, (start, tape))

        def back(done: Array, carried: PyTree) -> PyTree:
            index = stop - 1 - done
            step = jax.tree.map(lambda column: row(column, index & (_TAPE_LENGTH - 1)), tape)
            return step_back(index, step, carried)

        count = jnp.minimum(stop, _TAPE_LENGTH)
        carried = lax.fori_loop(jnp.int32(0), count, back, carried)
        return stop - count, carried, tape

    return lax.while_loop(lambda s: s[0] > 0, stretch, (interval.steps.max(), carried, tape))[1:]
