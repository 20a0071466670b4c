"""Dates that a table gives in parts: a column of years, and others of months, weeks or days.

The result is `Dates(days, period)`: the first day of each row's period, and the kind of period,
like `month`, or `None` for plain days. A dekad is a third of a month, and a pentad a sixth. `order`
says how to read `01/02/2021`.
"""

import re

import numpy as np

from malariajax.climate.periods import DAY, MONTH, PARTS_OF_A_MONTH, YEAR
from malariajax.files.tables import spellings, vocabulary
from malariajax.files.tables.columns import Column, NumericColumn
from malariajax.files.tables.dates import Dates, read_date_column
from malariajax.files.tables.table import TextTable

# A time of day, like `6`, `06:30` or `6:30:00 PM`.
_TIME_OF_DAY = re.compile(r"[012]?\d(:\d\d){0,2}( ?[AaPp][Mm])?")


def dates_from_parts(
    table: TextTable, year_heading: str, fallback_heading: str | None, order: str | None
) -> Dates:
    """Each row's date, from its year and the finest other parts that the table has.

    `fallback_heading` is that of a column like `period`, which is read with the year if no column
    is headed as a month, week or the like. `order` is `day-first`, `month-first` or `None`.
    """

    def heading_of(part: str) -> str | None:
        return vocabulary.first_heading_of(part, table.columns)

    years = _years(table, year_heading)
    year_starts = (years - 1970).astype("datetime64[Y]")
    month_heading = heading_of("month") or _heading_over_month_names(table)
    day_heading = heading_of("day")

    if yearday_heading := heading_of("yearday"):
        return _dates_of_days(table, yearday_heading, year_starts)
    if day_heading and not month_heading:  # Without a month, it is the day of the year.
        return _dates_of_days(table, day_heading, year_starts)
    week_heading = heading_of("week")
    if week_heading and not day_heading:  # A month and its day are finer than a week.
        return _dates_of_weeks(table, years, week_heading, month_heading, order)
    if dekad_heading := heading_of("dekad"):
        return _parts_of_months(table, year_starts, month_heading, dekad_heading, "ten days")
    if pentad_heading := heading_of("pentad"):
        return _parts_of_months(table, year_starts, month_heading, pentad_heading, "five days")
    if month_heading:
        return _dates_with_months(table, years, month_heading, day_heading, order)
    if quarter_heading := heading_of("quarter"):
        return _read_with_years(table, years, quarter_heading, "Q", order)

    # With a column for each month, a row is a whole year.
    has_months_across = any(vocabulary.month_number(name.casefold()) for name in table.columns)
    if fallback_heading and not has_months_across:
        # A bare number is joined like `2021?3`. No code of a week or a quarter has a `?`, so that
        # can only be read as a month.
        return _read_with_years(table, years, fallback_heading, "?", order)
    return Dates(year_starts.astype("datetime64[D]"), "year")


def with_hours(table: TextTable, dates: Dates) -> Dates:
    """The dates with each row's time of day added, if the table has a column of hours or times.

    A column with one text throughout is passed over.
    """
    hour_headings = vocabulary.headings_of("hour", table.columns)
    date_headings = vocabulary.headings_of("date", table.columns)  # `time` is among these.
    for heading in hour_headings + date_headings:
        cells = table.columns[heading]
        sample = cells.sample()
        if len(sample) > 1 and all(map(_TIME_OF_DAY.fullmatch, sample)):
            seconds = cells.map(_seconds_into_day, "timedelta64[s]")
            return dates._replace(days=dates.days + seconds)
    return dates


def _seconds_into_day(time_of_day: str) -> int:
    """The seconds since midnight of a cell like `6` or `06:30`."""
    if ":" not in time_of_day:
        time_of_day += ":00"
    # The space makes it read as the clock time after an empty date.
    _, seconds = spellings.split_clock(f" {time_of_day}")
    return seconds


def _dates_with_months(
    table: TextTable,
    years: np.ndarray,
    month_heading: str,
    day_heading: str | None,
    order: str | None,
) -> Dates:
    """Each row's date from its year, its month and any day of that month."""
    has_ranges = any(map(_names_several_months, table.columns[month_heading].sample()))
    if has_ranges:  # Cells like `Jan-Mar` are read as text. A number among them becomes `2021-3`.
        return _read_with_years(table, years, month_heading, "-", order)
    januaries = (years - 1970).astype("datetime64[Y]").astype("datetime64[M]")
    months = januaries + (_month_numbers(table, month_heading) - 1) * MONTH
    if day_heading:
        return _dates_of_days(table, day_heading, months)
    return Dates(months.astype("datetime64[D]"), "month")


def _dates_of_days(table: TextTable, heading: str, within: np.ndarray) -> Dates:
    """Each row's date, from a column that counts days from 1 `within` its year or its month.

    `within` has each row's year or month, as its NumPy type shows. Any column of hours is added.
    Raises at a day that its year or month lacks.
    """
    day_numbers = _whole_numbers(table, heading, range(1, 367))
    days = within.astype("datetime64[D]") + (day_numbers - 1) * DAY
    length = YEAR if within.dtype == "datetime64[Y]" else MONTH
    is_beyond = days >= (within + length).astype("datetime64[D]")
    if is_beyond.any():
        row = int(is_beyond.argmax())
        raise table.fault(row, heading, f"is no day of {within[row]}.")
    return with_hours(table, Dates(days, period=None))


