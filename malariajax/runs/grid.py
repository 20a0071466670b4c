"""A study's scenarios: sites by table rows by ranges, checked without JAX."""

import math
import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from malariajax.climate.record import Climate, as_date
from malariajax.control.quantity import Quantity
from malariajax.errors import InputError, require_known
from malariajax.files.climate import read_climate
from malariajax.files.table import Table, read_table
from malariajax.runs.source import Source
from malariajax.runs.study import Study, split_strategy

# Results, their copy in a dataset, and room to work.
_BYTES_PER_VALUE = 100
_LABEL_HEADINGS = ("name", "scenario", "label")


class Target(NamedTuple):
    """What a name in `--set`, `--vary` or a table changes."""

    kind: str
    """`parameter`, `state`, `level`, `lower` or `upper`."""
    name: str
    quantity: Quantity


def targets(source: Source) -> dict[str, Target]:
    """Every name that can be given a value."""
    found = {}
    for name, quantity in source.controls.items():
        for key, kind in ((name, "level"), (f"{name}_min", "lower"), (f"{name}_max", "upper")):
            found[key] = Target(kind, name, quantity)
    found |= {name: Target("state", name, q) for name, q in source.states.items()}
    return found | {name: Target("parameter", name, q) for name, q in source.parameters.items()}


@dataclass(frozen=True)
class Grid:
    """The scenarios of a study.

    Attributes:
        columns: What differs between scenarios, with one entry for each: numbers by the name of
            their target, and the texts `site`, `name` and `strategy`.
        climate: Cut to the sites and dates in use.
    """

    study: Study
    source: Source
    size: int
    columns: dict[str, np.ndarray]
    climate: Climate | None
    start: np.datetime64 | None

    @property
    def values(self) -> dict[str, np.ndarray]:
        """Every number that the study sets: one value, or one a scenario."""
        varied = {name: column for name, column in self.columns.items() if column.dtype.kind == "f"}
        return {name: np.array(value) for name, value in self.study.set.items()} | varied


def build_grid(study: Study, source: Source) -> Grid:
    """Read the study's files, check every value, and multiply out the scenarios."""
    for name in study.controls or ():
        require_known("control", name, source.controls)
    table = read_table(study.scenarios) if study.scenarios else None
    rows = _table_columns(table, source) if table else {}
    if "strategy" in rows and study.controls is not None:
        raise InputError(f"The strategy is given by both --controls and {study.scenarios}.")
    given = [*study.set, *study.vary, *rows]
    for name in given:
        if given.count(name) > 1:
            raise InputError(f"{name} is given more than once among --set, --vary and --scenarios.")
    for name, value in study.set.items():
        _target(source, name).quantity.check(name, value)
    for name, (low, high, _) in study.vary.items():
        for value in (low, high):
            _target(source, name).quantity.check(name, value)

    climate, start = _climate(study, source, rows)
    axes = [{"site": np.array(climate.sites)}] if climate and "site" not in rows else []
    axes += [rows] if rows else []
    counts = [len(next(iter(axis.values()))) for axis in axes]
    counts += [count for _, _, count in study.vary.values()]
    _check_memory(math.prod(counts), study, source)
    axes += [{name: np.linspace(*limits)} for name, limits in study.vary.items()]

    places = np.indices(counts).reshape(len(counts), math.prod(counts))
    columns = {
        n: v[place] for axis, place in zip(axes, places, strict=True) for n, v in axis.items()
    }
    grid = Grid(study, source, math.prod(counts), columns, climate, start)
    _check_controls(grid)
    return grid


def _target(source: Source, name: str) -> Target:
    if name in ("horizon", "intervals") and name not in targets(source):
        raise InputError(f"{name} is the same for all scenarios; give it as --{name}.")
    if name in source.signals:
        raise InputError(f"{name} varies in time, so one number cannot set it. See --climate.")
    require_known("name", name, targets(source))
    return targets(source)[name]


def _table_columns(table: Table, source: Source) -> dict[str, np.ndarray]:
    columns, known = {}, targets(source)
    for heading, cells in table.columns.items():
        word = "" if heading in known else heading.casefold()
        if word in ("site", *_LABEL_HEADINGS):
            columns["site" if word == "site" else "name"] = np.array(cells)
            continue
        row = None
        try:
            if word in ("controls", "strategy"):
                for row in range(len(cells)):
                    if not cells[row]:
                        raise InputError(f"{heading} is empty. Name its controls, or write none.")
                    for name in split_strategy(cells[row]):
                        require_known("control", name, source.controls)
                columns["strategy"] = np.array(
                    ["+".join(split_strategy(c)) or "none" for c in cells]
                )
                continue
            quantity = _target(source, heading).quantity
        except InputError as error:
            line = "" if row is None else f", line {table.lines[row]}"
            raise InputError(f"{table.name}{line}: {error}") from None
        columns[heading] = values = table.numbers(heading)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise table.fault(row, heading, "is not a number.")
        for row in np.flatnonzero(quantity.excludes(values))[:1]:
            raise table.fault(row, heading, f"is outside its valid range {quantity.valid_range}.")
    return columns


def _climate(
    study: Study, source: Source, rows: dict[str, np.ndarray]
) -> tuple[Climate | None, np.datetime64 | None]:
    """The climate and the first day. Table rows that name their site are matched to it here."""
    start = as_date(study.start) if study.start else None
    if not study.climate:
        if start is not None and source.signals:
            raise InputError("--start picks a date in a climate file, so it needs --climate.")
        return None, start
    if not {"temperature", "rain"} & set(source.signals):
        raise InputError(f"{study.source} has no temperature or rain for --climate to drive.")
    climate = read_climate(*study.climate)
    sites = [climate.sites[climate.index_of(site)] for site in study.sites]
    if "site" in rows:
        names = {
            site: climate.sites[climate.index_of(site)] for site in map(str, set(rows["site"]))
        }
        rows["site"] = np.array([names[site] for site in rows["site"]])
        for site in set(sites) - set(rows["site"]):
            raise InputError(f"{study.scenarios} has no row for the site {site}.")
        kept = np.isin(rows["site"], sites) if sites else slice(None)
        rows |= {name: column[kept] for name, column in rows.items()}
        sites = rows["site"].tolist()
    if sites:
        climate = climate.select(list(dict.fromkeys(sites)))
    start = climate.edges[0] if start is None else start
    return climate.window(start, study.horizon or source.horizon), start


def _check_controls(grid: Grid) -> None:
    values, strategy = grid.values, grid.study.controls
    for name, (low, high) in grid.source.bounds.items():
        low, high = values.get(f"{name}_min", low), values.get(f"{name}_max", high)
        if np.any(low > high):
            raise InputError(
                f"{name}_min is {np.max(low):g}, above {name}_max, which is {np.min(high):g}."
            )
        if name in values and strategy is not None and name not in strategy:
            raise InputError(f"{name} is given a level, but --controls leaves it out.")


def _check_memory(scenarios: int, study: Study, source: Source) -> None:
    per_interval = len(source.states) + len(source.controls)
    intervals = study.intervals or source.intervals
    needed = scenarios * intervals * per_interval * _BYTES_PER_VALUE
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if needed > memory:
            raise InputError(
                f"{scenarios:,} scenarios of {intervals:,} intervals need about "
                f"{needed / 1e9:,.0f} GB, and this machine has {memory / 1e9:,.0f} GB. "
                "Split the grid into several runs."
            )
