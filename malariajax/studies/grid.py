"""A study's scenarios: sites by table rows by ranges by draws, checked without JAX.

The *grid* is every combination of those. Its scenarios are numbered, so that any can be built
alone. A *column* is one thing that differs between them, and a *strategy* is a set of controls in
use. The `Study` holds the options, and the `Source` the problem's names, bounds and valid ranges
(its *quantities*). A name's *target* is what its value changes, such as a parameter or a bound.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from malariajax.analysis import distributions
from malariajax.climate.periods import as_date
from malariajax.climate.record import Climate
from malariajax.errors import InputError, require_known
from malariajax.studies import weather
from malariajax.studies.scenario_table import read_scenario_table
from malariajax.studies.source import Source
from malariajax.studies.study import Study
from malariajax.studies.targets import COMMAND_VALUES, TargetKind, find_target, targets_of
from malariajax.studies.weather import Weather

MEMBER = "member"
"""If the problem is a batch already, the column of each scenario's index in that batch."""

Axis = dict[str, Any]
"""One axis of a grid: columns of equal length that vary together, by name."""


@dataclass(frozen=True)
class _EvenRange:
    """Like `numpy.linspace`, but only the entries that are indexed are ever computed."""

    low: float
    high: float
    count: int

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        step = (self.high - self.low) / max(self.count - 1, 1)
        values = self.low + indices * step
        # The last value is exactly `high`, since rounding could push it out of a valid range.
        is_upper_end = (indices == self.count - 1) & (indices > 0)
        return np.where(is_upper_end, self.high, values)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        """The three numbers that define the range, which stand for it when a run is hashed."""
        return np.array([self.low, self.high, self.count])


@dataclass(frozen=True)
class Grid:
    """The scenarios of a study, or some of them. Nothing is multiplied out until it is needed.

    Attributes:
        study: The options that the grid was built from.
        source: The problem that the scenarios are variants of.
        axes: What differs between scenarios: numbers under the names that `--set` takes, and the
            texts `site`, `name` and `strategy`. The last axis varies fastest.
        weather: The climate, cut to the sites and dates in use.
        start: The date of time 0, if there is one.
        chosen: The numbers of the chosen scenarios, or `None` for all.
    """

    study: Study
    source: Source
    axes: tuple[Axis, ...]
    weather: Weather | None
    start: np.datetime64 | None
    chosen: np.ndarray | None = None

    def select(self, rows: np.ndarray) -> "Grid":
        """Return the grid with only the scenarios numbered `rows` chosen."""
        return replace(self, chosen=rows)

    def first_scenario(self) -> "Grid":
        """Return the grid with only its first scenario chosen."""
        return self.select(np.zeros(1, int))

    @property
    def total(self) -> int:
        """How many scenarios the whole study has."""
        return math.prod(self._shape)

    @property
    def size(self) -> int:
        """How many scenarios are chosen."""
        return self.total if self.chosen is None else len(self.chosen)

    @property
    def rows(self) -> np.ndarray:
        """The numbers of the chosen scenarios."""
        return np.arange(self.total) if self.chosen is None else self.chosen

    @property
    def intervals(self) -> int:
        """How many intervals each schedule has."""
        return self.study.intervals or self.source.intervals

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on how the climate was understood and filled."""
        return self.weather.record.notes if self.weather else ()

    @functools.cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """What differs between the scenarios, by name, with one entry for each chosen scenario."""
        if not self.axes:
            return {}
        indices_by_axis = np.unravel_index(self.rows, self._shape)
        columns = {}
        for axis, indices in zip(self.axes, indices_by_axis, strict=True):
            for name, values in axis.items():
                columns[name] = values[indices]
        return columns

    @property
    def values(self) -> dict[str, np.ndarray]:
        """Every number that the study sets: one value for all, or one for each chosen scenario."""
        shared = {name: np.array(value) for name, value in self.study.set.items()}
        # The columns that are not floats are texts, or `MEMBER`.
        varied = {name: column for name, column in self.columns.items() if column.dtype.kind == "f"}
        return shared | varied

    @property
    def command_values(self) -> dict[str, np.ndarray]:
        """The `values` that are for the command and not for the problem, such as a budget."""
        targets = targets_of(self.source)
        return {
            name: value
            for name, value in self.values.items()
            if targets[name].kind is TargetKind.COMMAND_VALUE
        }

    @property
    def command_value_names(self) -> list[str]:
        """The names of the `command_values`, found without multiplying the grid out."""
        return list(self.first_scenario().command_values)

    def check_command_values(self, command: str) -> None:
        """Raise if a budget or a population is given to a command that has no use for it."""
        for name in self.command_value_names:
            if command in COMMAND_VALUES[name].commands:
                continue
            # A table of sites may list their populations for any command.
            is_set_or_varied = name in self.study.set or name in self.study.vary
            if name == "population" and not is_set_or_varied:
                continue
            takers = "solve and compare take" if name == "budget" else "allocate takes"
            raise InputError(f"Only {takers} a {name} for each scenario.")

    @property
    def _shape(self) -> list[int]:
        """The length of each axis, which is that of any of its columns."""
        first_columns = [next(iter(axis.values())) for axis in self.axes]
        return [len(column) for column in first_columns]


def build_grid(
    study: Study,
    source: Source,
    *,
    spin_up: float = 0,
    days: float | None = None,
    climate: Climate | None = None,
    sites: Sequence[str] = (),
    whole_years: bool = False,
) -> Grid:
    """Read the study's files, check every value, and return the grid of its scenarios.

    Args:
        study: The options.
        source: The problem.
        spin_up: How many days before the start the climate must cover.
        days: How many days after the start it must cover; by default, the horizon.
        climate: The study's climate, if it has been read already.
        sites: The sites to make scenarios for, if there is no climate.
        whole_years: Whether the climate need cover only one year, and is used in whole ones.
    """
    for name in study.controls or ():
        require_known("control", name, source.controls)
    table = read_scenario_table(study.scenarios, source) if study.scenarios else {}
    _check_given_once(study, table)
    _check_valid_ranges(study, source)

    start = as_date(study.start) if study.start else None
    climate = climate or weather.read(study, source)
    if climate is None:
        _check_without_climate(study, source, start, sites)
        grid_weather = None
    else:
        if "site" in table:
            # Keep only the sites that both have, under the climate's names for them.
            climate, table = weather.match_table(study, climate, table)
        sites = climate.sites
        first_day = climate.edges[0] if start is None else start
        if days is None:
            days = study.horizon or source.horizon
        if whole_years:
            days = weather.days_in_whole_years(study, climate, first_day, days)
        # The climate cut or filled to these dates, or else its seasonal fit.
        grid_weather = weather.for_period(study, climate, first_day, days, spin_up)
        start = first_day

    axes = _build_axes(study, source, sites, table)
    grid = Grid(study=study, source=source, axes=axes, weather=grid_weather, start=start)
    _check_controls(grid)
    return grid


def _build_axes(
    study: Study, source: Source, sites: Sequence[str], table: Axis
) -> tuple[Axis, ...]:
    """The axes, slowest first: the problem's own batch, sites, table rows, ranges and draws."""
    axes: list[Axis] = []
    if source.batch_size:
        axes.append({MEMBER: np.arange(source.batch_size)})
    # A table that names its sites is matched to them, not multiplied by them.
    if sites and "site" not in table:
        axes.append({"site": np.array(sites)})
    if table:
        axes.append(table)
    for name, (low, high, count) in study.vary.items():
        axes.append({name: _EvenRange(low, high, count)})
    if study.draw:  # All drawn names share one axis: the points of a Latin hypercube.
        quantities = {name: find_target(source, name).quantity for name in study.draw}
        points = distributions.hypercube(study.draws, len(quantities), study.seed)
        axes.append(distributions.values_at(study.draw, points, quantities))
    return tuple(axes)


