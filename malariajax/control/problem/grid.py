"""The edges of a schedule's intervals."""

import operator

import numpy as np

from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats, is_traced, namespace
from malariajax.errors import InputError


def interval_edges(
    present: AnyArray, horizon: Numbers | None, intervals: int | None, times: Numbers | None
) -> AnyArray:
    """`times`, or the `present` edges with a new horizon or count where one is given."""
    if times is not None:
        if horizon is not None or intervals is not None:
            raise InputError("Give either times, or horizon and intervals, but not both.")
        edges = as_floats("times", times)
        if edges.ndim != 1 or len(edges) < 2:
            raise InputError("times must be a flat list of at least two interval edges.")
        if not is_traced(edges) and not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
            raise InputError("times must be finite and increasing.")
        return edges

    start, end = present[0], as_floats("horizon", present[-1] if horizon is None else horizon)
    if end.ndim or not (is_traced((start, end)) or start < end < np.inf):
        raise InputError(f"horizon must be one finite number above {start:g}, not {horizon}.")
    if intervals is None:
        if is_traced(present) or not np.allclose(np.diff(present, 2), 0, atol=1e-12 * present[-1]):
            return start + (present - start) / (present[-1] - start) * (end - start)
        intervals = len(present) - 1
    if not hasattr(intervals, "__index__") or operator.index(intervals) < 1:
        raise InputError(f"intervals must be a whole number from 1 up, not {intervals!r}.")
    return namespace((start, end)).linspace(start, end, operator.index(intervals) + 1)
