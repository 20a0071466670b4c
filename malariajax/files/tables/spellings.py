"""One date or period, as people and portals write it."""

import calendar
import datetime
import functools
import re
from itertools import pairwise
from typing import NamedTuple

from malariajax.climate.periods import DAYS_IN, MONTHS_IN
from malariajax.files.tables import vocabulary

YEARS = range(1800, 2301)
MONDAY, SUNDAY = 0, 6

_EXCEL_DAYS, _EXCEL_EPOCH = range(10_000, 80_000), datetime.date(1899, 12, 30)
_CLOCK = re.compile(
    r"[T ]\s*(\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)?\s*([AP]M)?\s*(?:Z|UTC|[+-]\d\d:?\d\d)?$", re.I
)
_WEEKDAYS = {"": MONDAY, "wed": 2, "thu": 3, "fri": 4, "sat": 5, "sun": SUNDAY}
_WEEK = re.compile(r"(\d{4})[ -]?(wed|thu|fri|sat|sun|bi)?(?:w|s|week|wk) ?(\d\d?)")
_WEEK_FIRST = re.compile(r"(?:w|s|wk|week|semaine|semana) ?(\d\d?)[ ,/-]+(\d{4})")
# DHIS2's codes: a year, the month that it starts in if not January, and a part of that year.
_CODE = re.compile(
    r"(\d{4})[ -]?(?:(feb|april|july|aug|sep|oct|nov)([qsy])(\d)|([qth])(\d))"
    r"|([qth])(\d)[ /-]+(\d{4})"
)
_PARTS_OF_A_YEAR = {
    "q": "quarter",
    "t": "quarter",
    "s": "half-year",
    "h": "half-year",
    "y": "year",
}
_RANGE = re.compile(
    r"\s*(?:\s[-–—]\s|–|\sto\s|\sau\s|\sà\s|\sa\s|(?<=\d{4}-\d\d-\d\d)[/_-](?=\d{4}-)|(?<=\d{4}-\d\d)/(?=\d{4}-))\s*|(?<=^[a-z]{3})-(?=[a-z]{3})"
)


class Period(NamedTuple):
    """Its first day, and its kind if the spelling tells."""

    first: datetime.date
    kind: str | None = None


def split_clock(cell: str) -> tuple[str, int]:
    """The date's text, and the seconds into the day."""
    if re.fullmatch(r"-?\d{12,13}(\.0)?", cell):  # Earth Engine counts milliseconds.
        days, seconds = divmod(int(float(cell)) // 1000, 86400)
        return str(datetime.date(1970, 1, 1) + datetime.timedelta(days)), seconds
    cell = re.sub(r"^(\d{6}|\d{8}(?:T\d\d)?)_[\da-f_]+$", r"\1", cell)  # And adds its feature.
    cell = re.sub(r"^((?:19|20)\d{6})T?(\d\d)$", r"\1T\2:00", cell)
    if not (clock := _CLOCK.search(cell)):
        return cell, 0
    hour = int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])
    return cell[: clock.start()], 3600 * hour + 60 * int(clock[2])


def parse(cell: str, order: str) -> Period | None:
    """`None` if it is no date. `order` is that of day and month."""
    return _parsed(split_clock(cell)[0].casefold(), order)


def week_of(year: int, number: int, weekday: int = MONDAY) -> datetime.date:
    """The first day of a week. Week 1 holds 4 January, in ISO's count, DHIS2's and the CDC's."""

    def first_week(year: int) -> datetime.date:
        fourth = datetime.date(year, 1, 4)
        return fourth - datetime.timedelta((fourth.weekday() - weekday) % 7)

    first = first_week(year) + datetime.timedelta(7 * (number - 1))
    if number < 1 or first >= first_week(year + 1):
        raise ValueError
    return first


def numbered_week(cell: str) -> tuple[int, int] | None:
    """The year and number of a week that is written without its first weekday."""
    text = cell.casefold()
    if (week := _WEEK.fullmatch(text)) and not week[2]:
        return int(week[1]), int(week[3])
    return (int(week[2]), int(week[1])) if (week := _WEEK_FIRST.fullmatch(text)) else None


@functools.lru_cache(maxsize=2**16)
def _parsed(text: str, order: str) -> Period | None:
    try:
        if ending := re.fullmatch(r"(?:week end(?:ing|ed)|w/e):? (.+)", text):
            return Period(_single(ending[1], order).first - datetime.timedelta(6), "week")
        found = _coded(text) or _range(text, order) or _single(text, order)
    except (ValueError, OverflowError):
        return None
    return found if found.first.year in YEARS else None


