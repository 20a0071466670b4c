"""Days, weeks and months on the calendar."""

import datetime
import math
from collections.abc import Mapping

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError

Date = str | datetime.date | np.datetime64

PERIODS = ("day", "week", "month")
DAYS_IN_A_YEAR = 365.25
# NumPy is withdrawing sums of a date and a bare number.
DAY, MONTH, YEAR = np.timedelta64(1, "D"), np.timedelta64(1, "M"), np.timedelta64(1, "Y")

_YEAR_IN = {
    ("hour", "hr", "h"): 24 * DAYS_IN_A_YEAR,
    ("day", "d"): DAYS_IN_A_YEAR,
    ("week", "wk"): DAYS_IN_A_YEAR / 7,
    ("month", "mo"): 12.0,
    ("quarter",): 4.0,
    ("year", "yr", "y"): 1.0,
}


def year_length(quantities: Mapping[str, Quantity]) -> float:
    """A year in a problem's unit of time. Where its `quantities` state none, that is the day."""
    unit = quantities["time"].unit if "time" in quantities else "1"
    word = {"1": "day", "": "day"}.get(unit, unit.strip().lower())
    for names, length in _YEAR_IN.items():
        if word in names or word.removesuffix("s") in names:
            return length
    raise InputError(
        f"A year cannot be measured in the problem's unit of time, {unit!r}. In its quantities, "
        f"give time one of: {', '.join(names[0] for names in _YEAR_IN)}."
    )


def as_date(value: Date) -> np.datetime64:
    """A calendar day, from an ISO date such as 2014-01-01."""
    try:
        day = datetime.date.fromisoformat(value.strip()) if isinstance(value, str) else value
        return np.datetime64(day).astype("datetime64[D]")
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a date. Write it like 2014-01-31.") from None


def period_of(days: np.ndarray) -> str | None:
    """The period that sorted, distinct days mark, if it is one of `PERIODS`."""
    gaps = np.diff(days).astype(int)
    if len(gaps) == 0:
        return None
    if gaps.min() == 1:
        return "day"
    if gaps.min() == 7 and not (gaps % 7).any():
        return "week"
    distinct = len(np.unique(days.astype("datetime64[M]"))) == len(days)
    return "month" if 28 <= gaps.min() <= 31 and distinct else None


def edges_over(first: np.datetime64, last: np.datetime64, period: str) -> np.ndarray:
    """The edges of the periods from the one holding `first` to the one holding `last`.

    Weeks start on the weekday of `first`.
    """
    if period == "month":
        first, last = first.astype("datetime64[M]"), last.astype("datetime64[M]")
        return np.arange(first, last + 2 * MONTH, MONTH).astype("datetime64[D]")
    length = 7 * DAY if period == "week" else DAY
    return np.arange(first, last + length + DAY, length)


def middles(edges: np.ndarray, origin: np.datetime64) -> np.ndarray:
    """The days from `origin` to the middle of each period."""
    offsets = (edges - origin).astype(float)
    return (offsets[:-1] + offsets[1:]) / 2


def seasons(edges: np.ndarray, period: str) -> np.ndarray:
    """Each period's place in the year, from 0: its month, its week or its day."""
    if period == "month":
        return edges[:-1].astype("datetime64[M]").astype(int) % 12
    days = edges[:-1] + (3 if period == "week" else 0) * DAY
    into_year = (days - days.astype("datetime64[Y]")).astype(int)
    return np.minimum(into_year // 7, 51) if period == "week" else np.minimum(into_year, 364)


def years_in(days: float) -> int:
    """How many years a horizon reaches into, not counting one that it only just touches."""
    return max(math.ceil(days / DAYS_IN_A_YEAR - 0.02), 1)
