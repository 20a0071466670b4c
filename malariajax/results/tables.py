"""The parts that the tables of several kinds of result are made of.

A *result* is an xarray dataset with an axis of scenarios, and `listed` is the part of it that has
rows in a table. A `Showing` holds a result and how many rows there is room for. A table's `picks`
give each row's indices in the result, so that a page can draw its schedule.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.control.status import Status
from malariajax.results.digest import Columns, Table
from malariajax.results.kind import Showing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MAX_COLUMNS_PER_VARIABLE = 8
"""How many entries of one variable, such as its controls or years, keep a table readable."""

COST_HEADINGS = {
    "objective": "cost",
    "horizon": "horizon",
    "uncontrolled_objective": "cost without control",
    "objective_by_population": "cost if split by population",
    "finer_objective": "cost on own intervals",
}
"""The variables that hold the cost of a plan, and their headings.

`finer_objective` goes with a plan by month or quarter: it is the cost without that restriction.
"""

_RANKING_HEADINGS = {"icer": "ICER", "acer": "ACER", "tie": "ties with"}
# In a table of only some scenarios, up to one row in this many is kept for those that failed.
_ROWS_PER_FAILURE = 5


def of_scenarios(
    showing: Showing,
    headings: Mapping[str, str],
    more_columns: Callable[["xr.Dataset"], Columns],
    caption: str = "Scenarios",
) -> Table:
    """Return a table with a row for each scenario, or for a sample of them.

    Args:
        showing: The result, and the room for rows.
        headings: The headings of variables to show, by name. Those that it lacks are left out.
        more_columns: Takes the scenarios of the table, and returns further columns.
        caption: What the table is called.
    """
    rows, note = chosen_rows(showing.result, showing.max_rows)
    listed = showing.result.isel(scenario=rows)
    columns = identifying_columns(showing.result, rows)
    for name, heading in headings.items():
        if name in listed.data_vars:
            columns[heading] = listed[name].values
    columns |= more_columns(listed)
    columns["converged"] = verdicts(listed["status"].values)
    return Table(caption, columns, note, picks={"scenario": rows})


def ranking(
    strategies: "pd.DataFrame", headings: dict[str, str], picks: dict | None = None
) -> Table:
    """Return the table of strategies, from the cheapest up.

    Args:
        strategies: Their cost-effectiveness, with a row for each. `tie` names a strategy, no
            dearer, whose effect is the same within the accuracy; or it is empty.
        headings: Headings in place of the names of its columns.
        picks: The scenario of each row, if a reader can pick the rows' schedules. Each row's
            strategy is added to it.
    """
    strategies = strategies.sort_values("cost", kind="stable")
    if not any(strategies["tie"]):
        strategies = strategies.drop(columns="tie")
    headings = _RANKING_HEADINGS | headings
    columns = {}
    for name in strategies:
        heading = headings.get(name) or name.replace("_", " ")
        columns[heading] = np.array(strategies[name].tolist())
    if picks:
        picks = picks | {"strategy": strategies.index.to_numpy()}
    return Table("Strategies", columns, picks=picks)


def chosen_rows(result: "xr.Dataset", most: int) -> tuple[np.ndarray, str]:
    """Choose at most `most` scenarios for a table, with some that failed among them.

    Returns their indices, and a note that is empty unless some are left out.
    """
    size = result.sizes["scenario"]
    if size <= most:
        return np.arange(size), ""
    status = result["status"].values
    has_failed = (status != Status.CONVERGED) & (status != Status.UNFINISHED)
    failed_rows = np.flatnonzero(has_failed)[: most // _ROWS_PER_FAILURE]
    sampled_rows = stratified_sample(size, most - len(failed_rows))
    rows = np.union1d(sampled_rows, failed_rows)

    how = "evenly spaced"
    if len(failed_rows):
        how += ", with the first that failed"
    return rows, f"Showing {len(rows):,} of {size:,} scenarios, {how}; a stored result holds all."


def stratified_sample(size: int, count: int) -> np.ndarray:
    """Return `count` indices below `size`: one from each equal stretch, with both ends among them.

    Within a stretch the index is random, because a fixed step could match the period with which a
    varied value repeats, and so show only one of its values. The seed is fixed, so the sample is
    always the same.
    """
    edges = np.linspace(0, size, count + 1).astype(int)
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    rows[-1] = size - 1
    rows[0] = 0
    return rows


def scenario_labels(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """Return what tells the scenarios apart, such as their sites and varied values, by name."""
    # `status` has no axis but `scenario`, so its coordinates are the candidates.
    labels = {}
    for name, coordinate in result["status"].coords.items():
        if name != "scenario" and coordinate.ndim:
            # Going through a list turns stored texts of any type into NumPy's plain strings.
            labels[str(name)] = np.array(coordinate.values.tolist())
    return labels


def scenario_numbers(result: "xr.Dataset", rows: np.ndarray) -> np.ndarray:
    """Return the numbers that the scenarios at `rows` had in their run.

    They differ from `rows` if the result is a selection from that run.
    """
    return result["scenario"][rows].values if "scenario" in result.coords else rows


def identifying_columns(result: "xr.Dataset", rows: np.ndarray) -> Columns:
    """Return the columns that name the scenarios at `rows`: their labels, or else their numbers."""
    labels = scenario_labels(result.isel(scenario=rows))
    if labels:
        return labels
    if result.sizes["scenario"] > 1:
        return {"scenario": scenario_numbers(result, rows)}
    return {}


def status_in_words(code: int) -> str:
    """Return a status's name as words, like `out of iterations`."""
    return Status(code).name.lower().replace("_", " ")


