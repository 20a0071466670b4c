"""Tables in long and wide forms, as sheets. A form is known by its structure and its words."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import DAY, MONTH
from malariajax.climate.sites import UNNAMED, name_of
from malariajax.errors import InputError
from malariajax.files import dates, vocabulary
from malariajax.files.sheet import (
    MISSING_CODES,
    Choices,
    Measurement,
    Sheet,
    blank,
    calendar,
    rows_in_box,
)
from malariajax.files.table import TextTable, is_missing, is_value

_DAY_HEADING = re.compile(r"(?:val|value|day|jour|dia|[djx])? ?(\d\d?)")
_TRACE_OF_RAIN = {"t": 0.0, "tr": 0.0, "trace": 0.0}


class _Strip(NamedTuple):
    """Cells of one column that hold one variable, with the site and the day of each."""

    column: str
    rows: np.ndarray
    sites: np.ndarray
    days: np.ndarray


def table_sheet(table: TextTable, choices: Choices) -> Sheet:
    """Find the table's sites, dates and variables."""
    names, aliases = _site_names(table, choices)
    by_row = dates.table_dates(table, choices.named("date", list(table.columns)), choices.dates)
    spread, period = _dated_columns(table, by_row, choices)
    if not spread and by_row is None:
        raise InputError(
            f"{table.name} has no dates among {', '.join(table.columns)}. Name their column with "
            "--column date=NAME."
        )
    variable_of, everything = _variable_of_each_row(table, bool(spread)), np.arange(len(names))
    own: dict[str, np.ndarray] = {}  # For a table with a column for each site.
    if by_row is not None and not spread:
        period, values = by_row.period, vocabulary.headings_of("value", table.columns)
        spread = dict.fromkeys(values[:1] if values and variable_of else table.columns, by_row.days)
        variable_of = variable_of if values else None
        known = any(map(vocabulary.role, spread)) or set(choices.columns) - {"date"}
        if not (known or values) and set(names) == {UNNAMED} and (title := _title_variable(table)):
            spread = dict.fromkeys(_measured_columns(table), by_row.days)
            own, variable_of = {h: np.full(len(names), h) for h in spread}, [title] * len(names)

    strips: dict[str, list[_Strip]] = {}
    groups = {
        v: np.flatnonzero(np.array(variable_of) == v) for v in dict.fromkeys(variable_of or ())
    }
    for column, days in spread.items():
        for variable, rows in (groups or {column: everything}).items():
            rows = rows[~np.isnat(days[rows])]
            strip = _Strip(column, rows, own.get(column, names)[rows], days[rows])
            strips.setdefault(variable, []).append(strip)

    sites = list(own or dict.fromkeys(names.tolist()))
    positions = None if own else _positions(table, names, sites)
    kept = rows_in_box(table.name, len(sites), positions, choices)
    all_days = np.concatenate([np.unique(strip.days) for each in strips.values() for strip in each])
    edges, period, _ = calendar(table.name, all_days, period, choices)
    index_of = {sites[row]: index for index, row in enumerate(kept)}
    measurements = {
        variable: _measurement(table, variable, each, index_of, edges)
        for variable, each in strips.items()
    }
    positions = None if positions is None else positions[kept]
    return Sheet(table.name, list(index_of), aliases, positions, edges, period, measurements)


def _measurement(
    table: TextTable,
    variable: str,
    strips: list[_Strip],
    index_of: dict[str, int],
    edges: np.ndarray,
) -> Measurement:
    role = vocabulary.role(variable)
    words = _TRACE_OF_RAIN if role == "rain" else None

    def cells(strip: _Strip) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sites = np.array([index_of.get(site, -1) for site in strip.sites.tolist()], int)
        kept = (sites >= 0) & (strip.days >= edges[0]) & (strip.days < edges[-1])
        return strip.rows[kept], sites[kept], np.searchsorted(edges, strip.days[kept], "right") - 1

    def read() -> np.ndarray:
        grid = blank(len(index_of), edges)
        for strip in strips:
            rows, sites, places = cells(strip)
            values = table.numbers(strip.column, words, counts=role == "cases")[rows]
            dashes = [
                row for row in rows if role == "rain" and table.columns[strip.column][row] == "-"
            ]
            if (
                len(strips) == 1
                and dashes
                and not (values == 0).any()
                and 5 * len(dashes) > len(rows)
            ):
                advice = "could mean no rain or no reading. Replace it by 0 or by NA."
                raise table.fault(int(dashes[0]), strip.column, advice)
            present = ~np.isnan(values) & ~(
                np.isin(values, MISSING_CODES) & ((values < 0) | (role != "cases"))
            )
            rows, sites, places, values = (a[present] for a in (rows, sites, places, values))
            earlier = grid[sites, places]
            first = np.unique(sites * len(edges) + places, return_index=True)[1]
            grid[sites[first], places[first]] = values[first]
            clashes = (grid[sites, places] != values) | (~np.isnan(earlier) & (earlier != values))
            for k in np.flatnonzero(clashes)[:1]:
                raise table.fault(
                    int(rows[k]),
                    strip.column,
                    f"is a second value for {list(index_of)[sites[k]]} on {edges[places[k]]}. Keep "
                    "one value a site and period, or name the sites with --column site=NAME.",
                )
        return grid

    def place(site: int, period: int) -> str:
        for strip in strips:
            rows, sites, places = cells(strip)
            for row in rows[(sites == site) & (places == period)]:
                cell = table.columns[strip.column][row]
                return f"{table.name}, line {table.lines[row]}: {strip.column} {cell!r}"
        return table.name

    return Measurement(role, _stated_unit(table, variable, strips[0].rows), read, place)


