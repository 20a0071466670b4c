"""Which of a table's columns date its rows: one of whole dates, or several of their parts.

A heading's *part* is the piece of a date that it names, such as `year` or `week`. In `Dates`,
`days` has each row's first day, or its last if `are_ends`, and `period` is the kind of period, like
`week`, or `None` for plain dates. `order` says how to read `01/02/2021`.
"""

import re

import numpy as np

from malariajax.climate.periods import DAY
from malariajax.files.tables import spellings, vocabulary
from malariajax.files.tables.columns import Column
from malariajax.files.tables.date_parts import dates_from_parts, with_hours
from malariajax.files.tables.dates import ENDING_WORDS, ORDERS, Dates, read_date_column
from malariajax.files.tables.table import TextTable

# Headings of dates that have no word for one: Earth Engine's index of images, and `week ending`.
_UNUSUAL_DATE_HEADINGS = ("system:index", "w/e")

# A year and a number that may be a week's, like `202145` or `2021-W53`.
_YEAR_AND_WEEK = re.compile(r"\d{4}[ /.-]?W?[0-5]\d")
# Like `202103`, which is March or else week 3.
_SIX_DIGITS = re.compile(r"\d{6}")
# The number that ends a cell of weeks, like `3` in `2021W3`.
_LAST_NUMBER = re.compile(r"[0-9]{1,2}$")
# Part of a word like `weekly`, `hebdomadaire` or `semanal`.
_SPEAKS_OF_WEEKS = re.compile(r"week|hebdo|semain|semana")
# Part of a word like `monthly`, `mensuel` or `mois`.
_SPEAKS_OF_MONTHS = re.compile(r"month|mens|mois")


def table_dates(table: TextTable, named: str | None, order: str | None) -> Dates | None:
    """Each row's date, or `None` if no column dates the rows.

    The dates come from the column that the user has `named`, or else from a column of whole dates,
    or else from columns of their parts. `order` is `day-first`, `month-first` or `None`.
    """
    year_heading = vocabulary.first_heading_of("year", table.columns)
    has_years = year_heading is not None
    date_headings = _date_headings(table, has_years)
    part_headings = _part_headings(table)
    whole_headings = _headings_of_whole_dates(table, date_headings, part_headings, has_years)
    fallback_heading = _fallback_heading(table, date_headings + part_headings)

    if named:
        heading = named
    elif whole_headings:
        heading = whole_headings[0]
    elif year_heading:
        # If no column is of months or the like, the fallback's cells are joined to the years.
        return dates_from_parts(table, year_heading, fallback_heading, order)
    elif fallback_heading:
        heading = fallback_heading  # Reading it will tell the user what is wrong with it.
    else:
        return None
    end_headings = [other for other in whole_headings if other != heading and _says_end(other)]
    end_heading = end_headings[0] if end_headings else None
    return _read_whole_dates(table, heading, end_heading, order)


def is_titled_weekly(table: TextTable) -> bool:
    """Whether the lines above a table speak of weeks, and not of months."""
    words = vocabulary.words(" ".join(table.preamble))
    title = " ".join(words)
    return bool(_SPEAKS_OF_WEEKS.search(title)) and not _SPEAKS_OF_MONTHS.search(title)


def _first_cell(table: TextTable, heading: str) -> str:
    """The first cell of a column that is not blank, or an empty text if all are."""
    return next(filter(None, table.columns[heading].sample()), "")


def _date_headings(table: TextTable, has_years: bool) -> list[str]:
    """The headings like `date` or `period` whose columns are not empty.

    If there are none, and no column of years either, the unusual headings of dates are taken.
    """
    headings = vocabulary.headings_of("date", table.columns)
    filled = [heading for heading in headings if _first_cell(table, heading)]
    if filled or has_years:
        return filled
    return [heading for heading in table.columns if heading.casefold() in _UNUSUAL_DATE_HEADINGS]


def _part_headings(table: TextTable) -> list[str]:
    """The headings of the month, week, day and quarter, as far as the table has them."""
    parts = ("month", "week", "day", "quarter")
    headings = [vocabulary.first_heading_of(part, table.columns) for part in parts]
    return [heading for heading in headings if heading]


