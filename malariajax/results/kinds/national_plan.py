"""Rounds chosen for a budget, from `national_plan`.

A *round* is one delivery of an intervention. The result is an evaluation of the plan at each site,
with more variables, and `good` is its sites that converged. Its attribute `aim` names the outcome
that was minimised. The plan was chosen from *candidates*, which are plans for single sites.

It is compared with *packages*: plans by rule of thumb. The axis `way` has one package everywhere,
the best choice of a package for each site, and then this plan. The axis `curve` has budgets, up to
one that buys all that helps. A *future* is one set of uncertain values that all sites share.
"""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.results.digest import Figures, Table, drawing
from malariajax.results.kind import Showing
from malariajax.results.kinds import evaluation
from malariajax.results.rounds import tables, wording
from malariajax.results.rounds.wording import WORDS, dollars
from malariajax.text import number, percent

if TYPE_CHECKING:
    import xarray as xr

# A smaller share of the budget is left over by any choice of whole rounds.
_LEFT_OVER_WORTH_SAYING = 0.005
# The tolerance of the choice among candidates, below which no optimality gap is claimed.
_LEAST_GAP = 1e-5
_ROUNDING = 1e-6  # The relative allowance when two budgets are compared.


def _findings(good: "xr.Dataset") -> list[str]:
    """An evaluation's sentences, with more on the budget and the comparators, and then caveats."""
    # These come most important first. The two that stay in front are normally on what the plan
    # averts, and on its cost for each DALY.
    of_evaluation = wording.findings(good)
    return [
        *of_evaluation[:2],
        *_on_money_left(good),
        *_on_next_million(good),
        *_on_comparators(good),
        *of_evaluation[2:],
        *_caveats(good),
    ]


def _on_money_left(good: "xr.Dataset") -> list[str]:
    """A sentence on how much of the budget is unspent and why, if that is worth saying."""
    budget = good["budget"].item()
    left = budget - good["spend"].sum().item()
    if left <= _LEFT_OVER_WORTH_SAYING * budget:
        return []
    all_that_helps = good["curve_budget"].values[-1]
    why = "no better plan was found that fits within the limits"
    if budget >= all_that_helps * (1 - _ROUNDING):
        why = "nothing more was found that helps"
    return [f"{dollars(left)} of the budget is left over, because {why}."]


def _on_next_million(good: "xr.Dataset") -> list[str]:
    """A sentence on what a million dollars more would avert, unless it would not help the aim."""
    averted = good["next_million"]
    if not averted.sel(outcome=good.aim) > 0:
        return []
    deaths = number(averted.sel(outcome="deaths").item())
    cases = number(averted.sel(outcome="cases").item())
    return [f"The next million dollars would avert about {deaths} deaths and {cases} cases."]


def _on_comparators(good: "xr.Dataset") -> list[str]:
    """The plan's gain over each way of using packages that keeps the limits and averts anything.

    A way that cannot keep the limits has NaN, and so gets no sentence.
    """
    *by_comparator, by_plan = good["way_averted"].sel(outcome=good.aim).values
    one_package, best_packages, _ = good["way"].values.tolist()
    # The attribute `package` names the one that is used everywhere.
    names = (f"{one_package} ({good['way_averted'].attrs.get('package', '')})", best_packages)
    return [
        f"It averts {percent(by_plan / averted - 1)} more {WORDS[good.aim]} than {name}."
        for name, averted in zip(names, by_comparator, strict=True)
        if averted > 0
    ]


def _caveats(good: "xr.Dataset") -> list[str]:
    """Sentences on how far the plan is from proved optimal, and on any futures not searched.

    `gap` is how much more any choice of the candidates could avert, as a share of what this does.
    """
    gap = max(good["gap"].item(), _LEAST_GAP)
    said = [
        "This is the best plan found, and is not proved optimal. Among the "
        f"{int(good['candidates']):,} candidates that the sites offered, no choice averts over "
        f"{percent(gap)} more; that gap says nothing of other plans."
    ]
    if futures := _futures_searched(good):
        said.append(
            f"Plans were compared in {futures} of the futures, and this one was run in all."
        )
    return said


def _futures_searched(result: "xr.Dataset") -> int | None:
    """How many futures plans were compared in, or `None` if that was all of them."""
    return json.loads(result.attrs.get("options", "{}")).get("futures_searched")


def _tables(showing: Showing) -> list[Table]:
    """An evaluation's tables. A page adds the comparators, and lists the rounds first."""
    if not showing.in_detail or "way" not in showing.result.dims:
        return evaluation.KIND.tables(showing)
    details = tables.details(showing)
    comparators = _comparators(showing.result)
    return [*details.of_rounds, comparators, tables.of_sites(showing), *details.of_outcomes]


def _comparators(result: "xr.Dataset") -> Table:
    """A row for each `way`, with what it spends and what it averts of each outcome."""
    columns: dict[str, Any] = {
        "way": np.array(result["way"].values.tolist()),
        "spend": result["way_spend"].values,
    }
    for name in result["outcome"].values:
        columns[f"{WORDS[name]} averted"] = result["way_averted"].sel(outcome=name).values
    note = "Packages have fixed coverages, and are dated by the rains. They keep the same limits"
    note += "; a dash is a way that cannot." if np.isnan(columns["spend"]).any() else "."
    if futures := _futures_searched(result):
        note += f" These are means over the {futures} futures that plans were compared in."
    return Table("Against the usual ways", columns, note)


def _figures(result: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """An evaluation's figures, after the curve over budgets if the result has that."""
    of_evaluation = evaluation.KIND.figures(result, brief)
    if "curve" not in result.dims:
        return of_evaluation
    return {"Deaths averted at each budget": drawing("returns", result)} | of_evaluation


KIND = replace(
    evaluation.KIND,
    findings=_findings,
    tables=_tables,
    figures=_figures,
    whole_run=frozenset(
        {"budget", "gap", "candidates", "next_million"}
        | {"way_averted", "way_spend", "curve_budget", "curve_averted"}
    ),
    # A variable that is NaN at a site that failed, and what to say of such sites.
    lost=("cases", "{} of {} sites failed, got no money, and count in no total."),
    title=lambda result: f"A plan for {dollars(result['budget'])}: {wording.title(result)}",
)
