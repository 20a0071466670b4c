"""Figures of one scenario's schedule, and of what it changes.

`picked` is the dataset of that one scenario. A *strip* is one of several thin axes, stacked over a
shared axis of time. A *signal* is a parameter that varies in time, such as rain. `style.holding`
returns a result as a dataset, or raises with the advice given if a variable is missing.

`style.timeline` sets up the axis of time, and returns the places on it of the intervals' edges.
`main_outcome` names the infections, or what stands for them in a model without that output.
"""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from malariajax.errors import InputError, require_known
from malariajax.labelled.axes import Result
from malariajax.plot import style
from malariajax.results.figures import main_outcome

_NEEDS_FULL_RESULTS = "It needs a solve or simulation that kept its full results."
# Further controls and signals are left out, since their strips would be too thin to read.
_MOST_CONTROLS = 8
_MOST_SIGNALS = 2
_FILL_OPACITY = 0.35  # Of the area under a control's levels.
# A switching function's strip spans at least the greatest marginal cost divided by this, on each
# side of 0. Otherwise the rounding error of an interior control would fill it.
_LEAST_SPAN_DIVISOR = 20


class Trajectory(NamedTuple):
    """A quantity through time, with the label for its axis."""

    values: np.ndarray
    label: str


class _ControlStrip(NamedTuple):
    """The strip of a figure in which one control is drawn."""

    ax: Axes
    entries: np.ndarray
    """The control's indices on a dataset's axis `control`. An array of controls has several."""
    colour: str


