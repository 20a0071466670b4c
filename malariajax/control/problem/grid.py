"""The edges of a schedule's intervals."""

import operator

import numpy as np

from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats, is_traced, namespace
from malariajax.errors import InputError

# Intervals count as equal if their lengths differ by less than this share of the horizon, which
# allows for rounding in float64.
_EQUAL_WITHIN = 1e-12


def interval_edges(
    present: AnyArray, horizon: Numbers | None, intervals: int | None, times: Numbers | None
) -> AnyArray:
    """The edges that a user asks for: `times`, or the `present` ones with a new horizon or count.

    A new count gives equal intervals. A new horizon alone stretches the present ones.
    """
    if times is not None:
        if horizon is not None or intervals is not None:
            raise InputError("Give either times, or horizon and intervals, but not both.")
        return _as_edges(times)

    start = present[0]
    end = as_floats("horizon", present[-1] if horizon is None else horizon)
    is_valid = end.ndim == 0 and (is_traced((start, end)) or start < end < np.inf)
    if not is_valid:
        raise InputError(f"horizon must be one finite number above {start:g}, not {horizon}.")

    if intervals is None:
        # Edges that are known to be even are laid out afresh below. Any others are stretched.
        if is_traced(present) or not _are_evenly_spaced(present):
            shares = (present - start) / (present[-1] - start)
            return start + shares * (end - start)
        intervals = len(present) - 1
    if not hasattr(intervals, "__index__") or operator.index(intervals) < 1:
        raise InputError(f"intervals must be a whole number from 1 up, not {intervals!r}.")
    xp = namespace((start, end))
    return xp.linspace(start, end, operator.index(intervals) + 1)


def _as_edges(times: Numbers) -> AnyArray:
    """`times` as an array, checked to be finite and increasing unless they are traced."""
    edges = as_floats("times", times)
    if edges.ndim != 1 or len(edges) < 2:
        raise InputError("times must be a flat list of at least two interval edges.")
    if is_traced(edges):
        return edges
    if not np.isfinite(edges).all() or (np.diff(edges) <= 0).any():
        raise InputError("times must be finite and increasing.")
    return edges


def _are_evenly_spaced(edges: AnyArray) -> bool:
    changes_in_length = np.diff(edges, n=2)
    return np.allclose(changes_in_length, 0, atol=_EQUAL_WITHIN * edges[-1])
