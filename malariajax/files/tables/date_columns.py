"""Which of a table's columns date its rows: one of whole dates, or several of their parts."""

import re

import numpy as np

from malariajax.climate.periods import DAY, MONTH, PARTS_OF_A_MONTH, YEAR
from malariajax.files.tables import spellings, vocabulary
from malariajax.files.tables.columns import Column, Measured
from malariajax.files.tables.dates import ENDING_WORDS, ORDERS, Dates, read_dates
from malariajax.files.tables.spellings import YEARS, parse
from malariajax.files.tables.table import TextTable


def table_dates(table: TextTable, named: str | None, order: str | None) -> Dates | None:
    """Each row's date: from the `named` column, a column of dates, or columns of their parts."""
    first_cell = lambda heading: next(filter(None, table.columns[heading].sample()), "")
    year = _heading(table, "year")
    dated = [h for h in vocabulary.headings_of("date", table.columns) if first_cell(h)]
    if not (dated or year):
        dated = [h for h in table.columns if h.casefold() in ("system:index", "w/e")]
    parts = [h for part in ("month", "week", "day", "quarter") if (h := _heading(table, part))]
    is_number_in_year = lambda cell: year and len(cell) < 5 and cell.isdigit()
    whole = dated + [h for h in parts if not is_number_in_year(first_cell(h))]
    whole = sorted((h for h in whole if _is_date(first_cell(h))), key=_is_of_ends)
    # If nothing else serves, reading this one says what is wrong with it.
    unread = [h for h in (*dated, *parts) if not vocabulary.role(first_cell(h))]
    unread = min(unread, key=vocabulary.names_variables, default=None)
    if column := named or next(iter(whole), None if year else unread):
        ends = next((h for h in whole if h != column and _is_of_ends(h)), None)
        return _of_whole_dates(table, column, ends, order)
    return None if year is None else _of_parts(table, year, unread, order)


def _heading(table: TextTable, part: str) -> str | None:
    return next(iter(vocabulary.headings_of(part, table.columns)), None)


def _is_date(cell: str) -> bool:
    is_numbered = re.fullmatch(r"\d{4}[ /.-]?W?[0-5]\d", cell)
    return bool(is_numbered) or any(parse(cell, order) for order in ORDERS)


def _is_of_ends(heading: str) -> bool:
    return not ENDING_WORDS.isdisjoint(vocabulary.heading_words(heading))


def _read(
    table: TextTable, heading: str, order: str | None, cells: Column | None = None, hint: str = ""
) -> Dates:
    fault = lambda row, why: table.fault(row, heading, why)
    cells = table.columns[heading] if cells is None else cells
    return read_dates(cells, order, fault, f"{heading} {hint}".strip())


def _of_whole_dates(table: TextTable, column: str, ends: str | None, order: str | None) -> Dates:
    """`ends` is a column of the periods' last days, if there is one."""
    week, month = _heading(table, "week"), _heading(table, "month")
    # Beside a column of weeks or under a weekly title, 202103 is a week.
    is_weekly = not month and (week or is_titled_weekly(table))
    is_bare = all(re.fullmatch(r"\d{6}", cell) for cell in table.columns[column].sample())
    found = _read(table, column, order, hint="week" if is_weekly and is_bare else "")
    found = _with_hours(table, found)
    if ends and found.period is None and "" not in table.columns[ends]:
        return _between(found, _read(table, ends, order))
    is_end = week not in (None, column) and _end_their_weeks(found, table.columns[week])
    return found._replace(are_ends=True) if is_end else found


def _of_parts(table: TextTable, year: str, unread: str | None, order: str | None) -> Dates:
    years, day = _whole_numbers(table, year, YEARS), _heading(table, "day")
    starts = (years - 1970).astype("datetime64[Y]")
    month = _heading(table, "month") or _column_of_months(table)
    if yearday := _heading(table, "yearday") or (None if month else day):
        return _with_hours(table, _days_into(table, yearday, starts))
    if (week := _heading(table, "week")) and not (month and day):
        return _of_weeks(table, years, week, month, order)
    for part, period in (("dekad", "ten days"), ("pentad", "five days")):
        if column := _heading(table, part):
            length, count = PARTS_OF_A_MONTH[period], 30 // PARTS_OF_A_MONTH[period]
            numbers = _whole_numbers(table, column, range(1, 12 * count + 1)) - 1
            months = _months(table, month) - 1 if month else numbers // count
            firsts = (starts.astype("datetime64[M]") + months * MONTH).astype("datetime64[D]")
            return Dates(firsts + length * (numbers % count) * DAY, period)
    if month is None:
        if quarter := _heading(table, "quarter"):
            return _within_years(table, years, quarter, "Q", order)
        if unread and not any(map(vocabulary.month_number, map(str.casefold, table.columns))):
            return _within_years(table, years, unread, "?", order)
        return Dates(starts.astype("datetime64[D]"), "year")
    named_in = lambda cell: set(map(vocabulary.month_number, vocabulary.words(cell))) - {None}
    if any(len(named_in(cell)) > 1 for cell in table.columns[month].sample()):
        return _within_years(table, years, month, "-", order)
    starts = starts.astype("datetime64[M]") + (_months(table, month) - 1) * MONTH
    if day:
        return _with_hours(table, _days_into(table, day, starts))
    return Dates(starts.astype("datetime64[D]"), "month")


