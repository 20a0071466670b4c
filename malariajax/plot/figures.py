"""Every figure that a page can name: the public ones, and a few that only pages use.

A *page* is an HTML report. `brief` is a result without its variables in time.

`style.timeline` and `style.calendar` set up an axis of time, and return the places on it of the
intervals' or periods' edges. `style.mention_failures` counts the failures in a title, and returns
which scenarios converged.
"""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from malariajax import plot
from malariajax.climate import gaps
from malariajax.climate.record import UNITS, Climate
from malariajax.plot import style
from malariajax.results.digest import Drawing

# Dots share this much area among them, in square points, within these sizes for each.
_AREA_OF_ALL_DOTS = 2000
_DOT_AREA_RANGE = (2, 25)


def draw(drawing: Drawing, ax: Axes) -> None:
    """Call the function that a drawing names, with its arguments, to draw on `ax`."""
    function = _ONLY_FOR_PAGES.get(drawing.function) or getattr(plot, drawing.function)
    function(*drawing.arguments, ax=ax)


def _against(brief: xr.Dataset, varied: str, variable: str, ax: Axes) -> None:
    """Draw a dot for each scenario that converged: its `variable` against the `varied` value."""
    ax = style.axes(ax)
    converged = style.mention_failures(brief, ax)
    x = brief[varied].values[converged]
    y = brief[variable].values[converged]
    area = np.clip(_AREA_OF_ALL_DOTS / len(x), *_DOT_AREA_RANGE)
    ax.scatter(x, y, s=area, c=style.BLUE, rasterized=len(x) > style.MOST_VECTOR_DOTS)
    ax.set_xlabel(style.with_unit(varied, brief[varied].attrs.get("units", "1")))
    ax.set_ylabel(style.VARIABLE_NAMES.get(variable, variable))
    style.short_numbers(ax.xaxis, ax.yaxis)


def _threshold(result: xr.Dataset, scenario: int, ax: Axes) -> None:
    """Draw one scenario's instantaneous R0 through time, with a line at the threshold of 1.

    That is R0 with the climate, controls and populations frozen at each interval's start.
    """
    ax = style.axes(ax)
    edges = style.timeline(result, ax)
    ax.plot(edges[:-1], result["instantaneous_r0"].values[scenario], color=style.BLUE)
    ax.axhline(1, color=style.GREY, linestyle=":")
    ax.set(ylabel="instantaneous R0", ylim=(0, None))


def _climate_mean(climate: Climate, name: str, ax: Axes) -> None:
    """Draw a climate's variable through time, averaged over the sites that have a value."""
    means = gaps.mean_present(climate.variables[name], axis=0)
    ax = style.axes(ax)
    edges = style.calendar(climate.edges, ax)
    ax.plot(edges[:-1], means, color=style.BLUE, lw=1)
    ax.set_ylabel(style.with_unit(name, UNITS[name]))


_ONLY_FOR_PAGES = {"against": _against, "threshold": _threshold, "climate_mean": _climate_mean}
