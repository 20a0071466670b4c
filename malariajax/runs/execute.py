"""Running a grid of scenarios and labelling its results."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from malariajax.climate.record import UNITS
from malariajax.control.methods.direct import Direct
from malariajax.control.methods.relaxed import RelaxedSweep
from malariajax.control.methods.sweep import Sweep
from malariajax.control.problem import Problem
from malariajax.control.simulate import simulate
from malariajax.control.solution import Simulation
from malariajax.control.solve import default_method, solve
from malariajax.control.system import separate
from malariajax.errors import InputError
from malariajax.files.dataset import to_dataset, unit_of
from malariajax.runs.grid import Grid, targets
from malariajax.runs.study import split_strategy

Progress = Callable[[str], Callable[[int, int], Any]]
"""From the name of a stage, to a function that is told how far it has got."""

_METHODS = {"sweep": Sweep, "direct": Direct, "relaxed": RelaxedSweep}


def solve_grid(
    grid: Grid, method: str | None, limits: dict[str, float], starts: int, progress: Progress
) -> xr.Dataset:
    """Solve each scenario. A control that is given a level is held at it."""
    problem, levels = problem_of(grid)
    problem = problem.with_bounds(**{name: (level, level) for name, level in levels.items()})
    kind = (
        _METHODS[method]
        if method
        else type(default_method(separate(problem, problem.scenarios or 1)[0]))
    )
    solution = solve(problem, kind(**limits), starts=starts, progress=progress("Solving"))  # type: ignore
    name = next(name for name, candidate in _METHODS.items() if candidate is kind)
    dataset = _labelled(grid, solution, progress)
    return dataset.assign_attrs(method=json.dumps({"name": name, "starts": starts, **limits}))


def simulate_grid(grid: Grid, progress: Progress) -> xr.Dataset:
    """Simulate each scenario under constant levels."""
    problem, levels = problem_of(grid)
    schedules = {
        name: level[:, None] if level.ndim > len(problem.shape_of(name)) else level
        for name, level in constant_levels(grid, problem, levels).items()
    }
    return _labelled(grid, simulate(problem, schedules, progress=progress("Simulating")), progress)


def constant_levels(
    grid: Grid, problem: Problem, levels: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The levels given. A control in a named strategy that has none is used in full."""
    named = grid.study.controls is not None or "strategy" in grid.columns
    schedules = {}
    for name in problem.control_names:
        shape, in_use = problem.shape_of(name), np.asarray(problem.in_use[name])
        if name in levels or (named and in_use.any()):
            level = levels.get(name, problem.bounds[name][1])
            if not isinstance(level, np.ndarray) or not np.isfinite(level).all():
                raise InputError(f"{name} has no fixed upper bound; give it a level with --set.")
            schedules[name] = level * in_use.reshape(in_use.shape + (1,) * len(shape))
    return schedules


def problem_of(grid: Grid) -> tuple[Problem, dict[str, np.ndarray]]:
    """The batch, and the levels given to controls."""
    study, columns, problem = grid.study, grid.columns, grid.source.problem()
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

    given: dict[str, dict[str, np.ndarray]] = {
        k: {} for k in ("parameter", "state", "level", "lower", "upper")
    }
    for key, value in grid.values.items():
        kind, name, _ = targets(grid.source)[key]
        shape = problem.shape_of(name)  # One number sets every entry of an array.
        given[kind][name] = np.broadcast_to(
            value.reshape(value.shape + (1,) * len(shape)), value.shape + shape
        )
    bounds = {
        name: (given["lower"].get(name, low), given["upper"].get(name, high))
        for name, (low, high) in problem.bounds.items()
    }
    problem = problem.with_parameters(**given["parameter"]).with_initial_state(**given["state"])
    return problem.with_bounds(**bounds), given["level"]


def _labelled(grid: Grid, result: Simulation, progress: Progress) -> xr.Dataset:
    """The result beside the same scenarios without control, with what defines each."""
    problem, dataset = result.problem, to_dataset(result)
    if dataset.sizes["scenario"] < grid.size:  # The rows differ in their labels alone.
        dataset = dataset.isel(scenario=[0] * grid.size).assign_coords(scenario=range(grid.size))
    size = dataset.sizes["scenario"]

    baseline = to_dataset(simulate(problem, progress=progress("Without control")))
    baseline = baseline.isel(scenario=np.arange(size) % baseline.sizes["scenario"]).drop_vars(
        "scenario"
    )
    for name in ("objective", "states", "outputs"):
        if name in baseline:
            meaning = f"{baseline[name].long_name}, with every control at 0"
            dataset[f"uncontrolled_{name}"] = baseline[name].assign_attrs(long_name=meaning)

    for key, column in grid.columns.items():
        target = targets(grid.source).get(key) if column.dtype.kind == "f" else None
        attributes = {"units": unit_of(problem, target.name)} if target else {}
        name = f"{key}_" if key in dataset.variables else key
        dataset.coords[name] = ("scenario", np.broadcast_to(column, size), attributes)
    if grid.start is not None:
        seconds = np.round(dataset["time"].values * 86400).astype("timedelta64[s]")
        dataset.coords["date"] = ("time", grid.start + seconds)
    if grid.weather:
        climate = grid.weather.record
        dataset.coords["climate_site"] = list(climate.sites)
        dataset.coords["climate_period"] = climate.edges[:-1].astype("datetime64[s]")
        for name, values in climate.variables.items():
            dataset[f"climate_{name}"] = (
                ("climate_site", "climate_period"),
                values,
                {"units": UNITS[name]},
            )
    return dataset.assign_attrs(study=grid.study.to_json(grid.source.file))
