"""Figures for choosing a strategy, a budget or a split.

A *strategy* is a set of controls. The *frontier* is the strategies that no other, and no mixture of
two, beats on both cost and effect. `style.holding` returns a result as a dataset, or raises with
the advice given if a variable is missing.
"""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from malariajax.decisions import uncertain
from malariajax.labelled.axes import Result
from malariajax.plot import style
from malariajax.results.kind import as_result

_MARKERS = "os^Dv"
_DASHES = ("-", "--", ":")
# These keep a figure legible, and are matters of appearance.
_MOST_DOTS = 300  # In the cloud of one strategy's scenarios.
_LEAST_CHANCE_SHOWN = 0.02  # A strategy whose chance of being best stays below this has no curve.
_TANGENTS_ACROSS = 50  # A tangent reaches 1/50 of the range of budgets to each side.
_MOST_SITES = 25
_MOST_SITES_IN_FULL_TYPE = 15


def cost_effectiveness(result: Result, *, ax: Axes | None = None) -> Axes:
    """The plane of spend against effect, with the frontier, from `compare` or `icer`."""
    ax = style.axes(ax)
    # `compare` gives a dataset, and `icer` gives a table.
    comparison = as_result(result) if hasattr(result, "data_vars") else None
    table: Any = result if comparison is None else uncertain.cost_effectiveness(comparison)
    is_on_frontier = table["status"] == "frontier"
    frontier = table[is_on_frontier].sort_values("cost")
    others = table[~is_on_frontier]

    ax.plot(frontier["effect"], frontier["cost"], color=style.INK, linewidth=1, zorder=1)
    looks = style.strategy_looks(frontier["strategy"])
    for rank, (index, row) in enumerate(frontier.iterrows()):
        colour = looks[row["strategy"]].colour
        marker = _MARKERS[rank % len(_MARKERS)]
        label = _legend_label(row["strategy"])
        ax.scatter(row["effect"], row["cost"], s=45, c=colour, marker=marker, label=label, zorder=3)
        if comparison is not None and comparison.sizes["scenario"] > 1:
            # A row's `index` is its strategy's place in the comparison.
            _draw_scenarios(ax, comparison, index, colour)
    if len(others):
        hollow: Any = {"facecolors": "none", "edgecolors": style.GREY}
        ax.scatter(others["effect"], others["cost"], s=22, label="off the frontier", **hollow)

    if comparison is None:
        ax.set(xlabel="effect", ylabel="cost")
    else:
        effect_unit = comparison["effect_error"].units
        ax.set_xlabel(style.with_unit(f"{comparison.effect} averted", effect_unit))
        ax.set_ylabel(style.with_unit("spend", comparison["spend"].units))
    style.short_numbers(ax.xaxis, ax.yaxis)
    style.legend(ax)
    return ax


def _legend_label(name: str) -> str:
    """A name for a legend, from which Matplotlib drops any that starts with an underscore."""
    label = style.literal(name)
    return f" {label}" if name.startswith("_") else label


def _draw_scenarios(ax: Axes, comparison: xr.Dataset, strategy: int, colour: str) -> None:
    """Draw one strategy's effect and spend as a faint cloud, in an even sample of the scenarios."""
    usable = uncertain.usable(comparison)  # The scenarios in which every strategy converged.
    stride = math.ceil(len(usable) / _MOST_DOTS)
    sample = comparison.isel(scenario=usable[::stride], strategy=strategy)
    effects = sample[f"{comparison.effect}_averted"]
    ax.scatter(effects, sample["spend"], s=6, c=colour, alpha=0.3, linewidths=0, zorder=0)


