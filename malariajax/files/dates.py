"""Dates as people and portals write them, and the periods that they stand for."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, MONTH, YEAR, period_of
from malariajax.errors import InputError
from malariajax.files import vocabulary
from malariajax.files.table import TextTable

ORDERS = ("day-first", "month-first")

_YEARS = range(1800, 2301)
_EXCEL_DAYS, _EXCEL_EPOCH = range(10_000, 80_000), datetime.date(1899, 12, 30)
_CLOCK = re.compile(
    r"[T ]\s*\d\d?:\d\d(:\d\d(\.\d+)?)?\s*([AP]M)?\s*(Z|UTC|[+-]\d\d:?\d\d)?$", re.I
)
_WEEK = re.compile(r"(\d{4})[ -]?[WS](\d\d?)|[WS](?:eek)? ?(\d\d?)[ -](\d{4})", re.I)

Fault = Callable[[int, str], InputError]
"""From a cell's position and a complaint to an error."""


class Dates(NamedTuple):
    """The first day of each row's period, and the kind of period if the spelling tells."""

    days: np.ndarray
    period: str | None


def read_dates(cells: Sequence[str], order: str | None, fault: Fault) -> Dates:
    """Parse cells. Day and month are told apart by `order`, or else by which reading is sound."""
    distinct, readings, failures = list(dict.fromkeys(cells)), [], []
    for candidate in [order] if order else ORDERS:
        parsed = {cell: parse(cell, candidate) for cell in distinct}
        failures += [cell for cell, found in parsed.items() if found is None][:1]
        if None not in parsed.values() and parsed not in readings:
            readings.append(parsed)
    if not readings:
        raise fault(max(map(cells.index, failures)), "is not a date like 2014-01-31.")
    if len(readings) == 2:
        first, second = readings
        readings = [r for r in readings if _is_unbroken([date for date, _ in r.values()])]
        if len(readings) != 1:
            doubtful = next(cell for cell in distinct if first[cell] != second[cell])
            advice = "could be either way round. Give --dates day-first or --dates month-first."
            raise fault(cells.index(doubtful), advice)
    periods = {period for _, period in readings[0].values()}
    days = {cell: np.datetime64(date) for cell, (date, _) in readings[0].items()}
    return Dates(np.array([days[c] for c in cells]), periods.pop() if len(periods) == 1 else None)


def parse(cell: str, order: str) -> tuple[datetime.date, str | None] | None:
    """One date and, if it is a week or a month, which. `None` if it is no date."""
    try:
        date, period = _parse(_CLOCK.sub("", cell), order)
    except (ValueError, OverflowError):
        return None
    return (date, period) if date.year in _YEARS else None


def _parse(text: str, order: str) -> tuple[datetime.date, str | None]:
    if span := re.fullmatch(r"(?i)week \d+ (\d{4}-\d\d-\d\d) - [\d-]+", text):
        return datetime.date.fromisoformat(span[1]), "week"
    if week := _WEEK.fullmatch(text):
        year, number = int(week[1] or week[4]), int(week[2] or week[3])
        return datetime.date.fromisocalendar(year, number, 1), "week"
    if re.fullmatch(r"\d{4}([.,]\d{3,}|[.,]\d|[.,][27]5)?", text):
        months = round(float(text.replace(",", ".")) * 12 - 0.25)  # At a month's start or middle.
        return datetime.date(months // 12, months % 12 + 1, 1), None
    if re.fullmatch(r"\d{5}(\.0+)?", text) and int(text[:5]) in _EXCEL_DAYS:
        return _EXCEL_EPOCH + datetime.timedelta(int(text[:5])), None
    if re.fullmatch(r"\d{6}|\d{8}", text):
        text = f"{text[:4]} {text[4:6]} {text[6:]}"

    tokens = re.findall(r"\d+|[a-z]+", " ".join(vocabulary.words(text)))
    numbers = [token for token in tokens if token.isdigit()]
    named = [m for token in tokens if (m := vocabulary.month_number(token))]
    if not named and set(tokens) - {*numbers, "m"}:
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
    return datetime.date(full_year, month, day[0] if day else 1), None if day else "month"


def _is_unbroken(dates: list[datetime.date]) -> bool:
    days = np.unique(np.array(dates, "datetime64[D]"))
    longest = {"day": 1, "week": 7, "month": 31, None: 0}[period_of(days)]
    return bool(np.diff(days).astype(int).max(initial=1) <= longest)


def table_dates(table: TextTable, named: str | None, order: str | None) -> Dates | None:
    """Each row's date: from the `named` column, a column of dates, or columns of their parts."""
    heading = lambda part: next(iter(vocabulary.headings_of(part, table.columns)), None)
    year, month = heading("year"), heading("month") or _column_of_months(table)
    dated = vocabulary.headings_of("date", table.columns)
    parts = [h for part in ("month", "week", "day") if (h := heading(part))]
    whole = dated + [h for h in parts if not (year and table.columns[h][0].isdigit())]
    whole = [h for h in whole if any(parse(table.columns[h][0], order) for order in ORDERS)]
    if column := named or next(iter(whole), None if year else heading("date")):
        return read_dates(table.columns[column], order, lambda r, c: table.fault(r, column, c))
    if year is None:
        return None

    years = _whole_numbers(table, year, _YEARS)
    starts = (years - 1970).astype("datetime64[Y]")
    if day := heading("yearday") or (None if month else heading("day")):
        return _days_into(table, day, starts)
    if (week := heading("week")) and not (month and heading("day")):
        cells = [
            f"{y}W{w}"
            for y, w in zip(years, _whole_numbers(table, week, range(1, 54)), strict=True)
        ]
        return read_dates(
            cells, order, lambda r, _: table.fault(r, week, "is no week of its year.")
        )
    if month is None:
        return Dates(starts.astype("datetime64[D]"), "year")
    named_months = [_month_in(cell) for cell in table.columns[month]]
    numbers = named_months if all(named_months) else _whole_numbers(table, month, range(1, 13))
    starts = starts.astype("datetime64[M]") + (np.array(numbers) - 1) * MONTH
    day = heading("day")
    return _days_into(table, day, starts) if day else Dates(starts.astype("datetime64[D]"), "month")


def _days_into(table: TextTable, column: str, starts: np.ndarray) -> Dates:
    days = starts.astype("datetime64[D]") + (_whole_numbers(table, column, range(1, 367)) - 1) * DAY
    ends = starts + (YEAR if starts.dtype == "datetime64[Y]" else MONTH)
    for row in np.flatnonzero(days >= ends.astype("datetime64[D]"))[:1]:
        raise table.fault(row, column, f"is no day of {starts[row]}.")
    return Dates(days, None)


def _whole_numbers(table: TextTable, column: str, allowed: range) -> np.ndarray:
    months = {c.casefold(): float(m) for c in set(table.columns[column]) if (m := _month_in(c))}
    values = table.numbers(column, months)
    if allowed is _YEARS:  # A spreadsheet's merged cell gives the year on its first row alone.
        values = values[
            np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
        ]
    for row in np.flatnonzero(~np.isin(values, allowed))[:1]:
        raise table.fault(row, column, f"is not a whole number from {allowed[0]} to {allowed[-1]}.")
    return values.astype(int)


def _month_in(cell: str) -> int | None:
    return next(filter(None, map(vocabulary.month_number, vocabulary.words(cell))), None)


def _column_of_months(table: TextTable) -> str | None:
    for heading, cells in table.columns.items():
        if len({_month_in(cell) for cell in cells[:100]}) > 1 and all(map(_month_in, set(cells))):
            return heading
    return None
