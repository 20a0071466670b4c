"""Figures of a whole batch. Scenarios that did not converge are left out, and counted.

`style.holding` returns a result as a dataset, or raises with the advice given if a variable is
missing. `style.mention_failures` counts the failures in a title, and returns which scenarios
converged.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from malariajax.errors import InputError, require_known
from malariajax.labelled.axes import Result
from malariajax.plot import plans, style
from malariajax.results.figures import main_outcome, varied
from malariajax.results.kind import as_result

# Points are drawn as the cells of a grid if that has at most this many cells for each point, and
# at most this many in all. Both are matters of appearance and of memory.
_MOST_CELLS_PER_POINT = 4
_MOST_CELLS = 4_000_000
# Dots share this much area among them, in square points, within these sizes for each.
_AREA_OF_ALL_DOTS = 8000
_DOT_AREA_RANGE = (2, 60)
# Coordinates are rounded to about 10 metres, so that rounding error splits no row of a grid.
_DECIMALS_OF_DEGREES = 4
# A map is stretched upwards by 1 / cos(latitude), but near a pole by no more than 10.
_LEAST_COSINE = 0.1


class _Number(NamedTuple):
    """A number that each scenario has."""

    array: xr.DataArray
    name: str
    unit: str


def bands(result: Result, of: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The median over the scenarios of a control, state or output, with its central 50% and 90%."""
    result = style.holding(result, "states", "It needs the full results.")
    ax = style.axes(ax)
    # By default it is the infections, or what stands for them in this model.
    name = of or main_outcome(result)
    edges = style.timeline(result, ax)  # Sets up the time axis. These are the intervals' edges.
    # A row for each scenario, with a value on each edge or in each interval. `times_of` says which.
    values, label = plans.trajectory(result, name)
    converged = style.mention_failures(result, ax)
    if converged.any():
        control_colours = style.colours(result["control"].values)
        colour = control_colours.get(style.stem(name), style.RED)
        _draw_quantiles(ax, plans.times_of(values, edges), values[converged], colour)
    ax.set_ylabel(label)
    style.short_numbers(ax.yaxis)
    return ax


def _draw_quantiles(ax: Axes, times: np.ndarray, values: np.ndarray, colour: str) -> None:
    """Draw the median and two central bands of `values`, which has a row for each scenario."""
    q05, q25, median, q75, q95 = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    ax.fill_between(times, q05, q95, color=colour, alpha=0.18, lw=0, label="90% of scenarios")
    ax.fill_between(times, q25, q75, color=colour, alpha=0.35, lw=0, label="50%")
    ax.plot(times, median, color=colour, label="median")
    ax.update_datalim([(times[0], 0)])  # Keep 0 in view.
    ax.autoscale_view(scalex=False)
    style.legend_above(ax, columns=3)


