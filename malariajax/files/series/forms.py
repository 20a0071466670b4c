"""Tables in long and wide forms, as panels. A form is known by its structure and its words.

A *panel* is one table's measurements by site and period, before their units are settled. A long
table has its dates in its rows, and a wide one has a column for each period. Either way, a
variable's cells are *strips*: each is the `rows` of the column under one `heading`, and has a
`site` if that whole column is of one. `edges` are the periods' starts, and then the end of the
last.

A *source* is a provider of files, like ERA5, whose rules give what a file leaves unsaid. `Choices`
are the user's options, and a *role* is what a variable measures, like `rain`.
"""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, DAYS_IN
from malariajax.errors import InputError
from malariajax.files.series import sources
from malariajax.files.series.choices import Choices
from malariajax.files.series.gathering import Placement, TableVariable
from malariajax.files.series.panel import Measurement, Panel
from malariajax.files.series.places import positions_of, sites_of_rows
from malariajax.files.series.strips import Strip, StripsByVariable, long_strips, wide_strips
from malariajax.files.series.timeline import timeline_of
from malariajax.files.tables import units, vocabulary, wide
from malariajax.files.tables.columns import Column
from malariajax.files.tables.dates import Dates
from malariajax.files.tables.set_aside import only_observations
from malariajax.files.tables.sheets import read_tables
from malariajax.files.tables.table import TextTable

# A line that starts with a variable's name and ends with its unit in brackets, like NASA POWER's
# `T2M  Temperature at 2 Meters (C)`. It is a pattern once the name has been filled in.
_DESCRIPTION = r"#?\s*{name}\s.*\((?P<unit>[^()]*)\)\s*"


class _NoDatesError(InputError):
    """A table has no dates."""


class _KeptSites(NamedTuple):
    """The sites to read, their positions if known, and a note on each that sums others."""

    names: list[str]
    positions: np.ndarray | None
    notes: list[str]


def table_panels(path: str | os.PathLike[str], choices: Choices) -> list[Panel]:
    """A panel for each of a file's tables, except any without dates, like a list of stations."""
    panels = []
    errors = []
    notes = []
    for table in read_tables(path):
        try:
            panels.append(_panel_of(table, choices))
        except _NoDatesError as error:
            errors.append(error)
            notes.append(f"{table.name} has no dates, and is left out.")
    if not panels:
        raise errors[0]
    first, *others = panels
    return [replace(first, notes=(*first.notes, *notes)), *others]


def _panel_of(table: TextTable, choices: Choices) -> Panel:
    """Find a table's sites, periods, source and variables. The values are not yet read."""
    # Leave out the rows that the table marks as deleted, as flawed or as totals.
    table, row_notes = only_observations(table)
    row_sites, aliases = sites_of_rows(table, choices)
    dates, period_columns = _find_dates(table, choices)
    if period_columns:  # The table is wide.
        strips = wide_strips(table, period_columns, choices)
        days = _days_in([column.days for column in period_columns.values()])
    else:
        strips = long_strips(table, dates.days, row_sites, choices)
        days = _days_in([dates.days])
    sites = _kept_sites(table, row_sites, strips, choices)
    notes = [*row_notes, *dates.notes, *sites.notes]

    # The kind of period helps to recognise the source, which in turn tells how weeks are dated.
    # An empty `Choices` keeps all dates. The user's start and end are applied after that.
    period = timeline_of(table.name, days, dates.period, Choices()).period
    clues = _clues(table, strips, period)
    source = sources.recognise(clues)
    if _are_last_days(dates, period, source, clues):
        first_days = days - (DAYS_IN[period] - 1) * DAY
        edges = timeline_of(table.name, first_days, period, choices).edges
        notes.append(f"each date is the last day of its {period}")
    else:
        edges = timeline_of(table.name, days, dates.period, choices).edges

    index_of_site = {site: index for index, site in enumerate(sites.names)}
    placement = Placement(table, row_sites, index_of_site, edges)
    source_units = source.units(clues)
    measurements = {}
    for variable, own_strips in strips.items():
        source_unit = source_units.get(variable.casefold(), "")
        measurements[variable] = _measurement(placement, variable, own_strips, source_unit)
    return Panel(
        name=table.name,
        sites=sites.names,
        aliases=aliases,
        positions=sites.positions,
        edges=edges,
        period=period,
        measurements=measurements,
        source=source,
        notes=tuple(f"{table.name}: {note}." for note in notes),
    )


def _find_dates(table: TextTable, choices: Choices) -> wide.TableDates:
    """The dates in a table's rows or headings. Raises `_NoDatesError` if it has none."""
    chosen_heading = choices.chosen_heading("date", list(table.columns))
    found = wide.find_dates(table, chosen_heading, choices.dates)
    if found is None:
        raise _NoDatesError(
            f"{table.name} has no dates among {', '.join(table.columns)}. Name their column with "
            "--column date=NAME."
        )
    return found


