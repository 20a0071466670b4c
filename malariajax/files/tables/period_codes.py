"""Periods that are named by their number in a year, like `2021W3` and DHIS2's other codes.

DHIS2 is the health information system that many counts of cases are exported from. A `Period` has
its first day and its kind, like `week`.
"""

import datetime
import re
from typing import NamedTuple

from malariajax.climate.periods import MONTHS_IN
from malariajax.files.tables import vocabulary
from malariajax.files.tables.single_dates import Period, month_start

# Days of the week, numbered as `datetime.date.weekday` does.
MONDAY = 0
SUNDAY = 6
_WEEKDAYS = {"wed": 2, "thu": 3, "fri": 4, "sat": 5, "sun": SUNDAY}

_NOVEMBER = 11
# T is for trimestre, and S for semester.
_KIND_BY_LETTER = {
    "q": "quarter",
    "t": "quarter",
    "s": "half-year",
    "h": "half-year",
    "y": "year",
}

# Like `2021w3`, `2021-week 3`, `2021sunw3` or `2021biw3`.
_YEAR_THEN_WEEK = re.compile(
    r"""
    (?P<year>\d{4}) [ -]?
    (?P<variant>wed|thu|fri|sat|sun|bi)?   # DHIS2's first weekday, or `bi` for a fortnight
    (?:w|s|week|wk) [ ]?                   # s is for semaine or semana
    (?P<number>\d\d?)
    """,
    re.VERBOSE,
)
# Like `week 3, 2021` or `s03/2021`.
_WEEK_THEN_YEAR = re.compile(
    r"(?:w|s|wk|week|semaine|semana) ?(?P<number>\d\d?)[ ,/-]+(?P<year>\d{4})"
)
# DHIS2's code for two months, like `202106b` for November and December.
_TWO_MONTHS = re.compile(r"(?P<year>\d{4})0(?P<number>[1-6])b")
# A dekad, which is a third of a month, like `2021-01-d3`.
_DEKAD = re.compile(r"(?P<year>\d{4})[ .-]?(?P<month>\d\d)[ .-]?(?:d|dek|dk)(?P<number>[123])")
# Like `2021q3` or `2021-h1`.
_YEAR_THEN_PART = re.compile(r"(?P<year>\d{4})[ -]?(?P<letter>[qth])(?P<number>\d)")
# Like `q3 2021` or `t3/2021`.
_PART_THEN_YEAR = re.compile(r"(?P<letter>[qth])(?P<number>\d)[ /-]+(?P<year>\d{4})")
# DHIS2's code for a part of a financial year, like `2021aprils2` for the half from October.
_PART_OF_FINANCIAL_YEAR = re.compile(
    r"""
    (?P<year>\d{4}) [ -]?
    (?P<first_month>feb|april|july|aug|sep|oct|nov)
    (?P<letter>[qsy]) (?P<number>\d)
    """,
    re.VERBOSE,
)


class NumberedWeek(NamedTuple):
    """A week by its number, which gives its dates only once its first weekday is known."""

    year: int
    number: int


def week_start(year: int, number: int, weekday: int = MONDAY) -> datetime.date:
    """The first day of a numbered week, for weeks that start on `weekday`.

    Raises `ValueError` if the year has no such week.
    """
    start = _start_of_week_one(year, weekday) + datetime.timedelta(weeks=number - 1)
    if number < 1 or start >= _start_of_week_one(year + 1, weekday):
        raise ValueError(f"{year} has no week {number}")
    return start


def _start_of_week_one(year: int, weekday: int) -> datetime.date:
    """Week 1 is the one that holds 4 January, in ISO's count, DHIS2's and the CDC's."""
    fourth_of_january = datetime.date(year, 1, 4)
    days_into_week = (fourth_of_january.weekday() - weekday) % 7
    return fourth_of_january - datetime.timedelta(days=days_into_week)


def numbered_week(cell: str) -> NumberedWeek | None:
    """The week that a cell like `2021W3` or `week 3, 2021` names, or else `None`.

    A code with a weekday of its own, like `2021SunW3`, or of a fortnight, gives `None` too.
    """
    text = cell.casefold()
    week = _YEAR_THEN_WEEK.fullmatch(text)
    if not week or week["variant"]:
        week = _WEEK_THEN_YEAR.fullmatch(text)
    if not week:
        return None
    return NumberedWeek(int(week["year"]), int(week["number"]))


def parse_code(text: str) -> Period | None:
    """The period that a lower-case code names, or `None` if the text has the form of no code.

    Raises `ValueError` for a code of a period that does not exist, like `2021q5`.
    """
    return _week_or_fortnight(text) or _two_months(text) or _dekad(text) or _part_of_year(text)


def _week_or_fortnight(text: str) -> Period | None:
    """The period of a code like `2021w3`, `2021sunw3` or `2021biw3`, or else `None`."""
    if week := numbered_week(text):
        return Period(week_start(week.year, week.number), "week")
    code = _YEAR_THEN_WEEK.fullmatch(text)
    if not code:
        return None
    year = int(code["year"])
    number = int(code["number"])
    if code["variant"] == "bi":  # Fortnight n is made of weeks 2n - 1 and 2n.
        return Period(week_start(year, 2 * number - 1), "fortnight")
    weekday = _WEEKDAYS[code["variant"]]
    return Period(week_start(year, number, weekday), "week")


def _two_months(text: str) -> Period | None:
    """The period of a code like `202106b`, the sixth pair of months of 2021, or else `None`."""
    code = _TWO_MONTHS.fullmatch(text)
    if not code:
        return None
    months_before = 2 * (int(code["number"]) - 1)
    return Period(month_start(int(code["year"]), months_before), "two months")


def _dekad(text: str) -> Period | None:
    """The period of a code like `2021-01-d3`, which starts on 21 January, or else `None`."""
    code = _DEKAD.fullmatch(text)
    if not code:
        return None
    day = 1 + 10 * (int(code["number"]) - 1)
    first = datetime.date(int(code["year"]), int(code["month"]), day)
    return Period(first, "ten days")


def _part_of_year(text: str) -> Period | None:
    """The quarter, half or whole year of a code like `2021q3` or `2021aprils2`, or else `None`."""
    code = (
        _PART_OF_FINANCIAL_YEAR.fullmatch(text)
        or _YEAR_THEN_PART.fullmatch(text)
        or _PART_THEN_YEAR.fullmatch(text)
    )
    if not code:
        return None
    kind = _KIND_BY_LETTER[code["letter"]]
    months_long = MONTHS_IN[kind]
    number = int(code["number"])
    if not 1 <= number <= 12 // months_long:
        raise ValueError(f"a year has no {kind} {number}")

    month_name = code.groupdict().get("first_month", "jan")
    first_month = vocabulary.month_number(month_name) or 1
    year = int(code["year"])
    if first_month == _NOVEMBER:  # DHIS2 numbers such a year by the one that it ends in.
        year -= 1
    months_after_january = first_month - 1 + (number - 1) * months_long
    return Period(month_start(year, months_after_january), kind)
