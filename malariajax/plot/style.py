"""What all figures share: colours, labels and axes."""

import itertools
from collections.abc import Iterable
from typing import Any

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
BLUE, ORANGE, GREEN, PINK, SKY, RED = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
)
INK, GREY, PALE = "#222222", "#777777", "#CCCCCC"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INK)
SIZE = (5.8, 3.8)

_OF_CONTROL = {"nets": BLUE, "spray": ORANGE, "treatment": GREEN, "vaccination": PINK, "iptp": SKY}
_LONGEST_NAME = 36


def colours(controls: Iterable[str]) -> dict[str, str]:
    """Each control's colour. An array's entries share one, and other names take those left over."""
    names = dict.fromkeys(map(stem, controls))
    spare = itertools.cycle([c for c in PALETTE if c not in map(_OF_CONTROL.get, names)])
    return {name: _OF_CONTROL.get(name) or next(spare) for name in names}


def strategy_looks(names: Iterable[str]) -> dict[str, tuple[str, int]]:
    """Each strategy's colour, and which repeat of it that is. A lone control keeps its own."""
    fixed, looks = _OF_CONTROL | {"none": GREY}, {}
    spare = ((c, lap + (c in fixed.values())) for lap in itertools.count() for c in PALETTE[::-1])
    for name in dict.fromkeys(names):
        looks[name] = (fixed[name], 0) if name in fixed else next(spare)
    return looks


def stem(entry: str) -> str:
    """`nets` for `nets[3]`."""
    return str(entry).partition("[")[0]


def literal(name: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    name = text.plain(str(name))
    return (name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…").replace(
        "$", r"\$"
    )


def with_unit(name: object, unit: object) -> str:
    """Like `rain (mm/day)`."""
    return literal(name) + ("" if str(unit) in ("1", "", "cost") else f" ({literal(unit)})")


def axes(ax: Axes | None) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def strips(ax: Axes, count: int) -> list[Axes]:
    """Divide the axes into rows, from the top, that share its horizontal axis."""
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    rows = [
        ax.inset_axes((0, 1 - (i + 1) / count, 1, 0.82 / count), sharex=ax) for i in range(count)
    ]
    for row in rows:
        row.spines[["top", "right"]].set_visible(False)
        row.xaxis.set_visible(False)
        row.yaxis.set_major_locator(ticker.MaxNLocator(2))
        row.tick_params(labelsize="small")
        short_numbers(row.yaxis)
    return rows


def name_strip(row: Axes, name: str) -> None:
    """Label a strip beside it."""
    row.set_ylabel(name.replace(" (", "\n("), rotation=0, ha="right", va="center")
    beside = transforms.offset_copy(row.transAxes, row.get_figure(root=True), -38, units="points")
    row.yaxis.set_label_coords(0, 0.5, beside)


def short_numbers(*axis: Axis) -> None:
    """Ticks like 20k and 3M, in place of an offset."""

    def short(value: float, _: float) -> str:
        size, suffix = next(
            (p for p in ((1e9, "bn"), (1e6, "M"), (1e3, "k")) if abs(value) >= p[0]), (1, "")
        )
        return f"{value / size:z.6g}{suffix}".replace("-", "−")

    for each in axis:
        each.set_major_formatter(short)
        each.set_minor_formatter(ticker.NullFormatter())


def timeline(result: xr.Dataset, ax: Axes) -> np.ndarray:
    """Set the horizontal axis to the result's dates or times, and give the intervals' edges."""
    if "date" in result.coords:
        return calendar(result["date"].values, ax)
    edges = result["time"].values
    ax.set(
        xlim=edges[[0, -1]], xlabel=with_unit("time", result["time"].units.replace("day", "days"))
    )
    return edges


def calendar(days: np.ndarray, ax: Axes) -> np.ndarray:
    """Set the horizontal axis to these dates, and give their places on it."""
    places, locator = dates.date2num(days), dates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlim(places[0], places[-1])
    return places


def holding(result: Result, name: str, remedy: str) -> xr.Dataset:
    """The result as a dataset, if it has the variable `name`."""
    result = as_result(result)
    if name not in result.variables:
        raise InputError(f"This result has no {name}. {remedy}")
    return result


def pick(result: xr.Dataset, scenario: int, ax: Axes) -> xr.Dataset:
    """One scenario. If it did not converge, the figure says so."""
    size = result.sizes["scenario"]
    if not isinstance(scenario, int | np.integer) or not -size <= scenario < size:
        raise InputError(f"scenario must be a whole number from 0 to {size - 1}, not {scenario!r}.")
    one = result.isel(scenario=scenario)
    if not one["converged"]:
        ax.set_title("Did not converge", color=RED, loc="right")
    return one


def mention_failures(result: xr.Dataset, ax: Axes) -> np.ndarray:
    """Which scenarios converged. The figure says how many did not."""
    kept = result["converged"].values
    if not kept.all():
        ax.set_title(f"{(~kept).sum():,} did not converge", color=RED, loc="right", size="small")
    return kept


def legend(ax: Axes, **settings: Any) -> None:
    """A quiet legend."""
    ax.legend(**{"frameon": False, "fontsize": "small"} | settings)
