"""Figures of a whole batch. Scenarios that did not converge are left out, and counted."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from malariajax.errors import InputError, require_known
from malariajax.labelled.axes import Result
from malariajax.plot import plans, style
from malariajax.results.figures import varied
from malariajax.results.kind import as_result

_MOST_CELLS = 4_000_000


def bands(result: Result, of: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The median over the scenarios of a control, state or output, with its central 50% and 90%."""
    result, ax = style.holding(result, "states", "It needs the full results."), style.axes(ax)
    of, edges = of or plans.main_outcome(result), style.timeline(result, ax)
    values, heading = plans.course(result, of)
    values = values[style.mention_failures(result, ax)]
    if len(values):
        colour = style.colours(result["control"].values).get(style.stem(of), style.RED)
        x, ranks = (
            plans.places(edges, values),
            np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], 0),
        )
        for low, name, alpha in ((0, "90% of scenarios", 0.18), (1, "50%", 0.35)):
            ax.fill_between(
                x, ranks[low], ranks[-1 - low], color=colour, alpha=alpha, lw=0, label=name
            )
        ax.plot(x, ranks[2], color=colour, label="median")
        ax.update_datalim([(x[0], 0)])
        ax.autoscale_view(scalex=False)
        style.legend(ax, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    ax.set_ylabel(heading)
    style.short_numbers(ax.yaxis)
    return ax


def heat_map(
    result: Result, x: str, y: str, of: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """A number over two varied values, averaged over whatever else varies.

    `of` is a variable such as `objective` or `r0`, a control for its mean level, or an output for
    its total.
    """
    result, ax = as_result(result), style.axes(ax)
    for name in (x, y):
        require_known("varied value", name, varied(result))
    values, heading = _by_scenario(result, of, ax)
    _cells(ax, result[x].values, result[y].values, values, heading)
    ax.set_xlabel(style.with_unit(x, result[x].attrs.get("units", "1")))
    ax.set_ylabel(style.with_unit(y, result[y].attrs.get("units", "1")))
    style.short_numbers(ax.xaxis, ax.yaxis)
    return ax


def site_map(result: Result, of: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A number at each site of a gridded climate. `of` is as for `heat_map`."""
    result = style.holding(result, "latitude", "It needs a run on a climate with coordinates.")
    ax = style.axes(ax)
    rows = pd.Index(result["climate_site"].values).get_indexer(result["site"].values)
    north, east = result["latitude"].values[rows], result["longitude"].values[rows]
    east = (east + 180) % 360 - 180
    east = east % 360 if np.ptp(east % 360) < np.ptp(east) - 1 else east
    _cells(ax, east.round(4), north.round(4), *_by_scenario(result, of, ax))
    ax.set(xlabel="longitude (°E)", ylabel="latitude (°N)")
    ax.set_aspect(1 / max(np.cos(np.radians(np.nanmean(north))), 0.1))
    return ax


def _by_scenario(result: xr.Dataset, of: str | None, ax: Axes) -> tuple[np.ndarray, str]:
    known = {
        str(name): (values, "cost" if name == "objective" else name, values.attrs.get("units", "1"))
        for name, values in result.items()
        if values.dims == ("scenario",)
    }
    for variable, axis, word in (
        ("mean_controls", "control", "mean"),
        ("totals", "output", "total"),
    ):
        for name in result[axis].values if variable in result else ():
            values = result[variable].sel({axis: name})
            known.setdefault(name, (values, f"{word} {name}", values[f"{axis}_unit"].item()))
    of = of or ("r0" if "r0" in known else "objective")
    require_known("number for each scenario", of, known)
    values, name, unit = known[of]
    heading = style.with_unit("R0" if name == "r0" else name, unit)
    return np.where(style.mention_failures(result, ax), values.values, np.nan), heading


def _cells(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, heading: str) -> None:
    """Cells where the points lie on a grid, and else dots."""
    points: Any = pd.Series(values).groupby([y, x]).mean()
    if points.empty:
        raise InputError("No scenario has a place on this figure.")
    sizes = [len(np.unique(axis)) for axis in (x, y)]
    if (
        min(sizes) > 1
        and sizes[0] * sizes[1] <= min(4 * len(points), _MOST_CELLS)
        and max(sizes) < len(points)
    ):
        table = points.unstack()
        drawn = ax.pcolormesh(
            table.columns, table.index, table.values, cmap="cividis", rasterized=True
        )
    else:
        y, x = (points.index.get_level_values(level).to_numpy() for level in (0, 1))
        size = np.clip(8000 / len(points), 2, 60)
        drawn = ax.scatter(
            x, y, size, points.to_numpy(), cmap="cividis", rasterized=len(points) > 500
        )
    style.short_numbers(ax.figure.colorbar(drawn, ax=ax, label=heading).ax.yaxis)
