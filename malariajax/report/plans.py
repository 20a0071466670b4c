"""Which figures a result gets on its page, and the plans that a reader can pick from."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from malariajax import plot, text
from malariajax.plot import batches, plans, style
from malariajax.results import tables

Figures = dict[str, Callable[..., Any]]

_MOST_CONTROLS = 8
# A plan's numbers take about five characters each.
_MOST_NUMBERS, _MOST_PLANS, _MOST_POINTS = 900_000, 1000, 2000


def room_for_plans(result: xr.Dataset) -> int:
    """How many rows of the table can have their plan on the page."""
    if "controls" not in result:
        return _MOST_PLANS
    each = min(result.sizes["interval"], _MOST_POINTS) * (
        min(result.sizes["control"], _MOST_CONTROLS) + 2
    )
    return min(_MOST_NUMBERS // each, _MOST_PLANS)


def of(shown: xr.Dataset, brief: xr.Dataset) -> Figures:
    """The figures by caption, given the table's scenarios in full and many more in brief."""
    found: Figures = {}
    if not shown["converged"].any():
        return found
    size, first = brief.sizes["scenario"], int(shown["converged"].values.argmax())
    labels = ", ".join(f"{n} {text.label(v[first])}" for n, v in tables.labels(shown).items())
    which = f" ({labels or f'scenario {first}'})" * (size > 1)
    if brief.kind == "comparison":
        found["Spend against effect, with the frontier"] = partial(plot.cost_effectiveness, brief)
        if size > 1:
            found["The chance that each strategy is best"] = partial(plot.acceptability, brief)
        return found
    if "share" in brief.data_vars:
        found["Each site's share of the budget"] = partial(plot.allocation, brief)
    varied = batches.varied(brief)
    if "budget" in varied and "budget_price" in brief:
        found["The least cost at each budget, with its slope"] = partial(plot.budget_curve, brief)
    if "controls" in shown:
        found[f"The plan{which}"] = partial(plot.schedule, shown, first)
        found[f"What it changes{which}"] = partial(plot.infections, shown, first)
        if size > 2:
            sample = f"over {shown.sizes['scenario']:,} scenarios"
            differing = shown["controls"].std("scenario").max("interval") > 1e-9
            controls = shown["control"].values[differing.values].tolist()[:3]
            for name in (plans.main_outcome(shown), *controls):
                found[f"The range of {name} {sample}"] = partial(plot.bands, shown, name)
        elif "marginal_cost" in shown:
            found[f"Switching functions: more effort pays where one is below 0{which}"] = partial(
                plot.switching, shown, first
            )
    if "residual_history" in shown:
        found[f"Convergence{which}"] = partial(plot.convergence, shown, first)
    number = {"analysis": "r0", "allocation": "share"}.get(brief.kind, "objective")
    word = {"r0": "R0", "share": "The share of the budget", "objective": "The cost"}[number]
    if "latitude" in brief.coords and brief.sizes["climate_site"] > 1:
        found[f"{word} at each site"] = partial(plot.site_map, brief, number)
    if len(varied) > 1:
        found[f"{word} over {varied[0]} and {varied[1]}"] = partial(
            plot.heat_map, brief, *varied[:2], number
        )
    elif varied and "budget" not in varied:
        found[f"{word} against {varied[0]}"] = partial(_against, brief, varied[0], number)
    if "branch_r0" in shown:
        found[f"Endemic states against R0{which}"] = partial(plot.bifurcation, shown, first)
    if "instantaneous_r0" in shown:
        found[f"The instantaneous R0 along the best plan{which}"] = partial(
            _threshold, shown, first
        )
    return found | {
        caption: partial(plot.sensitivity, t) for caption, t in tables.indices(brief).items()
    }


def pickable(result: xr.Dataset, picks: dict[str, np.ndarray]) -> dict[str, Any]:
    """The rows' schedules and outcomes, to three digits, for the page's script to draw."""
    names = [
        n
        for n in ("controls", "states", "outputs")
        for n in (n, f"uncontrolled_{n}")
        if n in result
    ]
    part = result[names].isel(
        {axis: xr.DataArray(rows, dims="row") for axis, rows in picks.items()}
    )
    part = part.assign_coords(time=result["time"])
    edges, step = result["time"].values, -(-result.sizes["interval"] // _MOST_POINTS)
    rounded = lambda rows: [
        [float(f"{v:.3g}") if np.isfinite(v) else None for v in r]
        for r in rows[:, : len(edges) - 1 : step].tolist()
    ]
    colours = style.colours(result["control"].values)
    strips = [
        {
            "name": name,
            "colour": colours[style.stem(name)],
            "rows": rounded(part["controls"].sel(control=name).values),
        }
        for name in result["control"].values.tolist()[:_MOST_CONTROLS]
    ]
    if "states" in part:
        name = plans.main_outcome(part)
        values, heading = plans.course(part, name)
        strips.append({"name": heading, "colour": style.RED, "rows": rounded(values)})
        if "uncontrolled_states" in part:
            strips[-1]["without"] = rounded(plans.course(part, name, "uncontrolled_")[0])
    marks = np.linspace(edges[0], edges[-1], 3)
    ticks = [f"{'day ' * (result['time'].units == 'day')}{mark:,g}" for mark in marks]
    if "start" in result.attrs:
        ticks = [str(np.datetime64(result.start) + int(mark - edges[0])) for mark in marks]
    places = (np.append(edges[:-1:step], edges[-1]) - edges[0]) / np.ptp(edges)
    return {"places": places.round(5).tolist(), "ticks": ticks, "strips": strips}


def _against(brief: xr.Dataset, name: str, number: str, ax: Any) -> None:
    kept = style.mention_failures(brief, style.axes(ax))
    x, y = brief[name].values[kept], brief[number].values[kept]
    ax.scatter(x, y, np.clip(2000 / len(x), 2, 25), style.BLUE, rasterized=len(x) > 500)
    ax.set_xlabel(style.with_unit(name, brief[name].attrs.get("units", "1")))
    ax.set_ylabel({"r0": "R0", "objective": "cost"}.get(number, number))
    style.short_numbers(ax.xaxis, ax.yaxis)


def _threshold(shown: xr.Dataset, row: int, ax: Any) -> None:
    edges = style.timeline(shown, style.axes(ax))
    ax.plot(edges[:-1], shown["instantaneous_r0"].values[row], color=style.BLUE)
    ax.axhline(1, color=style.GREY, linestyle=":")
    ax.set(ylabel="instantaneous R0", ylim=(0, None))
