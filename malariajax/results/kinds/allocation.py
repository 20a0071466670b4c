"""One budget shared among sites, from `allocate`."""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.results import figures, findings, tables
from malariajax.results.digest import Figures, drawing
from malariajax.results.kind import Kind
from malariajax.text import number, percent

if TYPE_CHECKING:
    import xarray as xr

_ACCURACY_OF_A_GAIN = 1e-3
_HEADINGS = {name: name for name in ("population", "spend", "share")} | tables.COSTS


def _findings(good: "xr.Dataset") -> list[str]:
    if not good["shadow_price"] > 0:
        said = [
            f"The sites' best plans spend {number(good['spend'].sum())}, "
            f"within the budget of {number(good['budget'])}."
        ]
    else:
        said = [
            f"Each further unit of the budget of {number(good['budget'])} "
            f"would save {number(good['shadow_price'])}."
        ]
    if np.isfinite(good["gain"]):
        saved = good["gain"].item() / abs(good["objective_by_population"].sum().item() or 1)
        lead = (
            f"This split lowers the total cost by {percent(saved)} against a split by population."
        )
        alike = "This split is not measurably better than a split by population."
        said.insert(0, lead if saved > _ACCURACY_OF_A_GAIN else alike)
    place = int(good["share"].values.argmax())
    top = good.isel(scenario=place)
    name = next(
        (top[n].item() for n in ("name", "site") if n in top.coords),
        f"Site {good['scenario'].values[place]}",
    )
    return [
        *said,
        f"{name} gets the most: {percent(top['share'].item())} of the budget, for "
        f"{percent(top['share_by_population'].item())} of the people.",
        f"No split does more than {percent(max(good['gap'].item(), 1e-6))} better, provided "
        "that each site's solves found their global optimum.",
        *findings.of_calendar(good),
    ]


def _figures(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    return (
        {"Each site's share of the budget": drawing("allocation", brief)}
        | figures.of_plans(shown, brief)
        | figures.over_scenarios(brief, "share", "The share of the budget")
    )


KIND = Kind(
    findings=_findings,
    tables=lambda showing: [tables.of_scenarios(showing, _HEADINGS, tables.of_plans, "Sites")],
    figures=_figures,
    noun="site",
    whole_run=frozenset({"budget", "shadow_price", "gain", "gap"}),
    is_joint=True,
    lost=("objective", "{} of {} sites failed, got no money, and count in no share."),
)
