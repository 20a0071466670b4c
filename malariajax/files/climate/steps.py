"""Averaging values from short periods into longer ones."""

import numpy as np

from malariajax.climate.periods import DAY
from malariajax.files.series.sheet import blank

_LEAST_SHARE_PRESENT = 0.8
# In steps.
_LEAST_EVIDENCE = 3


def averaged(values: np.ndarray, own: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Means over the periods between `edges`, by the time that each value covers within them."""
    result = blank(len(values), edges)
    if np.isin(own, edges).all() and np.ptp(np.searchsorted(edges, own)) == len(own) - 1:
        result[:, np.searchsorted(edges, own[:-1])] = values
        return result
    own, edges = ((a - edges[0]) / DAY for a in (own, edges))
    firsts, stops = (
        np.searchsorted(own[1:], edges[:-1], "right"),
        np.searchsorted(own[:-1], edges[1:]),
    )
    for place in np.flatnonzero(stops > firsts).tolist():
        part, (start, end) = values[:, firsts[place] : stops[place]], edges[place : place + 2]
        weights = np.diff(np.clip(own[firsts[place] : stops[place] + 1], start, end))
        covered = ~np.isnan(part) @ weights
        is_enough = covered >= _LEAST_SHARE_PRESENT * (end - start)
        result[is_enough, place] = (np.nan_to_num(part) @ weights)[is_enough] / covered[is_enough]
    return result


def is_running_total(values: np.ndarray, stamps: np.ndarray, is_era5: bool) -> bool:
    """Whether rain by the hour grows from one midnight to the next, as ERA5-Land's does.

    Any other rain falls back as often as it rises, so a few flawed values decide nothing.
    """
    is_first, changes = _begins_a_day(stamps), np.diff(values, axis=1)
    rounding = 1e-4 * np.nanmax(values, initial=0)
    falls, carried = changes < -rounding, ((values[:, :-1] > rounding) & ~is_first).sum()
    if is_first.any():
        starts_afresh = falls[:, is_first].any()
    else:
        starts_afresh = is_era5 and (changes > rounding).sum() >= _LEAST_EVIDENCE
    is_kept = carried >= _LEAST_EVIDENCE and falls[:, ~is_first].sum() <= 0.1 * carried
    return bool(starts_afresh and is_kept)


def steps_of_running_total(values: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """What fell in the step that ends at each stamp."""
    steps = np.where(_begins_a_day(stamps), values[:, 1:], np.maximum(np.diff(values, axis=1), 0))
    return np.pad(steps, ((0, 0), (1, 0)), constant_values=np.nan)


def _begins_a_day(stamps: np.ndarray) -> np.ndarray:
    """For each stamp after the first. Midnight's total is that of the day before."""
    return np.diff((stamps - np.timedelta64(1, "s")).astype("datetime64[D]")) > 0 * DAY
