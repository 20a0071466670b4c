"""Tables in long and wide forms, as sheets. A form is known by its structure and its words."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, DAYS_IN
from malariajax.climate.sites import UNNAMED
from malariajax.errors import InputError
from malariajax.files.series import sources
from malariajax.files.series.places import positions_of, site_names, sites_in_headings
from malariajax.files.series.sheet import (
    MISSING_CODES,
    Choices,
    Measurement,
    Sheet,
    Undated,
    blank,
    calendar,
    rows_in_box,
)
from malariajax.files.tables import spellings, units, vocabulary, wide
from malariajax.files.tables.columns import Column, Measured
from malariajax.files.tables.layout import is_missing, is_value
from malariajax.files.tables.set_aside import observations
from malariajax.files.tables.table import TextTable, read_tables

_TRACE_OF_RAIN = {"t": 0.0, "tr": 0.0, "trace": 0.0}
_ROWS_AT_A_TIME = 2**19


class _Strip(NamedTuple):
    """Cells of one column that hold one variable."""

    column: str
    days: np.ndarray
    """For every row of the table."""
    rows: np.ndarray | None = None
    """Which of them, if not all."""
    site: str | None = None
    """If the column is of one site, and not the rows."""


class _Frame(NamedTuple):
    """Where a table's cells go among sites and periods."""

    table: TextTable
    names: Column
    index_of: dict[str, int]
    edges: np.ndarray


def table_sheets(path: str | os.PathLike[str], choices: Choices) -> list[Sheet]:
    """A file's tables. Sheets without dates, such as a list of stations, are left out."""
    sheets, errors = [], []
    for table in read_tables(path):
        try:
            sheets.append(table_sheet(table, choices))
        except Undated as error:
            errors.append((table.name, error))
    if not sheets:
        raise errors[0][1]
    left_out = tuple(f"{name} has no dates, and is left out." for name, _ in errors)
    return [replace(sheets[0], notes=sheets[0].notes + left_out), *sheets[1:]]


def table_sheet(table: TextTable, choices: Choices) -> Sheet:
    """Find the table's sites, dates and variables."""
    table, notes = observations(table)
    names, aliases = site_names(table, choices)
    spread, when = wide.dated(table, choices.named("date", list(table.columns)), choices.dates)
    if when is None:
        raise Undated(
            f"{table.name} has no dates among {', '.join(table.columns)}. Name their column with "
            "--column date=NAME."
        )
    strips = (
        _wide_strips(table, spread, choices)
        if spread
        else _long_strips(table, when.days, names, choices)
    )
    own = dict.fromkeys(strip.site for each in strips.values() for strip in each if strip.site)
    sites = list(own or names.texts)
    positions = None if own else positions_of(table, names)
    kept = rows_in_box(table.name, len(sites), positions, choices)
    sums = [row for row in kept if vocabulary.is_sum(sites[row], of_places=True)]
    sums = sums if len(sums) < len(kept) else []
    kept = np.setdiff1d(kept, sums).astype(int)

    distinct = [np.unique(each.days) for each in spread.values() or [when]]
    days = np.concatenate([each[~np.isnat(each)] for each in distinct])
    decimals = lambda variable: (
        table.decimals(strips[variable][0].column) if variable in strips else -1
    )
    headings = {heading.casefold(): heading for heading in (*table.columns, *strips)}
    period = calendar(table.name, days, when.period, Choices())[1]
    text = " ".join(
        (Path(table.name).stem, *table.preamble, *(c[0] for c in table.columns.values()))
    ).casefold()
    clues = sources.Clues(headings, text, period, decimals)
    source, notes = sources.recognised(clues), notes + when.notes
    notes += tuple(f"{sites[row]!r} sums other sites, and is left out" for row in sums)
    are_ends = (
        source.ends_weeks or "week ending" in text if when.are_ends is None else when.are_ends
    )
    if are_ends and period in ("week", "fortnight") and not when.period:
        firsts = days - (DAYS_IN[period] - 1) * DAY
        edges = calendar(table.name, firsts, period, choices)[0]
        notes += (f"each date is the last day of its {period}",)
    else:
        edges = calendar(table.name, days, when.period, choices)[0]
    frame = _Frame(table, names, {sites[row]: index for index, row in enumerate(kept)}, edges)
    usual = source.units(clues)
    measurements = {
        variable: _measurement(frame, variable, each, usual.get(variable.casefold(), ""))
        for variable, each in strips.items()
    }
    positions = None if positions is None else positions[kept]
    notes = tuple(f"{table.name}: {note}." for note in notes)
    where = (list(frame.index_of), aliases, positions)
    return Sheet(table.name, *where, edges, period, measurements, source=source, notes=notes)


