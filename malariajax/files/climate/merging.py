"""Merging the climates of several files, which may hold different sites, dates or variables.

A `Climate` has `variables` by site and period, each under its *role*, like `rain`. Its `edges` are
the periods' first days, and then the day after the last. Its `aliases` map other names, such as
codes, to its sites. A file that names no site has the one site `UNNAMED`.
"""

from dataclasses import replace
from itertools import chain, combinations
from pathlib import Path

import numpy as np

from malariajax.climate import periods
from malariajax.climate.periods import DAY
from malariajax.climate.record import Climate
from malariajax.climate.sites import UNNAMED
from malariajax.errors import InputError
from malariajax.files.climate.steps import averaged
from malariajax.files.series.panel import all_missing

# In °C or mm a day. Two files that differ by no more than this, as by rounding, agree.
_TOLERANCE = 1e-9


def merged(climates: list[Climate], file_names: list[str]) -> Climate:
    """One climate with all the sites, dates and variables of these, by their longest period.

    `file_names` has the file of each climate. Raises if two give different values for one thing.
    """
    if len(climates) == 1:
        return climates[0]
    climates = _with_named_sites(climates, file_names)
    period, edges = _common_periods(climates)
    aliases = {}
    for climate in reversed(climates):  # So that the first file to give an alias decides it.
        aliases |= climate.aliases
    climates = [_with_aliases_resolved(climate, aliases) for climate in climates]
    sites = dict.fromkeys(chain.from_iterable(climate.sites for climate in climates))
    row_of_site = {site: row for row, site in enumerate(sites)}

    positions = np.full((len(sites), 2), np.nan)
    variables = {}
    notes = []
    for climate, file_name in zip(climates, file_names, strict=True):
        rows = [row_of_site[site] for site in climate.sites]
        if climate.positions is not None:
            positions[rows] = climate.positions
        notes += climate.notes
        if climate.period != period:
            notes.append(f"{file_name}: averaged from {climate.period}s to {period}s.")
        for role in climate.variables:
            if role not in variables:
                variables[role] = all_missing(len(sites), edges)
            earlier = variables[role][rows]
            variables[role][rows] = _laid_over(earlier, edges, climate, role, file_name)
    return Climate(
        sites=tuple(sites),
        edges=edges,
        period=period,
        variables=variables,
        aliases=aliases,
        positions=None if np.isnan(positions).all() else positions,
        notes=tuple(notes),
    )


def _with_named_sites(climates: list[Climate], file_names: list[str]) -> list[Climate]:
    """The climates, with a name for the site of each file that gives none.

    If two such files overlap, they must be of different sites, which are named after the files.
    Otherwise they are of the one site that the other files name, if those name just one.
    """
    unnamed = []
    named_sites = set()
    for climate in climates:
        if climate.sites == (UNNAMED,):
            unnamed.append(climate)
        else:
            named_sites.update(climate.sites)
    are_different_sites = any(_overlap(one, other) for one, other in combinations(unnamed, 2))
    common_site = named_sites.pop() if len(named_sites) == 1 else UNNAMED

    named = []
    for climate, file_name in zip(climates, file_names, strict=True):
        if climate.sites == (UNNAMED,):
            site = Path(file_name).stem if are_different_sites else common_site
            climate = replace(climate, sites=(site,))
        named.append(climate)
    return named


def _overlap(one: Climate, other: Climate) -> bool:
    """Whether two climates have a variable and some dates in common."""
    share_a_variable = not set(one.variables).isdisjoint(other.variables)
    share_dates = one.edges[0] < other.edges[-1] and other.edges[0] < one.edges[-1]
    return share_a_variable and share_dates


def _common_periods(climates: list[Climate]) -> tuple[str, np.ndarray]:
    """The longest kind of period among the climates, and edges of that kind that cover them all."""
    coarsest = max(climates, key=lambda climate: periods.PERIODS.index(climate.period))
    first_day = min(climate.edges[0] for climate in climates)
    last_day = max(climate.edges[-1] for climate in climates) - DAY
    if coarsest.period == "week":  # Go back to the weekday that its weeks start on.
        days_into_week = (first_day - coarsest.edges[0]).astype(int) % 7
        first_day -= days_into_week * DAY
    return coarsest.period, periods.edges_over(first_day, last_day, coarsest.period)


def _with_aliases_resolved(climate: Climate, aliases: dict[str, str]) -> Climate:
    """The climate with any site that is an alias, such as a code, renamed to what it stands for."""
    sites = tuple(aliases.get(site, site) for site in climate.sites)
    return replace(climate, sites=sites)


def _laid_over(
    earlier: np.ndarray, edges: np.ndarray, climate: Climate, role: str, file_name: str
) -> np.ndarray:
    """One variable of a climate on the periods between `edges`, filled in from `earlier` values.

    `earlier` has what other files gave for the same sites and periods, or NaN. Raises where the two
    disagree.
    """
    values = averaged(climate.variables[role], climate.edges, edges)
    disagree = np.abs(values - earlier) > _TOLERANCE
    if disagree.any():
        site, period = np.argwhere(disagree)[0]
        raise InputError(
            f"{file_name} has a second value of {role} for {climate.sites[site]} on "
            f"{edges[period]}."
        )
    return np.where(np.isnan(values), earlier, values)
