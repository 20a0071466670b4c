"""R0, equilibria, bifurcations and sensitivities, from `analyze`.

`converged` holds the scenarios that converged, `shown` those that an HTML page lists, and `brief`
the variables with no axis of time. A result has variables only for what was asked. `equilibria`
counts the endemic states, which lie along the axis `equilibrium`. `threshold` is the parameter's
value where R0 is 1, and `critical_value` and `critical_r0` are where the endemic states end. Only a
seasonal model's result has `period_start`, the first day of the year that its R0 is of.
"""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.analysis.parts import OUTCOMES
from malariajax.results import figures, tables
from malariajax.results.digest import Columns, Figures, Table, drawing
from malariajax.results.findings import median_and_range
from malariajax.results.kind import Kind, Showing
from malariajax.results.tables import MAX_COLUMNS_PER_VARIABLE
from malariajax.text import count, percent

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_HEADINGS = {
    "r0": "R0",
    "critical_r0": "critical R0",
    "equilibria": "equilibria",
    "elimination_spend": "elimination spend",
}
_BIFURCATION_HEADINGS = {
    "threshold": "threshold",
    "coefficient_a": "coefficient a",
    "coefficient_b": "coefficient b",
    "critical_value": "critical value",
    "critical_r0": "critical R0",
}
# Sensitivities are stored under names like `r0_sobol`: an outcome, then a method.
_OUTCOME_WORDS = {"r0": "R0", "prevalence": "prevalence", "cost": "the optimal cost"}
_METHOD_WORDS = {"indices": "Normalised sensitivity", "sobol": "Sobol indices", "prcc": "PRCC"}
# An index this small is rounding error: the outcome does not depend on that parameter.
_NEGLIGIBLE_INDEX = 1e-12


def _findings(converged: "xr.Dataset") -> list[str]:
    """Sentences on R0, and on whichever of equilibria, bifurcation and elimination were found."""
    sentences = _r0_sentences(converged)
    if "equilibria" in converged:
        sentences.append(_endemic_sentence(converged))
    if "backward" in converged and converged["critical_r0"].notnull().any():
        sentences.append(_bifurcation_sentence(converged))
    if "elimination_possible" in converged:
        sentences.append(_elimination_sentence(converged))
    return sentences


def _in_how_many(holds: np.ndarray) -> str:
    """Words like ` in 3 of 5 scenarios` for a flag of each; nothing if there is one scenario."""
    if len(holds) == 1:
        return ""
    return f" in {holds.sum():,} of {len(holds):,} scenarios"


def _r0_sentences(converged: "xr.Dataset") -> list[str]:
    """What R0 is and whether it is above 1; with seasons, also which year it is of."""
    r0 = converged["r0"].values
    if len(r0) > 1:
        meaning = f"and above 1{_in_how_many(r0 > 1)}"
    elif r0[0] > 1:
        meaning = "so an outbreak can grow"
    else:
        meaning = "so a small outbreak dies out"
    sentences = [f"R0 is {median_and_range(r0)}, {meaning}."]

    if "period_start" in converged:
        first_day = converged.attrs.get("start", f"day {converged['period_start'].item():g}")
        sentences.append(f"That is the periodic R0, with the year from {first_day} repeated.")
    if "r0_by_year" in converged and converged.sizes["year"] > 1:
        sentences.append(f"Taken year by year, it is {median_and_range(converged['r0_by_year'])}.")
    return sentences


def _endemic_sentence(converged: "xr.Dataset") -> str:
    """Whether there is a stable endemic state, and at what prevalence."""
    is_stable = converged["stable"].astype(bool)
    # A row for each scenario and a column for each equilibrium, with NaN where it is not stable.
    stable_prevalence = converged["prevalence"].where(is_stable).values
    persists = np.asarray(np.isfinite(stable_prevalence).any(axis=1))
    if not persists.any():
        return "No stable endemic state was found."
    prevalence = median_and_range(stable_prevalence, percent)
    return f"The disease can persist{_in_how_many(persists)}, at a prevalence of {prevalence}."


def _bifurcation_sentence(converged: "xr.Dataset") -> str:
    """Whether the bifurcation at R0 = 1 is backward, and if so how far R0 must fall."""
    is_backward = converged["backward"].values.astype(bool)
    if not is_backward.any():
        return "The bifurcation at R0 = 1 is forward."
    critical_r0 = median_and_range(converged["critical_r0"].values[is_backward])
    return (
        f"The bifurcation is backward{_in_how_many(is_backward)}: to end the disease, "
        f"R0 must fall below {critical_r0}."
    )


def _elimination_sentence(converged: "xr.Dataset") -> str:
    """Whether constant controls can eliminate the disease, and for what spend."""
    is_possible = converged["elimination_possible"].values.astype(bool)
    if not is_possible.any():
        lowest_r0 = median_and_range(converged["elimination_r0"])
        return f"No constant levels within the bounds eliminate it; R0 falls only to {lowest_r0}."
    condition = _in_how_many(is_possible)
    if "year" in converged.dims:  # The climate differs from year to year.
        condition += f" if the climate of {count(converged.sizes['year'], 'year')} recurs"
    spend = median_and_range(converged["elimination_spend"].values[is_possible])
    return f"Constant levels can eliminate it{condition}, for a spend of {spend}."