def schedule(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """Each control's level through time, over the climate if the model has one."""
    result = style.holding(result, "controls", _NEEDS_FULL_RESULTS)
    ax = style.axes(ax)
    if "strategy" in result.dims:
        raise InputError("Choose one strategy first, as in result.sel(strategy='nets').")
    picked = style.pick(result, scenario, ax)
    edges = style.timeline(result, ax)
    signals = picked["signal"].values.tolist()[:_MOST_SIGNALS] if "signals" in picked else []
    control_strips, signal_strips = _make_strips(picked, ax, extra=len(signals))

    for strip in control_strips:
        by_entry = picked["controls"].values.T[strip.entries]
        opacity = _FILL_OPACITY / len(by_entry)  # The entries' areas lie over each other.
        for levels in by_entry:
            strip.ax.stairs(levels, edges, color=strip.colour, baseline=None, linewidth=1.3)
            strip.ax.stairs(levels, edges, color=strip.colour, fill=True, alpha=opacity)
        is_unused = not np.nan_to_num(by_entry).any()
        if is_unused:
            strip.ax.set_ylim(0, 1)

    for strip, name in zip(signal_strips, signals, strict=True):
        signal = picked["signals"].sel(signal=name)
        values = _with_climate_change(picked, name, signal.values)
        strip.plot(edges, values, color=style.GREY, linewidth=1.1)
        style.name_strip(strip, style.with_unit(name, signal["signal_unit"].item()))
    return ax


def _with_climate_change(picked: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """A signal as one scenario's model sees it: after its `warming` or its `rain_scale`."""
    if name == "temperature":
        return values + _parameter(picked, "warming", default=0)
    if name == "rain":
        return values * _parameter(picked, "rain_scale", default=1)
    return values


def _parameter(picked: xr.Dataset, name: str, default: float) -> float:
    """One scenario's value of a parameter, or `default` if its model has no such parameter."""
    if name in picked.coords:  # It varies between scenarios.
        return picked[name].item()
    shared = json.loads(picked.attrs.get("values", "{}"))
    return shared.get(name, {}).get("value", default)


def infections(
    result: Result, scenario: int = 0, *, of: str | None = None, ax: Axes | None = None
) -> Axes:
    """New infections, or the output or state `of`, with the plan and with no control."""
    if hasattr(result, "problem"):  # It is a solution or a simulation, and not yet a dataset.
        from malariajax.labelled.dataset import against_no_control

        # This makes a dataset, and adds to it a simulation with every control at 0.
        result = against_no_control(result)
    result = style.holding(result, "states", _NEEDS_FULL_RESULTS)
    ax = style.axes(ax)
    picked = style.pick(result, scenario, ax)
    edges = style.timeline(result, ax)
    name = of or main_outcome(result)

    def draw(prefix: str, legend: str, colour: str, dashes: str) -> None:
        values, label = trajectory(picked, name, prefix)
        ax.plot(times_of(values, edges), values, dashes, color=colour, label=legend)
        ax.set_ylabel(label)

    if "uncontrolled_states" in picked:
        draw(prefix="uncontrolled_", legend="no control", colour=style.GREY, dashes="--")
    draw(prefix="", legend="with the plan", colour=style.RED, dashes="-")
    ax.set_ylim(bottom=min(ax.dataLim.y0, 0))
    style.short_numbers(ax.yaxis)
    style.legend_above(ax, columns=2)
    return ax


def switching(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """Each control's switching function, ∂H/∂u, through time.

    An optimal control is at its upper bound where that is below 0, and at its lower where above.
    """
    result = style.holding(result, "marginal_cost", "It needs a solve's full results.")
    ax = style.axes(ax)
    picked = style.pick(result, scenario, ax)
    edges = style.timeline(result, ax)
    marginal_costs = picked["marginal_cost"].values.T
    switching_functions = (picked["marginal_cost"] - picked["marginal_benefit"]).values.T
    control_strips, _ = _make_strips(picked, ax, of_derivatives=True)
    for strip in control_strips:
        strip.ax.axhline(0, color=style.PALE, linewidth=0.8)
        greatest_cost = np.nan_to_num(abs(marginal_costs[strip.entries])).max()
        least_span = greatest_cost / _LEAST_SPAN_DIVISOR
        strip.ax.update_datalim([(edges[0], -least_span), (edges[0], least_span)])
        for values in switching_functions[strip.entries]:
            strip.ax.stairs(values, edges, color=strip.colour, baseline=None, linewidth=1.3)
    return ax


def convergence(result: Result, scenario: int = 0, *, ax: Axes | None = None) -> Axes:
    """The optimality residual by iteration, and how far the cost was above its last value."""
    result = style.holding(result, "residual_history", "Solve with history=True.")
    ax = style.axes(ax)
    picked = style.pick(result, scenario, ax)
    final_cost = picked["objective"]
    excess_cost = (picked["objective_history"] - final_cost) / abs(final_cost)

    def draw(values: xr.DataArray, label: str, colour: str, marks: str) -> None:
        positive = values.where(values > 0)  # A log scale can show no others.
        ax.plot(positive, marks, color=colour, label=label, markersize=3)

    draw(picked["residual_history"], "optimality residual", style.BLUE, marks="o-")
    draw(excess_cost, "cost above the last", style.ORANGE, marks="s--")
    ax.set(yscale="log", xlabel="iteration", ylabel="share of the cost")
    ax.locator_params("x", integer=True)
    style.legend(ax)
    return ax


def trajectory(result: xr.Dataset, name: str, prefix: str = "") -> Trajectory:
    """A state, a control or an output's rate through time.

    With the `prefix` "uncontrolled_", it comes from the simulation without control.

    The values have time as their last axis, after any of scenarios. A state has one on each edge of
    the intervals, and the others have one in each interval.
    """
    axis_by_name = {}
    for axis in ("output", "control", "state"):
        if axis in result:
            axis_by_name |= dict.fromkeys(result[axis].values, axis)
    require_known("state, control or output", name, axis_by_name)
    axis = axis_by_name[name]
    chosen = result[f"{prefix}{axis}s"].sel({axis: name})
    unit = chosen[f"{axis}_unit"].item()
    if axis != "output":
        return Trajectory(chosen.values, style.with_unit(name, unit))

    # An output is stored as its total over each interval.
    rates = chosen.values / np.diff(result["time"].values)
    per_time = "a day" if result["time"].units == "day" else "per unit of time"
    rate_unit = f"{unit} {per_time}".removeprefix("1 ")
    return Trajectory(rates, style.with_unit(name, rate_unit))


def times_of(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Where to draw `values`: on the `edges` if there is one for each, or else between them."""
    if values.shape[-1] == len(edges):
        return edges
    return (edges[:-1] + edges[1:]) / 2


def _make_strips(
    picked: xr.Dataset, ax: Axes, extra: int = 0, of_derivatives: bool = False
) -> tuple[list[_ControlStrip], list[Axes]]:
    """Divide `ax` into a named strip for each control, and `extra` blank strips below those.

    A strip's name is its control's, with the unit; or if `of_derivatives`, like ∂H/∂nets.
    """
    # The entries `nets[0]` and `nets[1]` of an array share the stem `nets`, and so a strip.
    stems = np.array([style.stem(label) for label in picked["control"].values])
    colours = style.colours(stems)
    names = list(colours)[:_MOST_CONTROLS]
    strips = style.strips(ax, len(names) + extra)
    control_strips = []
    for strip, name in zip(strips, names, strict=False):
        entries = np.flatnonzero(stems == name)
        if of_derivatives:
            label = style.literal(f"∂H/∂{name}")
        else:
            label = style.with_unit(name, picked["control_unit"].values[entries[0]])
        style.name_strip(strip, label)
        control_strips.append(_ControlStrip(strip, entries, colours[name]))
    return control_strips, strips[len(names) :]
