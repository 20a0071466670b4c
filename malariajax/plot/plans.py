"""Figures of one scenario's plan."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from malariajax.errors import InputError, require_known
from malariajax.labelled.axes import Result
from malariajax.plot import style
from malariajax.results.figures import main_outcome

_KEEP_ALL = "It needs a solve or simulation that kept its full results."
_MOST_STRIPS = 8


def schedule(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """Each control's level through time, over the climate if the model has one."""
    result, ax = style.holding(result, "controls", _KEEP_ALL), style.axes(ax)
    if "strategy" in result.dims:
        raise InputError("Choose one strategy first, as in result.sel(strategy='nets').")
    one, edges = style.pick(result, scenario, ax), style.timeline(result, ax)
    signals = one["signal"].values.tolist()[:2] if "signals" in one else []
    rows = _control_strips(one, ax, len(signals))
    for row, (entries, colour) in rows[0].items():
        for levels in one["controls"].values.T[entries]:
            row.stairs(levels, edges, color=colour, baseline=None, linewidth=1.3)
            row.stairs(levels, edges, color=colour, fill=True, alpha=0.35 / len(entries))
        if not np.nan_to_num(one["controls"].values.T[entries]).any():
            row.set_ylim(0, 1)
    for row, name in zip(rows[1], signals, strict=True):
        values = one["signals"].sel(signal=name)
        row.plot(edges, as_felt(one, name, values.values), color=style.GREY, linewidth=1.1)
        style.name_strip(row, style.with_unit(name, values["signal_unit"].item()))
    return ax


def as_felt(one: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """A climate signal after the scenario's `warming` or `rain_scale`."""
    fixed = json.loads(one.attrs.get("values", "{}"))

    def setting(key: str, otherwise: float) -> float:
        return one[key].item() if key in one.coords else fixed.get(key, {}).get("value", otherwise)

    if name == "temperature":
        return values + setting("warming", 0)
    return values * setting("rain_scale", 1) if name == "rain" else values


def infections(
    result: Result, scenario: int = 0, *, of: str | None = None, ax: Axes | None = None
) -> Axes:
    """New infections, or the output or state `of`, with the plan and with no control."""
    if hasattr(result, "problem"):
        from malariajax.labelled.dataset import against_no_control

        result = against_no_control(result)
    result, ax = style.holding(result, "states", _KEEP_ALL), style.axes(ax)
    one, edges = style.pick(result, scenario, ax), style.timeline(result, ax)
    of = of or main_outcome(result)
    for prefix, name, colour, dashes in (
        ("uncontrolled_", "no control", style.GREY, "--"),
        ("", "with the plan", style.RED, "-"),
    ):
        if f"{prefix}states" in one:
            values, heading = course(one, of, prefix)
            ax.plot(places(edges, values), values, dashes, color=colour, label=name)
            ax.set_ylabel(heading)
    ax.set_ylim(bottom=min(ax.dataLim.y0, 0))
    style.short_numbers(ax.yaxis)
    style.legend(ax, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def switching(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """Each control's ∂H/∂u. It is at its upper bound where that is below 0, and its lower above."""
    result = style.holding(result, "marginal_cost", "It needs a solve's full results.")
    ax = style.axes(ax)
    one, edges = style.pick(result, scenario, ax), style.timeline(result, ax)
    slopes = (one["marginal_cost"] - one["marginal_benefit"]).values.T
    for row, (entries, colour) in _control_strips(one, ax, 0, "∂H/∂")[0].items():
        row.axhline(0, color=style.PALE, linewidth=0.8)
        # Otherwise the rounding error of an interior control would fill its strip.
        least = np.nan_to_num(abs(one["marginal_cost"].values.T[entries])).max() / 20
        row.update_datalim([(edges[0], -least), (edges[0], least)])
        for values in slopes[entries]:
            row.stairs(values, edges, color=colour, baseline=None, linewidth=1.3)
    return ax


def convergence(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """The optimality residual by iteration, and how far the cost was above its last value."""
    result = style.holding(result, "residual_history", "Solve with history=True.")
    ax = style.axes(ax)
    one = style.pick(result, scenario, ax)
    excess = (one["objective_history"] - one["objective"]) / abs(one["objective"])
    for values, name, colour, marks in (
        (one["residual_history"], "optimality residual", style.BLUE, "o-"),
        (excess, "cost above the last", style.ORANGE, "s--"),
    ):
        ax.plot(values.where(values > 0), marks, color=colour, label=name, markersize=3)
    ax.set(yscale="log", xlabel="iteration", ylabel="share of the cost")
    ax.locator_params("x", integer=True)
    style.legend(ax)
    return ax


def course(result: xr.Dataset, name: str, prefix: str = "") -> tuple[np.ndarray, str]:
    """A state, a control or an output's rate through time, with its heading."""
    homes = {n: a for a in ("output", "control", "state") if a in result for n in result[a].values}
    require_known("state, control or output", name, homes)
    chosen = result[f"{prefix}{homes[name]}s"].sel({homes[name]: name})
    unit = chosen[f"{homes[name]}_unit"].item()
    if homes[name] != "output":
        return chosen.values, style.with_unit(name, unit)
    per = "a day" if result["time"].units == "day" else "per unit of time"
    return chosen.values / np.diff(result["time"].values), style.with_unit(
        name, f"{unit} {per}".removeprefix("1 ")
    )


def places(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The edges for a value on each, or the middles for one in each interval."""
    return edges if values.shape[-1] == len(edges) else (edges[:-1] + edges[1:]) / 2


def _control_strips(one: xr.Dataset, ax: Axes, more: int, prefix: str = "") -> tuple[dict, list]:
    """A named strip for each control, with its entries and colour; and `more` strips."""
    stems = np.array([style.stem(name) for name in one["control"].values])
    colours = list(style.colours(stems).items())[:_MOST_STRIPS]
    rows, found = style.strips(ax, len(colours) + more), {}
    for row, (name, colour) in zip(rows, colours, strict=False):
        entries = np.flatnonzero(stems == name)
        unit = "1" if prefix else one["control_unit"].values[entries[0]]
        style.name_strip(row, style.with_unit(prefix + name, unit))
        found[row] = (entries, colour)
    return found, rows[len(colours) :]
