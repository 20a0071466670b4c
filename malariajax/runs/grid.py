"""A study's scenarios: sites by table rows by ranges, checked without JAX."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import as_date
from malariajax.climate.record import Climate
from malariajax.control.quantity import Quantity
from malariajax.errors import InputError, require_known
from malariajax.files import vocabulary
from malariajax.files.results import TABLE_VERSION
from malariajax.files.table import Table, read_table
from malariajax.runs import weather
from malariajax.runs.source import Source
from malariajax.runs.study import Study, split_strategy
from malariajax.runs.weather import Weather

# Results, their copy in a dataset, and room to work.
_BYTES_PER_VALUE = 100
_LABEL_HEADINGS = ("name", "scenario", "label", "nom", "nome", "cenario")
_REMARK_HEADINGS = ("note", "notes", "remark", "remarks", "comment", "comments", "description")
_STRATEGY_HEADINGS = ("controls", "strategy", "strategie", "estrategia", "controles")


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
        weather: Cut to the sites and dates in use.
    """

    study: Study
    source: Source
    size: int
    columns: dict[str, np.ndarray]
    weather: Weather | None
    start: np.datetime64 | None

    @property
    def notes(self) -> tuple[str, ...]:
        """How the climate was understood and filled."""
        return self.weather.record.notes if self.weather else ()

    @property
    def values(self) -> dict[str, np.ndarray]:
        """Every number that the study sets: one value, or one a scenario."""
        varied = {name: column for name, column in self.columns.items() if column.dtype.kind == "f"}
        return {name: np.array(value) for name, value in self.study.set.items()} | varied


def build_grid(
    study: Study,
    source: Source,
    *,
    lead: float = 0,
    days: float | None = None,
    climate: Climate | None = None,
    sites: Sequence[str] = (),
) -> Grid:
    """Read the study's files, check every value, and multiply out the scenarios.

    Args:
        study: The options.
        source: The problem.
        lead: How many days before the start the climate must cover.
        days: How many after it, if not the horizon.
        climate: The study's climate, if it has been read already.
        sites: The sites to make scenarios for, if there is no climate.
    """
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

    start, used = as_date(study.start) if study.start else None, None
    if climate := climate or weather.read(study, source):
        if "site" in rows:
            climate, rows = weather.match_rows(study, climate, rows)
        start, sites = climate.edges[0] if start is None else start, climate.sites
        days = study.horizon or source.horizon if days is None else days
        used = weather.over(study, climate, start, days, lead)
    elif (study.sites and not sites) or (start is not None and source.signals):
        raise InputError("--site and --start pick from a climate file, so they need --climate.")
    axes = [{"site": np.array(sites)}] if sites and "site" not in rows else []
    axes += [rows] if rows else []
    counts = [len(next(iter(axis.values()))) for axis in axes]
    counts += [count for _, _, count in study.vary.values()]
    _check_memory(math.prod(counts), study, source)
    axes += [{name: np.linspace(*limits)} for name, limits in study.vary.items()]

    places = np.indices(counts).reshape(len(counts), math.prod(counts))
    columns = {
        n: v[place] for axis, place in zip(axes, places, strict=True) for n, v in axis.items()
    }
    grid = Grid(study, source, math.prod(counts), columns, used, start)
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
        alike = [name for name in known if name.casefold() == heading.casefold()]
        key = alike[0] if len(alike) == 1 else heading
        word = "" if key in known else " ".join(vocabulary.words(heading))
        if word in _REMARK_HEADINGS:
            continue
        if word == "format version":
            if (table.numbers(heading) != TABLE_VERSION).any():
                raise InputError(f"{table.name} is from a later release than this one.")
            continue
        if word in _LABEL_HEADINGS or (word and vocabulary.site_headings([heading])):
            texts = [re.sub(r"^'(?=[=+@-])", "", cell) for cell in cells]  # As we write them.
            columns.setdefault("name" if word in _LABEL_HEADINGS else "site", np.array(texts))
            continue
        row = None
        try:
            if word in _STRATEGY_HEADINGS:
                for row in range(len(cells)):
                    if not cells[row]:
                        raise InputError(f"{heading} is empty. Name its controls, or write none.")
                    for name in split_strategy(cells[row]):
                        require_known("control", name, source.controls)
                columns["strategy"] = np.array(
                    ["+".join(split_strategy(c)) or "none" for c in cells]
                )
                continue
            quantity = _target(source, key).quantity
        except InputError as error:
            line = "" if row is None else f", line {table.lines[row]}"
            raise InputError(f"{table.name}{line}: {error}") from None
        columns[key] = values = table.numbers(heading)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise table.fault(row, heading, "is not a number.")
        for row in np.flatnonzero(quantity.excludes(values))[:1]:
            raise table.fault(row, heading, f"is outside its valid range {quantity.valid_range}.")
    return columns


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
