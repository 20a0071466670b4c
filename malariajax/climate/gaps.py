"""Filling in missing values, which are NaN, in tables by site and period."""

import numpy as np
from jaxtyping import Float, Int

Table = Float[np.ndarray, "sites periods"]

LONGEST_SHORT_GAP = {"day": 5, "week": 2, "month": 2}
"""By kind of period, the longest run of missing values that counts as a short gap."""


def bridged(values: Table, longest: int) -> Table:
    """A copy of `values` with each run of up to `longest` missing values filled in.

    A gap between two values gets a straight line, and one at an end gets the nearest value.
    """
    values = values.copy()
    columns = np.arange(values.shape[1])
    rows_with_gaps = np.flatnonzero(np.isnan(values).any(axis=1))
    for row in rows_with_gaps:
        is_missing = np.isnan(values[row])
        present = np.flatnonzero(~is_missing)
        if not len(present):
            continue
        # Gap i lies before the i-th value that is present, and the last gap lies after them all.
        gap_lengths = np.diff(present, prepend=-1, append=len(columns)) - 1
        gap_of_column = np.searchsorted(present, columns)
        fill = is_missing & (gap_lengths[gap_of_column] <= longest)
        values[row, fill] = np.interp(columns[fill], present, values[row, present])
    return values


def by_season(
    values: Table, seasons: Int[np.ndarray, " periods"], count: int
) -> Float[np.ndarray, "sites count"]:
    """Each site's mean at each of `count` times of year, or NaN where it has no value.

    `seasons` gives each period's time of year, such as its month, counted from 0.
    """
    means = np.full((len(values), count), np.nan)
    for season in np.unique(seasons):
        in_season = values[:, seasons == season]
        means[:, season] = mean_present(in_season, axis=1)
    return means


def mean_present(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of the values that are not NaN. Where there are none it is NaN, with no warning."""
    count = (~np.isnan(values)).sum(axis)
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / count