def _days_in(columns_of_days: list[np.ndarray]) -> np.ndarray:
    """The distinct days of each column, in one array and without any NaT."""
    days = np.concatenate([np.unique(column) for column in columns_of_days])
    return days[~np.isnat(days)]


def _kept_sites(
    table: TextTable, row_sites: Column, strips: StripsByVariable, choices: Choices
) -> _KeptSites:
    """The sites within the user's box, without any like `Kano Total` that sums the others.

    They are those of the columns if each site has its own, and otherwise those of the rows, which
    `row_sites` gives.
    """
    names = _sites_of_columns(strips)
    positions = None
    if not names:
        names = row_sites.texts
        positions = positions_of(table, row_sites)

    in_box = choices.sites_in_box(table.name, len(names), positions)
    aggregates = [index for index in in_box if vocabulary.is_aggregate_site(names[index])]
    if len(aggregates) == len(in_box):  # A file of national totals alone is read as it is.
        aggregates = []
    kept = np.setdiff1d(in_box, aggregates).astype(int)
    return _KeptSites(
        names=[names[index] for index in kept],
        positions=None if positions is None else positions[kept],
        notes=[f"{names[index]!r} sums other sites, and is left out" for index in aggregates],
    )


def _sites_of_columns(strips: StripsByVariable) -> list[str]:
    """The distinct sites that have columns of their own, in order."""
    sites = []
    for own_strips in strips.values():
        sites += [strip.site for strip in own_strips if strip.site]
    return list(dict.fromkeys(sites))


def _clues(table: TextTable, strips: StripsByVariable, period: str) -> sources.Clues:
    """The headings, text and decimals by which a table's source is recognised.

    The text is of the file's name, the lines above the header, and the first row, which may hold
    a station's code.
    """

    def decimals(variable: str) -> int:
        """The most decimals in the variable's first column, or -1 if that is unknown."""
        if variable not in strips:
            return -1
        return table.decimals(strips[variable][0].heading)

    headings = {heading.casefold(): heading for heading in (*table.columns, *strips)}
    first_row = [cells[0] for cells in table.columns.values()]
    text = " ".join([Path(table.name).stem, *table.preamble, *first_row])
    return sources.Clues(headings=headings, text=text.casefold(), period=period, decimals=decimals)


def _are_last_days(dates: Dates, period: str, source: sources.Source, clues: sources.Clues) -> bool:
    """Whether plain dates end their weeks or fortnights: by their column, or else by the source.

    `dates.period` is set if the cells name periods, like `2021W3`, which are read as first days.
    `dates.are_ends` is `None` if the table's columns do not say.
    """
    if dates.period or period not in ("week", "fortnight"):
        return False
    if dates.are_ends is not None:
        return dates.are_ends
    return source.ends_weeks or "week ending" in clues.text


def _measurement(
    placement: Placement, variable: str, strips: list[Strip], source_unit: str
) -> Measurement:
    """A variable of a table, as a measurement that can be read later.

    `placement` puts the table's cells among the sites and periods that are kept. `source_unit` is
    the variable's unit by the source's rules, or an empty text.
    """
    role = vocabulary.role(variable)
    cells = TableVariable(placement, strips, role)
    table = placement.table
    stated_unit = (
        _unit_in_column(table, variable, strips[0].rows)
        or _unit_in_description(table.preamble, variable)
        or units.unit_in_titles(table.preamble, variable)
    )
    return Measurement(
        role=role,
        stated_unit=stated_unit,
        read=cells.read,
        locate=cells.locate,
        source_unit=source_unit,
    )


def _unit_in_column(table: TextTable, variable: str, rows: np.ndarray | None) -> str:
    """The unit that a column of units gives to a variable's rows, or an empty text.

    `rows` is `None` for all. Raises if temperature or rain is given in several units.
    """
    for heading in vocabulary.headings_of("unit", table.columns):
        cells = table.columns[heading]
        if rows is not None:
            cells = cells.take(rows)
        stated = sorted(set(cells.texts) - {""})
        if len(stated) == 1:
            return stated[0]
        if stated and vocabulary.role(variable) not in (None, "cases"):
            raise InputError(f"{table.name} has {variable} in {' and '.join(stated)}. Keep to one.")
    return ""


def _unit_in_description(preamble: tuple[str, ...], variable: str) -> str:
    """The unit in the first line like `T2M  Temperature (C)` for a variable, or an empty text."""
    description = re.compile(_DESCRIPTION.format(name=re.escape(variable)), re.IGNORECASE)
    for line in preamble:
        if match := description.fullmatch(line):
            return match["unit"]
    return ""