def _dates_of_weeks(
    table: TextTable,
    years: np.ndarray,
    week_heading: str,
    month_heading: str | None,
    order: str | None,
) -> Dates:
    """Each row's week, from its year and its number. Any column of months must agree with it."""
    if not month_heading or not all(map(str.isdigit, table.columns[week_heading].texts)):
        return _read_with_years(table, years, week_heading, "W", order)
    months = _month_numbers(table, month_heading)
    weeks = table.numbers(week_heading)
    # December may hold the next year's first week, and January the previous year's last.
    is_of_next_year = (months == 12) & (weeks == 1)
    is_of_previous_year = (months == 1) & (weeks > 51)
    week_years = years + is_of_next_year - is_of_previous_year
    dates = _read_with_years(table, week_years, week_heading, "W", order)

    # A week may straddle two months, so it may start in the one before or after its own.
    start_months = dates.days.astype("datetime64[M]").astype(int) % 12 + 1
    months_late = (start_months - months) % 12
    is_astray = ~np.isin(months_late, (11, 0, 1))
    table.reject_rows(is_astray, week_heading, "is not in its month. Number weeks within the year.")
    return dates


def _parts_of_months(
    table: TextTable, year_starts: np.ndarray, month_heading: str | None, heading: str, period: str
) -> Dates:
    """Each row's dekad (`ten days`) or pentad (`five days`), numbered in its month or its year."""
    days_long = PARTS_OF_A_MONTH[period]
    parts_per_month = 30 // days_long
    parts_per_year = 12 * parts_per_month
    parts_before = _whole_numbers(table, heading, range(1, parts_per_year + 1)) - 1
    if month_heading:
        months_before = _month_numbers(table, month_heading) - 1
    else:
        months_before = parts_before // parts_per_month
    months = year_starts.astype("datetime64[M]") + months_before * MONTH
    days_into_month = days_long * (parts_before % parts_per_month)
    return Dates(months.astype("datetime64[D]") + days_into_month * DAY, period)


def _read_with_years(
    table: TextTable, years: np.ndarray, heading: str, joiner: str, order: str | None
) -> Dates:
    """Read a column as dates, after joining each cell to its row's year.

    A number follows the year and the `joiner`, as in `2021W3`. Other text comes before the year,
    as in `Jan-Mar 2021`.
    """

    def join(year: str, cell: str) -> str:
        number = cell.removesuffix(".0")
        if number.isdigit():
            return f"{year}{joiner}{number}"
        return f"{cell} {year}"

    distinct_years, codes = np.unique(years, return_inverse=True)
    year_column = Column(map(str, distinct_years), codes)
    cells = Column.joined([year_column, table.columns[heading]], join)
    return read_date_column(table, heading, order, cells)


def _years(table: TextTable, heading: str) -> np.ndarray:
    """Each row's year. A blank takes the year above it, as a merged cell gives it only once."""
    years = _numbers_or_months(table, heading)
    is_blank = np.isnan(years)
    if is_blank.any():
        filled_rows = np.where(is_blank, 0, np.arange(len(years)))
        last_filled_rows = np.maximum.accumulate(filled_rows)
        years = years[last_filled_rows]
    return _as_integers(table, heading, years, spellings.YEARS)


def _month_numbers(table: TextTable, heading: str) -> np.ndarray:
    """Each row's month from 1 to 12, from a column of months' names or numbers."""
    cells = table.columns[heading]
    for text in cells.texts:
        if not _month_named_in(text) and not text[:1].isdigit():
            raise table.fault(cells.index(text), heading, "is not a month.")
    return _whole_numbers(table, heading, range(1, 13))


def _whole_numbers(table: TextTable, heading: str, allowed: range) -> np.ndarray:
    """A column as integers. Raises at a cell that is not one of those `allowed`."""
    return _as_integers(table, heading, _numbers_or_months(table, heading), allowed)


def _numbers_or_months(table: TextTable, heading: str) -> np.ndarray:
    """A column as numbers, in which a month's name stands for its number."""
    number_of_name = {}
    for text in table.columns[heading].texts:
        if month := _month_named_in(text):
            number_of_name[text.casefold()] = float(month)
    return table.numbers(heading, words=number_of_name)


def _as_integers(table: TextTable, heading: str, values: np.ndarray, allowed: range) -> np.ndarray:
    """The `values` of a column as integers. Raises at the row of one that is not `allowed`."""
    lowest = allowed[0]
    highest = allowed[-1]
    is_whole = values == np.floor(values)
    is_allowed = is_whole & (values >= lowest) & (values <= highest)
    table.reject_rows(~is_allowed, heading, f"is not a whole number from {lowest} to {highest}.")
    return values.astype(np.int32)


def _months_named_in(cell: str) -> list[int]:
    """The number of each month that a word of the cell names."""
    numbers = map(vocabulary.month_number, vocabulary.words(cell))
    return [number for number in numbers if number]


def _month_named_in(cell: str) -> int | None:
    """The number of the first month that the cell names, if it names any."""
    months = _months_named_in(cell)
    return months[0] if months else None


def _names_several_months(cell: str) -> bool:
    """Whether a cell is like `Jan-Mar`."""
    return len(set(_months_named_in(cell))) > 1


def _heading_over_month_names(table: TextTable) -> str | None:
    """The heading of the first column whose cells all name months, and not all the same one."""
    for heading, cells in table.columns.items():
        if isinstance(cells, NumericColumn) or not all(map(_month_named_in, cells.texts)):
            continue
        months = {_month_named_in(cell) for cell in cells.sample()}
        if len(months) > 1:
            return heading
    return None
