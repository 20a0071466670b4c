"""Figures of thresholds, sensitivity and fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from malariajax.climate.sites import find_sites
from malariajax.errors import InputError
from malariajax.labelled.axes import Result
from malariajax.plot import style

_MOST_BARS = 16
_HEADINGS = {"total": "Sobol index", "prcc": "partial rank correlation"}


def bifurcation(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """Prevalence against R0, from `bifurcation` or `analyze`. Unstable states are dashed."""
    ax, names = style.axes(ax), ("r0", "prevalence", "stable")
    if hasattr(result, "critical_value") and not hasattr(result, "data_vars"):
        r0, prevalence, stable = (np.atleast_2d(getattr(result, n))[scenario] for n in names)
    else:
        result = style.holding(result, "branch_r0", "Analyze with find=['bifurcation'].")
        one = style.pick(result, scenario, ax)
        r0, prevalence, stable = (one[f"branch_{name}"].values for name in names)
    known = np.isfinite(r0)
    r0, prevalence, stable = r0[known], 100 * prevalence[known], stable[known].astype(bool)
    r0, prevalence, stable = _smoothed(r0, prevalence, stable)
    least = r0.min(initial=1)
    left, right = (max(2 * least - 1, 0), 2 - least) if least < 0.99 else (0, r0.max(initial=1.5))
    ax.plot([left, 1], [0, 0], color=style.BLUE, label="stable")
    ax.plot([1, right], [0, 0], "--", color=style.RED, label="unstable")
    ax.plot(r0, np.where(stable, prevalence, np.nan), color=style.BLUE)
    ax.plot(r0, np.where(stable, np.nan, prevalence), "--", color=style.RED)
    if least < 0.99:
        ax.axvline(least, color=style.GREY, linestyle=":", label=f"critical R0, {least:.3f}")
    top = prevalence[r0 <= right + (right - left) / 10].max(initial=0) or 1
    ax.set(xlim=(left, right), ylim=(-0.04 * top, 1.1 * top), xlabel="R0", ylabel="prevalence (%)")
    style.legend(ax)
    return ax


def _smoothed(r0: np.ndarray, prevalence: np.ndarray, stable: np.ndarray) -> tuple[np.ndarray, ...]:
    """More points between the nodes, by cubics that overshoot no fold."""
    from scipy.interpolate import PchipInterpolator

    if len(r0) < 2:
        return r0, prevalence, stable
    along = np.append(0, np.cumsum(np.abs(np.diff(prevalence)) + 1e-9))
    nodes = np.linspace(0, len(r0) - 1, 20 * len(r0) - 19)
    curve = PchipInterpolator(along, [r0, prevalence], axis=1)
    # A fold and the threshold are nodes, where stability has no meaning; their neighbours decide.
    turns = np.flatnonzero(np.diff(np.sign(np.diff(r0)))) + 1
    nearest = np.round(nodes)
    nearest = np.where(
        np.isin(nearest, np.append(0, turns)), nearest + np.where(nodes < nearest, -1, 1), nearest
    )
    return *curve(np.interp(nodes, np.arange(len(r0)), along)), stable[nearest.astype(int)]


def sensitivity(indices: Any, *, ax: Axes | None = None) -> Axes:
    """The largest indices as bars, from `sensitivity` for one scenario, `sobol` or `prcc`."""
    if isinstance(indices, Mapping):
        if any(np.size(value) != 1 for value in indices.values()):
            raise InputError("Give the indices of one scenario.")
        indices = pd.Series({name: np.asarray(value).item() for name, value in indices.items()})
    table, ax = pd.DataFrame(indices), style.axes(ax)
    main = next((column for column in _HEADINGS if column in table), table.columns[0])
    table = table[table[main].abs() > 1e-9].sort_values(main, key=abs).tail(_MOST_BARS)  # pyright: ignore[reportCallIssue]
    heights = np.arange(len(table))
    if main == "total":
        for shift, key, name, colour in (
            (0.2, "total", "with interactions", style.BLUE),
            (-0.2, "first", "alone", style.SKY),
        ):
            ax.barh(
                heights + shift,
                table[key],
                0.4,
                xerr=table[f"{key}_error"],
                color=colour,
                label=name,
            )
        style.legend(ax, loc="lower right")
    else:
        ax.barh(
            heights, table[main], color=[style.RED if v > 0 else style.BLUE for v in table[main]]
        )
    ax.axvline(0, color=style.INK, linewidth=0.8)
    ax.set_yticks(heights, map(style.literal, table.index))
    ax.set_xlabel(_HEADINGS.get(str(main), "% change for 1% more of the parameter"))
    return ax


def calibration(fit: Result, site: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """One site's counts, with the fitted mean and the range of 95% of counts, from `calibrate`."""
    from scipy import stats

    aliases, ax = fit.cases.aliases if hasattr(fit, "cases") else {}, style.axes(ax)
    result = style.holding(fit, "expected", "Pass the result of calibrate.")
    sites, periods = result["site"].values.tolist(), result["case_period"]
    one = result.isel(
        scenario=find_sites([site], sites, aliases)[0] if isinstance(site, str) else site
    )
    days = np.append(periods.values.astype("datetime64[D]"), np.datetime64(periods.end))
    edges = style.calendar(days, ax)
    middles, mean, k = (
        (edges[:-1] + edges[1:]) / 2,
        one["expected"].values,
        one["dispersion"].values,
    )
    low, high = stats.nbinom.interval(0.95, k, k / (k + mean))
    ax.fill_between(middles, low, high, color=style.SKY, alpha=0.35, lw=0, label="95% of counts")
    ax.plot(middles, mean, color=style.BLUE, label="fitted mean")
    ax.scatter(middles, one["counts"].values, 9, style.INK, label="counted", zorder=3)
    ax.set(ylabel=f"cases in {np.median(np.diff(edges)):.0f} days", ylim=(0, None))
    failed = "" if one["converged"] else ": did not converge"
    ax.set_title(style.literal(str(one["site"].values)) + failed, loc="left")
    style.short_numbers(ax.yaxis)
    style.legend(ax)
    return ax
