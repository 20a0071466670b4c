"""Projected L-BFGS, preconditioned by the Hamiltonian's curvature.

The direction comes from the two-loop recursion (Nocedal and Wright 2006, algorithm 7.4) on the
latest steps `s` and their changes of gradient `y`. Controls that rest on a bound and are pushed
against it are left out (Bertsekas 1982), and the step is projected back onto the bounds.

A *point* is a schedule with its cost, its gradient, and the Hamiltonian's second derivative in each
entry (its `curvature`). A control's *reach* is the width of its bounds, or a stand-in if one is
absent or very far.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from malariajax.control.batch.lanes import Count, Flag, select
from malariajax.control.integrate.forward import Move, rollout
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Point, differentiate
from malariajax.control.optimise.methods.line_search import Trial, backtrack
from malariajax.control.problem.named import Scalar

# A longer memory saves few iterations, and reading it costs as much as integrating.
_MEMORY = 2
# Each trial at least halves the step, so the last is below a two-thousandth of the first.
_MOST_TRIALS = 12

FreeEntries = Bool[Array, "intervals controls"]
"""Which entries of the schedule are not held by a bound."""


class Pair(NamedTuple):
    """A step `s` of the schedule, and the change `y` of the gradient that it caused."""

    step: Schedule
    gradient_change: Schedule


class Memory(NamedTuple):
    """The latest pairs, newest first, and how many of them are real."""

    pairs: tuple[Pair, ...]
    filled: Count


def empty_memory(controls: Schedule) -> Memory:
    """Return a memory with no real pairs, for schedules of the shape of `controls`."""
    zeros = jnp.zeros_like(controls)
    pairs = (Pair(zeros, zeros),) * _MEMORY
    return Memory(pairs, filled=jnp.int32(0))


def step(
    scenario: Scenario, point: Point, memory: Memory, fresh: Flag
) -> tuple[Point, Memory, Flag]:
    """Take one step, and return the new point, the new memory, and whether the method is stuck.

    A failed line search clears the memory. If that was already empty, the method is stuck. A
    `fresh` point has yet to be evaluated on its integration steps, and is only evaluated.
    """
    old = point.path
    direction = _direction(scenario, point, memory)

    def try_size(size: Scalar) -> Trial:
        """Integrate the schedule moved by `size * direction`, and clipped to the bounds."""
        # Integration steps are added where they are unstable, and if `fresh` with room to spare.
        path, tape = rollout(scenario, old.controls, old.steps, fresh, Move(size, direction))
        # The prediction is for the step as it was clipped to the bounds.
        predicted_saving = (point.gradient * (old.controls - path.controls)).sum()
        return Trial(path, tape, predicted_saving)

    # The first size is 1; or for a fresh point 0, which evaluates it where it stands.
    first_size = (~fresh).astype(point.gradient.dtype)
    search = backtrack(scenario, try_size, old, first_size, _MOST_TRIALS)
    # The adjoint goes back over the tape, the record of the last trial's integration steps.
    new = differentiate(scenario, search.path, search.tape)

    # A line search that fails ends with a size of 0.
    latest = Pair(step=new.controls - old.controls, gradient_change=new.gradient - point.gradient)
    filled = jnp.where(search.size > 0, jnp.minimum(memory.filled + 1, _MEMORY), 0)
    with_latest = Memory((latest, *memory.pairs[:-1]), filled)
    is_stuck = (search.size == 0) & (memory.filled == 0)
    return new, select(fresh, memory, with_latest), is_stuck


def _direction(scenario: Scenario, point: Point, memory: Memory) -> Schedule:
    """Return the L-BFGS direction in the free entries, by the two-loop recursion.

    With ρ = 1 / (s·y) for each pair, and q the gradient at first:

        newest to oldest:   α = ρ s·q,   q ← q - α y
        then:               q ← q / the initial Hessian's diagonal
        oldest to newest:   β = ρ y·q,   q ← q + (α - β) s
    """
    is_free = _free_entries(scenario, point)

    def dot(a: Schedule, b: Schedule) -> Scalar:
        return jnp.where(is_free, a * b, 0).sum()

    q = point.gradient
    rhos = []
    alphas = []
    for age, (s, y) in enumerate(memory.pairs):
        # A pair without positive curvature would spoil the descent. A rho of 0 leaves it out.
        curvature = dot(s, y)
        is_usable = (age < memory.filled) & (curvature > 0)
        rho = jnp.where(is_usable, 1 / curvature, 0)
        alpha = _times(rho, dot(s, q))
        q -= _times(alpha, y)
        rhos.append(rho)
        alphas.append(alpha)

    diagonal = _initial_hessian(scenario, point, is_free, memory.pairs[0], is_usable=rhos[0] > 0)
    q = jnp.where(diagonal > 0, q / diagonal, 0)

    for age in reversed(range(len(memory.pairs))):
        s, y = memory.pairs[age]
        beta = _times(rhos[age], dot(y, q))
        q += _times(alphas[age] - beta, s)
    return jnp.where(is_free, -q, 0)


def _free_entries(scenario: Scenario, point: Point) -> FreeEntries:
    """Return the entries that lie between their bounds, or that descent moves off a bound."""
    can_fall = point.controls > scenario.lower
    can_rise = point.controls < scenario.upper
    can_descend = jnp.where(point.gradient > 0, can_fall, can_rise)
    return can_descend | (can_fall & can_rise)


def _times(factor: Scalar, values: Array) -> Array:
    """Return `factor * values`, but 0 for a factor of 0, since an unused pair may hold NaN."""
    return jnp.where(factor != 0, factor * values, 0)


def _initial_hessian(
    scenario: Scenario, point: Point, is_free: FreeEntries, latest: Pair, is_usable: Flag
) -> Schedule:
    """Return the diagonal Hessian that the recursion starts from.

    It is the Hamiltonian's curvature, plus `coupling * metric` for what comes through the states.
    If the `latest` pair `is_usable`, each control's coupling is fitted to its secant equation:

        s·y = s·(curvature + coupling metric) s
    """
    reach = optimality.reach(scenario, point.controls)
    curvature = jnp.maximum(point.curvature, 0)
    # The squared norm of a step is its integral over time, in units of each control's range.
    lengths = jnp.diff(scenario.times)[:, None]
    metric = lengths * jnp.where(reach > 0, reach, 1) ** -2

    def dot_with_step(values: Schedule) -> Float[Array, "1 controls"]:
        return jnp.where(is_free, latest.step * values, 0).sum(axis=0, keepdims=True)

    unexplained = dot_with_step(latest.gradient_change - curvature * latest.step)
    squared_norm = dot_with_step(metric * latest.step)
    own_coupling = jnp.where(unexplained > 0, unexplained / squared_norm, 0)
    # A control with no curvature of either kind takes the coupling of all the controls together.
    pooled_coupling = unexplained.sum() / squared_norm.sum()
    coupling = jnp.where((own_coupling > 0) | (curvature > 0), own_coupling, pooled_coupling)
    coupling = jnp.where(is_usable & (coupling > 0), coupling, 0)
    diagonal = curvature + coupling * metric

    # Where there is still none, this diagonal makes the step as long as the control's range.
    across_range = jnp.abs(point.gradient) * (1 / reach)
    return jnp.where(diagonal > 0, diagonal, across_range)
