"""Wide tables: those whose headings hold a period, or the part of one that the rows lack.

Columns are said to run *across*: a table with months across has a column for each month. A long
table has all its dates in its rows instead. In `Dates`, `days` has the first day of each row's
period, and `period` is its kind, like `week`, or `None` for plain dates. `order` says how to read
`01/02/2021`.
"""

import re
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, MONTH
from malariajax.errors import InputError
from malariajax.files.tables import date_columns, spellings, vocabulary
from malariajax.files.tables.columns import Column
from malariajax.files.tables.dates import ISO_WEEKS_NOTE, ORDERS, Dates, read_dates
from malariajax.files.tables.period_codes import week_start
from malariajax.files.tables.table import TextTable

_NO_DAY = np.datetime64("NaT", "D")
_DAYS_IN_SHORTEST_MONTH = 28
_DAYS_IN_LONGEST_MONTH = 31

# The words of a heading that is a number, perhaps of a day, like `7`, `day 7` or `val07`.
_NUMBERED_HEADING = re.compile(r"(?:val|value|day|jour|dia|[djx])? ?(?P<number>\d\d?)")
# The words of a heading that is a week, like `w7`, `epi week 7` or `semana 7`.
_WEEK_HEADING = re.compile(r"(?:epi ?)?(?:w|wk|week|s|se|sem|semaine|semana) ?(?P<number>\d\d?)")
# Like `2021`.
_YEAR_HEADING = re.compile(r"(19|20)\d\d")
# A word that is a number, perhaps after a few letters, like `2021-01-04`, `Q1` or `Jan-21`.
_NUMERIC_TOKEN = re.compile(r"[a-z]{0,4}\W?\d[\w/.,:–-]*", re.IGNORECASE)


class PeriodColumn(NamedTuple):
    """A column of a wide table.

    Attributes:
        days: For each row, the first day of the period that its cell in this column is of. It is
            NaT where there is no such period, as for 30 February.
        label: What else the heading says, like `Malaria deaths`.
    """

    days: np.ndarray
    label: str = ""


class TableDates(NamedTuple):
    """How a table's values are dated.

    Attributes:
        dates: The kind of period and any notes on it. Its `days` date the rows, unless the table is
            wide.
        period_columns: A wide table's columns of values, by heading. A long table has none.
    """

    dates: Dates
    period_columns: dict[str, PeriodColumn]


def find_dates(table: TextTable, named: str | None, order: str | None) -> TableDates | None:
    """The dates of a table of any form, or `None` if neither its rows nor its headings have any.

    `named` is the column of dates if the user has given one, and `order` is `day-first`,
    `month-first` or `None`.
    """
    if not named and _has_years_across(table):
        return _years_across(table, order)
    row_dates = date_columns.table_dates(table, named, order)
    if row_dates is None:
        return _periods_across(table, order)
    if row_dates.period == "year":
        return _parts_of_years_across(table, row_dates)

    # The rows may still lack their month, or their day of the month.
    months = _month_headings(table)
    if len(months) > 1 and _are_plain_days_of_january(row_dates):
        return _months_across_days_down(row_dates, months)
    days = _numbered_headings(table, _NUMBERED_HEADING)
    if len(days) >= _DAYS_IN_SHORTEST_MONTH:
        return _days_across(row_dates, days)
    return TableDates(row_dates, period_columns={})


def _numbered_headings(table: TextTable, pattern: re.Pattern[str]) -> dict[str, int]:
    """The number in each heading whose words match `pattern`."""
    numbers = {}
    for heading in table.columns:
        words = " ".join(vocabulary.words(heading))
        if match := pattern.fullmatch(words):
            numbers[heading] = int(match["number"])
    return numbers


def _month_headings(table: TextTable) -> dict[str, int]:
    """The month's number for each heading that is just a month's name."""
    numbers = {}
    for heading in table.columns:
        words = " ".join(vocabulary.words(heading))
        if month := vocabulary.month_number(words):
            numbers[heading] = month
    return numbers


def _has_years_across(table: TextTable) -> bool:
    """Whether some headings are years, and the rows are dated by a month alone."""

    def has(part: str) -> bool:
        return bool(vocabulary.headings_of(part, table.columns))

    if any(map(has, ("year", "date", "week", "day"))):
        return False
    return has("month") and any(map(_YEAR_HEADING.fullmatch, table.columns))


def _years_across(table: TextTable, order: str | None) -> TableDates:
    """The dates of a table with a row for each month, and a column for each year."""
    month_heading = vocabulary.headings_of("month", table.columns)[0]
    period_columns = {}
    dates = None
    for year in filter(_YEAR_HEADING.fullmatch, table.columns):
        # Date the column as if it were a long table with this year in every row.
        columns = {
            "year": Column.constant(year, len(table)),
            month_heading: table.columns[month_heading],
        }
        dates = date_columns.table_dates(replace(table, columns=columns), None, order)
        assert dates is not None
        period_columns[year] = PeriodColumn(dates.days)
    assert dates is not None
    return TableDates(dates, period_columns)


def _parts_of_years_across(table: TextTable, years: Dates) -> TableDates:
    """The dates of a table with a row for each year, and perhaps columns of weeks or months."""
    numbered = _numbered_headings(table, _NUMBERED_HEADING)
    weeks = _numbered_headings(table, _WEEK_HEADING)
    # Bare numbers are weeks if they go beyond a month's days, or if the title says so.
    highest = max(numbered.values(), default=0)
    if not weeks and (highest > _DAYS_IN_LONGEST_MONTH or date_columns.is_titled_weekly(table)):
        weeks = numbered
    if len(weeks) > 2:  # S1 and S2 alone may be the halves of a year.
        return _weeks_across(table, years, weeks)

    months = _month_headings(table)
    if not months and sorted(numbered.values()) == list(range(1, 13)):
        months = numbered
    if months:
        return _months_across(years, months)
    return TableDates(years, period_columns={})


