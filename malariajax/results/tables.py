"""The tables of each kind of result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.analysis.parts import GLOBAL, OUTCOMES
from malariajax.control.status import Status
from malariajax.decisions import uncertain
from malariajax.decisions.frontier import STANDINGS
from malariajax.results.digest import Table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_ENTRIES = 8
# A scenario's numbers, in order, and their headings where those are not their names.
_COLUMNS = {
    **dict.fromkeys(("population", "spend", "share")),
    "objective": "cost",
    "uncontrolled_objective": "cost without control",
    "objective_by_population": "cost if split by population",
    "finer_objective": "cost on own intervals",
    "r0": "R0",
    "critical_r0": "critical R0",
    **dict.fromkeys(("regret", "equilibria", "elimination_spend")),
}


def of(result: "xr.Dataset", brief: "xr.Dataset", most: int, detail: bool) -> list[Table]:
    """The tables of `result`, of which `brief` is a sample. A page wants more `detail`."""
    if result.kind == "comparison":
        return _comparison(result, brief, most, detail)
    rows, note = chosen_rows(result, most)
    part = result.isel(scenario=rows)
    columns = (
        _identity(result, rows) | _numbers(part) | {"converged": _verdicts(part["status"].values)}
    )
    table = Table(
        "Sites" if result.kind == "allocation" else "Scenarios", columns, note, {"scenario": rows}
    )
    return [table, *(_analysis(brief) if result.kind == "analysis" else ())]


def ranking(table: "pd.DataFrame", headings: dict[str, str], picks: dict | None = None) -> Table:
    """Strategies from the cheapest up."""
    table = table.sort_values("cost", kind="stable")
    table = table if any(table["tie"]) else table.drop(columns="tie")
    headings = {"icer": "ICER", "acer": "ACER", "tie": "ties with"} | headings
    columns = {headings.get(n) or n.replace("_", " "): np.array(table[n].tolist()) for n in table}
    return Table(
        "Strategies", columns, picks=picks and picks | {"strategy": table.index.to_numpy()}
    )


def chosen_rows(result: "xr.Dataset", most: int) -> tuple[np.ndarray, str]:
    """At most this many scenarios, with some that failed among them, and a note if not all."""
    size = result.sizes["scenario"]
    if size <= most:
        return np.arange(size), ""
    status = result["status"].values
    failed = np.flatnonzero((status != Status.CONVERGED) & (status != Status.UNFINISHED))[
        : most // 5
    ]
    rows = np.union1d(evenly(size, most - len(failed)), failed)
    how = "evenly spaced" + ", with the first that failed" * bool(len(failed))
    return rows, f"Showing {len(rows):,} of {size:,} scenarios, {how}; a stored result holds all."


def evenly(size: int, count: int) -> np.ndarray:
    """`count` rows, one from each equal stretch. A fixed step could fall in with a grid's axis."""
    edges = np.linspace(0, size, count + 1).astype(int)
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    rows[[-1, 0]] = size - 1, 0
    return rows


def labels(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """What tells the scenarios apart."""
    coordinates = result["status"].coords.items()
    return {
        str(n): np.array(v.values.tolist()) for n, v in coordinates if n != "scenario" and v.ndim
    }


def in_words(code: int) -> str:
    """Like `out of iterations`."""
    return Status(code).name.lower().replace("_", " ")


def indices(result: "xr.Dataset") -> dict[str, "pd.DataFrame"]:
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


def _identity(result: "xr.Dataset", rows: np.ndarray) -> dict[str, np.ndarray]:
    numbers = result["scenario"][rows].values if "scenario" in result.coords else rows
    named = labels(result.isel(scenario=rows))
    return named or ({"scenario": numbers} if result.sizes["scenario"] > 1 else {})


def _verdicts(codes: np.ndarray) -> list[str]:
    return [f"no: {in_words(code)}" if code else "yes" for code in codes]


def _entries(part: "xr.Dataset", name: str, prefix: str) -> dict[str, np.ndarray]:
    if name not in part:
        return {}
    pairs = zip(part[part[name].dims[-1]].values, part[name].values.T, strict=True)
    return {f"{prefix}{entry}": values for entry, values in list(pairs)[:_MOST_ENTRIES]}


def _numbers(part: "xr.Dataset") -> dict[str, Any]:
    shown = {n: h or n.replace("_", " ") for n, h in _COLUMNS.items() if n in part.data_vars}
    columns = {heading: part[name].values for name, heading in shown.items()}
    totals, without = (_entries(part, name, "") for name in ("totals", "uncontrolled_totals"))
    if "infections" in totals:
        columns["infections"] = totals["infections"]
    if "infections" in without:
        columns["infections averted"] = without["infections"] - totals["infections"]
    if "spend" in totals:
        columns["spend"] = totals["spend"]
    for name, values in part.items():
        if str(name).endswith("_price") and values.dims == ("scenario",):
            columns[str(name).replace("_price", " price")] = values.values
    if "prevalence" in part.data_vars:
        columns["prevalence"] = part["prevalence"].values[:, 0]
    if "r0_by_year" in part and 1 < part.sizes["year"] <= _MOST_ENTRIES:
        columns |= {f"R0, year {i}": v for i, v in enumerate(part["r0_by_year"].values.T, 1)}
    return (
        columns
        | _entries(part, "mean_controls", "mean ")
        | _entries(part, "elimination_controls", "constant ")
    )


def _analysis(brief: "xr.Dataset") -> list[Table]:
    found, one = [], brief.isel(scenario=0)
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
        if "r0_by_year" in one and one.sizes["year"] > _MOST_ENTRIES:
            found.append(
                Table(
                    "R0 by year",
                    {"from day": one["year_start"].values, "R0": one["r0_by_year"].values},
                )
            )
    for caption, table in indices(brief).items():
        first = table.columns[0]
        table = table[table[first].abs().fillna(1) > 1e-12].sort_values(
            first, key=lambda a: -a.abs(), kind="stable"
        )  # type: ignore
        columns = {str(name).replace("_", " "): table[name].to_numpy() for name in table}
        found.append(Table(caption, {"parameter": table.index.tolist()} | columns))
    return found


def _comparison(result: "xr.Dataset", brief: "xr.Dataset", most: int, detail: bool) -> list[Table]:
    effect, count = f"{result.effect} averted", result.sizes["strategy"]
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
        return [ranking(table, headings, {"scenario": np.zeros(count, int)})]
    if not detail:
        return [ranking(table, headings)]
    rows, note = chosen_rows(result, max(most // count, 1))
    part, strategies = result.isel(scenario=rows), np.tile(np.arange(count), len(rows))
    columns = {name: np.repeat(values, count) for name, values in _identity(result, rows).items()}
    columns["strategy"] = np.array(result["strategy"].values.tolist())[strategies]
    for heading, name in {
        "spend": "spend",
        effect: f"{result.effect}_averted",
        "ICER": "icer",
    }.items():
        columns[heading] = part[name].values.ravel()
    columns["status"] = np.array(STANDINGS)[part["standing"].values.ravel()]
    columns["converged"] = _verdicts(part["strategy_status"].values.ravel())  # type: ignore
    picks = {"scenario": np.repeat(rows, count), "strategy": strategies}
    return [ranking(table, headings), Table("Scenarios", columns, note, picks)]
