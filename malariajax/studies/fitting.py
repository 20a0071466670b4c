"""Calibrating a study: its scenarios are its sites. JAX is imported only to fit them.

A *study* holds the command line's options, a *source* describes the problem, and the *grid* is the
scenarios that they give. A *burden* is one observed prevalence or incidence. The *spin-up* is the
days that the model runs before time 0; a burden is matched over its last year. `Cases` has counts
by site and period, and its `edges` are the periods' first days and then the day after the last.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from malariajax.calibration.cases import Cases, sites_in_climate
from malariajax.climate.periods import as_date
from malariajax.climate.record import Climate
from malariajax.climate.sites import UNNAMED, find_sites
from malariajax.errors import InputError, require_known
from malariajax.files.cases import read_cases
from malariajax.files.tables import vocabulary
from malariajax.files.tables.table import TextTable, read_table
from malariajax.studies import sizes, weather
from malariajax.studies.grid import Grid, build_grid
from malariajax.studies.source import Source
from malariajax.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from malariajax.calibration.counts import Calibration

Unknowns = dict[str, Any]
"""The names to fit, each with its range, or with `None` for its default range."""

# The highest value of each measure of burden. Prevalence is a share. Incidence is for 1,000
# people in a year, so its limit is 1,000 infections a person, which can only be a slip.
_MAX_BURDEN = {"prevalence": 1, "incidence": 1e6}


class Burden(NamedTuple):
    """The observation that a model is to match, where there is no series of cases."""

    measure: str
    """`prevalence` or `incidence`."""
    values: float | np.ndarray
    """One value for all scenarios, or one for each."""


class MatchedBurden(NamedTuple):
    """The values at which each scenario has its observed burden."""

    result: "xr.Dataset"
    warnings: list[list[str]]
    """The warnings of each scenario."""
    table: "pd.DataFrame"
    """The values and states of the scenarios that converged, as `--scenarios` takes them."""


def check_unknowns(study: Study, source: Source, unknowns: Unknowns) -> None:
    """Raise unless each name to fit is a parameter or a state, and is not varied."""
    for name in unknowns:
        if name in study.vary:
            raise InputError(f"{name} cannot be both fitted and varied.")
        require_known("parameter or state", name, source.parameters | source.states)


def grid_for_cases(
    study: Study, source: Source, path: Path, spin_up: float, states_on: str | None, absent: str
) -> tuple[Grid, Cases]:
    """Read a table of cases. Returns a grid over its sites and dates, and each scenario's counts.

    Args:
        study: The options. Its horizon, if any, cuts the cases short.
        source: The problem.
        path: The table of cases.
        spin_up: How many days the model runs before the first period.
        states_on: A date whose states will be wanted, which must lie within the cases.
        absent: What a period without a row is: `missing` or `zero`.
    """
    cases = read_cases(
        path, start=study.start, columns=study.columns, dates=study.dates, absent=absent
    )
    if study.horizon is not None:
        cases = _within_horizon(cases, study.horizon)
    first_day = cases.edges[0]
    end = cases.edges[-1]
    if states_on and not first_day <= as_date(states_on) <= end:
        raise InputError(f"--states-on must be within the cases, from {first_day} to {end}.")

    if source.signals and not study.climate and first_day != first_day.astype("datetime64[Y]"):
        note = (
            f"The built-in climate begins on 1 January, but is laid from {first_day}, "
            "so any seasons in it are out of step with the cases. "
            "Give --climate, or --start on a 1 January."
        )
        cases = replace(cases, notes=(*cases.notes, note))

    # Time 0 is the first day of the cases. The grid needs that date only to cut climate files.
    study = replace(
        study,
        start=str(first_day) if study.climate else None,
        horizon=float((end - first_day).astype(int)),
    )
    grid, data_rows = _grid_at_sites(study, source, cases, spin_up)
    return grid, cases.select([cases.sites[row] for row in data_rows])


def _within_horizon(cases: Cases, horizon: float) -> Cases:
    """The periods of the cases that end within `horizon` days, and at least the first."""
    days_to_period_end = (cases.edges[1:] - cases.edges[0]).astype(int)
    periods = max(int((days_to_period_end <= horizon).sum()), 1)
    return replace(cases, edges=cases.edges[: periods + 1], counts=cases.counts[:, :periods])


def grid_for_one_burden(study: Study, source: Source, burden: Burden, spin_up: float) -> Grid:
    """Check a burden that all scenarios share. Returns a grid that covers only the spin-up."""
    highest = _MAX_BURDEN[burden.measure]
    if not 0 < burden.values <= highest:
        raise InputError(
            f"--{burden.measure} must be above 0 and at most {highest:g}, not {burden.values:g}."
        )
    # `days` is how long after the start the climate must last, and nothing after it is simulated.
    return _checked_grid(study, source, spin_up=spin_up, days=0)


def grid_for_burden_table(
    study: Study, source: Source, path: Path, spin_up: float
) -> tuple[Grid, Burden]:
    """Read a table of burdens by site. Returns a grid of its sites, and each scenario's burden."""
    table = read_table(path)
    site_headings = vocabulary.site_headings(list(table.columns))
    measures = _burden_headings(table)
    if len(measures) != 1 or not site_headings:
        raise InputError(f"{path} needs a column of sites, and one of prevalence or incidence.")
    heading, measure = measures.popitem()
    values = _read_burdens(table, heading, measure)
    sites = _read_distinct_sites(table, site_headings[0])

    # Sites are matched as those of cases are, so the table poses as cases with one dummy period.
    dummy_period = np.array([0, 1], "datetime64[D]")
    as_cases = Cases(sites, dummy_period, values[:, None])
    grid, data_rows = _grid_at_sites(study, source, as_cases, spin_up, days=0)
    return grid, Burden(measure, values[data_rows])


