"""What all figures share: colours, labels and axes.

A *strategy* is a set of controls, named like `nets+spray`. A *strip* is one of several thin axes,
stacked over a shared horizontal axis.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import dates, ticker, transforms
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from malariajax import text
from malariajax.errors import InputError
from malariajax.labelled.axes import Result
from malariajax.results.kind import as_result

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
RED = "#D55E00"

INK = "#222222"
GREY = "#777777"
PALE = "#CCCCCC"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INK)

SIZE = (5.8, 3.8)
"""A figure's width and height, in inches."""
MOST_VECTOR_DOTS = 500
"""More dots than this are drawn as a bitmap, which keeps a vector file small."""
VARIABLE_NAMES = {"objective": "cost", "r0": "R0"}
"""What a figure calls those variables of a dataset that it does not call by their own names."""

# The usual controls have the same colour in every figure.
_CONTROL_COLOURS = {
    "nets": BLUE,
    "spray": ORANGE,
    "treatment": GREEN,
    "vaccination": PINK,
    "iptp": SKY,
}
_LONGEST_NAME = 36  # In characters. A longer name is cut, so that it leaves room for the figure.
_UNITS_NOT_SHOWN = ("1", "", "cost")
_SUFFIXES = {1e9: "bn", 1e6: "M", 1e3: "k"}
_STRIP_FILL = 0.82  # The share of its row that a strip takes. The rest parts it from the next.
_STRIP_NAME_OFFSET = 38  # In points to the left of a strip, which clears the numbers on its axis.


class Look(NamedTuple):
    """How a strategy is drawn."""

    colour: str
    repeat: int
    """0 for a colour's first use, 1 for its second, and so on. Dashes can tell those apart."""


def colours(controls: Iterable[str]) -> dict[str, str]:
    """Each control's colour, by its `stem`. Unusual controls take the colours that are left."""
    names = dict.fromkeys(map(stem, controls))
    taken = {_CONTROL_COLOURS[name] for name in names if name in _CONTROL_COLOURS}
    spare = itertools.cycle([colour for colour in PALETTE if colour not in taken])
    return {name: _CONTROL_COLOURS.get(name) or next(spare) for name in names}


def strategy_looks(names: Iterable[str]) -> dict[str, Look]:
    """Each strategy's look. A strategy of one usual control has that control's colour."""
    reserved = _CONTROL_COLOURS | {"none": GREY}
    spare = _spare_looks(set(reserved.values()))
    looks = {}
    for name in dict.fromkeys(names):
        looks[name] = Look(reserved[name], repeat=0) if name in reserved else next(spare)
    return looks


def _spare_looks(reserved: set[str]) -> Iterator[Look]:
    """Endless looks that all differ. The first use of a `reserved` colour is left to its owner."""
    for lap in itertools.count():
        for colour in reversed(PALETTE):  # The palette ends with the colours that no control has.
            yield Look(colour, repeat=lap + 1 if colour in reserved else lap)


def stem(entry: str) -> str:
    """The name of the array that an entry belongs to: `nets` for `nets[3]`."""
    return str(entry).partition("[")[0]


def literal(name: object) -> str:
    """A user's text as a label: shortened, and escaped so that it is not read as mathematics."""
    label = text.plain(str(name))
    if len(label) > _LONGEST_NAME:
        label = label[: _LONGEST_NAME - 1] + "…"
    return label.replace("$", r"\$")


