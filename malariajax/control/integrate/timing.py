"""Examining how the equations vary in time, apart from any steps.

Halving the steps cannot reveal a pulse that falls between them all, or a cycle that both runs
sample at its crests. So whatever depends on time alone is first sampled densely, twice over:

1. Wherever an operation such as `where` or `floor` changes its branch, bisection finds the *break*.
   The breaks cut the intervals into pieces, and no step crosses one. See `breaks`.
2. Within each piece, fourth differences bound the error of Simpson's rule, which is what RK4 does
   to a function of time. That gives the fewest steps on which halving can be believed. See
   `smoothness`.

A system's `clock` describes how its equations depend on time. A `Timing` holds the times of the
`breaks`; `firsts`, how many of them come before each edge of the intervals; and the fewest `steps`
in each piece of each interval.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job, compact, expand
from malariajax.control.batch.lanes import Count
from malariajax.control.integrate.breaks import find_breaks
from malariajax.control.integrate.interval import margin_at_breaks
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.integrate.smoothness import fewest_steps_per_piece
from malariajax.control.problem.arrays import is_traced
from malariajax.control.problem.named import Scalar
from malariajax.control.system.clock import Clock
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs, Timing

# The list of breaks has a fixed length, its *room*, and each length compiles its own program. So
# the room starts small and grows in few, large steps. Traced inputs hide how many breaks there
# are, and get a generous room at once. With more breaks than the most room, none is located, and
# steps as fine as the samples stand in for them. The sizes are empirical.
_USUAL_ROOM = 64
_ROOM_GROWTH = 8
_MOST_ROOM = 2**15
_ROOM_WHEN_TRACED = 2048


def with_timing(job: Job, inputs: Inputs) -> Inputs:
    """`inputs` with their `timing`: the breaks, and the steps that the variation in time needs.

    They come back as they are if the form of the equations shows that nothing can be missed.
    Each array has a row for each scenario. `job` gives the equations, and where to run.
    """
    clock = job.system.clock
    if clock is None:
        return inputs
    relevant = _only_what_time_depends_on(clock, inputs)
    room = _USUAL_ROOM
    is_concrete = not is_traced(relevant)
    if not is_concrete:
        room = _ROOM_WHEN_TRACED
        relevant = lax.stop_gradient(relevant)
    if not clock.has_breaks:
        room = 0

    while True:
        # Run `_examine(room, system, (), inputs)` on each scenario.
        timing, break_counts = run(job.doing(_examine, room), (), relevant).results
        needs_more_room = is_concrete and break_counts.max() > room
        if not needs_more_room or room >= _MOST_ROOM:
            break
        room *= _ROOM_GROWTH

    scenarios = len(inputs.times)
    # If one examination stood for all the scenarios, `expand` repeats its row for each.
    return inputs._replace(timing=expand(timing, scenarios))


def _only_what_time_depends_on(clock: Clock, inputs: Inputs) -> Inputs:
    """`inputs` with one row of zeros for each value that has no bearing on the variation in time.

    Scenarios that differ only in such values are then examined once for all. `compact` likewise
    leaves one row of any array that is broadcast from one.
    """
    if clock.is_entangled:  # Time meets the states or controls, so every input may bear on it.
        return compact(inputs)

    def one_row_of_zeros(leaf: Array) -> np.ndarray:
        return np.zeros((1, *leaf.shape[1:]), leaf.dtype)

    # `clock.reads` tells, for each leaf of the parameters, whether the variation in time needs it.
    leaves, structure = jax.tree.flatten(inputs.parameters)
    kept = []
    for leaf, is_read in zip(leaves, clock.reads, strict=True):
        kept.append(leaf if is_read else one_row_of_zeros(leaf))

    others = inputs._replace(parameters=None, times=None)
    blank = jax.tree.map(one_row_of_zeros, others)
    return compact(blank._replace(parameters=structure.unflatten(kept), times=inputs.times))


def _examine(room: int, system: System, _: tuple, inputs: Inputs) -> tuple[Timing, Count]:
    """One scenario's timing, and its number of breaks, which stops at one more than the `room`."""
    clock = system.clock
    assert clock is not None
    times = inputs.times

    breaks = jnp.full(room, jnp.inf, times.dtype)
    count = jnp.int32(0)
    if room:
        breaks, count = find_breaks(clock, inputs, breaks)
        # If they do not all fit, none is used, and fine steps cover the whole horizon.
        breaks = jnp.where(count > room, jnp.inf, breaks)

    def breaks_before(edge: Scalar) -> Count:
        return (breaks < edge).sum(dtype=jnp.int32)

    # A break on an edge counts as within the later interval, so that its time can still move.
    just_before_edges = times - margin_at_breaks(times) / 2
    firsts = lax.map(breaks_before, just_before_edges)

    # The steps are a placeholder here, since only the pieces are needed to find the real ones.
    one_step_each = jnp.ones(len(times) - 1, jnp.int32)
    timing = Timing(breaks=breaks, firsts=firsts, steps=one_step_each)
    scenario = Scenario.of(system, inputs._replace(timing=timing))
    steps = fewest_steps_per_piece(clock, scenario)
    return timing._replace(steps=steps), count