def _burden_headings(table: TextTable) -> dict[str, str]:
    """Each heading whose first word is `prevalence` or `incidence`, with that word."""
    measures = {}
    for heading in table.columns:
        words = vocabulary.words(heading)
        if words and words[0] in _MAX_BURDEN:
            measures[heading] = words[0]
    return measures


def _read_burdens(table: TextTable, heading: str, measure: str) -> np.ndarray:
    """The checked values under `heading`, with percentages as shares."""
    values = table.numbers(heading)
    # Cells with a percent sign of their own have been read as shares already.
    first_cell = table.columns[heading][0]
    if "%" in heading and "%" not in first_cell:
        values = values / 100
    is_valid = (values > 0) & (values <= _MAX_BURDEN[measure])
    if not is_valid.all():
        row = np.flatnonzero(~is_valid)[0]
        raise table.fault(row, heading, "must be above 0, and a prevalence at most 1 or 100%.")
    return values


def _read_distinct_sites(table: TextTable, heading: str) -> tuple[str, ...]:
    """The sites under `heading`. Raises if one is there twice."""
    sites = tuple(table.columns[heading])
    seen = set()
    for row, site in enumerate(sites):
        if site in seen:
            raise table.fault(row, heading, "is there twice.")
        seen.add(site)
    return sites


def _checked_grid(study: Study, source: Source, **settings: Any) -> Grid:
    """`build_grid` with these settings, checked to suit a calibration and to fit in memory."""
    grid = build_grid(study, source, **settings)
    grid.check_command_values("calibrate")  # Refuses a budget or population that would go unused.
    sizes.check_size(grid)
    return grid


def _grid_at_sites(
    study: Study, source: Source, cases: Cases, spin_up: float, days: float | None = None
) -> tuple[Grid, list[int]]:
    """A grid on the chosen sites that have data, and for each scenario its row of `cases`.

    The climate must cover `spin_up` days before the start, and `days` after it: by default, the
    horizon.
    """
    climate = weather.read(study, source)
    chosen_rows = _chosen_rows(study, cases, climate)
    chosen = cases.select([cases.sites[row] for row in chosen_rows])
    sites = chosen.sites
    if climate:
        climate = _climate_for(chosen, climate)
        sites = climate.sites

    grid = _checked_grid(study, source, spin_up=spin_up, days=days, climate=climate, sites=sites)
    # Ranges and tables can give a site several scenarios.
    site_indices = find_sites(grid.columns["site"].tolist(), sites, {})  # With no aliases.
    return grid, [chosen_rows[index] for index in site_indices]


