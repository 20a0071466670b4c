"""Projected L-BFGS, preconditioned by the Hamiltonian's curvature.

Controls that rest on a bound and are pushed against it are left out of the two-loop recursion
(Bertsekas 1982), and the step is projected back onto the bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from malariajax.control import optimality
from malariajax.control.forward import Chunk, Move, Path, Schedule, rollout
from malariajax.control.lanes import over_intervals, select, spread, total
from malariajax.control.methods.base import Mask, Point, backtrack, examine

# A longer memory saves few iterations, and reading it costs as much as integrating.
_MEMORY = 2


class Memory(NamedTuple):
    """The latest steps, each with the change of gradient that it caused, newest first."""

    pairs: tuple[tuple[Schedule, Schedule], ...]
    filled: Int[Array, " lanes"]


def empty(controls: Schedule) -> Memory:
    """A memory of nothing."""
    blank = jnp.zeros_like(controls)
    return Memory(((blank, blank),) * _MEMORY, jnp.zeros(controls.shape[-1], jnp.int32))


def iterate(
    chunk: Chunk, point: Point, memory: Memory, active: Mask, fresh: Mask
) -> tuple[Point, Memory, Mask]:
    """One step. A lane whose step fails forgets its memory, and is stuck if it had none."""
    old, gradient, moving = point.path, point.slopes.gradient, active & ~fresh
    direction = _direction(chunk, point, memory)

    def trial(size: Array) -> tuple[Path, Array]:
        path = rollout(chunk, old.controls, old.steps, fresh, Move(size, direction))
        return path, total(gradient * (old.controls - path.controls))

    path, size = backtrack(trial, old, moving.astype(gradient.dtype), 12)
    new = examine(chunk, path)
    latest = (path.controls - old.controls, new.slopes.gradient - gradient)
    filled = jnp.where(size > 0, jnp.minimum(memory.filled + 1, _MEMORY), 0)
    remembered = Memory((latest, *memory.pairs[:-1]), filled)
    return new, select(moving, remembered, memory), (size == 0) & (memory.filled == 0)


def _direction(chunk: Chunk, point: Point, memory: Memory) -> Schedule:
    controls, gradient = point.path.controls, point.slopes.gradient
    free = jnp.where(gradient > 0, controls > chunk.lower, controls < chunk.upper)
    free |= (controls > chunk.lower) & (controls < chunk.upper)
    dot = lambda a, b: total(jnp.where(free, a * b, 0))
    times = lambda factor, a: jnp.where(spread(factor != 0, a), spread(factor, a) * a, 0)

    vector, used = gradient, []
    for age, (step, change) in enumerate(memory.pairs):
        bend = dot(step, change)
        inverse = jnp.where((age < memory.filled) & (bend > 0), 1 / bend, 0)
        weight = times(inverse, dot(step, vector))
        vector -= times(weight, change)
        used.append((step, change, inverse, weight))

    # What the Hamiltonian's curvature does not explain of the last step is put down to the states,
    # control by control.
    (step, change, inverse, _), reach = used[0], optimality.reach(chunk, controls)
    curvature = jnp.maximum(point.curvature, 0)
    metric = jnp.diff(chunk.times, axis=0)[:, None] * jnp.where(reach > 0, reach, 1) ** -2
    by_control = lambda a, b: over_intervals(jnp.where(free, a * b, 0))
    unexplained, size = by_control(step, change - curvature * step), by_control(step, metric * step)
    coupling = jnp.where(unexplained > 0, unexplained / size, 0)
    # A control with no curvature of its own, and none found, takes that of all together.
    pooled = spread(total(unexplained[0]) / total(size[0]), size)
    coupling = jnp.where((coupling > 0) | (curvature > 0), coupling, pooled)
    learnt = (
        curvature + jnp.where(spread(inverse > 0, coupling) & (coupling > 0), coupling, 0) * metric
    )
    # Without curvature of either kind, a control goes as far as its range.
    scale = jnp.where(learnt > 0, learnt, jnp.abs(gradient) * (1 / reach))
    vector = jnp.where(scale > 0, vector / scale, 0)

    for step, change, inverse, weight in reversed(used):
        vector += times(weight - times(inverse, dot(change, vector)), step)
    return jnp.where(free, -vector, 0)