def verdicts(codes: np.ndarray) -> list[str]:
    """Return the column `converged` for these statuses: `yes`, or `no` with the reason."""
    return ["yes" if code == Status.CONVERGED else f"no: {status_in_words(code)}" for code in codes]


def columns_by_entry(listed: "xr.Dataset", name: str, prefix: str = "") -> Columns:
    """Return a column for each of the first entries along the last axis of the variable `name`.

    Each heading is `prefix` and the entry's name. Without that variable there are no columns.
    """
    if name not in listed:
        return {}
    variable = listed[name]
    entry_names = listed[variable.dims[-1]].values[:MAX_COLUMNS_PER_VARIABLE]
    entry_values = variable.values.T[:MAX_COLUMNS_PER_VARIABLE]
    return {
        f"{prefix}{entry}": values for entry, values in zip(entry_names, entry_values, strict=True)
    }


def plan_columns(listed: "xr.Dataset") -> Columns:
    """Return the scenarios' columns of infections, spend, shadow prices and mean levels.

    `totals` has each output's total over time, and `uncontrolled_totals` the same with no control.
    A constraint's shadow price is a variable like `budget_price`.
    """
    totals = columns_by_entry(listed, "totals")
    uncontrolled = columns_by_entry(listed, "uncontrolled_totals")
    columns: Columns = {}
    if "infections" in totals:
        columns["infections"] = totals["infections"]
    if "infections" in uncontrolled:
        columns["infections averted"] = uncontrolled["infections"] - totals["infections"]
    if "spend" in totals:
        columns["spend"] = totals["spend"]
    for name in map(str, listed):
        # A free horizon is shown by its length, and not by its price.
        is_shadow_price = name.endswith("_price") and name != "horizon_price"
        if is_shadow_price and listed[name].dims == ("scenario",):
            columns[name.replace("_price", " price")] = listed[name].values
    return columns | columns_by_entry(listed, "mean_controls", prefix="mean ")


def as_json(variable: "xr.DataArray") -> Any:
    """Return a variable for JSON: an axis with names becomes an object, and codes their names."""
    for axis in variable.dims:
        has_names = variable[axis].dtype.kind in "UOT"  # NumPy's three types for text.
        if has_names:
            names = variable[axis].values.tolist()
            return {name: as_json(variable.isel({axis: index})) for index, name in enumerate(names)}
    # A variable of codes, such as `status`, names them from 0 up in this attribute.
    code_names = variable.attrs.get("flag_meanings")
    if code_names:
        return np.array(code_names.split(), object)[variable.values]
    return variable.values