def _weeks_across(table: TextTable, years: Dates, weeks: dict[str, int]) -> TableDates:
    """The dates of a table with a row for each year. `weeks` has each heading's ISO week."""
    row_years = 1970 + years.days.astype("datetime64[Y]").astype(int)
    distinct_years, codes = np.unique(row_years, return_inverse=True)
    period_columns = {}
    for heading, number in weeks.items():
        starts = [_week_start_or_nat(year, number) for year in distinct_years.tolist()]
        days = np.array(starts)[codes]
        # Week 53 of a year that has 52 may be blank or 0, but anything more would be lost.
        is_lost = np.isnat(days) & (table.numbers(heading) > 0)
        table.reject_rows(is_lost, heading, "is in a week that its year lacks, by ISO's count.")
        period_columns[heading] = PeriodColumn(days)
    dates = years._replace(period="week", notes=(ISO_WEEKS_NOTE,))
    return TableDates(dates, period_columns)


def _week_start_or_nat(year: int, number: int) -> np.datetime64:
    """The Monday of an ISO week, or NaT if the year has no such week."""
    try:
        return np.datetime64(week_start(year, number))
    except ValueError:
        return _NO_DAY


def _months_across(years: Dates, months: dict[str, int]) -> TableDates:
    """The dates of a table with a row for each year. `months` has each heading's month, from 1."""
    first_months = years.days.astype("datetime64[M]")
    period_columns = {}
    for heading, month in months.items():
        column_months = first_months + (month - 1) * MONTH
        period_columns[heading] = PeriodColumn(column_months.astype("datetime64[D]"))
    return TableDates(years._replace(period="month"), period_columns)


def _are_plain_days_of_january(dates: Dates) -> bool:
    """Whether all the dates are plain days of January.

    Rows that give a year and a day but no month are read so, since the day counts from New Year.
    """
    months_since_1970 = dates.days.astype("datetime64[M]").astype(int)
    return dates.period is None and bool((months_since_1970 % 12 == 0).all())


def _months_across_days_down(row_dates: Dates, months: dict[str, int]) -> TableDates:
    """The dates of a table with a row for each year and day of the month, and columns of months.

    `row_dates` has those days as if they were of January. `months` has each heading's month.
    """
    januaries = row_dates.days.astype("datetime64[M]")
    into_month = row_dates.days - januaries.astype("datetime64[D]")
    period_columns = {}
    for heading, month in months.items():
        days = _days_within(januaries + (month - 1) * MONTH, into_month)
        period_columns[heading] = PeriodColumn(days)
    return TableDates(row_dates._replace(period="day"), period_columns)


def _days_across(row_dates: Dates, days: dict[str, int]) -> TableDates:
    """The dates of a table with a row for each month. `days` has each heading's day, from 1."""
    months = row_dates.days.astype("datetime64[M]")
    period_columns = {}
    for heading, day in days.items():
        period_columns[heading] = PeriodColumn(_days_within(months, (day - 1) * DAY))
    return TableDates(row_dates._replace(period="day"), period_columns)


def _days_within(months: np.ndarray, into_month: np.ndarray | np.timedelta64) -> np.ndarray:
    """The day that lies `into_month` after each month's first, or NaT if the month is too short."""
    days = months.astype("datetime64[D]") + into_month
    is_within = days.astype("datetime64[M]") == months
    return np.where(is_within, days, _NO_DAY)


def _periods_across(table: TextTable, order: str | None) -> TableDates | None:
    """The dates of a table whose headings hold whole periods, or `None` if fewer than two do."""
    headings = []
    labels = []
    period_texts = []
    for heading in table.columns:
        label, period_text = _label_and_period(heading)
        if _is_period(period_text):
            headings.append(heading)
            labels.append(label)
            period_texts.append(period_text)
    if len(headings) < 2:
        return None

    def fault(index: int, complaint: str) -> InputError:
        return InputError(f"{table.name}: heading {headings[index]!r} {complaint}")

    dates = read_dates(Column(period_texts), order, fault)
    period_columns = {}
    for heading, label, day in zip(headings, labels, dates.days, strict=True):
        period_columns[heading] = PeriodColumn(np.broadcast_to(day, len(table)), label)
    return TableDates(dates, period_columns)


def _label_and_period(heading: str) -> tuple[str, str]:
    """Split a heading into a label like `Malaria confirmed` and a period like `March 2021`.

    The period is the longest run of words that can be read as one, wherever it stands. If there is
    no such run, the label is empty and the whole heading is given as the period.
    """
    tokens = heading.split()
    # These words may start or end a run. Any others may stand only between them.
    ends = [index for index, token in enumerate(tokens) if _may_be_in_a_period(token)]
    runs = [slice(first, last + 1) for first, last in combinations_with_replacement(ends, 2)]
    runs.sort(key=lambda run: run.stop - run.start, reverse=True)
    for run in runs:
        period_text = " ".join(tokens[run])
        if _is_period(period_text):
            label = " ".join(tokens[: run.start] + tokens[run.stop :])
            return label.strip(" -–:,"), period_text
    return "", heading


def _may_be_in_a_period(token: str) -> bool:
    """Whether a word of a heading is a number, a month's name, or like `week`."""
    if _NUMERIC_TOKEN.fullmatch(token):
        return True
    names_month = any(map(vocabulary.month_number, vocabulary.words(token)))
    return names_month or vocabulary.names_numbered_period(token)


def _is_period(text: str) -> bool:
    """Whether a text is a date or period, with day and month either way round."""
    return any(spellings.parse(text, order) for order in ORDERS)
