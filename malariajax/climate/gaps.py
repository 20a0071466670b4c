"""Filling the gaps in values by site and period."""

import numpy as np

# The longest run of missing periods that counts as short.
SHORT = {"day": 5, "week": 2, "month": 2}


def bridged(values: np.ndarray, longest: int) -> np.ndarray:
    """`values` with each gap of up to `longest` periods joined by a line, or held at an end."""
    values, places = values.copy(), np.arange(values.shape[1])
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        known = np.flatnonzero(~np.isnan(values[row]))
        if len(known):
            ends = np.concatenate([[-1], known, [len(places)]])
            run = np.diff(ends)[np.searchsorted(known, places)] - 1
            short = np.isnan(values[row]) & (run <= longest)
            values[row, short] = np.interp(places[short], known, values[row, known])
    return values


def by_season(values: np.ndarray, seasons: np.ndarray, count: int) -> np.ndarray:
    """Each site's mean in each of `count` places in the year; NaN where it has no value."""
    means = np.full((len(values), count), np.nan)
    for season in np.unique(seasons):
        means[:, season] = mean_present(values[:, seasons == season], axis=1)
    return means


def mean_present(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Like `numpy.nanmean`, but silent where there is no value."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis) / (~np.isnan(values)).sum(axis)
