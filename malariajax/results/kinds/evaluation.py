"""A plan of rounds followed at each site, from `evaluate`.

A *round* is one delivery of an intervention. The result's scenarios are sites, and its `coverage`
is the share that rounds reach, by site, month and product. `KIND` says how to show it.
"""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.results.digest import Figures, Table, drawing
from malariajax.results.kind import Kind, Showing
from malariajax.results.rounds import tables, wording

if TYPE_CHECKING:
    import xarray as xr

# With more, their names could not be read.
_MOST_SITES_IN_A_CALENDAR = 60


def _tables(showing: Showing) -> list[Table]:
    """The table of sites; and on a page, those of the rounds and of outcomes by year and age."""
    details = tables.details(showing)
    return [tables.of_sites(showing), *details.of_rounds, *details.of_outcomes]


def _figures(result: "xr.Dataset", _: "xr.Dataset") -> Figures:
    """The outcomes in each month, and the calendar of rounds.

    There are none if only the variables with no axis of time were kept.
    """
    if "monthly_deaths" not in result:
        return {}
    figures = {
        f"{outcome.capitalize()} each month": drawing("burden", result, outcome)
        for outcome in ("deaths", "cases", "prevalence")
    }
    if result["coverage"].any():
        by_spend = np.argsort(-result["spend"].fillna(0).values)
        rows = np.sort(by_spend[:_MOST_SITES_IN_A_CALENDAR])
        caption = "The rounds"
        if len(rows) < result.sizes["scenario"]:
            caption += f", at the {len(rows)} sites that get most"
        figures[caption] = drawing("rounds", result.isel(scenario=rows))
    return figures


KIND = Kind(
    findings=wording.findings,
    tables=_tables,
    figures=_figures,
    noun="site",
    is_joint=True,
    has_plans=False,
    has_totals=True,
    optimises=False,
    # A variable that is NaN at a site that failed, and what to say of such sites.
    lost=("cases", "{} of {} sites failed, and count in no total."),
    failures=wording.failures,
    json=wording.json_keys,
    title=lambda result: f"Evaluation: {wording.title(result)}",
)