def _tables(showing: Showing) -> list[Table]:
    """A row for each scenario, the details of a lone scenario, and any sensitivity indices."""
    brief = showing.brief
    all_tables = [tables.of_scenarios(showing, _HEADINGS, _further_columns)]
    if brief.sizes["scenario"] == 1:
        all_tables += _tables_of_one_scenario(brief.isel(scenario=0))
    for caption, indices in _sensitivity_indices(brief).items():
        all_tables.append(_sensitivity_table(caption, indices))
    return all_tables


def _further_columns(listed: "xr.Dataset") -> Columns:
    """The columns of the first endemic state's prevalence, R0 by year, and eliminating levels."""
    columns: Columns = {}
    if "prevalence" in listed.data_vars:
        columns["prevalence"] = listed["prevalence"].values[:, 0]
    if "r0_by_year" in listed and 1 < listed.sizes["year"] <= MAX_COLUMNS_PER_VARIABLE:
        for year, r0 in enumerate(listed["r0_by_year"].values.T, start=1):
            columns[f"R0, year {year}"] = r0
    return columns | tables.columns_by_entry(listed, "elimination_controls", prefix="constant ")


def _tables_of_one_scenario(scenario: "xr.Dataset") -> list[Table]:
    """The equilibria, the bifurcation, and R0 by year if the years are too many for columns."""
    details = [_equilibria_table(scenario)]
    if "backward" in scenario:
        columns = {
            heading: [scenario[name].item()] for name, heading in _BIFURCATION_HEADINGS.items()
        }
        details.append(Table(f"Bifurcation in {scenario['threshold'].parameter}", columns))
    if "r0_by_year" in scenario and scenario.sizes["year"] > MAX_COLUMNS_PER_VARIABLE:
        columns = {"from day": scenario["year_start"].values, "R0": scenario["r0_by_year"].values}
        details.append(Table("R0 by year", columns))
    return details


def _equilibria_table(scenario: "xr.Dataset") -> Table:
    """A row for each state, and a column for the disease-free and each endemic equilibrium."""
    equilibria = {"disease-free": scenario["disease_free"].values}
    endemic_count = int(scenario["equilibria"]) if "equilibria" in scenario else 0
    for index in range(endemic_count):
        stability = "stable" if scenario["stable"][index] else "unstable"
        equilibria[f"endemic {index + 1} ({stability})"] = scenario["endemic"].values[index]

    columns = {"state": scenario["state"].values.tolist()}
    for heading, states in equilibria.items():
        # States differ widely in size, so they cannot share their decimals as numbers would.
        columns[heading] = [f"{value:.7g}" for value in states]
    is_seasonal = "period_start" in scenario
    return Table("States at the year's start" if is_seasonal else "Equilibria", columns)


def _sensitivity_table(caption: str, indices: "pd.DataFrame") -> Table:
    """The parameters that matter, ordered by the size of their first index, largest first."""
    first_column = indices.columns[0]
    # An index that is NaN is kept, because it is unknown and not small.
    is_negligible = indices[first_column].abs() <= _NEGLIGIBLE_INDEX
    ordered = indices[~is_negligible].sort_values(  # pyright: ignore[reportCallIssue]
        first_column, key=lambda values: -values.abs(), kind="stable"
    )
    columns: Columns = {"parameter": ordered.index.tolist()}
    for name in ordered:
        columns[str(name).replace("_", " ")] = ordered[name].to_numpy()
    return Table(caption, columns)


def _sensitivity_indices(result: "xr.Dataset") -> dict[str, "pd.DataFrame"]:
    """Each set of sensitivity indices in the result, by caption, with a row for each parameter."""
    by_caption = {}
    for method, method_words in _METHOD_WORDS.items():
        for outcome in OUTCOMES:
            name = f"{outcome}_{method}"
            if name not in result:
                continue
            caption = f"{method_words} of {_OUTCOME_WORDS[outcome]}"
            if result.sizes["scenario"] > 1:
                caption += ", median"
            medians = _median_over_scenarios(result[name])
            if method == "indices":
                by_caption[caption] = medians.to_frame("index")
            else:  # Sobol and PRCC give several numbers for a parameter, a column each.
                by_caption[caption] = medians.unstack(sort=False)
    return by_caption


def _median_over_scenarios(variable: "xr.DataArray") -> "pd.Series":
    """The median along the first axis, indexed by the other axes in their own order."""
    other_axes = list(variable.dims[1:])
    return variable.to_series().groupby(level=other_axes, sort=False).median()


def _figures(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """R0 and sensitivities over all scenarios, in `brief`, and the curves of one that is shown."""
    row, suffix = figures.choose_example(shown, brief)
    drawings = figures.over_scenarios(brief, "r0", "R0")
    if "branch_r0" in shown:
        drawings[f"Endemic states against R0{suffix}"] = drawing("bifurcation", shown, row)
    if "instantaneous_r0" in shown:
        caption = f"The instantaneous R0 along the best plan{suffix}"
        drawings[caption] = drawing("threshold", shown, row)
    for caption, indices in _sensitivity_indices(brief).items():
        drawings[caption] = drawing("sensitivity", indices)
    return drawings


KIND = Kind(
    findings=_findings,
    tables=_tables,
    figures=_figures,
    whole_run=frozenset({"period_start", "year_start"}),
    has_plans=False,
    optimises=False,
)
