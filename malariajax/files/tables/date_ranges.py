"""Periods that are written as a range, from a first day or month to a last.

A `Period` has its `first` day and its `kind`, like `week`, which is `None` for a plain date.
"""

import calendar
import datetime
import re

from malariajax.climate.periods import DAYS_IN, MONTHS_IN
from malariajax.files.tables.single_dates import Period, parse_single

_KIND_BY_MONTHS = {count: kind for kind, count in MONTHS_IN.items()}
_KIND_BY_DAYS = {count: kind for kind, count in DAYS_IN.items()}

# What DHIS2 puts before a week's dates, like `week 1 - ` in `week 1 - 2021-01-04 - 2021-01-10`.
_WEEK_LABEL = re.compile(
    r"""
    ^ (?:\w+[ ])?                          # any word before, like `sunday`
    (?:bi-?)? (?:week|semaine|semana)
    [ ] \d+ [ ] (?:-[ ])?
    (?=\d{4}-)                             # an ISO date must follow
    """,
    re.VERBOSE,
)
# Like `1-10 jan 2015`.
_DAYS_OF_ONE_MONTH = re.compile(
    r"(?P<first>\d\d?) ?[-–] ?(?P<last>\d\d?)(?P<month_and_year> [a-zà-ÿ.]+ \d{4})"
)
# Like `jan-mar 2021` or `janv./mars 2021`.
_MONTHS_OF_ONE_YEAR = re.compile(r"(?P<first>[a-zà-ÿ.]+) ?[-/] ?(?P<last>[a-zà-ÿ.]+ \d{4})")
# What stands between the two ends of any other range.
_BETWEEN_ENDS = re.compile(
    r"""
    \s* (?:
        \s[-–—]\s | –                              # 4 jan - 10 jan 2021
      | \sto\s | \sau\s | \sà\s | \sa\s            # 4 jan to 10 jan 2021
      | (?<=\d{4}-\d\d-\d\d) [/_-] (?=\d{4}-)      # 2021-01-04/2021-01-10
      | (?<=\d{4}-\d\d) / (?=\d{4}-)               # 2021-01/2021-03
    ) \s*
    | (?<=^[a-z]{3}) - (?=[a-z]{3})                # jan-mar-2021
    """,
    re.VERBOSE,
)
# Like `2021`.
_FULL_YEAR = re.compile(r"\d{4}")


def parse_range(text: str, order: str) -> Period | None:
    """The period of a text like `january - march 2019`, `2021-01-04/2021-01-10` or `1-10 jan 2015`.

    It is `None` if the text is no range. Raises `ValueError` if an end is no date, or if the ends
    are the wrong way round. `order` is `day-first` or `month-first`.
    """
    ends = _split_into_ends(text)
    if len(ends) != 2:
        return None
    first_text, last_text = ends
    # The last end must have a year, and more than a year.
    if not _FULL_YEAR.search(last_text) or last_text.isdigit():
        return None

    last = parse_single(last_text, order)
    first_day = _first_day(first_text, last.first, order)
    last_day = _end_of_month(last.first) if last.kind == "month" else last.first
    # A range from the first of one month to the first of another names the day after its last.
    if first_day.day == 1 and last_day.day == 1 and last_day > first_day:
        last_day -= datetime.timedelta(days=1)
    return Period(first_day, _kind_of_period(first_day, last_day))


def _split_into_ends(text: str) -> list[str]:
    """The texts of a range's ends. There are two only if the text has the form of a range."""
    text = _WEEK_LABEL.sub("", text)
    if days := _DAYS_OF_ONE_MONTH.fullmatch(text):
        shared = days["month_and_year"]
        return [days["first"] + shared, days["last"] + shared]
    if months := _MONTHS_OF_ONE_YEAR.fullmatch(text):
        return [months["first"], months["last"]]
    return _BETWEEN_ENDS.split(text)


def _first_day(text: str, other_end: datetime.date, order: str) -> datetime.date:
    """The day that a range starts on. If `text` has no year, the other end supplies it."""
    if _FULL_YEAR.search(text):
        return parse_single(text, order).first
    in_same_year = parse_single(f"{text} {other_end.year}", order).first
    if in_same_year <= other_end:
        return in_same_year
    # The range runs over New Year, like `november - january 2022`.
    return parse_single(f"{text} {other_end.year - 1}", order).first


def _kind_of_period(first: datetime.date, last: datetime.date) -> str:
    """The name of the period from `first` to `last` inclusive, like `quarter` or `9 days`."""
    if last < first:
        raise ValueError("the range ends before it starts")
    month_end = _end_of_month(last)
    if first.day == 1 and last == month_end:
        month_count = 12 * (last.year - first.year) + last.month - first.month + 1
        return _KIND_BY_MONTHS.get(month_count, f"{month_count} months")

    day_count = (last - first).days + 1
    # A month has three dekads. The last runs to its end, and so has from 8 to 11 days.
    dekads = [(1, 10), (11, 20), (21, month_end.day)]
    if (first.day, last.day) in dekads and 8 <= day_count <= 11:
        return "ten days"
    # It has six pentads. The last runs to its end too, and so has up to 6 days.
    starts_pentad = first.day % 5 == 1
    pentad_end = month_end.day if first.day == 26 else first.day + 4
    if starts_pentad and last.day == pentad_end and day_count <= 6:
        return "five days"
    return _KIND_BY_DAYS.get(day_count, f"{day_count} days")


def _end_of_month(day: datetime.date) -> datetime.date:
    _, days_in_month = calendar.monthrange(day.year, day.month)
    return day.replace(day=days_in_month)
