"""Strategies ranked by cost-effectiveness, from `compare`."""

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

_UNITS_AVERTED = {"infections": "infection", "deaths": "death"}


def _findings(good: "xr.Dataset") -> list[str]:
    effect = f"each {_UNITS_AVERTED.get(good.effect, f'unit of {good.effect}')} averted"
    said = findings.ranking(uncertain.cost_effectiveness(good), effect)
    if good.sizes["scenario"] > 1:
        value = uncertain.acceptability(good)["evpi"]
        said.append(
            f"These are means over {good.sizes['scenario']:,} scenarios, taken as equally likely."
        )
        if value.max() > 0:
            said.append(
                f"Knowing the true one would be worth up to {number(value.max())}, to someone "
                f"willing to pay {number(value.idxmax())} for {effect}."
            )
    return said


def _tables(showing: Showing) -> list[Table]:
    result, brief, most, detail = showing
    effect, each = f"{result.effect} averted", result.sizes["strategy"]
    headings = {"cost": "spend", "effect": effect}
    headings |= {
        f"{n}_{end}": f"{h} {share}"
        for n, h in {"cost": "spend", "effect": "averted"}.items()
        for end, share in (("low", "2.5%"), ("high", "97.5%"))
    }
    table = uncertain.cost_effectiveness(brief)
    table = table.drop(
        columns=[n for n in table if n.endswith(("_low", "_high")) and n not in headings]
    )
    if result.sizes["scenario"] == 1:
        return [tables.ranking(table, headings, {"scenario": np.zeros(each, int)})]
    if not detail:
        return [tables.ranking(table, headings)]
    rows, note = tables.chosen_rows(result, max(most // each, 1))
    part, strategies = result.isel(scenario=rows), np.tile(np.arange(each), len(rows))
    columns = {
        name: np.repeat(values, each) for name, values in tables.identity(result, rows).items()
    }
    columns["strategy"] = np.array(result["strategy"].values.tolist())[strategies]
    for heading, name in {
        "spend": "spend",
        effect: f"{result.effect}_averted",
        "ICER": "icer",
    }.items():
        columns[heading] = part[name].values.ravel()
    columns["status"] = np.array(STANDINGS)[part["standing"].values.ravel()]
    columns["converged"] = tables.verdicts(part["strategy_status"].values.ravel())  # pyright: ignore[reportArgumentType]
    picks = {"scenario": np.repeat(rows, each), "strategy": strategies}
    return [tables.ranking(table, headings), Table("Scenarios", columns, note, picks)]


def _figures(_: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    found = {"Spend against effect, with the frontier": drawing("cost_effectiveness", brief)}
    if brief.sizes["scenario"] > 1:
        found["The chance that each strategy is best"] = drawing("acceptability", brief)
    return found


def _json(result: "xr.Dataset") -> dict[str, Any]:
    if not result["converged"].any():
        return {"strategies": []}
    content: dict[str, Any] = {"strategies": ranking_as_json(uncertain.cost_effectiveness(result))}
    if result.sizes["scenario"] > 1:
        curves = uncertain.acceptability(result)
        content["acceptability"] = {n: tables.nested(curves[n]) for n in ("willingness", *curves)}
    return content


def ranking_as_json(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """A ranking as JSON."""
    rows = table.rename(columns={"strategy": "name"}).to_dict("records")
    return [row | {"tie": row["tie"] or None} for row in rows]


KIND = Kind(_findings, _tables, _figures, json=_json)
