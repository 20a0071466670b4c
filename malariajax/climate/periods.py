"""Days, weeks and months on the calendar.

A *period* is named by its kind, like `week`. The *edges* of consecutive periods are their first
days, and then the day after the last. Dates are NumPy's `datetime64`.
"""

import datetime
import math
from collections.abc import Mapping

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError

Date = str | datetime.date | np.datetime64

PERIODS = ("day", "week", "month")
"""The periods that a climate may have. Files, and counts of cases, may have any of those below."""
DAYS_IN = {"day": 1, "week": 7, "fortnight": 14}
"""The length of each period that is a fixed number of days."""
PARTS_OF_A_MONTH = {"five days": 5, "ten days": 10}
"""The days in each period that starts afresh every month. A month's last one runs to its end."""
MONTHS_IN = {"month": 1, "two months": 2, "quarter": 3, "half-year": 6, "year": 12}
"""The length of each period that is a whole number of calendar months."""
DAYS_IN_A_YEAR = 365.25

# Add these to a date, since NumPy is withdrawing sums of a date and a bare number.
DAY = np.timedelta64(1, "D")
MONTH = np.timedelta64(1, "M")
YEAR = np.timedelta64(1, "Y")

# A month is cut into parts as if it had this many days.
_DAYS_IN_A_PARTED_MONTH = 30
# A horizon that goes less than this share into a year, about a week, does not count that year.
_NEGLIGIBLE_SHARE_OF_A_YEAR = 0.02

# The length of a year in each unit of time, by the unit's names.
_YEAR_IN = {
    ("hour", "hr", "h"): 24 * DAYS_IN_A_YEAR,
    ("day", "d"): DAYS_IN_A_YEAR,
    ("week", "wk"): DAYS_IN_A_YEAR / 7,
    ("month", "mo"): 12.0,
    ("quarter",): 4.0,
    ("year", "yr", "y"): 1.0,
}


def year_length(quantities: Mapping[str, Quantity]) -> float:
    """A year in a problem's unit of time. Where its `quantities` state no unit, that is the day."""
    unit = quantities["time"].unit if "time" in quantities else ""
    word = "day" if unit in ("", "1") else unit.strip().lower()
    for names, length in _YEAR_IN.items():
        if word in names or word.removesuffix("s") in names:
            return length
    choices = ", ".join(names[0] for names in _YEAR_IN)
    raise InputError(
        f"A year cannot be measured in the problem's unit of time, {unit!r}. In its quantities, "
        f"give time one of: {choices}."
    )


def as_date(value: Date) -> np.datetime64:
    """A calendar day, from an ISO date such as 2014-01-01."""
    try:
        day = datetime.date.fromisoformat(value.strip()) if isinstance(value, str) else value
        return np.datetime64(day).astype("datetime64[D]")
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a date. Write it like 2014-01-31.") from None


def period_of(days: np.ndarray) -> str | None:
    """The name of the period that sorted, distinct days or moments mark, or None if there is none.

    Some periods may be missing. Moments less than a day apart give `hour`.
    """
    if len(days) < 2:
        return None
    spacings = np.diff(days) / DAY
    shortest = spacings.min()
    if shortest <= 1:
        return "day" if shortest == 1 else "hour"

    for period, length in DAYS_IN.items():
        if shortest == length and not (spacings % length).any():
            return period
    for period, length in PARTS_OF_A_MONTH.items():
        if _marks_parts_of_months(days, length):
            return period
    return _period_in_months(days)


def _days_into_month(days: np.ndarray) -> np.ndarray:
    """How many whole days each date lies after the first of its month."""
    first_days = days.astype("datetime64[M]").astype("datetime64[D]")
    return (days - first_days) // DAY


