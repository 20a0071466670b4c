"""A column of dates, and the periods that they stand for.

One cell may be ambiguous, like `01/02/2021` or `202103`. Here the whole column and its heading
settle what it means.

A `Column` keeps each distinct text once: row i holds `texts[codes[i]]`. So dates are worked out for
`texts`, and spread over the rows with `codes`. A text parses to a `Period`, which has its `first`
day and its `kind`, like `week`. A *plain date*, like `2021-01-04`, has no kind.

DHIS2 is the health information system that many counts of cases are exported from.
"""

import re
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, MONTH, period_of
from malariajax.errors import InputError
from malariajax.files.tables import spellings, vocabulary
from malariajax.files.tables.columns import Column
from malariajax.files.tables.period_codes import (
    MONDAY,
    SUNDAY,
    NumberedWeek,
    numbered_week,
    week_start,
)
from malariajax.files.tables.single_dates import Period
from malariajax.files.tables.table import TextTable

ORDERS = ("day-first", "month-first")

ISO_WEEKS_NOTE = "weeks are ISO's, from Mondays"
_CDC_WEEKS_NOTE = "weeks are the CDC's, from Sundays"

# The words of a heading which say that its dates end their periods, start them, or are weeks.
ENDING_WORDS = {
    *("end", "ending", "ended", "last", "to", "until"),
    *("fin", "fim", "terminant", "terminada"),
}
_STARTING_WORDS = {"start", "starting", "beginning", "commencing", "first", "from", "debut"}
_WEEK_WORDS = {
    *("week", "wk", "epiweek", "isoweek", "semaine", "semana"),
    *("se", "ew", "yyyyww", "yrwk", "mmwr"),
}
_CDC_WORDS = {"mmwr", "cdc"}
_QUARTER_WORDS = {"quarter", "trimestre"}

# The most days from the start of one such period to the start of the next.
_LONGEST_STEP = {"day": 1, "week": 7, "ten days": 11, "month": 31}

# The heading `W/E`, which is short for week ending.
_WEEK_ENDING_HEADING = re.compile(r"^w/e$", re.IGNORECASE)
# Like `2021S1`, which is DHIS2's first half of 2021, or else the French week 1.
_SEMESTER = re.compile(r"\d{4}S[12]")
# DHIS2's code for a financial year, like `2021July`.
_FINANCIAL_YEAR = re.compile(r"\d{4}(?P<month>Feb|April|July|Aug|Sep|Oct|Nov)")
# A year and two more digits, like `202103` or `2019/20`: a month, a week or a season.
_YEAR_AND_NUMBER = re.compile(r"(?P<year>\d{4})[ /.-]?(?P<number>\d\d)")
# Like `2021.5`, which is May or else the middle of the year.
_YEAR_DOT_NUMBER = re.compile(r"\d{4}\.(?P<number>\d\d?)")
# Like `10-Jan`, which is January 2010 or else a day without its year.
_NUMBER_AND_MONTH = re.compile(r"\d\d?[ -](?P<month>[^\W\d]+)")

Fault = Callable[[int, str], InputError]
"""Makes the error for a cell, from the cell's row and a complaint about it."""


class Dates(NamedTuple):
    """The dates of a table's rows.

    Attributes:
        days: The day that each row's period starts on; or its moment, to the second, if there are
            several rows a day.
        period: The kind of period, like `week`, if the spelling tells.
        are_ends: Whether `days` are the periods' last days instead; `None` if nothing says.
        notes: What was assumed, for the user to read.
    """

    days: np.ndarray
    period: str | None
    are_ends: bool | None = None
    notes: tuple[str, ...] = ()


def read_date_column(
    table: TextTable, heading: str, order: str | None, cells: Column | None = None, hint: str = ""
) -> Dates:
    """The dates in one column of a table. Errors name the cell at fault.

    Args:
        table: The table.
        heading: The column's heading.
        order: `day-first` or `month-first`, if the user has said which.
        cells: Texts to read in place of the column's own, such as those with a year added.
        hint: A word to read as if the heading had it, like `week`.
    """

    def fault(row: int, complaint: str) -> InputError:
        return table.fault(row, heading, complaint)

    if cells is None:
        cells = table.columns[heading]
    return read_dates(cells, order, fault, heading=f"{heading} {hint}".strip())