def with_unit(name: object, unit: object) -> str:
    """A label like `rain (mm/day)`. A unit that says nothing, such as 1, is left out."""
    if str(unit) in _UNITS_NOT_SHOWN:
        return literal(name)
    return f"{literal(name)} ({literal(unit)})"


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure, without their top and right lines."""
    if ax is None:
        from matplotlib import pyplot  # A page draws without it, and so needs no display.

        _, ax = pyplot.subplots(figsize=SIZE, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def strips(ax: Axes, count: int) -> list[Axes]:
    """Divide the axes into `count` strips that share its horizontal axis. The top one is first."""
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    height = _STRIP_FILL / count
    insets = []
    for index in range(count):
        bottom = 1 - (index + 1) / count
        insets.append(ax.inset_axes((0, bottom, 1, height), sharex=ax))
    for strip in insets:
        strip.spines[["top", "right"]].set_visible(False)
        strip.xaxis.set_visible(False)
        strip.yaxis.set_major_locator(ticker.MaxNLocator(2))
        strip.tick_params(labelsize="small")
        short_numbers(strip.yaxis)
    return insets


def name_strip(strip: Axes, name: str) -> None:
    """Write a strip's name to its left, with any unit on a second line."""
    strip.set_ylabel(name.replace(" (", "\n("), rotation=0, ha="right", va="center")
    # A fixed offset lines up the names of all strips, however wide their numbers are.
    figure = strip.get_figure(root=True)
    beside = transforms.offset_copy(strip.transAxes, figure, x=-_STRIP_NAME_OFFSET, units="points")
    strip.yaxis.set_label_coords(0, 0.5, beside)


def short_numbers(*axis: Axis) -> None:
    """Label the ticks like 20k and 3M, in place of Matplotlib's common factor in a corner."""
    for each in axis:
        each.set_major_formatter(_short_number)
        each.set_minor_formatter(ticker.NullFormatter())


def _short_number(value: float, _position: float) -> str:
    """A tick's label, with a suffix for thousands and above, and a true minus sign."""
    label = f"{value:z.6g}"
    for size, suffix in _SUFFIXES.items():
        if abs(value) >= size:
            label = f"{value / size:z.6g}{suffix}"
            break
    return label.replace("-", "−")


def timeline(result: xr.Dataset, ax: Axes) -> np.ndarray:
    """Set the horizontal axis to the result's dates or times. Returns the intervals' edges."""
    if "date" in result.coords:
        return calendar(result["date"].values, ax)
    edges = result["time"].values
    unit = result["time"].units.replace("day", "days")
    ax.set(xlim=(edges[0], edges[-1]), xlabel=with_unit("time", unit))
    return edges


def calendar(days: np.ndarray, ax: Axes) -> np.ndarray:
    """Set the horizontal axis to span these dates. Returns their positions on it."""
    positions = dates.date2num(days)
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlim(positions[0], positions[-1])
    return positions


def holding(result: Result, name: str, remedy: str) -> xr.Dataset:
    """The result as a dataset. Unless it has the variable `name`, an error advises the `remedy`."""
    result = as_result(result)
    if name not in result.variables:
        raise InputError(f"This result has no {name}. {remedy}")
    return result


def pick(result: xr.Dataset, scenario: int, ax: Axes) -> xr.Dataset:
    """The dataset of one scenario. If that did not converge, a title on `ax` says so."""
    size = result.sizes["scenario"]
    if not isinstance(scenario, int | np.integer) or not -size <= scenario < size:
        raise InputError(f"scenario must be a whole number from 0 to {size - 1}, not {scenario!r}.")
    picked = result.isel(scenario=scenario)
    if not picked["converged"]:
        ax.set_title("Did not converge", color=RED, loc="right")
    return picked


def mention_failures(result: xr.Dataset, ax: Axes) -> np.ndarray:
    """Say in a title on `ax` how many scenarios failed. Returns whether each one converged."""
    converged = result["converged"].values
    failures = (~converged).sum()
    if failures:
        ax.set_title(f"{failures:,} did not converge", color=RED, loc="right", size="small")
    return converged


def legend(ax: Axes, **settings: Any) -> None:
    """Add a legend in small type and without a frame. `settings` go to Matplotlib's `legend`."""
    defaults = {"frameon": False, "fontsize": "small"}
    ax.legend(**defaults | settings)


def legend_above(ax: Axes, columns: int) -> None:
    """Add a legend above the axes, where it hides no data."""
    legend(ax, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1))
