"""Averaging values from short periods into longer ones, and undoing running totals.

The *edges* of periods are their starts, and then the end of the last. A running total is the rain
since the last midnight, and its *stamps* are the moments at which its steps end.
"""

import numpy as np

from malariajax.climate.periods import DAY
from malariajax.files.series.panel import all_missing

# A period gets a mean only if values cover this share of it, as docs/climate.md states.
_LEAST_SHARE_COVERED = 0.8

# What it takes to be a running total. All three values are empirical.
# A change by less than this share of the greatest value may be rounding.
_ROUNDING_SHARE = 1e-4
# At least this many steps must behave as a running total's do.
_FEWEST_TELLING_STEPS = 3
# Of the steps within a day that follow some rain, at most this share may fall back.
_MOST_SHARE_FALLING = 0.1


def averaged(values: np.ndarray, edges: np.ndarray, new_edges: np.ndarray) -> np.ndarray:
    """Means over the periods between `new_edges`, of values by site and period between `edges`.

    Each value is weighted by the time that it covers within the new period. A new period that is
    too thinly covered gets NaN.
    """
    means = all_missing(len(values), new_edges)
    if _are_consecutive_in(edges, new_edges):  # The quick path: the periods are the same.
        means[:, np.searchsorted(new_edges, edges[:-1])] = values
        return means

    # Both sets of edges, in days from a common origin.
    times = (edges - new_edges[0]) / DAY
    new_times = (new_edges - new_edges[0]) / DAY
    # The old periods from firsts[i] up to stops[i] overlap new period i.
    firsts = np.searchsorted(times[1:], new_times[:-1], side="right")
    stops = np.searchsorted(times[:-1], new_times[1:])
    for period in np.flatnonzero(stops > firsts).tolist():
        first = firsts[period]
        stop = stops[period]
        start_time, end_time = new_times[period : period + 2]
        overlaps = np.diff(np.clip(times[first : stop + 1], start_time, end_time))
        overlapping_values = values[:, first:stop]

        days_covered = ~np.isnan(overlapping_values) @ overlaps
        integrals = np.nan_to_num(overlapping_values) @ overlaps
        is_covered = days_covered >= _LEAST_SHARE_COVERED * (end_time - start_time)
        means[is_covered, period] = integrals[is_covered] / days_covered[is_covered]
    return means


def _are_consecutive_in(edges: np.ndarray, other_edges: np.ndarray) -> bool:
    """Whether `edges` are an unbroken run of `other_edges`."""
    if not np.isin(edges, other_edges).all():
        return False
    indices = np.searchsorted(other_edges, edges)
    return indices[-1] - indices[0] == len(edges) - 1


def is_running_total(values: np.ndarray, stamps: np.ndarray, is_era5: bool) -> bool:
    """Whether rain by site and step grows from one midnight to the next, as ERA5-Land's does.

    A running total drops when a day begins, and seldom within one. Any other rain falls back as
    often as it rises, so a few flawed values decide nothing. `is_era5` says whether the file is
    known to be of ERA5 or ERA5-Land.
    """
    begins_day = _begins_a_day(stamps)
    changes = np.diff(values, axis=1)
    rounding = _ROUNDING_SHARE * np.nanmax(values, initial=0)
    falls = changes < -rounding

    if begins_day.any():
        starts_afresh = falls[:, begins_day].any()
    else:
        # A record within one day cannot show a fresh start, so its source and its rises must do.
        rise_count = (changes > rounding).sum()
        starts_afresh = is_era5 and rise_count >= _FEWEST_TELLING_STEPS

    # Only a step within a day that follows some rain could fall back.
    could_fall = (values[:, :-1] > rounding) & ~begins_day
    could_fall_count = could_fall.sum()
    fall_count = falls[:, ~begins_day].sum()
    seldom_falls = fall_count <= _MOST_SHARE_FALLING * could_fall_count
    return bool(starts_afresh and seldom_falls and could_fall_count >= _FEWEST_TELLING_STEPS)


def increments_of_running_total(totals: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """The rain of the step that ends at each stamp, from each day's running total.

    Both are by site and step. The first stamp gets NaN, because the total before it is unknown.
    """
    rises = np.maximum(np.diff(totals, axis=1), 0)
    increments = np.where(_begins_a_day(stamps), totals[:, 1:], rises)
    return np.pad(increments, ((0, 0), (1, 0)), constant_values=np.nan)


def _begins_a_day(stamps: np.ndarray) -> np.ndarray:
    """For each stamp after the first, whether it ends the first step of a new day."""
    # The step that ends at midnight belongs to the day before.
    just_before = stamps - np.timedelta64(1, "s")
    days = just_before.astype("datetime64[D]")
    return days[1:] > days[:-1]
