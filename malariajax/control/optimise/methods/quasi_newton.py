"""Projected L-BFGS, preconditioned by the Hamiltonian's curvature.

The direction comes from the two-loop recursion (Nocedal and Wright 2006, algorithm 7.4) on the
latest steps `s` and their changes of gradient `y`. Controls that rest on a bound and are pushed
against it are left out (Bertsekas 1982), and the step is projected back onto the bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from malariajax.control.batch.lanes import Count, Flag, select
from malariajax.control.integrate.forward import Move, Path, rollout
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.tape import Tape
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Point, backtrack, examine
from malariajax.control.problem.named import Scalar

# A longer memory saves few iterations, and reading it costs as much as integrating.
_MEMORY = 2
_MOST_TRIALS = 12


class Pair(NamedTuple):
    """A step of the schedule, and the change of gradient that it caused."""

    step: Schedule
    change: Schedule


class Memory(NamedTuple):
    """The latest pairs, newest first, and how many of them are real."""

    pairs: tuple[Pair, ...]
    filled: Count


def empty(controls: Schedule) -> Memory:
    """A memory of nothing."""
    blank = jnp.zeros_like(controls)
    return Memory((Pair(blank, blank),) * _MEMORY, jnp.int32(0))


def step(
    scenario: Scenario, point: Point, memory: Memory, fresh: Flag
) -> tuple[Point, Memory, Flag]:
    """One step. If it fails the memory is cleared, and with no memory the method is stuck."""
    old, gradient = point.path, point.sensitivities.gradient
    direction = _direction(scenario, point, memory)

    def trial(size: Scalar) -> tuple[Path, Tape, Scalar]:
        path, tape = rollout(scenario, old.controls, old.steps, fresh, Move(size, direction))
        return path, tape, (gradient * (old.controls - path.controls)).sum()

    found = backtrack(scenario, trial, old, (~fresh).astype(gradient.dtype), _MOST_TRIALS)
    new = examine(scenario, found.path, found.tape)
    latest = Pair(new.path.controls - old.controls, new.sensitivities.gradient - gradient)
    filled = jnp.where(found.size > 0, jnp.minimum(memory.filled + 1, _MEMORY), 0)
    remembered = Memory((latest, *memory.pairs[:-1]), filled)
    return new, select(fresh, memory, remembered), (found.size == 0) & (memory.filled == 0)


def _direction(scenario: Scenario, point: Point, memory: Memory) -> Schedule:
    controls, gradient = point.path.controls, point.sensitivities.gradient
    above, below = controls > scenario.lower, controls < scenario.upper
    free = jnp.where(gradient > 0, above, below) | (above & below)
    dot = lambda a, b: jnp.where(free, a * b, 0).sum()
    # A pair that is not used may hold NaN.
    times = lambda factor, a: jnp.where(factor != 0, factor * a, 0)

    vector, inverses, weights = gradient, [], []
    for age, pair in enumerate(memory.pairs):
        curvature = dot(pair.step, pair.change)
        inverses.append(jnp.where((age < memory.filled) & (curvature > 0), 1 / curvature, 0))
        weights.append(times(inverses[-1], dot(pair.step, vector)))
        vector -= times(weights[-1], pair.change)

    diagonal = _first_hessian(scenario, point, free, memory.pairs[0], inverses[0] > 0)
    vector = jnp.where(diagonal > 0, vector / diagonal, 0)
    for pair, inverse, weight in reversed(list(zip(memory.pairs, inverses, weights, strict=True))):
        vector += times(weight - times(inverse, dot(pair.change, vector)), pair.step)
    return jnp.where(free, -vector, 0)


def _first_hessian(
    scenario: Scenario,
    point: Point,
    free: Bool[Array, "intervals controls"],
    latest: Pair,
    is_usable: Flag,
) -> Schedule:
    """The diagonal Hessian that the recursion starts from.

    It is the Hamiltonian's curvature. What that does not explain of the latest step is put down
    to coupling through the states, control by control.
    """
    reach, curvature = (
        optimality.reach(scenario, point.path.controls),
        jnp.maximum(point.curvature, 0),
    )
    metric = jnp.diff(scenario.times)[:, None] * jnp.where(reach > 0, reach, 1) ** -2
    by_control = lambda a: jnp.where(free, latest.step * a, 0).sum(axis=0, keepdims=True)
    unexplained = by_control(latest.change - curvature * latest.step)
    size = by_control(metric * latest.step)
    coupling = jnp.where(unexplained > 0, unexplained / size, 0)
    # A control with no curvature of its own, and none found, takes that of all together.
    coupling = jnp.where((coupling > 0) | (curvature > 0), coupling, unexplained.sum() / size.sum())
    learnt = curvature + jnp.where(is_usable & (coupling > 0), coupling, 0) * metric
    # Without curvature of either kind, a control goes as far as its range.
    return jnp.where(learnt > 0, learnt, jnp.abs(point.sensitivities.gradient) * (1 / reach))
