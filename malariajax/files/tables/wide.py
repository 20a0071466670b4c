"""Wide tables: those whose headings hold a period, or the part of one that the rows lack."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, MONTH
from malariajax.errors import InputError
from malariajax.files.tables import date_columns, dates, spellings, vocabulary
from malariajax.files.tables.columns import Column
from malariajax.files.tables.dates import Dates
from malariajax.files.tables.table import TextTable

_DAY_HEADING = re.compile(r"(?:val|value|day|jour|dia|[djx])? ?(\d\d?)")
_WEEK_HEADING = re.compile(r"(?:epi ?)?(?:w|wk|week|s|se|sem|semaine|semana) ?(\d\d?)")
_NO_DAY = np.datetime64("NaT", "D")


class Spread(NamedTuple):
    """A column of one period, or of one part of each row's period."""

    days: np.ndarray
    """For each row. A day that its month lacks is NaT."""
    label: str = ""
    """What else its heading says, like `Malaria deaths`."""


Spreads = dict[str, Spread]


def dated(table: TextTable, named: str | None, order: str | None) -> tuple[Spreads, Dates | None]:
    """The columns of periods, if the table is wide; and its dates, if it has any."""
    if not named and (by_year := _years_across(table, order)):
        return by_year
    by_row = date_columns.table_dates(table, named, order)
    if by_row is None:
        return _periods_across(table, order)
    spelled = {heading: " ".join(vocabulary.words(heading)) for heading in table.columns}
    numbered = {h: int(m[1]) for h, text in spelled.items() if (m := _DAY_HEADING.fullmatch(text))}
    months = {h: m for h, text in spelled.items() if (m := vocabulary.month_number(text))}
    firsts = by_row.days.astype("datetime64[M]")
    if by_row.period == "year":
        weeks = {
            h: int(m[1]) for h, text in spelled.items() if (m := _WEEK_HEADING.fullmatch(text))
        }
        if max(numbered.values(), default=0) > 31 or date_columns.is_titled_weekly(table):
            weeks = weeks or numbered
        # S1 and S2 alone may be the halves of a year.
        if len(weeks) > 2:
            return _weeks_across(table, by_row, weeks)
        months = months or (numbered if sorted(numbered.values()) == [*range(1, 13)] else {})
        days = {h: _day_of(firsts + (month - 1) * MONTH, 0 * DAY) for h, month in months.items()}
        period = "month"
    elif len(months) > 1 and (firsts.astype(int) % 12 == 0).all() and by_row.period is None:
        # A year and a day with no month were taken for a day of January.
        into = by_row.days - firsts.astype("datetime64[D]")
        days = {h: _day_of(firsts + (month - 1) * MONTH, into) for h, month in months.items()}
        period = "day"
    else:
        numbered = numbered if len(numbered) >= 28 else {}
        days, period = {h: _day_of(firsts, (day - 1) * DAY) for h, day in numbered.items()}, "day"
    spreads = {heading: Spread(own) for heading, own in days.items()}
    return spreads, by_row._replace(period=period) if spreads else by_row


def _day_of(months: np.ndarray, into: np.ndarray | np.timedelta64) -> np.ndarray:
    days = months.astype("datetime64[D]") + into
    return np.where(days.astype("datetime64[M]") == months, days, _NO_DAY)


def _periods_across(table: TextTable, order: str | None) -> tuple[Spreads, Dates | None]:
    parts = {heading: _label_and_period(heading) for heading in table.columns}
    is_period = lambda text: any(spellings.parse(text, each) for each in dates.ORDERS)
    headings = [heading for heading, (_, period) in parts.items() if is_period(period)]
    if len(headings) < 2:
        return {}, None
    fault = lambda k, why: InputError(f"{table.name}: heading {headings[k]!r} {why}")
    when = dates.read_dates(Column(parts[heading][1] for heading in headings), order, fault)
    return {
        heading: Spread(np.broadcast_to(day, len(table)), parts[heading][0])
        for heading, day in zip(headings, when.days, strict=True)
    }, when


def _label_and_period(heading: str) -> tuple[str, str]:
    """Like `Malaria confirmed` and `January - March 2021`, whichever comes first."""
    tokens = heading.split()

    def is_of_a_period(token: str) -> bool:
        own = vocabulary.words(token)
        is_number = re.fullmatch(r"(?i)[a-z]{0,4}\W?\d[\w/.,:–-]*", token)
        return bool(
            is_number or any(map(vocabulary.month_number, own)) or vocabulary.is_span(token)
        )

    # The period is the longest run of tokens that can be read as one.
    places = [place for place, token in enumerate(tokens) if is_of_a_period(token)]
    runs = [(first, last + 1) for first in places for last in places if first <= last]
    for first, stop in sorted(runs, key=lambda run: run[0] - run[1]):
        period = " ".join(tokens[first:stop])
        if any(spellings.parse(period, order) for order in dates.ORDERS):
            return " ".join(tokens[:first] + tokens[stop:]).strip(" -–:,"), period
    return "", heading


def _years_across(table: TextTable, order: str | None) -> tuple[Spreads, Dates] | None:
    """A row for each month, and a column for each year."""
    years = [h for h in table.columns if re.fullmatch(r"(19|20)\d\d", h)]
    months = vocabulary.headings_of("month", table.columns)
    has_other_parts = any(
        vocabulary.headings_of(part, table.columns) for part in ("year", "date", "week", "day")
    )
    if not (years and months) or has_other_parts:
        return None
    spreads, when = {}, None
    for year in years:
        own = Column([year], np.zeros(len(table), np.int8))
        parts = replace(table, columns={"year": own, months[0]: table.columns[months[0]]})
        when = date_columns.table_dates(parts, None, order)
        assert when is not None
        spreads[year] = Spread(when.days)
    return when and (spreads, when)


def _weeks_across(table: TextTable, years: Dates, weeks: dict[str, int]) -> tuple[Spreads, Dates]:
    distinct, codes = np.unique(years.days.astype("datetime64[Y]").astype(int), return_inverse=True)

    def first_day(year: int, number: int) -> np.datetime64:
        try:
            return np.datetime64(spellings.week_of(1970 + year, number))
        except ValueError:
            return _NO_DAY

    spreads = {}
    for heading, number in weeks.items():
        days = np.array([first_day(year, number) for year in distinct.tolist()])[codes]
        for row in np.flatnonzero(np.isnat(days) & (table.numbers(heading) > 0))[:1]:
            raise table.fault(row, heading, "is in a week that its year lacks, by ISO's count.")
        spreads[heading] = Spread(days)
    return spreads, years._replace(period="week", notes=(dates.ISO_WEEKS,))