def _stated_unit(table: TextTable, variable: str, rows: np.ndarray) -> str:
    """From a column of units, or from a line of the preamble that describes the variable."""
    for heading in vocabulary.headings_of("unit", table.columns):
        if len(units := {table.columns[heading][row] for row in rows}) == 1:
            return units.pop()
    pattern = re.compile(rf"#?\s*{re.escape(variable)}\s.*\(([^()]*)\)\s*", re.I)
    described = [found[1] for line in table.preamble if (found := pattern.fullmatch(line))]
    # A title is heeded only where it warns of a unit that the heading gives no hint of.
    unusual = (
        r"(?i)\binch(?:es)?\b" if vocabulary.role(variable) == "rain" else r"(?i)fahrenheit|°F"
    )
    bare = not {"mm", "c", "celsius"} & set(vocabulary.words(variable))
    titled = re.findall(unusual, " ".join(table.preamble)) if bare else []
    return next(iter(described + titled), "")


def _site_names(table: TextTable, choices: Choices) -> tuple[np.ndarray, dict[str, str]]:
    """Each row's site, from the column that tells the most apart; those that match are aliases."""
    named = choices.named("site", list(table.columns))
    headings = [named] if named else vocabulary.site_headings(list(table.columns))
    candidates = {h: table.columns[h] for h in headings if any(table.columns[h])}
    if not named and (points := _row_positions(table)) is not None and np.isfinite(points).all():
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        if len(distinct) > 1 and all(len(set(c)) == 1 for c in candidates.values()):
            return np.array([name_of(*point) for point in distinct])[inverse], {}
    if not candidates:
        return np.full(len(table.lines), UNNAMED), {}
    heading = max(candidates, key=lambda h: len(set(candidates[h]) - {""}))
    sites, aliases = candidates[heading], {}
    if "" in sites:
        raise table.fault(sites.index(""), heading, "is empty.")
    spelling = {site.casefold(): site for site in reversed(sites)}
    sites = [spelling[site.casefold()] for site in sites]
    for other in candidates.values():
        pairs = set(zip(other, sites, strict=True))
        if len(pairs) == len(dict(pairs)):
            aliases |= dict(pairs)
    return np.array(sites), aliases


def _row_positions(table: TextTable) -> np.ndarray | None:
    headings = [vocabulary.headings_of(part, table.columns) for part in ("latitude", "longitude")]
    try:
        return np.column_stack([table.numbers(h[0]) for h in headings]) if all(headings) else None
    except InputError:  # Positions are optional, so those in degrees and minutes are left out.
        return None


def _positions(table: TextTable, names: np.ndarray, sites: list[str]) -> np.ndarray | None:
    points, row_of = _row_positions(table), {name: row for row, name in enumerate(names.tolist())}
    return None if points is None else points[[row_of[site] for site in sites]]


def _dated_columns(
    table: TextTable, by_row: dates.Dates | None, choices: Choices
) -> tuple[dict[str, np.ndarray], str | None]:
    """In a wide table, the day of each cell of the columns that stand for periods."""
    spelled = {heading: " ".join(vocabulary.words(heading)) for heading in table.columns}
    if by_row is None:
        headings = [h for h in spelled if any(dates.parse(h, order) for order in dates.ORDERS)]
        if len(headings) < 2:
            return {}, None
        fault = lambda k, complaint: InputError(
            f"{table.name}: heading {headings[k]!r} {complaint}"
        )
        days, period = dates.read_dates(headings, choices.dates, fault)
        return {
            h: np.full(len(table.lines), d) for h, d in zip(headings, days, strict=True)
        }, period

    numbered = {h: int(m[1]) for h, text in spelled.items() if (m := _DAY_HEADING.fullmatch(text))}
    months = by_row.days.astype("datetime64[M]")
    if by_row.period == "year":
        named = {h: m for h, text in spelled.items() if (m := vocabulary.month_number(text))}
        named = named or (numbered if sorted(numbered.values()) == [*range(1, 13)] else {})
        return {
            h: (months + (m - 1) * MONTH).astype("datetime64[D]") for h, m in named.items()
        }, "month"
    if len(numbered) < 28:
        return {}, None
    spread = {}
    for heading, day in numbered.items():
        days = months.astype("datetime64[D]") + (day - 1) * DAY
        spread[heading] = np.where(
            days.astype("datetime64[M]") == months, days, np.datetime64("NaT", "D")
        )
    return spread, "day"


def _variable_of_each_row(table: TextTable, required: bool) -> list[str] | None:
    """From a column that names variables, or else from the title or the file's name."""
    for heading, cells in table.columns.items():
        distinct = set(cells)
        few = len(distinct) < 100 and not vocabulary.site_headings([heading])
        if few and any(vocabulary.role(cell) for cell in distinct):
            return cells
    title = _title_variable(table) or ("value" if required else None)
    return [title] * len(table.lines) if title else None


def _title_variable(table: TextTable) -> str | None:
    return next(filter(vocabulary.role, (*table.preamble, Path(table.name).stem)), None)


def _measured_columns(table: TextTable) -> list[str]:
    parts = ("date", "year", "month", "week", "day", "yearday", "latitude", "longitude")
    taken = {h for part in parts for h in vocabulary.headings_of(part, table.columns)}
    numeric = lambda cells: all(is_value(cell) or is_missing(cell) for cell in set(cells))
    return [h for h, cells in table.columns.items() if h not in taken and numeric(cells)]