def _wide_strips(
    table: TextTable, spread: wide.Spreads, choices: Choices
) -> dict[str, list[_Strip]]:
    """A column for each period; or for each variable and period."""
    if groups := _rows_of_each_variable(table, choices):
        return {
            variable: [_Strip(heading, each.days, rows) for heading, each in spread.items()]
            for variable, rows in groups.items()
        }
    labels = list(dict.fromkeys(each.label for each in spread.values()))
    roles = {vocabulary.role(label) for label in labels} - {None}
    firsts = [each.days[0] for each in spread.values()]
    # Labels of different periods, like `(provisional)`, are of one variable unless they say not.
    are_several = len(roles) > 1 or (labels[1:] and len(set(firsts)) < len(firsts))
    common = next(filter(vocabulary.role, labels), None) or _title_variable(table) or "value"
    strips: dict[str, list[_Strip]] = {}
    for heading, (days, label) in spread.items():
        is_apart = are_several or vocabulary.is_no_count_of_cases(label)
        is_apart = is_apart or label in choices.columns.values()
        strips.setdefault(label if label and is_apart else common, []).append(_Strip(heading, days))
    return strips


def _long_strips(
    table: TextTable, days: np.ndarray, names: Column, choices: Choices
) -> dict[str, list[_Strip]]:
    """A row for each period; and a column for each variable, or for each site, or one for all."""
    title, named = _title_variable(table), set(choices.columns) - {"date", "site"}
    if values := vocabulary.headings_of("value", table.columns):
        groups = _rows_of_each_variable(table, choices) or ({title: None} if title else {})
        if groups:
            return {variable: [_Strip(values[0], days, rows)] for variable, rows in groups.items()}
    measured = _measured_columns(table)
    is_untitled = not (values or named or any(map(vocabulary.role, measured)))
    if title and is_untitled and measured and all(map(vocabulary.is_qualifier, measured)):
        if vocabulary.role(title) == "rain":  # Of a place's cells, the mean.
            measured = [h for h in measured if vocabulary.role(f"rain {h}")]
        return {f"{title} {heading}": [_Strip(heading, days)] for heading in measured}
    by_site = sites_in_headings(measured) if len(names.texts) == 1 and not named else {}
    if title and is_untitled and names.texts == [UNNAMED]:
        places = {heading: heading for heading in measured if vocabulary.may_be_a_place(heading)}
        by_site = {title: places} if places else {}
    if by_site:
        return {v: [_Strip(h, days, site=s) for h, s in own.items()] for v, own in by_site.items()}
    return {heading: [_Strip(heading, days)] for heading in table.columns}


def _measurement(frame: _Frame, variable: str, strips: list[_Strip], usual: str) -> Measurement:
    table, edges, role = frame.table, frame.edges, vocabulary.role(variable)

    def read(kept_codes: Collection[float] = (), absent: float = np.nan) -> np.ndarray:
        grid = blank(len(frame.index_of), edges)
        is_marked = np.zeros(grid.shape, bool)  # As missing, and so not merely absent.
        owners = np.full(grid.shape, -1, np.int32)
        codes = [c for c in MISSING_CODES if c not in kept_codes and (c < 0 or role != "cases")]
        for strip in strips:
            column = table.columns[strip.column]
            numbers = table.numbers(
                strip.column, _TRACE_OF_RAIN if role == "rain" else None, role == "cases"
            )
            if role == "rain" and len(strips) == 1:
                _check_dashes(table, strip.column, numbers)
            is_empty = (
                np.isnan(numbers)
                if isinstance(column, Measured)
                else column.map(lambda t: not t, bool)
            )
            for rows, sites, places in _cells(frame, strip):
                values = numbers[rows]
                present = ~np.isnan(values) & ~np.isin(values, codes)
                marked = ~present & ~is_empty[rows]
                is_marked[sites[marked], places[marked]] = True
                rows, sites, places, values = (a[present] for a in (rows, sites, places, values))
                earlier = grid[sites, places]
                grid[sites, places] = values
                clashes = (grid[sites, places] != values) | (
                    ~np.isnan(earlier) & (earlier != values)
                )
                # A row may be given twice. One that differs in anything, or is of a list of
                # patients, is another count although its value is the same.
                earlier = owners[sites, places]
                owners[sites, places] = rows
                twins = np.where(earlier >= 0, earlier, owners[sites, places])
                if len(again := np.flatnonzero(twins != rows)):
                    is_listed = role == "cases" and (values == 1).all()
                    clashes[again] |= is_listed | _differ(table, rows[again], twins[again])
                for k in np.flatnonzero(clashes)[:1]:
                    raise _second_value(frame, strip, int(rows[k]), int(sites[k]), int(places[k]))
        return grid if np.isnan(absent) else np.where(np.isnan(grid) & ~is_marked, absent, grid)

    def place(site: int, period: int) -> str:
        for strip in strips:
            for row in _rows_at(frame, strip, site, period):
                cell = table.columns[strip.column][row]
                return f"{table.name}, line {table.lines[row]}: {strip.column} {cell!r}"
        return table.name

    return Measurement(role, _stated_unit(table, variable, strips[0].rows), read, place, usual)