def read_dates(cells: Column, order: str | None, fault: Fault, heading: str = "") -> Dates:
    """The date of each cell. Raises `fault(row, complaint)` at one that is unreadable or ambiguous.

    Day and month are told apart by `order`, or else by which way round skips no period. The words
    of `heading` may say that the cells are weeks or quarters, or that they end their periods.
    """
    heading = _WEEK_ENDING_HEADING.sub("week ending", heading)
    heading_words = set(vocabulary.heading_words(heading))
    if respelled := _as_dhis2_long_periods(cells, heading_words):
        return read_dates(respelled, None, fault)
    _refuse_seasons(cells, fault)
    if weeks := _as_numbered_weeks(cells, heading_words):
        return _dates_of_weeks(cells, weeks, heading_words, fault)
    cells = _with_plain_months(cells)
    _refuse_days_without_year(cells, fault)

    periods = _parse_in_one_order(cells, order, fault)
    kind = _common_kind(cells, periods, fault)
    days = np.array([period.first for period in periods], "datetime64[D]")
    moments = _moments_if_hourly(cells, days)

    says_end = bool(heading_words & ENDING_WORDS)
    if kind == "month" and heading_words & _QUARTER_WORDS:
        kind = "quarter"
        if says_end:  # The quarter ending in March starts in January.
            days = (days.astype("datetime64[M]") - 2 * MONTH).astype("datetime64[D]")
    are_ends = None
    if says_end or heading_words & _STARTING_WORDS:
        # Only a plain date can be a last day. A named period has been read as its first already.
        are_ends = says_end and kind is None and moments is None
    starts = days if moments is None else moments
    return Dates(starts[cells.codes], kind, are_ends)


def _as_dhis2_long_periods(cells: Column, heading_words: set[str]) -> Column | None:
    """A column of DHIS2's half-years or financial years, respelled so that no cell is ambiguous.

    Alone, `2021S1` would be read as a week and `2021July` as a month. Other columns give `None`.
    """
    if all(map(_SEMESTER.fullmatch, cells.texts)) and not heading_words & _WEEK_WORDS:
        return cells.changed(lambda cell: cell.replace("S", "H"))
    # Financial years all name the same month, which a column of months would not.
    years = _match_all(_FINANCIAL_YEAR, cells)
    if len({year["month"] for year in years}) == 1:
        return cells.changed(lambda cell: f"{cell}Y1")  # The code of the whole year from then.
    return None


def _match_all(pattern: re.Pattern[str], cells: Column) -> list[re.Match[str]]:
    """The full match of each distinct text, or an empty list unless every one of them matches."""
    matches = []
    for text in cells.texts:
        match = pattern.fullmatch(text)
        if not match:
            return []
        matches.append(match)
    return matches


def _are_seasons(matches: list[re.Match[str]]) -> bool:
    """Whether each year is followed by the last two digits of the next, as in `2019/20`."""
    return all(int(match["number"]) == (int(match["year"]) + 1) % 100 for match in matches)


def _refuse_seasons(cells: Column, fault: Fault) -> None:
    """Raise if the cells are like `2019/20` and `2020/21`, which do not say when they start."""
    matches = _match_all(_YEAR_AND_NUMBER, cells)
    # One cell shows no pattern, and digits alone, like `201112`, are left to be months or weeks.
    if len(matches) > 1 and _are_seasons(matches) and not cells.texts[0].isdigit():
        raise fault(
            0, "may be a season of two years. Write it as a range, like July 2020 - June 2021."
        )


def _as_numbered_weeks(cells: Column, heading_words: set[str]) -> list[NumberedWeek] | None:
    """The week that each distinct text names, or `None` unless the column is of numbered weeks."""
    # A cell like `202103` is a week only if the heading or the other cells show it to be.
    bare = _match_all(_YEAR_AND_NUMBER, cells)
    if bare and (heading_words & _WEEK_WORDS or _count_beyond_months(bare)):
        return [NumberedWeek(int(match["year"]), int(match["number"])) for match in bare]

    weeks = []
    for text in cells.texts:
        week = numbered_week(text)
        if week is None:
            return None
        weeks.append(week)
    return weeks


def _count_beyond_months(matches: list[re.Match[str]]) -> bool:
    """Whether the numbers after the years run on above 12, as those of weeks do.

    It takes two in a row, because one number above 12 may be a slip in a month.
    """
    numbers = {int(match["number"]) for match in matches}
    has_two_in_a_row = any({number, number + 1} <= numbers for number in range(13, 53))
    return has_two_in_a_row and not _are_seasons(matches)


def _dates_of_weeks(
    cells: Column, weeks: list[NumberedWeek], heading_words: set[str], fault: Fault
) -> Dates:
    """The dates of a column whose distinct texts name these weeks.

    The weeks are ISO's, unless the heading says that they are the CDC's, or only the CDC's count
    has them all. The two differ in their first weekday, and so in which years have a week 53.
    """
    if heading_words & _CDC_WORDS:
        note_by_weekday = {SUNDAY: _CDC_WEEKS_NOTE}
    else:
        note_by_weekday = {
            MONDAY: ISO_WEEKS_NOTE,
            SUNDAY: f"{_CDC_WEEKS_NOTE}, since ISO's count lacks one of them",
        }

    furthest_failure = 0  # The index of the text that stopped the count which got further.
    for weekday, note in note_by_weekday.items():
        starts = []
        try:
            for week in weeks:
                starts.append(week_start(week.year, week.number, weekday))
        except ValueError:
            furthest_failure = max(furthest_failure, len(starts))
            continue
        days = np.array(starts, "datetime64[D]")
        return Dates(days[cells.codes], "week", notes=(note,))
    raise fault(cells.index(cells.texts[furthest_failure]), "is no week of its year.")


