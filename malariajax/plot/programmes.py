"""Figures of rounds and what they avert.

A *round* is one delivery of a *product*, which is one form of an intervention, such as a kind of
net. The result's scenarios are sites, and `good` is those that converged. `coverage` has the axes
(site, month, product). Outcomes like `monthly_deaths` have (site, month, band), where a band is a
range of ages. Those months are the plan's `plan_months` and any follow-up, and `later_deaths` and
the like go on for two years more.

`style.holding` returns a result as a dataset, or raises with the advice given if a variable is
missing. `style.mention_failures` counts the failures in a title, and returns which sites converged.
`style.calendar` makes the horizontal axis one of dates, and returns the given days' places on it.
"""

import itertools

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from malariajax.errors import require_known
from malariajax.labelled.axes import Result
from malariajax.plot import style
from malariajax.results.rounds.wording import WORDS

# Products take these in the order of a result's axis, on which the usual six always come first.
_PRODUCT_COLOURS = (
    *(style.SKY, style.BLUE, style.INK, style.ORANGE, style.GREEN, style.PINK),
    *(style.RED, style.GREY, "#F0E442", "#8C510A", "#5E3C99", style.PALE),
)
# The share of a site's row in the calendar that its bars fill.
_ROW_FILLED = 0.84
# The height of the calendar that its sites' names share, and their range of sizes, in points.
_ROOM_FOR_NAMES = 210
_NAME_SIZES = (3, 9)
_REMEDY = "It needs a result of evaluate or national_plan, stored as .nc or .zarr."


def burden(result: Result, outcome: str = "deaths", ax: Axes | None = None) -> Axes:
    """An outcome each month over all sites, with the plan and without, and in the years after.

    `outcome` is `cases`, `severe_cases`, `deaths`, `dalys` or `prevalence`. Returns the axes.
    """
    require_known("outcome", outcome, (*WORDS, "prevalence"))
    result = style.holding(result, f"monthly_{outcome}", _REMEDY)
    ax = style.axes(ax)
    good = result.isel(scenario=style.mention_failures(result, ax))
    months = good["month"].values
    if f"later_{outcome}" in good:
        months = np.concatenate([months, good["later_month"].values])
    end = months[-1] + np.timedelta64(31, "D")  # Months are dated by their first days.
    edges = style.calendar(np.append(months, end), ax)
    middles = (edges[:-1] + edges[1:]) / 2

    uncontrolled = _by_month(good, outcome, prefix="uncontrolled_")
    ax.plot(middles, uncontrolled, color=style.GREY, label="doing nothing")
    if good["coverage"].any():
        ax.plot(middles, _by_month(good, outcome), color=style.BLUE, label="with the plan")
    if len(months) > result.plan_months:
        shade = {"color": style.PALE, "alpha": 0.3, "lw": 0, "label": "after the plan"}
        ax.axvspan(float(edges[result.plan_months]), edges[-1], **shade)
    ax.set(ylim=(0, None), ylabel=f"{WORDS[outcome]} a month" if outcome in WORDS else "PfPR2-10")
    style.short_numbers(ax.yaxis)
    style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax


def _by_month(good: xr.Dataset, outcome: str, prefix: str = "") -> np.ndarray:
    """An outcome over all sites in each month, followed by the later months if it has any.

    Prevalence is a mean weighted by population, and the others are sums. With the `prefix`
    `uncontrolled_`, it is the outcome of doing nothing.
    """
    monthly = good[f"{prefix}monthly_{outcome}"]
    if outcome == "prevalence":
        return monthly.weighted(good["population"]).mean("scenario").values
    totals = monthly.sum(("scenario", "band")).values
    later = f"{prefix}later_{outcome}"
    return np.append(totals, good[later].sum("scenario")) if later in good else totals


def rounds(result: Result, ax: Axes | None = None) -> Axes:
    """A calendar with a row for each site, and in it a line of bars for each intervention.

    Returns the axes.
    """
    result = style.holding(result, "coverage", _REMEDY)
    ax = style.axes(ax)
    first = result["month"].values[0].astype("datetime64[M]")
    months = first + np.arange(result.plan_months + 1).astype("timedelta64[M]")
    edges = style.calendar(months.astype("datetime64[D]"), ax)

    products = result["product"].values.tolist()
    interventions = dict(zip(products, result["intervention"].values.tolist(), strict=True))
    colours = dict(zip(products, itertools.cycle(_PRODUCT_COLOURS)))
    used = list(itertools.compress(products, result["coverage"].values.any(axis=(0, 1))))
    in_use = {interventions[product] for product in used}
    strips = [name for name in dict.fromkeys(interventions.values()) if name in in_use]
    for product in used:
        height = _ROW_FILLED / len(strips)
        # From the middle of a site's row to the middle of this intervention's bars.
        offset = (strips.index(interventions[product]) + 0.5) * height - _ROW_FILLED / 2
        sites, when = np.nonzero(result["coverage"].sel(product=product).values)
        widths = np.diff(edges)[when]
        ax.barh(sites + offset, widths, height, edges[when], color=colours[product], lw=0)

    _label_rows(ax, result["site"].values)
    ax.xaxis.set_minor_locator(dates.MonthLocator())
    patches = [Patch(color=colours[product], label=product) for product in used]
    columns = int(np.clip(len(used), 1, 4))
    style.legend(ax, handles=patches, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns)
    return ax


def _label_rows(ax: Axes, sites: np.ndarray) -> None:
    """Name a row for each site from the top down, and shade every other one."""
    count = len(sites)
    for row in range(0, count, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=style.PALE, alpha=0.25, lw=0, zorder=0)
    size = np.clip(_ROOM_FOR_NAMES / count, *_NAME_SIZES)
    ax.set_yticks(range(count), [style.literal(name) for name in sites], fontsize=size)
    ax.set_ylim(count - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)


def returns(result: Result, outcome: str = "deaths", ax: Axes | None = None) -> Axes:
    """What each budget can avert, up to all that helps, with a plan and its comparators.

    The comparators use packages, which are plans by rule of thumb: one package everywhere, or the
    best choice of one for each site. `outcome` is `cases`, `deaths` or `dalys`. The curve keeps no
    limit but the budget. Returns the axes.
    """
    result = style.holding(result, "curve_averted", "It needs a national_plan.")
    ax = style.axes(ax)
    require_known("outcome", outcome, result["outcome"].values.tolist())
    one = result.sel(outcome=outcome)
    ax.plot(one["curve_budget"], one["curve_averted"], color=style.GREY, label="the best found")
    # A marker and a colour for each entry on the axis `way`: the two comparators, then the plan.
    looks = (("s", style.ORANGE), ("^", style.GREEN), ("o", style.BLUE))
    for place, (marker, colour) in enumerate(looks):
        way = one.isel(way=place)
        ax.plot(way["way_spend"], way["way_averted"], marker, color=colour, label=way["way"].item())
    ax.set(xlim=(0, None), ylim=(0, None), xlabel="spend (US$)", ylabel=f"{WORDS[outcome]} averted")
    style.short_numbers(ax.xaxis, ax.yaxis)
    style.legend(ax, loc="lower right")
    return ax
