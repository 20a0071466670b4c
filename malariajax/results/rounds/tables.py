"""A result of rounds in tables.

A *round* is one delivery of a product, such as a kind of net. The result's scenarios are sites, and
`good` is those that converged. `coverage`, `quantity` and `cost` have the axes (site, month,
product). Outcomes like `monthly_deaths` have (site, month, band), where a band is a range of ages.
Only the first `plan_months` months can have rounds.

`showing` holds the whole `result`, its variables with no axis of time as `brief`, and whether the
tables are `in_detail`: for an HTML page, and not for a terminal.
"""

from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from malariajax.results import tables
from malariajax.results.digest import Table
from malariajax.results.kind import Showing
from malariajax.results.rounds.wording import WORDS, averted, has_rounds

if TYPE_CHECKING:
    import xarray as xr

_MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905


class Details(NamedTuple):
    """The tables that a page has and a terminal lacks."""

    of_rounds: list[Table]
    """The commodities to order, and the calendar."""
    of_outcomes: list[Table]
    """By year, and by age."""


def of_sites(showing: Showing) -> Table:
    """A row for each site, with its spend and outcomes; of too many sites, a sample.

    `prevalence` and `eir`, the entomological inoculation rate, are from before the plan.
    """
    rows, note = tables.chosen_rows(showing.result, showing.max_rows)
    part = showing.brief.isel(scenario=rows)
    columns: dict[str, Any] = {}
    for name in ("site", "population", "prevalence", "spend", "cases", "deaths", "dalys"):
        columns[WORDS.get(name, name)] = _plain(part[name])
    if has_rounds(showing.brief):
        for name in ("cases", "deaths"):
            columns[f"{WORDS[name]} averted"] = averted(part, name).values
    if showing.in_detail:
        columns["prevalence in the plan"] = part["mean_prevalence"].values
        columns["EIR before"] = part["eir"].values
    columns["converged"] = tables.verdicts(part["status"].values)
    # The last argument tells a page which of the result's sites are listed.
    return Table("Sites", columns, note, {"scenario": rows})


def details(showing: Showing) -> Details:
    """The tables of rounds and of outcomes, over the sites that converged.

    There are none for a terminal, or if the variables by month were not kept.
    """
    converged = showing.brief["converged"].values
    if not (showing.in_detail and "quantity" in showing.result and converged.any()):
        return Details([], [])
    good = showing.result.isel(scenario=np.flatnonzero(converged))
    of_rounds = [_commodities(good), _calendar(good)] if has_rounds(good) else []
    by_year = _outcomes(good, "year", labels=_years(good), summed_over="band")
    by_age = _outcomes(good, "age", labels=_plain(good["band"]), summed_over="month")
    return Details(of_rounds, [by_year, by_age])


def _plain(column: "xr.DataArray") -> np.ndarray:
    """Its values, with texts in NumPy's usual type, whichever type a file gave them."""
    return np.array(column.values.tolist())


def _years(result: "xr.Dataset") -> np.ndarray:
    """For each month, a label for its year of the plan, which is twelve months from the start.

    It is like `2027` if the plan starts in January, and else like `from 2027-07`.
    """
    months = result["month"].values.astype("datetime64[M]")
    firsts = months[np.arange(len(months)) // 12 * 12].astype(str)
    return np.array([first[:4] if first.endswith("-01") else f"from {first}" for first in firsts])


def _planned_years(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """For each year that can have rounds, which of the result's months are in it."""
    years = _years(result)
    return {year: years == year for year in years[: result.plan_months].tolist()}


def _commodities(good: "xr.Dataset") -> Table:
    """A row for each product that is used, with its quantity and cost in each year.

    A product's `commodity` is what its quantity counts, such as people reached.
    """
    used = good.isel(product=np.flatnonzero(good["quantity"].values.sum(axis=(0, 1)) > 0))
    quantity = used["quantity"].sum("scenario").values
    cost = used["cost"].sum("scenario").values
    columns: dict[str, Any] = {name: _plain(used[name]) for name in ("product", "commodity")}
    for year, months in _planned_years(good).items():
        columns[year] = np.ceil(quantity[months].sum(axis=0))
        columns[f"cost, {year}"] = cost[months].sum(axis=0)
    columns["cost in all"] = cost.sum(axis=0)
    return Table("Commodities to order", columns)


def _calendar(good: "xr.Dataset") -> Table:
    """A row for each site, with its rounds of each year in words."""
    products = good["product"].values.tolist()
    # NumPy counts months from January 1970. Each year of the plan has the same twelve names.
    months_of_year = good["month"].values.astype("datetime64[M]").astype(int) % 12
    month_names = [_MONTH_NAMES[month] for month in months_of_year[:12]]
    columns: dict[str, Any] = {"site": good["site"].values.tolist()}
    for year, months in _planned_years(good).items():
        by_site = good["coverage"].values[:, months]
        columns[year] = [_in_words(coverage, products, month_names) for coverage in by_site]
    return Table("Calendar of rounds", columns)


def _in_words(
    coverage: Float[np.ndarray, "months products"], products: list[str], month_names: list[str]
) -> str:
    """One site's year, like `May pbo 60%; Aug–Oct smc 80%`."""
    runs = []
    for product, levels in zip(products, coverage.T, strict=True):
        # Between two changes the coverage is constant. The zeros close a stretch at either end.
        changes = np.flatnonzero(np.diff(levels, prepend=0, append=0))
        for start, stop in pairwise(changes):
            if not levels[start]:
                continue
            when = month_names[start]
            if stop - start > 1:
                when += f"–{month_names[stop - 1]}"
            runs.append((start, f"{when} {product} {100 * levels[start]:.3g}%"))
    return "; ".join(words for _, words in sorted(runs))


def _outcomes(good: "xr.Dataset", by: str, labels: np.ndarray, summed_over: str) -> Table:
    """The outcomes of all sites, summed over one axis and grouped by the other's `labels`."""
    groups = list(dict.fromkeys(labels.tolist()))

    def by_group(monthly: "xr.DataArray") -> np.ndarray:
        totals = monthly.sum(("scenario", summed_over)).values
        return np.array([totals[labels == group].sum() for group in groups])

    columns: dict[str, Any] = {by: groups}
    for name, words in WORDS.items():
        columns[words] = by_group(good[f"monthly_{name}"])
        columns[f"{words} averted"] = by_group(averted(good, f"monthly_{name}"))
    return Table(f"Outcomes by {by}", columns)
