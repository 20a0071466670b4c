"""A study's scenarios: sites by table rows by ranges, checked without JAX."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from malariajax.analysis import distributions
from malariajax.climate.periods import DAYS_IN_A_YEAR, as_date, years_in
from malariajax.climate.record import Climate
from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError, require_known
from malariajax.files.results.formats import TABLE_VERSION
from malariajax.files.tables import vocabulary
from malariajax.files.tables.table import TextTable, read_table
from malariajax.studies import weather
from malariajax.studies.source import Source
from malariajax.studies.study import Study, split_strategy
from malariajax.studies.weather import Weather

MEMBER = "member"
"""The column that counts through a problem's own batch."""

# What only some commands take.
_DECISIONS = {
    "budget": (("solve", "shared_plan", "compare"), Quantity("limit on the spend", "money", 0)),
    "population": (("allocate",), Quantity("people at the site", "people", 0, above_low=True)),
}
_LABEL_HEADINGS = ("name", "scenario", "label", "nom", "nome", "cenario")
_REMARK_HEADINGS = ("note", "notes", "remark", "remarks", "comment", "comments", "description")
_STRATEGY_HEADINGS = ("controls", "strategy", "strategie", "estrategia", "controles")


class Target(NamedTuple):
    """What a name in `--set`, `--vary` or a table changes."""

    kind: str
    """`parameter`, `state`, `level`, `lower`, `upper` or `decision`."""
    name: str
    quantity: Quantity


def targets(source: Source) -> dict[str, Target]:
    """Every name that can be given a value."""
    found = {name: Target("decision", name, q) for name, (_, q) in _DECISIONS.items()}
    for name, quantity in source.controls.items():
        for key, kind in ((name, "level"), (f"{name}_min", "lower"), (f"{name}_max", "upper")):
            found[key] = Target(kind, name, quantity)
    found |= {name: Target("state", name, q) for name, q in source.states.items()}
    return found | {name: Target("parameter", name, q) for name, q in source.parameters.items()}


@dataclass(frozen=True)
class _Even:
    """`numpy.linspace`, an entry at a time."""

    low: float
    high: float
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, places: np.ndarray) -> np.ndarray:
        values = self.low + places * ((self.high - self.low) / max(self.count - 1, 1))
        return np.where((places == self.count - 1) & (places > 0), self.high, values)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.array([self.low, self.high, self.count])