def _headings_of_whole_dates(
    table: TextTable, date_headings: list[str], part_headings: list[str], has_years: bool
) -> list[str]:
    """The headings whose first cell is a whole date. Those of last days come after the rest."""
    candidates = list(date_headings)
    # A column headed `month` may hold whole dates like `2021-03` too. But beside a column of years,
    # a number of up to four digits is only a part of a date.
    for heading in part_headings:
        cell = _first_cell(table, heading)
        is_number_within_year = has_years and cell.isdigit() and len(cell) <= 4
        if not is_number_within_year:
            candidates.append(heading)
    headings = [heading for heading in candidates if _is_date(_first_cell(table, heading))]
    return sorted(headings, key=_says_end)


def _fallback_heading(table: TextTable, headings: list[str]) -> str | None:
    """Of these headings, the one likeliest to be of dates even though they cannot be read as such.

    `Data` is Portuguese for date, but is DHIS2's heading for variables' names too. So it comes
    last, and a column that starts with a variable's name is passed over.
    """
    candidates = [name for name in headings if not vocabulary.role(_first_cell(table, name))]
    return min(candidates, key=vocabulary.names_variables, default=None)


def _is_date(cell: str) -> bool:
    """Whether a cell is a whole date or period, with day and month either way round."""
    if _YEAR_AND_WEEK.fullmatch(cell):
        return True
    return any(spellings.parse(cell, order) for order in ORDERS)


def _says_end(heading: str) -> bool:
    """Whether a heading is like `end date` or `week ending`."""
    return not ENDING_WORDS.isdisjoint(vocabulary.heading_words(heading))


def _read_whole_dates(
    table: TextTable, heading: str, end_heading: str | None, order: str | None
) -> Dates:
    """The dates under `heading`, with what the other columns tell of their periods.

    `end_heading` is that of a column of the periods' last days, if there is one. It can tell their
    length. Otherwise, a column of weeks' numbers can tell that the dates end their weeks.
    """
    week_heading = vocabulary.first_heading_of("week", table.columns)
    month_heading = vocabulary.first_heading_of("month", table.columns)
    # Beside a column of weeks or under a weekly title, 202103 is a week.
    is_weekly = not month_heading and (week_heading or is_titled_weekly(table))
    has_six_digits = all(map(_SIX_DIGITS.fullmatch, table.columns[heading].sample()))
    hint = "week" if is_weekly and has_six_digits else ""
    dates = read_date_column(table, heading, order, hint=hint)
    dates = with_hours(table, dates)  # Add the time of day, if it has a column of its own.

    if end_heading and dates.period is None and "" not in table.columns[end_heading]:
        ends = read_date_column(table, end_heading, order)
        return dates._replace(period=_period_between(dates.days, ends.days))
    if week_heading is None or week_heading == heading:
        return dates
    if _are_last_days_of_weeks(dates, table.columns[week_heading]):
        return dates._replace(are_ends=True)
    return dates


def _period_between(starts: np.ndarray, ends: np.ndarray) -> str | None:
    """`week` or `month` if every row spans one, or else `None`.

    An end may be its period's last day or the next one's first, so a length may be a day short.
    """
    lengths = (ends - starts) / DAY
    if np.all((lengths >= 6) & (lengths <= 7)):
        return "week"
    starts_month = starts == starts.astype("datetime64[M]")
    if np.all(starts_month & (lengths >= 27) & (lengths <= 31)):
        return "month"
    return None


def _are_last_days_of_weeks(dates: Dates, weeks: Column) -> bool:
    """Whether a column of weeks' numbers shows the dates to be their last days, not their first."""
    numbers = weeks.map(_week_number)
    is_numbered = numbers > 0
    are_plain_days = not dates.period and dates.days.dtype == "datetime64[D]"
    if not are_plain_days or not is_numbered.any():
        return False

    def agree_with_numbers(fourth_days: np.ndarray) -> bool:
        """Whether weeks with these fourth days have the `numbers` that the table gives them.

        Week n is the one whose fourth day lies in the n-th seven days of its year.
        """
        new_years = fourth_days.astype("datetime64[Y]").astype("datetime64[D]")
        expected = (fourth_days - new_years) // (7 * DAY) + 1
        return bool((expected == numbers)[is_numbered].all())

    fit_as_last_days = agree_with_numbers(dates.days - 3 * DAY)
    fit_as_first_days = agree_with_numbers(dates.days + 3 * DAY)
    return fit_as_last_days and not fit_as_first_days


def _week_number(cell: str) -> int:
    """The number that ends a cell like `2021W3`, or 0 if none does."""
    number = _LAST_NUMBER.search(cell)
    return int(number[0]) if number else 0
