"""Figures of thresholds, sensitivity and fits.

A *branch* is a curve of endemic equilibria, and its *nodes* are the points that were computed on
it. `style.holding` returns a result as a dataset, or raises with the advice given if a variable is
missing. `style.pick` takes one scenario of that.

`style.calendar` makes the horizontal axis one of dates, and returns the given days' places on it.
`style.literal` shortens a name and escapes it for Matplotlib.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from malariajax.climate.sites import find_sites
from malariajax.errors import InputError
from malariajax.labelled.axes import Result
from malariajax.plot import style

# A branch is drawn as a backward bifurcation only if it reaches below this R0, and so visibly
# below 1. Like the next three, it is a matter of appearance.
_BACKWARD_BELOW = 0.99
_POINTS_PER_SEGMENT = 20  # Drawn from each node of a branch to the next.
_MOST_BARS = 16
_LEAST_INDEX_SHOWN = 1e-9
# Added to each step along a branch, since interpolation needs abscissae that strictly increase.
_LEAST_STEP = 1e-9

# By the column that marks a table as that of `sobol` or of `prcc`. Any other has elasticities.
_INDEX_LABELS = {"total": "Sobol index", "prcc": "partial rank correlation"}
_ELASTICITY_LABEL = "% change for 1% more of the parameter"


class _Branch(NamedTuple):
    """Points along one scenario's branch of endemic equilibria."""

    r0: np.ndarray
    prevalence: np.ndarray
    """In per cent."""
    is_stable: np.ndarray