def _marks_parts_of_months(days: np.ndarray, length: int) -> bool:
    """Whether the days stand for parts of months that are `length` days long, like dekads.

    Each must lie in a part of its own, most in consecutive parts, and about `length` days apart.
    """
    parts_in_a_month = _DAYS_IN_A_PARTED_MONTH // length
    part_in_month = np.minimum(_days_into_month(days) // length, parts_in_a_month - 1)
    months = days.astype("datetime64[M]").astype(int)
    parts_apart = np.diff(months * parts_in_a_month + part_in_month)
    if parts_apart.min() != 1 or np.median(parts_apart) != 1:
        return False
    usual_spacing = np.median(np.diff(days) / DAY)
    return bool(np.abs(usual_spacing - length) <= 0.5)


def _period_in_months(days: np.ndarray) -> str | None:
    """The name of the period of one or more calendar months that the days mark, if any."""
    months_apart = np.diff(days.astype("datetime64[M]")).astype(int)
    fewest_months = months_apart.min()
    if fewest_months == 1:
        fewest_days = (np.diff(days) / DAY).min()
        return "month" if 28 <= fewest_days <= 31 else None

    # Only first days of months are taken to start longer periods. Other dates may stand for single
    # months with gaps between, or may end their periods.
    if _days_into_month(days).any():
        return None
    for period, length in MONTHS_IN.items():
        if fewest_months == length and not (months_apart % length).any():
            return period
    return None


def edges_over(first: np.datetime64, last: np.datetime64, period: str) -> np.ndarray:
    """The edges of the periods from the one holding `first` to the one holding `last`.

    Weeks start on the weekday of `first`, and periods of several months in its month.
    """
    if period in DAYS_IN:
        length = DAYS_IN[period] * DAY
        return np.arange(first, last + length + DAY, length)
    if period in MONTHS_IN:
        return _edges_of_months(first, last, MONTHS_IN[period])

    # Cut whole months into parts, and then drop the parts before `first` and after `last`.
    month_edges = _edges_of_months(first, last, 1)
    offsets = np.arange(0, _DAYS_IN_A_PARTED_MONTH, PARTS_OF_A_MONTH[period]) * DAY
    starts = month_edges[:-1, None] + offsets
    edges = np.append(starts.ravel(), month_edges[-1])
    opening_edge = np.searchsorted(edges, first, "right") - 1
    closing_edge = np.searchsorted(edges, last, "right")
    return edges[opening_edge : closing_edge + 1]


def _edges_of_months(first: np.datetime64, last: np.datetime64, months: int) -> np.ndarray:
    """The edges of periods of `months` months, from the month of `first` to beyond `last`."""
    first_month, last_month = np.array([first, last]).astype("datetime64[M]")
    length = months * MONTH
    edges = np.arange(first_month, last_month + length + MONTH, length)
    return edges.astype("datetime64[D]")


def middles(edges: np.ndarray, origin: np.datetime64) -> np.ndarray:
    """The days from `origin` to the middle of each period."""
    offsets = (edges - origin).astype(float)
    return (offsets[:-1] + offsets[1:]) / 2


def seasons(edges: np.ndarray, period: str) -> np.ndarray:
    """Each period's place in the year, from 0: its month, its week or its day.

    Other periods count from New Year in steps of their own length, but one of several months has
    the place of its first month.
    """
    starts = edges[:-1]
    if period in MONTHS_IN:
        return starts.astype("datetime64[M]").astype(int) % 12

    days = starts + 3 * DAY if period == "week" else starts  # A week counts by its middle day.
    days_into_year = (days - days.astype("datetime64[Y]")).astype(int)
    length = (DAYS_IN | PARTS_OF_A_MONTH)[period]
    last_place = 365 // length - 1  # The days that are left over at a year's end join this one.
    return np.minimum(days_into_year // length, last_place)


def years_in(days: float) -> int:
    """How many years a horizon reaches into, not counting one that it only just touches."""
    years = math.ceil(days / DAYS_IN_A_YEAR - _NEGLIGIBLE_SHARE_OF_A_YEAR)
    return max(years, 1)
