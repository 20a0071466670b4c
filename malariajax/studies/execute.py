"""From a grid's scenarios to their problem, and from its results back to their labels."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from malariajax.climate.periods import year_length
from malariajax.climate.record import UNITS
from malariajax.control.problem.statement import Problem, take
from malariajax.control.transforms.costs import discounted
from malariajax.decisions.calendar import dated
from malariajax.errors import InputError
from malariajax.labelled.axes import is_stretched
from malariajax.labelled.dataset import free_name, unit_of
from malariajax.studies.grid import MEMBER, Grid, targets
from malariajax.studies.study import split_strategy

Levels = dict[str, np.ndarray]


def problem_of(grid: Grid) -> tuple[Problem, Levels]:
    """The batch, and the levels given to controls."""
    study, columns, problem = grid.study, grid.columns, grid.source.problem()
    if MEMBER in columns:
        problem = take(problem, columns[MEMBER])
    if study.horizon is not None or study.intervals is not None:
        problem = problem.with_grid(horizon=study.horizon, intervals=study.intervals)
    if "strategy" in columns:
        problem = problem.with_strategy([split_strategy(text) for text in columns["strategy"]])
    elif study.controls is not None:
        problem = problem.with_strategy(study.controls)
    if grid.weather:
        row_of = {site: row for row, site in enumerate(grid.weather.record.sites)}
        rows = np.array([row_of[site] for site in columns["site"]])
        for name, signal in grid.weather.driver.signals(grid.start).items():
            if name in problem.parameters:
                by_row = jax.tree.map(lambda a: a[rows] if a.ndim > 1 else a, signal)
                problem = problem.with_parameters(**{name: by_row})

    given: dict[str, Levels] = {k: {} for k in ("parameter", "state", "level", "lower", "upper")}
    for key, value in grid.values.items():
        kind, name, _ = targets(grid.source)[key]
        if kind in given:
            shape = problem.shape_of(name)  # One number sets every entry of an array.
            given[kind][name] = np.broadcast_to(
                value.reshape(value.shape + (1,) * len(shape)), value.shape + shape
            )
    bounds = {
        name: (given["lower"].get(name, low), given["upper"].get(name, high))
        for name, (low, high) in problem.bounds.items()
    }
    problem = problem.with_parameters(**given["parameter"]).with_initial_state(**given["state"])
    if study.discount is not None:
        problem = discounted(problem, study.discount / year_length(problem.quantities))
    return problem.with_bounds(**bounds), given["level"]


def first_problem(grid: Grid) -> Problem:
    """The first scenario."""
    return problem_of(grid.part(np.zeros(1, int)))[0]


def held(problem: Problem, levels: Levels) -> Problem:
    """The problem with each control that is given a level held at it."""
    return problem.with_bounds(**{name: (level, level) for name, level in levels.items()})


def constant_levels(grid: Grid, problem: Problem, levels: Levels) -> Levels:
    """The levels given. A control in a named strategy that has none is used in full."""
    strategies = [grid.study.controls or ()]
    strategies += [split_strategy(s) for a in grid.axes for s in np.unique(a.get("strategy", []))]
    schedules = {}
    for name in problem.control_names:
        shape, in_use = problem.shape_of(name), np.asarray(problem.in_use[name])
        if name in levels or any(name in strategy for strategy in strategies):
            level = levels.get(name, problem.bounds[name][1])
            if not isinstance(level, np.ndarray) or not np.isfinite(level).all():
                raise InputError(f"{name} has no fixed upper bound; give it a level with --set.")
            schedules[name] = level * in_use.reshape(in_use.shape + (1,) * len(shape))
    return schedules


def labelled(grid: Grid, problem: Problem, result: xr.Dataset) -> xr.Dataset:
    """The result with what defines each scenario."""
    if result.sizes["scenario"] < grid.size:  # The rows differ in their labels alone.
        result = result.isel(scenario=np.zeros(grid.size, int))
    # A level is recorded under its own name, not as the bounds that hold it.
    held = [
        f"{name}_{end}" for name in grid.columns if name in problem.bounds for end in ("min", "max")
    ]
    replaced = [n for n in (*grid.columns, *held) if n in result.coords and n not in result.dims]
    result, known = result.drop_vars(replaced), targets(grid.source)
    columns: dict[str, Any] = {"scenario": grid.rows}
    for key, column in grid.columns.items():
        attributes = {"units": unit_of(problem, known[key].name)} if key in known else {}
        if known.get(key, ("",))[0] != "decision" or key not in result.data_vars:
            columns[free_name(key, result)] = ("scenario", column, attributes)
    others = {n: v.variable for n, v in result["status"].coords.items() if n not in columns}
    result = result.drop_vars(others).assign_coords(columns | others)
    if grid.start is not None:
        has_days = "time" in result.coords and not is_stretched(result)
        result = dated(result, grid.start) if has_days else result
        result.attrs["start"] = str(grid.start)
    return result


def with_climate(grid: Grid, result: xr.Dataset) -> xr.Dataset:
    """The result with the record that drove it."""
    if not grid.weather:
        return result
    climate, axes = grid.weather.record, ("climate_site", "climate_period")
    timing = {"period": climate.period, "end": str(climate.edges[-1])}
    coordinates = {
        axes[0]: list(climate.sites),
        axes[1]: (axes[1], climate.edges[:-1].astype("datetime64[s]"), timing),
    }
    if climate.positions is not None:
        for name, degrees in zip(("latitude", "longitude"), climate.positions.T, strict=True):
            coordinates[name] = (axes[0], degrees, {"units": "degree"})
    variables = {
        f"climate_{n}": (axes, v, {"units": UNITS[n]}) for n, v in climate.variables.items()
    }
    return result.assign_coords(coordinates).assign(variables)
