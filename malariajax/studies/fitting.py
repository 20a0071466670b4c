"""Calibrating a study: its scenarios are its sites. JAX is imported only to fit them."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.calibration.cases import SPIN_UP_WITHOUT_CASES, Cases, sites_in_climate
from malariajax.climate.periods import as_date
from malariajax.climate.sites import UNNAMED, find_sites
from malariajax.errors import InputError, require_known
from malariajax.files.cases import read_cases
from malariajax.files.tables import vocabulary
from malariajax.files.tables.table import read_table
from malariajax.studies import limits, weather
from malariajax.studies.grid import Grid, build_grid
from malariajax.studies.source import Source
from malariajax.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from malariajax.calibration.counts import Calibration

_HIGHEST = {"prevalence": 1, "incidence": 1e6}


def check_names(study: Study, source: Source, wanted: dict[str, Any]) -> None:
    """Raise unless each name is a parameter or a state, and is not varied."""
    for name in wanted:
        if name in study.vary:
            raise InputError(f"{name} cannot be both fitted and varied.")
        require_known("parameter or state", name, source.parameters | source.states)


def grid_for_cases(
    study: Study, source: Source, path: Path, lead: float, states_on: str | None, absent: str
) -> tuple[Grid, Cases]:
    """The scenarios over the dates of the cases, and the counts for each."""
    cases = read_cases(
        path, start=study.start, columns=study.columns, dates=study.dates, absent=absent
    )
    if study.horizon is not None:
        count = max(int(((cases.edges[1:] - cases.edges[0]).astype(int) <= study.horizon).sum()), 1)
        cases = replace(cases, edges=cases.edges[: count + 1], counts=cases.counts[:, :count])
    first, last = cases.edges[[0, -1]]
    if states_on and not first <= as_date(states_on) <= last:
        raise InputError(f"--states-on must be within the cases, from {first} to {last}.")
    study = replace(
        study,
        start=str(first) if study.climate else None,
        horizon=float((last - first).astype(int)),
    )
    grid, rows = _at_sites(study, source, cases, lead)
    return grid, cases.select([cases.sites[row] for row in rows])


def grid_for_burden(
    study: Study, source: Source, path: Path | None, given: dict[str, Any], spin_up: float | None
) -> tuple[Grid, dict[str, Any]]:
    """The scenarios up to their start, and the arguments that give each one's burden."""
    lead = SPIN_UP_WITHOUT_CASES if spin_up is None else spin_up
    if path is None:
        burden = {kind: value for kind, value in given.items() if value is not None}
        for kind, value in burden.items():
            if not 0 < value <= _HIGHEST[kind]:
                raise InputError(
                    f"--{kind} must be above 0 and at most {_HIGHEST[kind]:g}, not {value:g}."
                )
        return _grid(study, source, lead=lead, days=0), burden | {"spin_up": lead}
    table = read_table(path)
    kinds = [(k, h) for k in _HIGHEST for h in table.columns if vocabulary.words(h)[:1] == (k,)]
    sites = vocabulary.site_headings(list(table.columns))
    if len(kinds) != 1 or not sites:
        raise InputError(f"{path} needs a column of sites, and one of prevalence or incidence.")
    (kind, heading), names = kinds[0], list(table.columns[sites[0]])
    values = table.numbers(heading) / (
        100 if "%" in heading and "%" not in table.columns[heading][0] else 1
    )
    for row in np.flatnonzero(~(values > 0) | (values > _HIGHEST[kind]))[:1]:
        raise table.fault(row, heading, "must be above 0, and a prevalence at most 1 or 100%.")
    for row in (row for row, name in enumerate(names) if name in names[:row]):
        raise table.fault(row, sites[0], "is there twice.")
    as_cases = Cases(tuple(names), np.array([0, 1], "datetime64[D]"), values[:, None])
    grid, rows = _at_sites(study, source, as_cases, lead, days=0)
    return grid, {kind: values[rows], "spin_up": lead}


def _grid(study: Study, source: Source, **settings: Any) -> Grid:
    grid = build_grid(study, source, **settings)
    grid.check_decisions("calibrate")
    limits.check_size(grid)
    return grid


def _at_sites(
    study: Study, source: Source, cases: Cases, lead: float, days: float | None = None
) -> tuple[Grid, list[int]]:
    """A grid on the sites that have data, and each scenario's row of that data."""
    climate, names = weather.read(study, source), list(cases.sites)
    rows = list(range(len(names)))
    if study.sites and names != [UNNAMED] and (climate is None or len(names) > 1):
        wanted = climate.sites if climate else study.sites
        rows = find_sites(wanted, names, cases.aliases, None, climate.aliases if climate else None)
    chosen = cases.select([names[row] for row in rows])
    if climate and len(climate.sites) == 1 and len(rows) > 1:  # One climate for every site.
        climate = replace(climate.select(climate.sites * len(rows)), sites=chosen.sites, aliases={})
    elif climate:
        climate = climate.select(sites_in_climate(chosen, climate.sites, climate.aliases))
    sites = climate.sites if climate else chosen.sites
    grid = _grid(study, source, lead=lead, days=days, climate=climate, sites=sites)
    places = find_sites(grid.columns["site"].tolist(), sites, {})
    return grid, [rows[place] for place in places]


def fit_cases(grid: Grid, cases: Cases, wanted: dict[str, Any], **settings: Any) -> "Calibration":
    """Calibrate each scenario to its counts."""
    from malariajax.calibration.counts import calibrate
    from malariajax.studies.execute import constant_levels, problem_of

    problem, levels = problem_of(grid)
    return calibrate(
        problem, cases, wanted, controls=constant_levels(grid, problem, levels), **settings
    )


def match(
    grid: Grid, burden: dict[str, Any], wanted: dict[str, Any]
) -> tuple["xr.Dataset", list[list[str]], "pd.DataFrame"]:
    """Match each scenario's burden: the result, its warnings, and a table for `--scenarios`."""
    import pandas as pd

    from malariajax.calibration import record
    from malariajax.calibration.burden import match_burden, warnings_of
    from malariajax.studies.execute import constant_levels, problem_of

    problem, levels = problem_of(grid)
    (kind,) = set(burden) & set(_HIGHEST)
    burden = burden | {kind: np.broadcast_to(burden[kind], grid.size)}
    found = match_burden(
        problem, fit=wanted, controls=constant_levels(grid, problem, levels), **burden
    )
    sites = grid.columns.get("site", np.full(grid.size, UNNAMED)).tolist()
    warnings = warnings_of(found, kind)
    table = pd.DataFrame(found.values | found.states).iloc[np.flatnonzero(found.converged)]
    result = record.of_values(sites, found.values, found.status, warnings)
    return result, warnings, labelled(table, grid, found.converged, 1)


def labelled(table: "pd.DataFrame", grid: Grid, kept: np.ndarray, repeats: int) -> "pd.DataFrame":
    """The table with the grid's own columns first, so that its rows stand alone."""
    table = table.drop(columns="site", errors="ignore").reset_index(drop=True)
    for name, column in reversed(grid.columns.items()):
        if name not in table:
            table.insert(0, name, np.repeat(column[kept], repeats))
    return table
