"""Checks of temperature and rain against what the weather can do, which catch a wrong unit.

A `Panel` is one file's measurements by site and period, and its `edges` are the periods' starts and
then the end of the last. `Converted` has one measurement's `values` in °C or mm a day, and whether
its unit `is_guessed`. `UnitEvidence` names that measurement, and has any unit `from_user`. A *role*
is `rain`, `temperature`, or the `minimum` or `maximum` of temperature.
"""

import numpy as np

from malariajax.climate import gaps
from malariajax.climate.periods import DAY
from malariajax.climate.record import UNITS
from malariajax.errors import InputError
from malariajax.files.climate.unit_evidence import Converted, UnitEvidence
from malariajax.files.series.panel import Panel

# Just beyond the world's records: in °C, and in mm a day over each kind of period.
_COLDEST = -95
_HOTTEST = 60
_WETTEST = {
    "hour": 10_000,
    "day": 2000,
    "five days": 1000,
    "week": 800,
    "ten days": 600,
    "month": 320,
}

# The limits that follow are empirical.
# The lowest and highest means that inhabited places have, in °C and mm a day. A record of less than
# most of a year may be all of one season, so its range is wider.
_INHABITED_OVER_A_YEAR = {"temperature": (-20, 36), "rain": (0.01, 35)}
_INHABITED_OVER_A_SEASON = {"temperature": (-55, 44), "rain": (0, 130)}
_DAYS_IN_MOST_OF_A_YEAR = 300
# Daily minima and maxima may lie this many degrees beyond the range of the mean.
_MARGIN_FOR_EXTREMES = 8
# The mean of fewer days' rain says nothing, because one storm can be as wet as anywhere.
_FEWEST_DAYS_OF_RAIN = 20


def check_within_records(panel: Panel, values: np.ndarray, evidence: UnitEvidence) -> None:
    """Raise at the first of a measurement's converted values that is beyond the world's records."""
    variable = evidence.variable
    if variable == "rain":
        lowest = 0
        highest = _WETTEST[panel.period]
    else:
        lowest = _COLDEST
        highest = _HOTTEST
    is_impossible = (values < lowest) | (values > highest)
    if not is_impossible.any():
        return
    site, period = np.argwhere(is_impossible)[0]
    cell = panel.measurements[evidence.heading].locate(site, period)
    raise InputError(
        f"{cell} gives {values[site, period]:.4g} {UNITS[variable]}, outside {lowest} to "
        f"{highest}. Correct or blank it, or give the right --unit {variable}=UNIT."
    )


def warn_if_uninhabitable(
    panel: Panel, role: str, converted: Converted, evidence: UnitEvidence
) -> str | None:
    """A warning if some site has a mean that no inhabited place has, or else `None`.

    If most sites have such a mean, the unit is likely to be wrong. Then this raises, unless the
    user gave the unit.
    """
    period_days = np.diff(panel.edges).mean() / DAY
    days_covered = (~np.isnan(converted.values)).sum(axis=1) * period_days
    means = gaps.mean_present(converted.values, axis=1)
    is_too_low, is_too_high = _outside_inhabited_range(role, means, days_covered)
    is_outside = is_too_low | is_too_high
    if not is_outside.any():
        return None

    site = is_outside.argmax()
    finding = (
        f"averages {means[site]:.3g} {UNITS[evidence.variable]} at {panel.sites[site]}, which no "
        "inhabited place does"
    )
    half_of_sites = (days_covered > 0).sum() / 2
    most_are_too_high = is_too_high.sum() > half_of_sites
    most_are_too_low = is_too_low.sum() > half_of_sites
    # Deserts exist, so low means count only against a guessed unit. No unit would mend a mean of 0.
    is_guess_too_low = most_are_too_low and converted.is_guessed and means[site] != 0
    if not evidence.from_user and (most_are_too_high or is_guess_too_low):
        raise evidence.error(
            f"{finding}, if it is {converted.explanation}. Give its unit with --unit "
            f"{evidence.variable}=UNIT."
        )
    return f"Warning: in {panel.name}, {evidence.heading} {finding}. Check its unit."


def _outside_inhabited_range(
    role: str, means: np.ndarray, days_covered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each site, whether its mean over so many days is too low, and whether it is too high."""
    variable = "rain" if role == "rain" else "temperature"
    is_one_season = days_covered[:, None] < _DAYS_IN_MOST_OF_A_YEAR
    ranges = np.where(
        is_one_season, _INHABITED_OVER_A_SEASON[variable], _INHABITED_OVER_A_YEAR[variable]
    )
    lowest, highest = ranges.T
    margin = _MARGIN_FOR_EXTREMES if role in ("minimum", "maximum") else 0
    fewest_days = _FEWEST_DAYS_OF_RAIN if role == "rain" else 0
    is_long_enough = days_covered >= fewest_days
    is_too_low = is_long_enough & (means < lowest - margin)
    is_too_high = is_long_enough & (means > highest + margin)
    return is_too_low, is_too_high