def heat_map(
    result: Result, x: str, y: str, of: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A number over two varied values, averaged over whatever else varies.

    `of` is a variable such as `objective` or `r0`, a control for its mean level, or an output for
    its total.
    """
    result = as_result(result)
    ax = style.axes(ax)
    for name in (x, y):
        require_known("varied value", name, varied(result))
    values, label = _number_to_show(result, of, ax)
    _draw_colours(ax, result[x].values, result[y].values, values, label)
    ax.set_xlabel(style.with_unit(x, result[x].attrs.get("units", "1")))
    ax.set_ylabel(style.with_unit(y, result[y].attrs.get("units", "1")))
    style.short_numbers(ax.xaxis, ax.yaxis)
    return ax


def site_map(result: Result, of: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A number at each site of a gridded climate. `of` is as for `heat_map`."""
    result = style.holding(result, "latitude", "It needs a run on a climate with coordinates.")
    ax = style.axes(ax)
    climate_sites = pd.Index(result["climate_site"].values)
    site_of_scenario = climate_sites.get_indexer(result["site"].values)
    latitude = result["latitude"].values[site_of_scenario]
    longitude = _in_one_piece(result["longitude"].values[site_of_scenario])
    values, label = _number_to_show(result, of, ax)
    x = longitude.round(_DECIMALS_OF_DEGREES)
    y = latitude.round(_DECIMALS_OF_DEGREES)
    _draw_colours(ax, x, y, values, label)
    ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    # A degree of longitude is shorter than one of latitude, by the cosine of the latitude.
    cosine = np.cos(np.radians(np.nanmean(latitude)))
    ax.set_aspect(1 / max(cosine, _LEAST_COSINE))
    return ax


def _in_one_piece(longitude: np.ndarray) -> np.ndarray:
    """Longitudes from -180 to 180; or from 0 to 360, if the sites lie across the date line."""
    about_greenwich = (longitude + 180) % 360 - 180
    about_date_line = about_greenwich % 360
    # The margin of a degree keeps rounding error from deciding between two equal spans.
    is_narrower = np.ptp(about_date_line) < np.ptp(about_greenwich) - 1
    return about_date_line if is_narrower else about_greenwich


def _number_to_show(result: xr.Dataset, of: str | None, ax: Axes) -> tuple[np.ndarray, str]:
    """Each scenario's value of the number `of`, and its label. By default it is R0 or the cost.

    Scenarios that failed have NaN, and a title on `ax` counts them.
    """
    numbers = _numbers_by_scenario(result)
    if not of:
        of = "r0" if "r0" in numbers else "objective"
    require_known("number for each scenario", of, numbers)
    number = numbers[of]
    converged = style.mention_failures(result, ax)
    values = np.where(converged, number.array.values, np.nan)
    return values, style.with_unit(number.name, number.unit)


def _numbers_by_scenario(result: xr.Dataset) -> dict[str, _Number]:
    """All that `of` can name: variables by scenario, controls' means and outputs' totals."""
    numbers = {}
    for key, values in result.items():
        if values.dims == ("scenario",):
            name = style.VARIABLE_NAMES.get(str(key), str(key))
            numbers[str(key)] = _Number(values, name, values.attrs.get("units", "1"))

    def add_entries(variable: str, axis: str, word: str) -> None:
        """Add each control or output whose name is not taken, with a label like `mean nets`."""
        if variable not in result:
            return
        for entry in result[axis].values:
            values = result[variable].sel({axis: entry})
            unit = values[f"{axis}_unit"].item()
            numbers.setdefault(entry, _Number(values, f"{word} {entry}", unit))

    add_entries("mean_controls", axis="control", word="mean")
    add_entries("totals", axis="output", word="total")
    return numbers


def _draw_colours(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str) -> None:
    """Draw the mean of the values at each (x, y): as cells if they lie on a grid, or else dots."""
    means: Any = pd.Series(values).groupby([y, x]).mean()
    if means.empty:
        raise InputError("No scenario has a place on this figure.")
    if _is_grid(columns=len(np.unique(x)), rows=len(np.unique(y)), points=len(means)):
        table = means.unstack()
        drawn = ax.pcolormesh(
            table.columns, table.index, table.values, cmap="cividis", rasterized=True
        )
    else:
        drawn = ax.scatter(
            x=means.index.get_level_values(1).to_numpy(),
            y=means.index.get_level_values(0).to_numpy(),
            s=np.clip(_AREA_OF_ALL_DOTS / len(means), *_DOT_AREA_RANGE),
            c=means.to_numpy(),
            cmap="cividis",
            rasterized=len(means) > style.MOST_VECTOR_DOTS,
        )
    colour_bar = ax.figure.colorbar(drawn, ax=ax, label=label)
    style.short_numbers(colour_bar.ax.yaxis)


def _is_grid(columns: int, rows: int, points: int) -> bool:
    """Whether distinct points with this many distinct x and y are best drawn as a grid's cells."""
    has_two_dimensions = columns > 1 and rows > 1
    is_well_filled = columns * rows <= min(_MOST_CELLS_PER_POINT * points, _MOST_CELLS)
    shares_lines = columns < points and rows < points  # Random draws would each have their own.
    return has_two_dimensions and is_well_filled and shares_lines