def acceptability(result: Result, *, ax: Axes | None = None) -> Axes:
    """The chance that each strategy is best, against the willingness to pay, from `compare`."""
    curves = uncertain.acceptability(result)
    ax = style.axes(ax)
    chances = curves["probability"]
    is_ever_likely = chances.max("willingness") >= _LEAST_CHANCE_SHOWN
    likely = chances["strategy"].values[is_ever_likely].tolist()

    table = uncertain.cost_effectiveness(result).sort_values("cost")
    by_cost = table["strategy"]
    # The frontier comes first, so that its strategies have the colours of `cost_effectiveness`.
    frontier = by_cost[table["status"] == "frontier"]
    looks = style.strategy_looks([*frontier, *likely])
    for name in by_cost[by_cost.isin(likely)]:
        look = looks[name]
        dashes = _DASHES[look.repeat % len(_DASHES)]  # A colour used again gets other dashes.
        chance = chances.sel(strategy=name)
        ax.plot(curves["willingness"], chance, dashes, color=look.colour, label=style.literal(name))

    ax.set(xscale="log", ylim=(-0.02, 1.02), ylabel="chance of being best")
    ax.set_xlabel(style.with_unit("willingness to pay", result["icer"].units))
    style.short_numbers(ax.xaxis)
    style.legend_above(ax, columns=2)
    return ax


def budget_curve(result: Result, *, ax: Axes | None = None) -> Axes:
    """The least cost against the budget, from a batch of budgets. Short lines are shadow prices."""
    result = style.holding(result, "budget_price", "Solve under a batch of budgets.")
    ax = style.axes(ax)
    spend = result["totals"].sel(output="spend")
    # A result that does not record its budgets is drawn against what was spent.
    records_budgets = "budget" in result.coords
    amounts = result["budget"] if records_budgets else spend
    converged = style.mention_failures(result, ax)
    budgets = amounts.values[converged]
    costs = result["objective"].values[converged]
    prices = result["budget_price"].values[converged]

    # If a budget comes twice, something else varies too, and no one line joins the points.
    is_one_curve = len(np.unique(budgets)) == len(budgets)
    marks = "o-" if is_one_curve else "o"
    order = np.argsort(budgets)
    ax.plot(budgets[order], costs[order], marks, color=style.BLUE, markersize=4)
    # Fix the view here, so that a steep tangent does not stretch it.
    ax.autoscale_view()
    ax.autoscale(False)

    # The curve's derivative is minus the shadow price. The rows are each tangent's two ends.
    span = np.ptp(budgets) if len(budgets) else 0
    offsets = np.array([[-1], [1]]) * span / _TANGENTS_ACROSS
    tangents = costs - prices * offsets
    ax.plot(budgets + offsets, tangents, color=style.ORANGE, linewidth=1.2, zorder=1)

    name = "budget" if records_budgets else "spend"
    ax.set_xlabel(style.with_unit(name, spend["output_unit"].item()))
    ax.set_ylabel("least cost")
    style.short_numbers(ax.xaxis, ax.yaxis)
    return ax


def allocation(result: Result, *, ax: Axes | None = None) -> Axes:
    """The largest shares of the budget, beside the shares of the people, from `allocate`."""
    result = style.holding(result, "share", "It needs allocate.")
    ax = style.axes(ax)
    style.mention_failures(result, ax)
    of_budget = 100 * result["share"].values
    of_people = 100 * result["share_by_population"].values
    largest = np.argsort(-np.nan_to_num(of_budget), kind="stable")[:_MOST_SITES]

    rows = np.arange(len(largest))
    ax.barh(rows, of_budget[largest], color=style.SKY, label="of the budget")
    ax.scatter(
        of_people[largest], rows, s=14, c=style.INK, marker="D", label="of the people", zorder=3
    )
    names = [style.literal(name) for name in _site_names(result)[largest]]
    ax.set_yticks(rows, names, size=7 if len(rows) > _MOST_SITES_IN_FULL_TYPE else None)
    ax.set_ylim(len(rows) - 0.4, -0.6)  # Reversed, so that the largest share is at the top.
    label = "share (%)"
    if len(largest) < len(of_budget):
        label += f", largest {len(largest)} of {len(of_budget):,} sites"
    ax.set_xlabel(label)
    style.legend_above(ax, columns=2)
    return ax


def _site_names(result: xr.Dataset) -> np.ndarray:
    """What to call each scenario: its `name`, or else its `site`, or else its number."""
    for label in ("name", "site"):
        if label in result.variables:
            return result[label].values
    return result["scenario"].values