def _chosen_rows(study: Study, cases: Cases, climate: Climate | None) -> list[int]:
    """The rows of `cases` that `--site` picks; by default all."""
    names = list(cases.sites)
    # With a single series, `--site` only says which climate goes with it.
    picks_only_climate = climate is not None and len(names) <= 1
    # `UNNAMED` is what the one site is called if the file names none.
    if not study.sites or names == [UNNAMED] or picks_only_climate:
        return list(range(len(names)))
    if climate is None:
        return find_sites(study.sites, names, cases.aliases)
    # The climate has been cut to the chosen sites, and may know them by other names. `None` is for
    # the sites' positions, which cases lack.
    return find_sites(climate.sites, names, cases.aliases, None, climate.aliases)


def _climate_for(cases: Cases, climate: Climate) -> Climate:
    """The climate with one row for each site of `cases`, in the same order."""
    site_count = len(cases.sites)
    if len(climate.sites) == 1 and site_count > 1:  # One climate serves every site.
        copies = climate.select(climate.sites * site_count)
        return replace(copies, sites=cases.sites, aliases={})
    return climate.select(sites_in_climate(cases, climate.sites, climate.aliases))


def fit_cases(grid: Grid, cases: Cases, unknowns: Unknowns, **settings: Any) -> "Calibration":
    """Return the calibration of each scenario to its counts. `settings` go to `calibrate`.

    `cases` has a row for each of the grid's scenarios. Controls are held at the study's levels.
    """
    from malariajax.calibration.counts import calibrate
    from malariajax.studies.problems import batch_of, constant_levels

    problem, levels = batch_of(grid)
    controls = constant_levels(grid, problem, levels)
    return calibrate(problem, cases, unknowns, controls=controls, **settings)


def fit_burden(grid: Grid, burden: Burden, unknowns: Unknowns, spin_up: float) -> MatchedBurden:
    """Return the values at which each scenario has its burden after `spin_up` days."""
    import pandas as pd

    from malariajax.calibration import record
    from malariajax.calibration.burden import match_burden, warnings_of
    from malariajax.studies.problems import batch_of, constant_levels

    problem, levels = batch_of(grid)
    controls = constant_levels(grid, problem, levels)
    observed: dict[str, Any] = {burden.measure: np.broadcast_to(burden.values, grid.size)}
    matched = match_burden(problem, fit=unknowns, controls=controls, spin_up=spin_up, **observed)

    sites = grid.columns.get("site", np.full(grid.size, UNNAMED)).tolist()
    warnings = warnings_of(matched, burden.measure)
    result = record.dataset_of_values(sites, matched.values, matched.status, warnings)
    table = pd.DataFrame(matched.values | matched.states)
    table = table.iloc[np.flatnonzero(matched.converged)]
    table = with_grid_columns(table, grid, is_listed=matched.converged, rows_per_scenario=1)
    return MatchedBurden(result, warnings, table)


def with_grid_columns(
    table: "pd.DataFrame", grid: Grid, is_listed: np.ndarray, rows_per_scenario: int
) -> "pd.DataFrame":
    """Return a table of fitted values with the grid's columns first, so that its rows stand alone.

    The grid's columns are what differs between its scenarios, such as the site. `is_listed` says
    which scenarios are in the table, where each has `rows_per_scenario` rows on end.
    """
    table = table.drop(columns="site", errors="ignore").reset_index(drop=True)
    for name, column in reversed(grid.columns.items()):
        if name not in table:
            table.insert(0, name, np.repeat(column[is_listed], rows_per_scenario))
    return table
