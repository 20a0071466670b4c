"""Finding the *breaks*: the times at which an operation such as `where` changes its branch.

The branches are compared at evenly spaced samples. Between two that differ, bisection finds the
break. The search goes on from just after it, so several between two samples are all found.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, Flag, row, with_row
from malariajax.control.integrate.bisection import Bracket, bisect
from malariajax.control.integrate.interval import margin_at_breaks
from malariajax.control.problem.named import Scalar
from malariajax.control.system.clock import Clock
from malariajax.control.system.inputs import Inputs

SAMPLES = 8191
"""Samples over the horizon. The number is prime, so that no round cycle keeps in step with them."""

Breaks = Float[Array, " room"]
"""The times of the breaks in order, padded with infinity."""


class _Search(NamedTuple):
    """How far the search for breaks has come.

    Attributes:
        sample: The number of the next sample to look at.
        since: A time just after the last break found, or at first just after the start.
        branches: The branches that are taken at the time `since`.
        breaks: The breaks found so far.
        found: How many have been found.
    """

    sample: Count
    since: Scalar
    branches: Array
    breaks: Breaks
    found: Count


def find_breaks(clock: Clock, inputs: Inputs, breaks: Breaks) -> tuple[Breaks, Count]:
    """Fill the empty list `breaks` with one scenario's, and return it with their number.

    If there are more than the list has room for, the number is one more than that room.
    `clock.branches` gives a vector that tells which branch each such operation takes at a time.
    `inputs.times` holds the edges of the schedule's intervals, from the start to the horizon.
    """
    room = len(breaks)
    margin = margin_at_breaks(inputs.times)  # How far rounding may move the time of a break.
    first = inputs.times[0] + margin
    last = inputs.times[-1] - margin

    def branches_at(t: Scalar) -> Array:
        return clock.branches(t, inputs.parameters)

    def time_of(sample: Count) -> Scalar:
        share = (sample / SAMPLES).astype(first.dtype)
        return first + (last - first) * share

    def is_unfinished(search: _Search) -> Flag:
        return (search.sample <= SAMPLES) & (search.found <= room)

    def find_next_break(search: _Search) -> _Search:
        """The search with one more break found, or with its samples used up."""

        def is_before_break(t: Scalar) -> Flag:
            return (t <= search.since) | (branches_at(t) == search.branches).all()

        def shows_no_break(sample: Count) -> Flag:
            return (sample <= SAMPLES) & is_before_break(time_of(sample))

        # Walk to the first sample that takes other branches, and close in on the break before it.
        sample = lax.while_loop(shows_no_break, lambda sample: sample + 1, search.sample)
        low = jnp.maximum(search.since, time_of(sample - 1))
        time = bisect(is_before_break, Bracket(low, time_of(sample))).high

        # If the samples ran out or the list is full, write back the entry that is already there.
        is_found = sample <= SAMPLES
        is_listed = is_found & (search.found < room)
        entry = jnp.where(is_listed, time, row(search.breaks, search.found))
        # Rounding blurs a break, so the next branches are read well clear of it.
        since = time + 2 * margin
        return _Search(
            sample=sample,
            since=since,
            branches=branches_at(since),
            breaks=with_row(search.breaks, search.found, entry),
            found=search.found + is_found,
        )

    start = _Search(
        sample=jnp.int32(1),
        since=first,
        branches=branches_at(first),
        breaks=breaks,
        found=jnp.int32(0),
    )
    end = lax.while_loop(is_unfinished, find_next_break, start)
    return end.breaks, end.found
