"""Figures for choosing a strategy, a budget or a split."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from malariajax.decisions import uncertain
from malariajax.labelled.axes import Result
from malariajax.plot import style
from malariajax.results.kind import as_result

_MOST_DOTS, _MOST_SITES = 300, 25
_MARKERS, _DASHES = "os^Dv", ("-", "--", ":")


def cost_effectiveness(result: Result, *, ax: Axes | None = None) -> Axes:
    """The plane of spend against effect, with the frontier, from `compare` or `icer`."""
    ax, compared = style.axes(ax), hasattr(result, "data_vars")
    result = as_result(result) if compared else result
    table: Any = uncertain.cost_effectiveness(result) if compared else result
    best = table[table["status"] == "frontier"].sort_values("cost")
    rest = table[table["status"] != "frontier"]
    ax.plot(best["effect"], best["cost"], color=style.INK, linewidth=1, zorder=1)
    looks = style.strategy_looks(best["strategy"])
    for order, (place, row) in enumerate(best.iterrows()):
        colour, marker = looks[row["strategy"]][0], _MARKERS[order % len(_MARKERS)]
        name = style.literal(row["strategy"]).replace("_", " _", row["strategy"].startswith("_"))
        ax.scatter(row["effect"], row["cost"], 45, colour, marker=marker, label=name, zorder=3)
        if compared and result.sizes["scenario"] > 1:
            kept = uncertain.usable(result)
            cloud = result.isel(scenario=kept[:: -(-len(kept) // _MOST_DOTS)], strategy=place)
            x, y = cloud[f"{result.effect}_averted"], cloud["spend"]
            ax.scatter(x, y, 6, colour, alpha=0.3, linewidths=0, zorder=0)
    if len(rest):
        look: Any = {"facecolors": "none", "edgecolors": style.GREY, "label": "off the frontier"}
        ax.scatter(rest["effect"], rest["cost"], 22, **look)
    ax.set(xlabel="effect", ylabel="cost")
    if compared:
        ax.set_xlabel(style.with_unit(f"{result.effect} averted", result["effect_error"].units))
        ax.set_ylabel(style.with_unit("spend", result["spend"].units))
    style.short_numbers(ax.xaxis, ax.yaxis)
    style.legend(ax)
    return ax


def acceptability(result: Result, *, ax: Axes | None = None) -> Axes:
    """The chance that each strategy is best, against the willingness to pay, from `compare`."""
    curves, ax = uncertain.acceptability(result), style.axes(ax)
    chances = curves["probability"]
    table = uncertain.cost_effectiveness(result).sort_values("cost")
    likely = chances["strategy"].values[chances.max("willingness") >= 0.02].tolist()
    looks = style.strategy_looks([*table["strategy"][table["status"] == "frontier"], *likely])
    for name in table["strategy"][table["strategy"].isin(likely)]:
        line, (colour, repeats) = chances.sel(strategy=name), looks[name]
        dashes = _DASHES[repeats % len(_DASHES)]
        ax.plot(curves["willingness"], line, dashes, color=colour, label=style.literal(name))
    ax.set(xscale="log", ylim=(-0.02, 1.02), ylabel="chance of being best")
    ax.set_xlabel(style.with_unit("willingness to pay", result["icer"].units))
    style.short_numbers(ax.xaxis)
    style.legend(ax, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def budget_curve(result: Result, *, ax: Axes | None = None) -> Axes:
    """The least cost against the budget, from a batch of budgets. Short lines are shadow prices."""
    result = style.holding(result, "budget_price", "Solve under a batch of budgets.")
    ax = style.axes(ax)
    spend = result["totals"].sel(output="spend")
    amounts = result["budget"] if "budget" in result.coords else spend
    kept = style.mention_failures(result, ax)
    x, y, price = (a.values[kept] for a in (amounts, result["objective"], result["budget_price"]))
    order, alone = np.argsort(x), len(np.unique(x)) == len(x)
    ax.plot(x[order], y[order], "o-" if alone else "o", color=style.BLUE, markersize=4)
    ax.autoscale_view()
    ax.autoscale(False)
    reach = np.array([[-1], [1]]) * (np.ptp(x) if len(x) else 0) / 50
    ax.plot(x + reach, y - price * reach, color=style.ORANGE, linewidth=1.2, zorder=1)
    ax.set_xlabel(
        style.with_unit(
            "budget" if "budget" in result.coords else "spend", spend["output_unit"].item()
        )
    )
    ax.set_ylabel("least cost")
    style.short_numbers(ax.xaxis, ax.yaxis)
    return ax


def allocation(result: Result, *, ax: Axes | None = None) -> Axes:
    """The largest shares of the budget, beside the shares of the people, from `allocate`."""
    result, ax = style.holding(result, "share", "It needs allocate."), style.axes(ax)
    style.mention_failures(result, ax)
    shares, people = (100 * result[name].values for name in ("share", "share_by_population"))
    rows = np.argsort(-np.nan_to_num(shares), kind="stable")[:_MOST_SITES]
    names = result[next(n for n in ("name", "site", "scenario") if n in result.variables)].values
    heights = np.arange(len(rows))
    ax.barh(heights, shares[rows], color=style.SKY, label="of the budget")
    ax.scatter(people[rows], heights, 14, style.INK, marker="D", label="of the people", zorder=3)
    ax.set_yticks(
        heights, [style.literal(name) for name in names[rows]], size=7 if len(rows) > 15 else None
    )
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.set_xlabel(
        "share (%)" + f", largest {len(rows)} of {len(shares):,} sites" * (len(rows) < len(shares))
    )
    style.legend(ax, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
