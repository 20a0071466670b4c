"""Strategies ranked by cost-effectiveness, from `compare`.

A *strategy* is a set of controls, solved in every scenario. The result's attribute `effect` names
the output that is to be averted, such as `infections`. `uncertain.cost_effectiveness` gives a row
for each strategy, with its mean `cost` and `effect` over the scenarios. `brief` is the result
without its variables in time. A table's `picks` are its rows' indices in the result, by which an
HTML page draws the schedule of the row that a reader picks.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.decisions import uncertain
from malariajax.decisions.frontier import STANDINGS
from malariajax.results import findings, tables
from malariajax.results.digest import Figures, Table, drawing
from malariajax.results.kind import Kind, Showing
from malariajax.text import number

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SINGULAR_OF_EFFECT = {"infections": "infection", "deaths": "death"}
# The ends of the 95% intervals over the scenarios that the ranking shows.
_INTERVAL_HEADINGS = {
    "cost_low": "spend 2.5%",
    "cost_high": "spend 97.5%",
    "effect_low": "averted 2.5%",
    "effect_high": "averted 97.5%",
}


def _findings(converged: "xr.Dataset") -> list[str]:
    """The frontier; and over several scenarios, the value of knowing which one is true."""
    effect = converged.effect
    singular = _SINGULAR_OF_EFFECT.get(effect, f"unit of {effect}")
    unit = f"each {singular} averted"
    sentences = findings.of_ranking(uncertain.cost_effectiveness(converged), unit)
    size = converged.sizes["scenario"]
    if size > 1:
        sentences.append(f"These are means over {size:,} scenarios, taken as equally likely.")
        # The expected value of perfect information, at each willingness to pay.
        evpi = uncertain.acceptability(converged)["evpi"]
        if evpi.max() > 0:
            sentences.append(
                f"Knowing the true one would be worth up to {number(evpi.max())}, to someone "
                f"willing to pay {number(evpi.idxmax())} for {unit}."
            )
    return sentences


def _tables(showing: Showing) -> list[Table]:
    """The ranking; and on a page about several scenarios, each scenario's strategies too."""
    result = showing.result
    headings = {"cost": "spend", "effect": f"{result.effect} averted"} | _INTERVAL_HEADINGS
    strategies = uncertain.cost_effectiveness(showing.brief)
    interval_ends = [name for name in strategies if name.endswith(("_low", "_high"))]
    # Intervals are shown for the spend and the effect, but not for what else is averted.
    hidden = [name for name in interval_ends if name not in _INTERVAL_HEADINGS]
    strategies = strategies.drop(columns=hidden)

    if result.sizes["scenario"] == 1:
        # Each row of the ranking is then one schedule, which a reader can pick.
        picks = {"scenario": np.zeros(result.sizes["strategy"], int)}
        return [tables.ranking(strategies, headings, picks)]
    ranking = tables.ranking(strategies, headings)
    if not showing.in_detail:
        return [ranking]
    return [ranking, _scenario_table(result, showing.max_rows)]


def _scenario_table(result: "xr.Dataset", max_rows: int) -> Table:
    """A row for each strategy in each scenario, for as many scenarios as there is room for."""
    strategy_count = result.sizes["strategy"]
    scenarios, note = tables.chosen_rows(result, max(max_rows // strategy_count, 1))
    listed = result.isel(scenario=scenarios)
    # The strategy varies fastest, as it does in a flattened (scenario, strategy) array.
    scenario_of_row = np.repeat(scenarios, strategy_count)
    strategy_of_row = np.tile(np.arange(strategy_count), len(scenarios))

    def flattened(name: str) -> np.ndarray:
        return listed[name].values.ravel()

    columns = {}
    for name, values in tables.identifying_columns(result, scenarios).items():
        columns[name] = np.repeat(values, strategy_count)
    strategy_names = np.array(result["strategy"].values.tolist())
    columns["strategy"] = strategy_names[strategy_of_row]
    columns["spend"] = flattened("spend")
    columns[f"{result.effect} averted"] = flattened(f"{result.effect}_averted")
    columns["ICER"] = flattened("icer")
    columns["status"] = np.array(STANDINGS)[flattened("standing")]  # Such as `dominated`.
    columns["converged"] = tables.verdicts(flattened("strategy_status"))
    picks = {"scenario": scenario_of_row, "strategy": strategy_of_row}
    return Table("Scenarios", columns, note, picks)


def _figures(_shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """The frontier; and over several scenarios, the acceptability curves."""
    figures = {"Spend against effect, with the frontier": drawing("cost_effectiveness", brief)}
    if brief.sizes["scenario"] > 1:
        figures["The chance that each strategy is best"] = drawing("acceptability", brief)
    return figures


def _json(result: "xr.Dataset") -> dict[str, Any]:
    """The ranking; and over several scenarios, the acceptability curves."""
    if not result["converged"].any():
        return {"strategies": []}
    strategies = uncertain.cost_effectiveness(result)
    content: dict[str, Any] = {"strategies": ranking_as_json(strategies)}
    if result.sizes["scenario"] > 1:
        curves = uncertain.acceptability(result)
        names = ("willingness", *curves)
        content["acceptability"] = {name: tables.as_json(curves[name]) for name in names}
    return content


def ranking_as_json(strategies: "pd.DataFrame") -> list[dict[str, Any]]:
    """Return one object for each ranked strategy. Its `tie` is `None` if it ties with no other."""
    rows = strategies.rename(columns={"strategy": "name"}).to_dict("records")
    return [row | {"tie": row["tie"] or None} for row in rows]


KIND = Kind(findings=_findings, tables=_tables, figures=_figures, json=_json)