def _months_on(year: int, months: int) -> datetime.date:
    return datetime.date(year + months // 12, months % 12 + 1, 1)


def _coded(text: str) -> Period | None:
    if numbered := numbered_week(text):
        return Period(week_of(*numbered), "week")
    if week := _WEEK.fullmatch(text):
        year, number = int(week[1]), int(week[3])
        if week[2] == "bi":
            return Period(week_of(year, 2 * number - 1), "fortnight")
        return Period(week_of(year, number, _WEEKDAYS[week[2]]), "week")
    if pair := re.fullmatch(r"(\d{4})0([1-6])b", text):
        return Period(_months_on(int(pair[1]), 2 * int(pair[2]) - 2), "two months")
    if dekad := re.fullmatch(r"(\d{4})[ .-]?(\d\d)[ .-]?(?:d|dek|dk)([123])", text):
        return Period(
            datetime.date(int(dekad[1]), int(dekad[2]), 10 * int(dekad[3]) - 9), "ten days"
        )
    if not (code := _CODE.fullmatch(text)):
        return None
    kind = _PARTS_OF_A_YEAR[code[3] or code[5] or code[7]]
    number, first = (
        int(code[4] or code[6] or code[8] or 1),
        vocabulary.month_number(code[2] or "jan") or 1,
    )
    if not 1 <= number <= 12 // MONTHS_IN[kind]:
        raise ValueError
    # DHIS2 numbers a year that starts in November by the one that it ends in.
    year = int(code[1] or code[9]) - (first == 11)
    return Period(_months_on(year, first - 1 + (number - 1) * MONTHS_IN[kind]), kind)


def _range(text: str, order: str) -> Period | None:
    """Like `january - march 2019`, `2021-01-04/2021-01-10` or `1-10 jan 2015`."""
    text = re.sub(r"^(?:\w+ )?(?:bi-?)?(?:week|semaine|semana) \d+ (?:- )?(?=\d{4}-)", "", text)
    days = re.fullmatch(r"(\d\d?) ?[-–] ?(\d\d?)( [a-zà-ÿ.]+ \d{4})", text)
    months = re.fullmatch(r"([a-zà-ÿ.]+) ?[-/] ?([a-zà-ÿ.]+ \d{4})", text)
    ends = (
        [days[1] + days[3], days[2] + days[3]]
        if days
        else [*months.groups()]
        if months
        else _RANGE.split(text)
    )
    if len(ends) != 2 or not re.search(r"\d{4}", ends[1]) or ends[1].isdigit():
        return None
    last = _single(ends[1], order)
    if re.search(r"\d{4}", ends[0]):
        first = _single(ends[0], order)
    else:
        first = _single(f"{ends[0]} {last.first.year}", order)
        first = (
            first
            if first.first <= last.first
            else _single(f"{ends[0]} {last.first.year - 1}", order)
        )
    start, end = first.first, last.first
    month_end = end.replace(day=calendar.monthrange(end.year, end.month)[1])
    end = month_end if last.kind == "month" else end
    if end.day == 1 == start.day and end > start:  # It names the day after its last.
        end = month_end = end - datetime.timedelta(1)
    if start.day == 1 and end == month_end:
        count = 12 * (end.year - start.year) + end.month - start.month + 1
        return Period(
            start, {n: kind for kind, n in MONTHS_IN.items()}.get(count, f"{count} months")
        )
    count = (end - start).days + 1
    if (start.day, end.day) in ((1, 10), (11, 20), (21, month_end.day)) and 8 <= count <= 11:
        return Period(start, "ten days")
    if (
        start.day % 5 == 1
        and end.day == (month_end.day if start.day == 26 else start.day + 4)
        and count <= 6
    ):
        return Period(start, "five days")
    if count < 1:
        raise ValueError
    return Period(start, {n: kind for kind, n in DAYS_IN.items()}.get(count, f"{count} days"))


def _single(text: str, order: str) -> Period:
    if re.fullmatch(r"\d{4}([.,]\d{3,}|[.,]\d|[.,][27]5)?", text):
        months = round(float(text.replace(",", ".")) * 12 - 0.25)  # At a month's start or middle.
        return Period(_months_on(0, months))
    if re.fullmatch(r"\d{5}(\.0+)?", text) and int(text[:5]) in _EXCEL_DAYS:
        return Period(_EXCEL_EPOCH + datetime.timedelta(int(text[:5])))
    if re.fullmatch(r"\d{6}|\d{8}", text):
        text = f"{text[:4]} {text[4:6]} {text[6:]}"

    tokens = re.findall(r"\d+|[a-z]+", " ".join(vocabulary.words(text)))
    numbers = [token for token in tokens if token.isdigit()]
    named = [m for token in tokens if (m := vocabulary.month_number(token))]
    if any(vocabulary.is_span(word) and number.isdigit() for word, number in pairwise(tokens)):
        raise ValueError  # The 2 of `week 2 January 2021` is no day.
    if (
        (not named and set(tokens) - {*numbers, "m"})
        or len(named) > 2
        or (named[1:] and len(numbers) < 2)
    ):
        raise ValueError
    first = bool(numbers) and len(numbers[0]) == 4
    year, *rest = numbers if first else numbers[-1:] + numbers[:-1]
    if len(year) not in (2, 4) or (len(year) == 2 and len(rest + named) < 2 and not named):
        raise ValueError
    full_year = int(year) if len(year) == 4 else int(year) + (1900 if int(year) > 50 else 2000)
    rest = rest[::-1] if order == "day-first" and not first else rest
    month, *day = named[-1:] + [int(number) for number in rest]
    if len(day) > 1:
        raise ValueError
    return Period(datetime.date(full_year, month, day[0] if day else 1), None if day else "month")