@dataclass(frozen=True)
class Grid:
    """The scenarios of a study, or some of them. Nothing is multiplied out until it is needed.

    Attributes:
        axes: What differs between scenarios: numbers by the name of their target, and the texts
            `site`, `name` and `strategy`. The last axis varies fastest.
        weather: Cut to the sites and dates in use.
        chosen: Which scenarios, if not all.
    """

    study: Study
    source: Source
    axes: tuple[dict[str, Any], ...]
    weather: Weather | None
    start: np.datetime64 | None
    chosen: np.ndarray | None = None

    def part(self, rows: np.ndarray) -> "Grid":
        """Only these scenarios."""
        return replace(self, chosen=rows)

    @property
    def total(self) -> int:
        """How many scenarios the study has."""
        return math.prod(self._counts)

    @property
    def size(self) -> int:
        """How many are chosen."""
        return self.total if self.chosen is None else len(self.chosen)

    @property
    def rows(self) -> np.ndarray:
        """Their numbers."""
        return np.arange(self.total) if self.chosen is None else self.chosen

    @functools.cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """What differs between them, with one entry for each."""
        places = np.unravel_index(self.rows, self._counts) if self.axes else ()
        return {n: v[i] for axis, i in zip(self.axes, places, strict=True) for n, v in axis.items()}

    @property
    def decisions(self) -> dict[str, np.ndarray]:
        """Those `values` that are for the command, not the problem."""
        known = targets(self.source)
        return {name: v for name, v in self.values.items() if known[name].kind == "decision"}

    @property
    def decision_names(self) -> list[str]:
        """Their names, found without multiplying the grid out."""
        return list(self.part(np.zeros(1, int)).decisions)

    def check_decisions(self, command: str) -> None:
        """Raise if a value is given that this command has no use for."""
        for name in self.decision_names:
            # A table of sites may list their populations for any command.
            if command not in _DECISIONS[name][0] and (
                name != "population" or name in self.study.set | self.study.vary
            ):
                takers = "solve and compare take" if name == "budget" else "allocate takes"
                raise InputError(f"Only {takers} a {name} for each scenario.")

    @property
    def _counts(self) -> list[int]:
        return [len(next(iter(axis.values()))) for axis in self.axes]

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
    whole_years: bool = False,
) -> Grid:
    """Read the study's files, and check every value.

    Args:
        study: The options.
        source: The problem.
        lead: How many days before the start the climate must cover.
        days: How many after it, if not the horizon.
        climate: The study's climate, if it has been read already.
        sites: The sites to make scenarios for, if there is no climate.
        whole_years: Whether the climate need cover only one year, and is used in whole ones.
    """
    for name in study.controls or ():
        require_known("control", name, source.controls)
    table = read_table(study.scenarios) if study.scenarios else None
    rows = _table_columns(table, source) if table else {}
    if "strategy" in rows and study.controls is not None:
        raise InputError(f"The strategy is given by both --controls and {study.scenarios}.")
    given = [*study.set, *study.vary, *study.draw, *rows]
    for name in given:
        if given.count(name) > 1:
            raise InputError(
                f"{name} is given more than once among --set, --vary, --draw and --scenarios."
            )
    for name, value in study.set.items():
        target_of(source, name).quantity.check(name, value)
    for name, (low, high, _) in study.vary.items():
        for value in (low, high):
            target_of(source, name).quantity.check(name, value)

    start, used = as_date(study.start) if study.start else None, None
    if climate := climate or weather.read(study, source):
        if "site" in rows:
            climate, rows = weather.match_rows(study, climate, rows)
        start, sites = climate.edges[0] if start is None else start, climate.sites
        days = study.horizon or source.horizon if days is None else days
        if whole_years:
            known = math.inf if study.fill else (climate.edges[-1] - start).astype(int)
            days = max(min(years_in(days) * DAYS_IN_A_YEAR, known), 365)
        used = weather.over(study, climate, start, days, lead)
    elif study.sites and not sites:
        raise InputError("--site picks from a climate file, so it needs --climate.")
    elif start is not None and source.signals and start != start.astype("datetime64[Y]"):
        raise InputError("The built-in climate begins on 1 January. Start then, or give --climate.")
    axes: list[dict[str, Any]] = [{MEMBER: np.arange(source.scenarios)}] if source.scenarios else []
    axes += [{"site": np.array(sites)}] if sites and "site" not in rows else []
    axes += [rows] if rows else []
    axes += [{name: _Even(*limits)} for name, limits in study.vary.items()]
    if study.draw:
        valid = {name: target_of(source, name).quantity for name in study.draw}
        points = distributions.hypercube(study.draws, len(valid), study.seed)
        axes.append(distributions.values_at(study.draw, points, valid))
    grid = Grid(study, source, tuple(axes), used, start)
    _check_controls(grid)
    return grid


def target_of(source: Source, name: str) -> Target:
    """What `name` changes, or an error that says what would do."""
    if name in ("horizon", "intervals") and name not in targets(source):
        raise InputError(f"{name} is the same for all scenarios; give it as --{name}.")
    if name in source.signals:
        raise InputError(f"{name} varies in time, so one number cannot set it. See --climate.")
    require_known("name", name, targets(source))
    return targets(source)[name]


def _table_columns(table: TextTable, source: Source) -> dict[str, np.ndarray]:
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
        if word in ("people", "pop") or (word and word.split()[0] == "population"):
            key, word = "population", ""
        if word in _LABEL_HEADINGS or (word and vocabulary.site_headings([heading])):
            texts = [re.sub(r"^'(?= *[=+@'-])", "", cell) for cell in cells]  # As we write them.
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
            quantity = target_of(source, key).quantity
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
    strategy, values = grid.study.controls, {n: np.array(v) for n, v in grid.study.set.items()}
    for place, axis in enumerate(grid.axes):  # Each along its own axis, so all pairs are tried.
        ends = {
            n: np.array([v.low, v.high]) if isinstance(v, _Even) else v for n, v in axis.items()
        }
        values |= {name: v.reshape(-1, *[1] * place) for name, v in ends.items()}
    for name, (low, high) in grid.source.bounds.items():
        low, high = values.get(f"{name}_min", low), values.get(f"{name}_max", high)
        if np.any(low > high):
            raise InputError(
                f"{name}_min is {np.max(low):g}, above {name}_max, which is {np.min(high):g}."
            )
        if name in values and strategy is not None and name not in strategy:
            raise InputError(f"{name} is given a level, but --controls leaves it out.")