def _differ(table: TextTable, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """In a column that is no variable, since each of those may have a row of its own."""
    columns = [
        c
        for h, c in table.columns.items()
        if not isinstance(c, Measured) and not vocabulary.role(h)
    ]
    return np.any([cells.codes[rows] != cells.codes[others] for cells in columns], axis=0)


def _cells(frame: _Frame, strip: _Strip) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The strip's rows that are wanted, with the site and the period of each, a block at a time."""
    index = np.array(
        [frame.index_of.get(strip.site or name, -1) for name in frame.names.texts], np.int32
    )
    edges, count, blocks = frame.edges, len(frame.table), []
    for first in range(0, count if strip.rows is None else len(strip.rows), _ROWS_AT_A_TIME):
        stop = first + _ROWS_AT_A_TIME
        rows = (
            np.arange(first, min(stop, count), dtype=np.int32)
            if strip.rows is None
            else strip.rows[first:stop]
        )
        sites, days = index[frame.names.codes[rows]], strip.days[rows]
        kept = (sites >= 0) & (days >= edges[0]) & (days < edges[-1])
        places = np.searchsorted(edges, days[kept], "right").astype(np.int32) - 1
        blocks.append((rows[kept], sites[kept], places))
    return blocks


def _rows_at(frame: _Frame, strip: _Strip, site: int, period: int) -> list[int]:
    blocks = _cells(frame, strip)
    return [
        int(r) for rows, sites, places in blocks for r in rows[(sites == site) & (places == period)]
    ]


def _second_value(frame: _Frame, strip: _Strip, row: int, site: int, period: int) -> InputError:
    """The error names a column that tells the two rows apart, if one does."""
    table, (first, *later) = frame.table, _rows_at(frame, strip, site, period)
    row = later[-1] if row == first and later else row
    apart = [
        f"{heading} {cells[first]!r} and {cells[row]!r}"
        for heading, cells in table.columns.items()
        if cells[first] != cells[row] and heading != strip.column and not vocabulary.role(heading)
    ]
    advice = "Keep one value a site and period, or name the sites with --column site=NAME."
    said = f"is a second value for {list(frame.index_of)[site]} on {frame.edges[period]}."
    return table.fault(
        row, strip.column, f"{said}{f' The rows have {apart[0]}.' if apart else ''} {advice}"
    )


def _check_dashes(table: TextTable, heading: str, numbers: np.ndarray) -> None:
    cells = table.columns[heading]
    if isinstance(cells, Measured) or "-" not in cells or (numbers == 0).any():
        return
    if 5 * cells.map("-".__eq__, bool).sum() > len(cells):
        advice = "could mean no rain or no reading. Replace it by 0 or by NA."
        raise table.fault(cells.index("-"), heading, advice)


def _stated_unit(table: TextTable, variable: str, rows: np.ndarray | None) -> str:
    """From a column of units, or from a line of the preamble that describes the variable."""
    for heading in vocabulary.headings_of("unit", table.columns):
        cells = table.columns[heading] if rows is None else table.columns[heading].take(rows)
        if len(stated := set(cells.texts) - {""}) == 1:
            return stated.pop()
        if stated and vocabulary.role(variable) not in (None, "cases"):
            raise InputError(
                f"{table.name} has {variable} in {' and '.join(sorted(stated))}. Keep to one."
            )
    pattern = re.compile(rf"#?\s*{re.escape(variable)}\s.*\(([^()]*)\)\s*", re.I)
    described = [found[1] for line in table.preamble if (found := pattern.fullmatch(line))]
    return next(iter(described), "") or units.in_titles(table.preamble, variable)


def _rows_of_each_variable(table: TextTable, choices: Choices) -> dict[str, np.ndarray | None]:
    """From a column that names variables, if there is one."""
    for heading, cells in table.columns.items():
        if isinstance(cells, Measured) or len(cells.texts) >= 300:
            continue
        if vocabulary.names_variables(heading) and not any(map(_is_dated, cells.texts)):
            has_variables = _are_variables(cells.texts, choices)
        else:  # A column of remarks may mention rain too, but is mostly blank.
            has_variables = any(map(vocabulary.role, cells.texts)) and not (
                vocabulary.site_headings([heading]) or cells.map("".__eq__, bool).mean() > 0.1
            )
        if has_variables:
            rows = lambda code: np.flatnonzero(cells.codes == code).astype(np.int32)  # noqa: B023
            return {variable: rows(code) for code, variable in enumerate(cells.texts)}
    return {}


def _are_variables(labels: Collection[str], choices: Choices) -> bool:
    """Whether labels must be told apart. A lone one that says nothing is just of the value."""
    says_what = lambda label: vocabulary.role(label) or vocabulary.is_no_count_of_cases(label)
    is_chosen = not set(labels).isdisjoint(choices.columns.values())
    return len(labels) > 1 or is_chosen or any(map(says_what, labels))


def _is_dated(cell: str) -> bool:
    return spellings.parse(cell, "day-first") is not None


def _title_variable(table: TextTable) -> str | None:
    stem = Path(table.name.partition(", sheet ")[0]).stem
    return next(filter(vocabulary.role, (*table.preamble, stem)), None)


def _measured_columns(table: TextTable) -> list[str]:
    numeric = lambda cells: all(is_value(cell) or is_missing(cell) for cell in cells.sample())
    return [h for h, cells in table.columns.items() if not vocabulary.is_key(h) and numeric(cells)]
