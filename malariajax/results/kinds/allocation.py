"""One budget shared among sites, from `allocate`.

`converged` is the result at the sites that converged. It has each site's `share` of the budget, and
its `objective_by_population`: its cost if the budget were split by population. For all sites
together it has the `gain`, which is the cost saved against that split, and the `gap`, which is the
share by which the total cost may be above the least.
"""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.results import figures, findings, tables
from malariajax.results.digest import Figures, Table, drawing
from malariajax.results.kind import Kind, Showing
from malariajax.text import number, percent

if TYPE_CHECKING:
    import xarray as xr

# A smaller share of the total cost is not claimed as a saving. The value is a cautious choice.
_SMALLEST_GAIN_CLAIMED = 1e-3
# No optimality gap is claimed below the default tolerance of the solves that it rests on.
_SMALLEST_GAP_CLAIMED = 1e-6

_HEADINGS = {"population": "population", "spend": "spend", "share": "share"} | tables.COST_HEADINGS


def _findings(converged: "xr.Dataset") -> list[str]:
    """What the split gains, what more money would buy, who gets most, and how near optimal."""
    sentences = []
    if np.isfinite(converged["gain"]):  # It is NaN if a cost by population could not be found.
        sentences.append(_gain_sentence(converged))
    sentences.append(_budget_sentence(converged))
    sentences.append(_largest_share_sentence(converged))
    optimality_gap = max(converged["gap"].item(), _SMALLEST_GAP_CLAIMED)
    sentences.append(
        f"No split does more than {percent(optimality_gap)} better, provided "
        "that each site's solves found their global optimum."
    )
    return sentences + findings.of_calendar(converged)


def _gain_sentence(converged: "xr.Dataset") -> str:
    """How the total cost compares with that of a split in proportion to population."""
    cost_by_population = converged["objective_by_population"].sum().item()
    share_saved = converged["gain"].item() / abs(cost_by_population or 1)
    if share_saved > _SMALLEST_GAIN_CLAIMED:
        return (
            f"This split lowers the total cost by {percent(share_saved)} "
            "against a split by population."
        )
    return "This split is not measurably better than a split by population."


def _budget_sentence(converged: "xr.Dataset") -> str:
    """The budget's shadow price if the budget binds, and else how much of it is spent."""
    budget = number(converged["budget"])
    shadow_price = converged["shadow_price"]
    if shadow_price > 0:
        return f"Each further unit of the budget of {budget} would save {number(shadow_price)}."
    spend = number(converged["spend"].sum())
    return f"The sites' best plans spend {spend}, within the budget of {budget}."


def _largest_share_sentence(converged: "xr.Dataset") -> str:
    """Which site gets the most money, beside its share of the people."""
    row = int(converged["share"].values.argmax())
    site = converged.isel(scenario=row)
    if "name" in site.coords:
        name = site["name"].item()
    elif "site" in site.coords:
        name = site["site"].item()
    else:
        name = f"Site {converged['scenario'].values[row]}"
    return (
        f"{name} gets the most: {percent(site['share'].item())} of the budget, for "
        f"{percent(site['share_by_population'].item())} of the people."
    )


def _tables(showing: Showing) -> list[Table]:
    return [tables.of_scenarios(showing, _HEADINGS, tables.plan_columns, caption="Sites")]


def _figures(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """The shares of all sites, from their summaries in `brief`, and the plans of those `shown`."""
    return (
        {"Each site's share of the budget": drawing("allocation", brief)}
        | figures.of_plans(shown, brief)
        | figures.over_scenarios(brief, "share", "The share of the budget")
    )


KIND = Kind(
    findings=_findings,
    tables=_tables,
    figures=_figures,
    noun="site",
    whole_run=frozenset({"budget", "shadow_price", "gain", "gap"}),
    is_joint=True,
    # A variable that is NaN at a site that failed, and what to say of such sites.
    lost=("objective", "{} of {} sites failed, got no money, and count in no share."),
)
