"""Adding to a result what its grid knows: each scenario's values, the dates and the climate.

The *grid* holds a study's scenarios, and its *columns* are what differs between them. A result's
*labels* are its coordinates along the axis `scenario`, which are those of its variable `status`.
"""

from typing import Any

import numpy as np
import xarray as xr

from malariajax.climate.record import UNITS
from malariajax.control.problem.statement import Problem
from malariajax.decisions.calendar import dated
from malariajax.labelled.axes import is_stretched
from malariajax.labelled.metadata import free_name
from malariajax.labelled.variables import unit_of
from malariajax.studies.grid import Grid
from malariajax.studies.targets import TargetKind, targets_of


def with_scenario_labels(result: xr.Dataset, grid: Grid, problem: Problem) -> xr.Dataset:
    """Return the result of `problem` with the grid's columns as coordinates, and with its dates."""
    if result.sizes["scenario"] < grid.size:
        # The scenarios differ in their labels alone, so one was computed for all.
        result = result.isel(scenario=np.zeros(grid.size, int))
    result = result.drop_vars(_superseded_coordinates(result, grid, problem))

    labels = _labels_from_grid(result, grid, problem)
    other_labels = {
        name: coordinate.variable
        for name, coordinate in result["status"].coords.items()
        if name not in labels
    }
    # The others are dropped and added again, so that the grid's labels come first in tables.
    result = result.drop_vars(other_labels).assign_coords(labels | other_labels)

    if grid.start is not None:
        # If each scenario has its own horizon, `time` is a share of it and has no dates.
        if "time" in result.coords and not is_stretched(result):
            result = dated(result, grid.start)
        result.attrs["start"] = str(grid.start)
    return result


def _superseded_coordinates(result: xr.Dataset, grid: Grid, problem: Problem) -> list[str]:
    """The names of the result's coordinates that the grid's columns replace."""
    names = list(grid.columns)
    # A control's level is recorded under its own name, not as the bounds that hold it.
    for name in grid.columns:
        if name in problem.bounds:
            names += [f"{name}_min", f"{name}_max"]
    return [name for name in names if name in result.coords and name not in result.dims]


def _labels_from_grid(result: xr.Dataset, grid: Grid, problem: Problem) -> dict[str, Any]:
    """The scenarios' numbers and the grid's columns, as coordinates for `result`."""
    # A target is what a name's value changes. A command value is a budget or a population.
    targets = targets_of(grid.source)
    labels: dict[str, Any] = {"scenario": grid.rows}
    for name, column in grid.columns.items():
        attributes = {}
        if name in targets:
            target = targets[name]
            if target.kind is TargetKind.COMMAND_VALUE and name in result.data_vars:
                continue  # The command has recorded it already, as `allocate` does a population.
            attributes["units"] = unit_of(problem, target.name)
        # `free_name` adds an underscore if the result has a variable or an axis of that name.
        labels[free_name(name, result)] = ("scenario", column, attributes)
    return labels


def with_climate(result: xr.Dataset, grid: Grid) -> xr.Dataset:
    """Return the result with the climate record that drove it, if there was one."""
    if not grid.weather:
        return result
    climate = grid.weather.record
    period_starts = climate.edges[:-1].astype("datetime64[s]")
    period_attributes = {"period": climate.period, "end": str(climate.edges[-1])}
    coordinates = {
        "climate_site": list(climate.sites),
        "climate_period": ("climate_period", period_starts, period_attributes),
    }
    if climate.positions is not None:
        latitudes, longitudes = climate.positions.T
        coordinates["latitude"] = ("climate_site", latitudes, {"units": "degree"})
        coordinates["longitude"] = ("climate_site", longitudes, {"units": "degree"})

    axes = ("climate_site", "climate_period")
    variables = {}
    for name, values in climate.variables.items():
        variables[f"climate_{name}"] = (axes, values, {"units": UNITS[name]})
    return result.assign_coords(coordinates).assign(variables)