def _within_years(
    table: TextTable, years: np.ndarray, column: str, letter: str, order: str | None
) -> Dates:
    """A column that is read with each row's year: a number as in 2021W3, or words before it."""

    def join(year: str, own: str) -> str:
        number = own.removesuffix(".0")
        return f"{year}{letter}{number}" if number.isdigit() else f"{own} {year}"

    distinct, codes = np.unique(years, return_inverse=True)
    cells = Column.joined([Column(map(str, distinct), codes), table.columns[column]], join)
    return _read(table, column, order, cells)


def _of_weeks(
    table: TextTable, years: np.ndarray, week: str, month: str | None, order: str | None
) -> Dates:
    if not (month and all(cell.isdigit() for cell in table.columns[week].texts)):
        return _within_years(table, years, week, "W", order)
    # A calendar's December may hold the next year's first week, and its January the last.
    months, weeks = _months(table, month), table.numbers(week)
    years = years + ((months == 12) & (weeks == 1)) - ((months == 1) & (weeks > 51))
    found = _within_years(table, years, week, "W", order)
    later = (found.days.astype("datetime64[M]").astype(int) + 1 - months) % 12
    for row in np.flatnonzero(~np.isin(later, (11, 0, 1)))[:1]:
        raise table.fault(row, week, "is not in its month. Number weeks within the year.")
    return found


def is_titled_weekly(table: TextTable) -> bool:
    """Whether the lines above a table speak of weeks, and not of months."""
    title = " ".join(vocabulary.words(" ".join(table.preamble)))
    return bool(re.search(r"week|hebdo|semain|semana", title)) and not re.search(
        r"month|mens|mois", title
    )


def _between(starts: Dates, ends: Dates) -> Dates:
    """The starts, with the kind of period that a column of last days, or of next days, shows."""
    lengths = (ends.days - starts.days) / DAY
    firsts = starts.days == starts.days.astype("datetime64[M]")
    kinds = {
        "week": (lengths >= 6) & (lengths <= 7),
        "month": firsts & (lengths >= 27) & (lengths <= 31),
    }
    return starts._replace(period=next((k for k, fits in kinds.items() if fits.all()), None))


def _end_their_weeks(dates: Dates, weeks: Column) -> bool:
    """Whether a column of weeks' numbers shows the dates to be their last days, not their first."""
    numbers = weeks.map(lambda cell: int(m[0]) if (m := re.search(r"[0-9]{1,2}$", cell)) else 0)
    if dates.period or dates.days.dtype != "datetime64[D]" or not numbers.any():
        return False
    # A week is numbered by the place in its year of its fourth day.
    number_from = lambda day: (
        (day - day.astype("datetime64[Y]").astype("datetime64[D]")) // (7 * DAY) + 1
    )
    fits = lambda to_fourth: (number_from(dates.days + to_fourth * DAY) == numbers)[
        numbers > 0
    ].all()
    return bool(fits(-3) and not fits(3))


def _with_hours(table: TextTable, dates: Dates) -> Dates:
    """Add a column of hours or of clock times, if there is one."""
    for heading in vocabulary.headings_of("hour", table.columns) + vocabulary.headings_of(
        "date", table.columns
    ):
        cells = table.columns[heading]
        if len(cells.sample()) > 1 and all(
            re.fullmatch(r"[012]?\d(:\d\d){0,2}( ?[AaPp][Mm])?", c) for c in cells.sample()
        ):
            seconds = cells.map(
                lambda c: spellings.split_clock(f" {c}" + ":00" * (":" not in c))[1],
                "timedelta64[s]",
            )
            return dates._replace(days=dates.days + seconds)
    return dates


def _days_into(table: TextTable, column: str, starts: np.ndarray) -> Dates:
    days = starts.astype("datetime64[D]") + (_whole_numbers(table, column, range(1, 367)) - 1) * DAY
    ends = starts + (YEAR if starts.dtype == "datetime64[Y]" else MONTH)
    for row in np.flatnonzero(days >= ends.astype("datetime64[D]"))[:1]:
        raise table.fault(row, column, f"is no day of {starts[row]}.")
    return Dates(days, None)


def _months(table: TextTable, column: str) -> np.ndarray:
    cells = table.columns[column]
    if unknown := [c for c in cells.texts if not _month_in(c) and not c[:1].isdigit()]:
        raise table.fault(cells.index(unknown[0]), column, "is not a month.")
    return _whole_numbers(table, column, range(1, 13))


def _whole_numbers(table: TextTable, column: str, allowed: range) -> np.ndarray:
    months = {c.casefold(): float(m) for c in table.columns[column].texts if (m := _month_in(c))}
    values = table.numbers(column, months)
    if (
        allowed is YEARS and np.isnan(values).any()
    ):  # A merged cell gives it on its first row alone.
        values = values[
            np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
        ]
    is_allowed = (values >= allowed[0]) & (values <= allowed[-1]) & (values == np.floor(values))
    for row in np.flatnonzero(~is_allowed)[:1]:
        raise table.fault(row, column, f"is not a whole number from {allowed[0]} to {allowed[-1]}.")
    return values.astype(np.int32)


def _month_in(cell: str) -> int | None:
    return next(filter(None, map(vocabulary.month_number, vocabulary.words(cell))), None)


def _column_of_months(table: TextTable) -> str | None:
    for heading, cells in table.columns.items():
        is_months = not isinstance(cells, Measured) and all(map(_month_in, cells.texts))
        if is_months and len({_month_in(cell) for cell in cells.sample()}) > 1:
            return heading
    return None
