"""Every figure that a page can name: the public ones, and a few that only pages use."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from malariajax import plot
from malariajax.climate import gaps
from malariajax.climate.record import UNITS, Climate
from malariajax.plot import style
from malariajax.results.digest import Drawing


def draw(drawing: Drawing, ax: Axes) -> None:
    """Draw a figure on `ax`."""
    function = _FOR_PAGES.get(drawing.function) or getattr(plot, drawing.function)
    function(*drawing.arguments, ax=ax)


def _against(brief: xr.Dataset, name: str, number: str, ax: Axes) -> None:
    kept = style.mention_failures(brief, style.axes(ax))
    x, y = brief[name].values[kept], brief[number].values[kept]
    ax.scatter(x, y, np.clip(2000 / len(x), 2, 25), style.BLUE, rasterized=len(x) > 500)
    ax.set_xlabel(style.with_unit(name, brief[name].attrs.get("units", "1")))
    ax.set_ylabel({"r0": "R0", "objective": "cost"}.get(number, number))
    style.short_numbers(ax.xaxis, ax.yaxis)


def _threshold(shown: xr.Dataset, row: int, ax: Axes) -> None:
    edges = style.timeline(shown, style.axes(ax))
    ax.plot(edges[:-1], shown["instantaneous_r0"].values[row], color=style.BLUE)
    ax.axhline(1, color=style.GREY, linestyle=":")
    ax.set(ylabel="instantaneous R0", ylim=(0, None))


def _climate_mean(record: Climate, name: str, ax: Axes) -> None:
    means = gaps.mean_present(record.variables[name], axis=0)
    ax.plot(style.calendar(record.edges, style.axes(ax))[:-1], means, color=style.BLUE, lw=1)
    ax.set_ylabel(style.with_unit(name, UNITS[name]))


_FOR_PAGES = {"against": _against, "threshold": _threshold, "climate_mean": _climate_mean}
