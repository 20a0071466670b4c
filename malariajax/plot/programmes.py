"""Figures of rounds and what they avert."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from malariajax.errors import require_known
from malariajax.labelled.axes import Result
from malariajax.plot import style
from malariajax.programmes.model.structure import INTERVENTIONS
from malariajax.results.rounds import WORDS

_COLOURS = {
    "pyrethroid": style.SKY,
    "pbo": style.BLUE,
    "chlorfenapyr": style.INK,
    "actellic": style.ORANGE,
    "sumishield": style.RED,
    "bendiocarb": style.GREY,
    "smc": style.GREEN,
    "r21": style.PINK,
    "rtss": style.PALE,
}
_REMEDY = "It needs a result of evaluate or national_plan, stored as .nc or .zarr."


def burden(result: Result, outcome: str = "deaths", ax: Axes | None = None) -> Axes:
    """An outcome each month over all sites, with the plan and without, and in the years after.

    `outcome` is `cases`, `severe_cases`, `deaths`, `dalys` or `prevalence`.
    """
    require_known("outcome", outcome, (*WORDS, "prevalence"))
    result, ax = style.holding(result, f"monthly_{outcome}", _REMEDY), style.axes(ax)
    good = result.isel(scenario=style.mention_failures(result, ax))
    is_followed = f"later_{outcome}" in good
    months = np.concatenate([good[n].values for n in ("month", "later_month")[: 1 + is_followed]])
    edges = style.calendar(np.append(months, months[-1] + np.timedelta64(31, "D")), ax)
    lines = {"uncontrolled_": ("doing nothing", style.GREY), "": ("with the plan", style.BLUE)}
    for prefix, (label, colour) in list(lines.items())[: 1 + bool(good["coverage"].any())]:
        values = good[f"{prefix}monthly_{outcome}"]
        if outcome == "prevalence":
            totals = values.weighted(good["population"]).mean("scenario").values
        else:
            totals = values.sum(("scenario", "band")).values
        if is_followed:
            totals = np.append(totals, good[f"{prefix}later_{outcome}"].sum("scenario"))
        ax.plot((edges[:-1] + edges[1:]) / 2, totals, color=colour, label=label)
    if len(months) > result.plan_months:
        shade = {"color": style.PALE, "alpha": 0.3, "lw": 0, "label": "after the plan"}
        ax.axvspan(float(edges[result.plan_months]), edges[-1], **shade)
    ax.set(ylim=(0, None), ylabel=f"{WORDS[outcome]} a month" if outcome in WORDS else "PfPR2-10")
    style.short_numbers(ax.yaxis)
    style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax


def rounds(result: Result, ax: Axes | None = None) -> Axes:
    """A calendar with a row for each site, and in it a lane for each intervention."""
    result, ax = style.holding(result, "coverage", _REMEDY), style.axes(ax)
    first = result["month"].values[0].astype("datetime64[M]")
    months = first + np.arange(result.plan_months + 1).astype("timedelta64[M]")
    edges, coverage = style.calendar(months.astype("datetime64[D]"), ax), result["coverage"].values
    count, used = len(coverage), result["product"].values[coverage.any(axis=(0, 1))].tolist()
    lanes = [names for names in INTERVENTIONS.values() if set(names) & set(used)]
    for product in used:
        lane, height = (
            next(i for i, names in enumerate(lanes) if product in names),
            0.84 / len(lanes),
        )
        sites, when = np.nonzero(result["coverage"].sel(product=product).values)
        middles, widths = sites - 0.42 + (lane + 0.5) * height, np.diff(edges)[when]
        ax.barh(middles, widths, height, edges[when], color=_COLOURS[product], lw=0)
    for row in range(0, count, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=style.PALE, alpha=0.25, lw=0, zorder=0)
    names = [style.literal(name) for name in result["site"].values]
    ax.set_yticks(range(count), names, fontsize=np.clip(210 / count, 3, 9))
    ax.set_ylim(count - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.xaxis.set_minor_locator(dates.MonthLocator())
    patches = [Patch(color=_COLOURS[product], label=product) for product in used]
    style.legend(
        ax, handles=patches, loc="lower left", bbox_to_anchor=(0, 1), ncols=min(len(used), 4) or 1
    )
    return ax


def returns(result: Result, outcome: str = "deaths", ax: Axes | None = None) -> Axes:
    """What each budget can avert, from nothing to all that helps, with a plan and the usual ways.

    `outcome` is `cases`, `deaths` or `dalys`. The curve keeps no limit but the budget.
    """
    result, ax = style.holding(result, "curve_averted", "It needs a national_plan."), style.axes(ax)
    require_known("outcome", outcome, result["outcome"].values.tolist())
    one = result.sel(outcome=outcome)
    ax.plot(one["curve_budget"], one["curve_averted"], color=style.GREY, label="the best found")
    looks = (("s", style.ORANGE), ("^", style.GREEN), ("o", style.BLUE))
    for place, (marker, colour) in enumerate(looks):
        way = one.isel(way=place)
        ax.plot(way["way_spend"], way["way_averted"], marker, color=colour, label=way["way"].item())
    ax.set(xlim=(0, None), ylim=(0, None), xlabel="spend (US$)", ylabel=f"{WORDS[outcome]} averted")
    style.short_numbers(ax.xaxis, ax.yaxis)
    style.legend(ax, loc="lower right")
    return ax
