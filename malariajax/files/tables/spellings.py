"""One date or period, in any of the ways that people and portals write it.

A `Period` has its `first` day and its `kind`, like `week`, which is `None` for a plain date.
"""

import datetime
import functools
import re

from malariajax.files.tables.date_ranges import parse_range
from malariajax.files.tables.period_codes import parse_code
from malariajax.files.tables.single_dates import Period, parse_single

YEARS = range(1800, 2301)
"""The years that a date may be in. Any other four digits are taken for some other number."""

_SECONDS_IN_A_DAY = 86400
_UNIX_EPOCH = datetime.date(1970, 1, 1)
# This holds the days of 89 years in both orders, so that a long table's dates are parsed once.
_CACHE_SIZE = 2**16

# Earth Engine's milliseconds since 1970, like `1609459200000`.
_MILLISECONDS = re.compile(r"-?\d{12,13}(\.0)?")
# Earth Engine's index of an image and a feature, like `20210101_0000a` or `20210101T06_1_0`.
_IMAGE_AND_FEATURE = re.compile(r"^(?P<image>\d{6}|\d{8}(?:T\d\d)?)_[\da-f_]+$")
# A day and an hour run together, like `2021010106` or `20210101T06`.
_DAY_AND_HOUR = re.compile(r"^(?P<day>(?:19|20)\d{6})T?(?P<hour>\d\d)$")
# The time of day that ends a date, like `T06:30:00Z` or ` 6:30 PM`.
_CLOCK = re.compile(
    r"""
    [T ] \s*
    (?P<hour>\d\d?) : (?P<minute>\d\d)
    (?: :\d\d (?:\.\d+)? )?                  # seconds, which are ignored
    \s* (?P<half_of_day>[AP]M)?
    \s* (?: Z | UTC | [+-]\d\d:?\d\d )?      # a time zone, which is ignored
    $
    """,
    re.VERBOSE | re.IGNORECASE,
)
# Like `week ending 2021-01-10` or `w/e 17 jan 2021`.
_WEEK_ENDING = re.compile(r"(?:week end(?:ing|ed)|w/e):? (?P<last_day>.+)")


def parse(cell: str, order: str) -> Period | None:
    """The period that a cell names, or `None` if it names none. Any time of day is ignored.

    `order` is `day-first` or `month-first`, and matters only to a date like `01/02/2021`.
    """
    date_text, _ = split_clock(cell)
    return _parse_date(date_text.casefold(), order)


def split_clock(cell: str) -> tuple[str, int]:
    """The text of a cell's date, and its time of day in seconds, which is 0 if it gives none."""
    if _MILLISECONDS.fullmatch(cell):
        seconds_since_epoch = int(float(cell)) // 1000
        days, seconds = divmod(seconds_since_epoch, _SECONDS_IN_A_DAY)
        return str(_UNIX_EPOCH + datetime.timedelta(days=days)), seconds
    cell = _IMAGE_AND_FEATURE.sub(r"\g<image>", cell)
    cell = _DAY_AND_HOUR.sub(r"\g<day>T\g<hour>:00", cell)

    clock = _CLOCK.search(cell)
    if not clock:
        return cell, 0
    hour = int(clock["hour"])
    if clock["half_of_day"]:
        hour %= 12  # 12 AM is midnight, and 12 PM is noon.
        if clock["half_of_day"].lower() == "pm":
            hour += 12
    seconds = 3600 * hour + 60 * int(clock["minute"])
    return cell[: clock.start()], seconds


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _parse_date(text: str, order: str) -> Period | None:
    """The period that a lower-case text without a time of day names, or else `None`."""
    try:
        if week := _WEEK_ENDING.fullmatch(text):
            last_day = parse_single(week["last_day"], order).first
            return Period(last_day - datetime.timedelta(days=6), "week")
        period = parse_code(text) or parse_range(text, order) or parse_single(text, order)
    except (ValueError, OverflowError):
        return None
    return period if period.first.year in YEARS else None
