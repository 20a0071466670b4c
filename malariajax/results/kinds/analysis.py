"""R0, equilibria, bifurcations and sensitivities, from `analyze`."""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.analysis.parts import GLOBAL, OUTCOMES
from malariajax.results import figures, tables
from malariajax.results.digest import Columns, Figures, Table, drawing
from malariajax.results.findings import spread
from malariajax.results.kind import Kind, Showing
from malariajax.results.tables import MOST_ENTRIES
from malariajax.text import count, percent

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_HEADINGS = {"r0": "R0", "critical_r0": "critical R0", "equilibria": "equilibria"}
_HEADINGS |= {"elimination_spend": "elimination spend"}


def _findings(good: "xr.Dataset") -> list[str]:
    size, r0 = good.sizes["scenario"], good["r0"].values
    verdict = "so an outbreak can grow" if r0[0] > 1 else "so a small outbreak dies out"
    said = [
        f"R0 is {spread(r0)}, "
        + (
            f"and above 1 in {(r0 > 1).sum():,} of {size:,} scenarios."
            if size > 1
            else f"{verdict}."
        )
    ]
    if "period_start" in good:
        first = good.attrs.get("start", f"day {good['period_start'].item():g}")
        said.append(f"That is the periodic R0, with the year from {first} repeated.")
    if "r0_by_year" in good and good.sizes["year"] > 1:
        said.append(f"Taken year by year, it is {spread(good['r0_by_year'])}.")
    if "equilibria" in good:
        stable = good["prevalence"].where(good["stable"].astype(bool)).values
        lasting = np.isfinite(stable).any(axis=1)
        where = f" in {lasting.sum():,} of {size:,} scenarios" * (size > 1)
        said.append(
            f"The disease can persist{where}, at a prevalence of {spread(stable, percent)}."
            if lasting.any()
            else "No stable endemic state was found."
        )
    if "backward" in good and good["critical_r0"].notnull().any():
        back = good["backward"].values.astype(bool)
        where = f" in {back.sum():,} of {size:,} scenarios" * (size > 1)
        said.append(
            f"The bifurcation is backward{where}: to end the disease, "
            f"R0 must fall below {spread(good['critical_r0'].values[back])}."
            if back.any()
            else "The bifurcation at R0 = 1 is forward."
        )
    if "elimination_possible" in good:
        possible = good["elimination_possible"].values.astype(bool)
        where = f" in {possible.sum():,} of {size:,} scenarios" * (size > 1)
        if "year" in good.dims:
            where += f" if the climate of {count(good.sizes['year'], 'year')} recurs"
        said.append(
            f"Constant levels can eliminate it{where}, "
            f"for a spend of {spread(good['elimination_spend'].values[possible])}."
            if possible.any()
            else "No constant levels within the bounds eliminate it; "
            f"R0 falls only to {spread(good['elimination_r0'])}."
        )
    return said


def _columns(part: "xr.Dataset") -> Columns:
    columns: Columns = {}
    if "prevalence" in part.data_vars:
        columns["prevalence"] = part["prevalence"].values[:, 0]
    if "r0_by_year" in part and 1 < part.sizes["year"] <= MOST_ENTRIES:
        columns |= {f"R0, year {i}": v for i, v in enumerate(part["r0_by_year"].values.T, 1)}
    return columns | tables.entries(part, "elimination_controls", "constant ")


def _tables(showing: Showing) -> list[Table]:
    brief = showing.brief
    found, one = [tables.of_scenarios(showing, _HEADINGS, _columns)], brief.isel(scenario=0)
    if brief.sizes["scenario"] == 1:
        states = {"disease-free": one["disease_free"].values}
        for index in range(int(one["equilibria"]) if "equilibria" in one else 0):
            kind = "stable" if one["stable"][index] else "unstable"
            states[f"endemic {index + 1} ({kind})"] = one["endemic"].values[index]
        shown = {
            heading: [f"{value:.7g}" for value in values] for heading, values in states.items()
        }
        caption = "States at the year's start" if "period_start" in one else "Equilibria"
        found.append(Table(caption, {"state": one["state"].values.tolist()} | shown))
        if "backward" in one:
            names = ("threshold", "coefficient_a", "coefficient_b", "critical_value", "critical_r0")
            columns = {
                name.replace("_", " ").replace("r0", "R0"): [one[name].item()] for name in names
            }
            found.append(Table(f"Bifurcation in {one['threshold'].parameter}", columns))
        if "r0_by_year" in one and one.sizes["year"] > MOST_ENTRIES:
            found.append(
                Table(
                    "R0 by year",
                    {"from day": one["year_start"].values, "R0": one["r0_by_year"].values},
                )
            )
    for caption, table in _indices(brief).items():
        first = table.columns[0]
        table = table[table[first].abs().fillna(1) > 1e-12].sort_values(  # pyright: ignore[reportCallIssue]
            first, key=lambda a: -a.abs(), kind="stable"
        )
        columns = {str(name).replace("_", " "): table[name].to_numpy() for name in table}
        found.append(Table(caption, {"parameter": table.index.tolist()} | columns))
    return found


def _indices(result: "xr.Dataset") -> dict[str, "pd.DataFrame"]:
    """By caption, each set of sensitivity indices, as its median over the scenarios."""
    found, names = {}, {"r0": "R0", "prevalence": "prevalence", "cost": "the optimal cost"}
    ways = {"indices": "Normalised sensitivity", "sobol": "Sobol indices", "prcc": "PRCC"}
    for part in (*(f"{outcome}-indices" for outcome in OUTCOMES), *GLOBAL):
        outcome, way = part.split("-")
        if (name := f"{outcome}_{way}") in result:
            values = (
                result[name]
                .to_series()
                .groupby(level=list(result[name].dims[1:]), sort=False)
                .median()
            )
            caption = f"{ways[way]} of {names[outcome]}" + ", median" * (
                result.sizes["scenario"] > 1
            )
            found[caption] = (
                values.to_frame("index") if way == "indices" else values.unstack(sort=False)
            )
    return found


def _figures(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    (first, which), found = figures.example(shown, brief), figures.over_scenarios(brief, "r0", "R0")
    if "branch_r0" in shown:
        found[f"Endemic states against R0{which}"] = drawing("bifurcation", shown, first)
    if "instantaneous_r0" in shown:
        found[f"The instantaneous R0 along the best plan{which}"] = drawing(
            "threshold", shown, first
        )
    return found | {caption: drawing("sensitivity", t) for caption, t in _indices(brief).items()}


KIND = Kind(
    _findings,
    _tables,
    _figures,
    whole_run=frozenset({"period_start", "year_start"}),
    has_plans=False,
    optimises=False,
)