def bifurcation(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """Prevalence against R0, from `bifurcation` or `analyze`. Unstable states are dashed."""
    ax = style.axes(ax)
    r0, prevalence, is_stable = _interpolated(_branch_of(result, scenario, ax))
    least_r0 = r0.min(initial=1)
    is_backward = least_r0 < _BACKWARD_BELOW
    if is_backward:
        # The branch turns at `least_r0`. Show as much again to its left, and to the right of 1.
        left = max(2 * least_r0 - 1, 0)
        right = 2 - least_r0
    else:
        left = 0
        right = r0.max(initial=1.5)

    # The disease-free equilibrium loses its stability at R0 = 1.
    ax.plot([left, 1], [0, 0], color=style.BLUE, label="stable")
    ax.plot([1, right], [0, 0], "--", color=style.RED, label="unstable")
    ax.plot(r0, np.where(is_stable, prevalence, np.nan), color=style.BLUE)
    ax.plot(r0, np.where(is_stable, np.nan, prevalence), "--", color=style.RED)
    if is_backward:
        ax.axvline(least_r0, color=style.GREY, linestyle=":", label=f"critical R0, {least_r0:.3f}")

    # The height is set by the part of the branch that is in view, or just beyond its right edge.
    is_near_view = r0 <= right + (right - left) / 10
    top = prevalence[is_near_view].max(initial=0) or 1
    ax.set(xlim=(left, right), ylim=(-0.04 * top, 1.1 * top), xlabel="R0", ylabel="prevalence (%)")
    style.legend(ax)
    return ax


def _branch_of(result: Result, scenario: int, ax: Axes) -> _Branch:
    """The nodes of one scenario's branch, from the result of `bifurcation` or of `analyze`."""
    is_dataset = hasattr(result, "data_vars")
    # `bifurcation` returns an object with arrays as attributes, and `analyze` a dataset.
    if hasattr(result, "critical_value") and not is_dataset:
        r0 = np.atleast_2d(result.r0)[scenario]
        prevalence = np.atleast_2d(result.prevalence)[scenario]
        stable = np.atleast_2d(result.stable)[scenario]
    else:
        result = style.holding(result, "branch_r0", "Analyze with find=['bifurcation'].")
        picked = style.pick(result, scenario, ax)
        r0 = picked["branch_r0"].values
        prevalence = picked["branch_prevalence"].values
        stable = picked["branch_stable"].values
    is_node = np.isfinite(r0)  # NaN pads a short branch.
    return _Branch(
        r0=r0[is_node],
        prevalence=100 * prevalence[is_node],
        is_stable=stable[is_node].astype(bool),
    )


def _interpolated(branch: _Branch) -> _Branch:
    """The branch with more points between its nodes, on monotone cubics that overshoot no fold."""
    from scipy.interpolate import PchipInterpolator

    count = len(branch.r0)
    if count < 2:
        return branch
    # R0 turns back at a fold, so the curve's parameter is the distance travelled in prevalence.
    steps = np.abs(np.diff(branch.prevalence)) + _LEAST_STEP
    distance = np.append(0, np.cumsum(steps))
    curve = PchipInterpolator(distance, [branch.r0, branch.prevalence], axis=1)
    # The new points, as fractional indices of the nodes.
    positions = np.linspace(0, count - 1, _POINTS_PER_SEGMENT * (count - 1) + 1)
    r0, prevalence = curve(np.interp(positions, np.arange(count), distance))

    # A point is as stable as its nearest node. But stability changes at a fold, and at the first
    # node, where R0 is 1. A point beside one of those goes by the node on its other side.
    folds = np.flatnonzero(np.diff(np.sign(np.diff(branch.r0)))) + 1
    nearest = np.round(positions)
    is_beside_a_change = np.isin(nearest, np.append(0, folds))
    other_side = nearest + np.where(positions < nearest, -1, 1)
    deciding_node = np.where(is_beside_a_change, other_side, nearest).astype(int)
    return _Branch(r0, prevalence, branch.is_stable[deciding_node])


def sensitivity(indices: Any, *, ax: Axes | None = None) -> Axes:
    """The largest indices as bars, from `sensitivity` for one scenario, `sobol` or `prcc`."""
    table = _as_table(indices)
    ax = style.axes(ax)
    column = next((name for name in _INDEX_LABELS if name in table), table.columns[0])
    nonzero: Any = table[table[column].abs() > _LEAST_INDEX_SHOWN]
    # Bars are drawn from the bottom up, so the largest comes last.
    shown = nonzero.sort_values(column, key=abs).tail(_MOST_BARS)
    rows = np.arange(len(shown))
    if column == "total":  # Sobol's total index.
        _draw_sobol_indices(ax, rows, shown)
    else:
        colours = [style.RED if index > 0 else style.BLUE for index in shown[column]]
        ax.barh(rows, shown[column], color=colours)
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set_yticks(rows, [style.literal(name) for name in shown.index])
    ax.set_xlabel(_INDEX_LABELS.get(str(column), _ELASTICITY_LABEL))
    return ax


def _as_table(indices: Any) -> pd.DataFrame:
    """The indices with a row for each parameter. `sensitivity` gives them as a dictionary."""
    if not isinstance(indices, Mapping):
        return pd.DataFrame(indices)
    if any(np.size(value) != 1 for value in indices.values()):
        raise InputError("Give the indices of one scenario.")
    numbers = {name: np.asarray(value).item() for name, value in indices.items()}
    return pd.DataFrame(pd.Series(numbers))


def _draw_sobol_indices(ax: Axes, rows: np.ndarray, table: pd.DataFrame) -> None:
    """Draw two bars in each row, for the total index and the first-order one, with their errors."""
    thickness = 0.4

    def draw(column: str, offset: float, label: str, colour: str) -> None:
        errors = table[f"{column}_error"]
        ax.barh(rows + offset, table[column], thickness, xerr=errors, color=colour, label=label)

    draw("total", offset=thickness / 2, label="with interactions", colour=style.BLUE)
    draw("first", offset=-thickness / 2, label="alone", colour=style.SKY)
    style.legend(ax, loc="lower right")


def calibration(fit: Result, site: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """One site's counts, with the fitted mean and the range of 95% of counts, from `calibrate`."""
    from scipy import stats

    # Aliases are other names for the sites. A fit has them, but its dataset does not.
    aliases = fit.cases.aliases if hasattr(fit, "cases") else {}
    ax = style.axes(ax)
    result = style.holding(fit, "expected", "Pass the result of calibrate.")
    if isinstance(site, str):
        site = find_sites([site], result["site"].values.tolist(), aliases)[0]
    picked = result.isel(scenario=site)

    periods = result["case_period"]
    first_days = periods.values.astype("datetime64[D]")
    edges = style.calendar(np.append(first_days, np.datetime64(periods.end)), ax)
    midpoints = (edges[:-1] + edges[1:]) / 2
    # Counts are negative binomial, with variance mean + mean² / dispersion.
    mean = picked["expected"].values
    dispersion = picked["dispersion"].values
    low, high = stats.nbinom.interval(0.95, n=dispersion, p=dispersion / (dispersion + mean))

    ax.fill_between(midpoints, low, high, color=style.SKY, alpha=0.35, lw=0, label="95% of counts")
    ax.plot(midpoints, mean, color=style.BLUE, label="fitted mean")
    ax.scatter(midpoints, picked["counts"].values, s=9, c=style.INK, label="counted", zorder=3)
    days_per_period = np.median(np.diff(edges))
    ax.set(ylabel=f"cases in {days_per_period:.0f} days", ylim=(0, None))
    title = style.literal(picked["site"].values)
    if not picked["converged"]:
        title += ": did not converge"
    ax.set_title(title, loc="left")
    style.short_numbers(ax.yaxis)
    style.legend(ax)
    return ax