def _with_plain_months(cells: Column) -> Column:
    """The cells with `2021.5` respelled as `2021-5`, if the column shows it to mean May.

    It does if some number after the point is no quarter of a year, like the 3 of `2021.3`.
    """
    numbers = {match["number"] for match in _match_all(_YEAR_DOT_NUMBER, cells)}
    quarters_of_a_year = {"0", "25", "5", "75"}
    if numbers - quarters_of_a_year:
        return cells.changed(lambda cell: cell.replace(".", "-"))
    return cells


def _refuse_days_without_year(cells: Column, fault: Fault) -> None:
    """Raise if the cells are like `10-Jan` and `11-Jan`, which would be read as 2010 and 2011."""
    months = [match["month"] for match in _match_all(_NUMBER_AND_MONTH, cells)]
    # From one day to the next the month mostly stays the same, but from month to month it changes.
    repeat_count = sum(month == following for month, following in pairwise(months))
    if repeat_count > len(months) / 2:
        raise fault(0, "has no year. Write it like 2014-01-31.")


def _parse_in_one_order(cells: Column, order: str | None, fault: Fault) -> list[Period]:
    """The period of each distinct text, with day and month in the same order throughout."""
    orders = [order] if order else ORDERS
    interpretations = []
    furthest_failure = 0
    for candidate in orders:
        periods = [spellings.parse(text, candidate) for text in cells.texts]
        if None in periods:
            furthest_failure = max(furthest_failure, periods.index(None))
        elif periods not in interpretations:
            interpretations.append(periods)

    if not interpretations:
        # The order that got further is the likelier, so the cell that stopped it is named.
        row = cells.index(cells.texts[furthest_failure])
        raise fault(row, "is not a date like 2014-01-31.")
    if len(interpretations) == 1:
        return interpretations[0]
    day_first, month_first = interpretations
    return _order_without_holes(cells, day_first, month_first, fault)


def _order_without_holes(
    cells: Column, day_first: list[Period], month_first: list[Period], fault: Fault
) -> list[Period]:
    """Of two ways to read the distinct texts, the one that skips no period.

    Raises if both skip one, or if neither does.
    """
    unbroken = [periods for periods in (day_first, month_first) if _is_unbroken(periods)]
    if len(unbroken) == 1:
        return unbroken[0]
    differs = [one != other for one, other in zip(day_first, month_first, strict=True)]
    ambiguous_text = cells.texts[differs.index(True)]
    raise fault(
        cells.index(ambiguous_text),
        "could be either way round. Give --dates day-first or --dates month-first.",
    )


def _is_unbroken(periods: list[Period]) -> bool:
    """Whether the periods are days, weeks, dekads or months that follow on without a hole."""
    first_days = np.array([period.first for period in periods], "datetime64[D]")
    distinct = np.unique(first_days)
    longest_step = np.diff(distinct).astype(int).max(initial=1)
    kind = period_of(distinct) or ""
    return bool(longest_step <= _LONGEST_STEP.get(kind, 0))


def _common_kind(cells: Column, periods: list[Period], fault: Fault) -> str | None:
    """The kind of period that all the distinct texts spell out, or `None` if some are plain dates.

    Raises if they spell out different kinds.
    """
    # Going backwards leaves each kind with its first text, which is the example in an error.
    example_of = {}
    for text, period in zip(reversed(cells.texts), reversed(periods), strict=True):
        example_of[period.kind] = text
    kinds = [kind for kind in reversed(example_of) if kind]

    if len(kinds) > 1:
        complaint = f"is a period of another length than {example_of[kinds[0]]!r}. Keep one kind."
        raise fault(cells.index(example_of[kinds[1]]), complaint)
    if not kinds:
        return None
    (kind,) = kinds
    if None not in example_of:
        return kind
    # Among days, weeks or months, a plain date may well stand for one of them.
    if kind not in ("day", "week", "month"):
        complaint = f"is a longer period than {example_of[None]!r}. Keep one kind."
        raise fault(cells.index(example_of[kind]), complaint)
    return None


def _moments_if_hourly(cells: Column, days: np.ndarray) -> np.ndarray | None:
    """Each distinct text's day with its time added, or `None` unless days have several times.

    `days` has each distinct text's day. The moments must span half a day or more.
    """
    seconds = [spellings.split_clock(text)[1] for text in cells.texts]
    moments = days + np.array(seconds, "timedelta64[s]")
    # Stations that read their gauges at different hours still have one row a day.
    has_several_a_day = len(np.unique(moments)) >= 2 * len(np.unique(days))
    if has_several_a_day and np.ptp(moments) >= DAY / 2:
        return moments
    return None
