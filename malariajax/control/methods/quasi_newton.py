"""Projected L-BFGS, preconditioned by the Hamiltonian's curvature.

Controls that rest on a bound and are pushed against it are left out of the two-loop recursion
(Bertsekas 1982), and the step is projected back onto the bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from malariajax.control import optimality
from malariajax.control.forward import Chunk, Path, Schedule, rollout
from malariajax.control.lanes import row, select, spread, total
from malariajax.control.methods.base import Mask, Point, backtrack, examine, only

_MEMORY = 3


class Memory(NamedTuple):
    """The latest steps and the changes of gradient that they caused, newest first."""

    steps: Float[Array, "memory intervals controls lanes"]
    changes: Float[Array, "memory intervals controls lanes"]
    filled: Int[Array, " lanes"]


def empty(controls: Schedule) -> Memory:
    """A memory of nothing."""
    blank = jnp.zeros((_MEMORY, *controls.shape), controls.dtype)
    return Memory(blank, blank, jnp.zeros(controls.shape[-1], jnp.int32))


def iterate(
    chunk: Chunk, point: Point, memory: Memory, active: Mask, fresh: Mask
) -> tuple[Point, Memory, Mask]:
    """One step. A lane whose step fails forgets its memory, and is stuck if it had none."""
    old, gradient = point.path, point.slopes.gradient
    direction = _direction(chunk, point, memory, jnp.where(active & ~fresh, memory.filled, 0))

    def trial(size: Array, lanes: Mask) -> tuple[Path, Array]:
        sizes = spread(size, direction)
        controls = chunk.clip(old.controls + jnp.where(sizes > 0, sizes * direction, 0))
        saving = total(gradient * (old.controls - controls))
        return rollout(chunk, controls, only(lanes, old).steps, fresh), saving

    path, size = backtrack(trial, old, active, fresh, 12)
    new = examine(chunk, path, active)
    remembered = Memory(
        jnp.concatenate([(path.controls - old.controls)[None], memory.steps[:-1]]),
        jnp.concatenate([(new.slopes.gradient - gradient)[None], memory.changes[:-1]]),
        jnp.where(size > 0, jnp.minimum(memory.filled + 1, _MEMORY), 0),
    )
    return new, select(fresh, memory, remembered), (size == 0) & (memory.filled == 0)


def _direction(chunk: Chunk, point: Point, memory: Memory, count: Array) -> Schedule:
    controls, gradient = point.path.controls, point.slopes.gradient
    free = jnp.where(gradient > 0, controls > chunk.lower, controls < chunk.upper)
    free |= (controls > chunk.lower) & (controls < chunk.upper)
    dot = lambda a, b: total(jnp.where(free, a * b, 0))
    reach = optimality.reach(chunk, controls)
    curvature = jnp.maximum(point.curvature, 0)

    def forward(index: Array, loop: tuple) -> tuple:
        vector, weights, inverses = loop
        step, change = row(memory.steps, index), row(memory.changes, index)
        bend = dot(step, change)
        inverse = jnp.where((index < count) & (bend > 0), 1 / bend, 0)
        weight = jnp.where(inverse > 0, inverse * dot(step, vector), 0)
        vector -= jnp.where(spread(inverse > 0, vector), spread(weight, vector) * change, 0)
        return vector, weights.at[index].set(weight), inverses.at[index].set(inverse)

    blank = jnp.zeros((_MEMORY, len(count)), controls.dtype)
    vector, weights, inverses = lax.fori_loop(0, count.max(), forward, (gradient, blank, blank))

    # What the Hamiltonian's curvature does not explain of the last step is put down to the states.
    metric = jnp.diff(chunk.times, axis=0)[:, None] / jnp.where(reach > 0, reach, 1) ** 2
    step, change = memory.steps[0], memory.changes[0]
    unexplained = change - curvature * step
    along = dot(step, unexplained)
    coupling = along / dot(step, metric * step)
    known = (inverses[0] > 0) & (along > 0)
    learnt = curvature + spread(jnp.where(known, coupling, 0), metric) * metric
    # Without curvature of either kind, a control goes as far as its range.
    scale = jnp.where(learnt > 0, learnt, jnp.abs(gradient) / reach)
    vector = jnp.where(free & (scale > 0), vector / scale, 0)

    def backward(done: Array, vector: Schedule) -> Schedule:
        index = count.max() - 1 - done
        inverse = row(inverses, index)
        weight = row(weights, index) - inverse * dot(row(memory.changes, index), vector)
        used = free & spread(inverse > 0, vector)
        return vector + jnp.where(used, spread(weight, vector) * row(memory.steps, index), 0)

    return -lax.fori_loop(0, count.max(), backward, vector)
