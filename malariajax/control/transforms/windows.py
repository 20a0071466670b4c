"""The part of each interval, its *window*, in which a constraint applies.

A `limit` is a ceiling, a floor or an equality on the quantity `limit.of`. It holds from the time
`limit.start` to `limit.end`, which may be infinite; or if `limit.final`, at the final time alone.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from malariajax.control.problem.arrays import AnyArray, is_traced, namespace
from malariajax.control.problem.statement import Problem
from malariajax.control.transforms import subjects
from malariajax.control.transforms.limits import Equality, Limit
from malariajax.errors import InputError

# A time within this share of an interval from its edge is on the edge. Otherwise rounding error
# could open a sliver of a window in the neighbouring interval.
_EDGE_TOLERANCE = 1e-9
# This position, or its negative, stands in for an infinite time. Any beyond 1 would do.
_OUTSIDE = 2


class Windows(NamedTuple):
    """Where each interval's window opens and closes, as a share of the interval from 0 to 1.

    An interval without a window has `opens` 1 and `closes` 0.
    """

    opens: Float[AnyArray, " intervals"]
    closes: Float[AnyArray, " intervals"]


def at_final_time(intervals: int) -> Windows:
    """The windows of a terminal constraint: only the end of the last interval."""
    is_last = np.arange(intervals) == intervals - 1
    return Windows(opens=np.ones(intervals), closes=is_last.astype(float))


def windows_of(problem: Problem, limit: Limit) -> Windows:
    """The windows that cover the time from `limit.start` to `limit.end`.

    An equality's windows are single points, since a control that is constant over an interval
    cannot hold a state at a given value throughout it.
    """
    intervals = problem.intervals
    if limit.final:
        return at_final_time(intervals)
    opens = _position_in_each_interval(problem.times, limit.start)
    closes = _position_in_each_interval(problem.times, limit.end)
    overlaps = (opens < 1) & (closes > 0)

    is_equality_over_a_span = isinstance(limit, Equality) and limit.start < limit.end
    if not is_equality_over_a_span:
        # A single moment on an edge overlaps no interval, and goes to the one that it ends. So
        # does a window that opens at the final time.
        is_last = np.arange(intervals) == intervals - 1
        applies_only_at_end = (opens == 1) & ((closes == 1) | is_last)
        applies = overlaps | applies_only_at_end
    elif subjects.reads_controls(problem, limit.of):
        # An equality that depends on a control is met at the last moment of each overlap. An
        # interval that only touches the span is left out, since the control's level at its end is
        # that of the whole interval.
        applies = overlaps
        opens = closes
    else:
        # An equality on the states alone is met at each interval's end that lies in the span.
        applies = (opens <= 1) & (closes >= 1)
        opens = np.ones(intervals)

    if not is_traced(applies) and not applies.any():
        if limit.start > problem.times[-1]:
            raise InputError(f"The {limit.name} starts at {limit.start:g}, after the horizon.")
        raise InputError(f"The {limit.name} ends at {limit.end:g}, before it can be held.")
    xp = namespace(problem.times)
    return Windows(
        opens=xp.where(applies, xp.clip(opens, 0, 1), 1),
        closes=xp.where(applies, xp.clip(closes, 0, 1), 0),
    )


def _position_in_each_interval(
    edges: Float[AnyArray, " intervals+1"], time: float
) -> Float[AnyArray, " intervals"]:
    """Where `time` lies relative to each interval: 0 at its start, 1 at its end, or outside."""
    if math.isinf(time):
        return np.full(edges.shape[-1] - 1, math.copysign(_OUTSIDE, time))
    xp = namespace(edges)
    position = (time - edges[:-1]) / xp.diff(edges)
    nearest_edge = xp.round(position)
    is_on_edge = abs(position - nearest_edge) < _EDGE_TOLERANCE
    return xp.where(is_on_edge, nearest_edge, position)