def _check_given_once(study: Study, table: Axis) -> None:
    """Raise if two options, or an option and the table of scenarios, give the same thing."""
    if "strategy" in table and study.controls is not None:
        raise InputError(f"The strategy is given by both --controls and {study.scenarios}.")
    names = [*study.set, *study.vary, *study.draw, *table]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"{name} is given more than once among --set, --vary, --draw and --scenarios."
            )


def _check_valid_ranges(study: Study, source: Source) -> None:
    """Raise if `--set` or `--vary` has an unknown name, or a value outside its valid range."""
    for name, value in study.set.items():
        find_target(source, name).quantity.check(name, value)
    for name, (low, high, _) in study.vary.items():
        quantity = find_target(source, name).quantity
        quantity.check(name, low)
        quantity.check(name, high)


def _check_without_climate(
    study: Study, source: Source, start: np.datetime64 | None, sites: Sequence[str]
) -> None:
    """Raise if a study that has no climate files asks for sites or a start that need them."""
    if study.sites and not sites:
        raise InputError("--site picks from a climate file, so it needs --climate.")
    if start is not None and source.signals:  # Signals are the parameters that vary in time.
        first_of_january = start.astype("datetime64[Y]")
        if start != first_of_january:
            raise InputError(
                "The built-in climate begins on 1 January. Start then, or give --climate."
            )


def _check_controls(grid: Grid) -> None:
    """Raise if a control's bounds cross in any scenario, or an unused control is given a level."""
    values = _values_to_check(grid)
    strategy = grid.study.controls
    for name, (default_low, default_high) in grid.source.bounds.items():
        low = values.get(f"{name}_min", default_low)
        high = values.get(f"{name}_max", default_high)
        if np.any(low > high):
            raise InputError(
                f"{name}_min is {np.max(low):g}, above {name}_max, which is {np.min(high):g}."
            )
        if name in values and strategy is not None and name not in strategy:
            raise InputError(f"{name} is given a level, but --controls leaves it out.")


def _values_to_check(grid: Grid) -> dict[str, np.ndarray]:
    """The study's values, shaped so that comparing two names tries every pair that occurs.

    Each axis of the grid lies along its own array dimension. Of an even range, the ends suffice.
    """
    values = {name: np.array(value) for name, value in grid.study.set.items()}
    for position, axis in enumerate(grid.axes):
        shape = (-1,) + (1,) * position
        for name, column in axis.items():
            if isinstance(column, _EvenRange):
                column = np.array([column.low, column.high])
            values[name] = column.reshape(shape)
    return values
