"""A study's climate: read, matched to its table, and cut or filled to its dates.

The *study* holds the options, and the *source* describes the problem, whose *signals* are its
parameters that vary in time. A `Climate` is a *record* of temperature and rain by site and period.
Its `edges` are the periods' first days, and then the day after the last.
"""

import math
from typing import NamedTuple

import numpy as np

from malariajax.climate.fit import SeasonalFit
from malariajax.climate.periods import DAY, DAYS_IN_A_YEAR, years_in
from malariajax.climate.record import UNITS, Climate, window_with_spin_up
from malariajax.climate.sites import match_sites
from malariajax.errors import InputError
from malariajax.files.climate.reader import read_climate
from malariajax.studies.source import Source
from malariajax.studies.study import Study

DEFAULT_HARMONICS = 2
"""A yearly and a half-yearly wave, which can follow one rainy season or two."""

_DAYS_IN_A_COMMON_YEAR = 365


class Weather(NamedTuple):
    """The record that was used, and what drives the model: that record or its fit."""

    record: Climate
    driver: Climate | SeasonalFit


def read(study: Study, source: Source) -> Climate | None:
    """Return the climate at the study's chosen sites, or `None` if it names no climate files."""
    if not study.climate:
        return None
    needed = [name for name in UNITS if name in source.signals]  # Of temperature and rain.
    if not needed:
        raise InputError(f"{study.source} has no temperature or rain for --climate to drive.")
    climate = read_climate(
        *study.climate,
        sites=study.sites,
        box=study.box,
        columns=study.columns,
        units=study.units,
        dates=study.dates,
    )
    for name in needed:
        if name not in climate.variables:
            raise InputError(f"The climate has no {name}. Add a file of it with another --climate.")
    return climate


def match_table(
    study: Study, climate: Climate, table: dict[str, np.ndarray]
) -> tuple[Climate, dict[str, np.ndarray]]:
    """Match the `site` column of a table of scenarios to the climate's sites.

    Returns the climate at the table's sites, and the table with the climate's names for them. If
    the study chooses sites, the rows of other sites are dropped.
    """
    if study.sites or study.box:
        table = _rows_with_climate(study, climate, table)

    table_names = table["site"].tolist()
    distinct_names = list(dict.fromkeys(table_names))
    # `select` finds a site by an alias too, and keeps the order. It raises for an unknown one.
    climate_names = climate.select(distinct_names).sites
    if study.sites:
        for site in climate.sites:
            if site not in climate_names:
                raise InputError(f"{study.scenarios} has no row for the site {site}.")

    climate_name_of = dict(zip(distinct_names, climate_names, strict=True))
    site_column = np.array([climate_name_of[name] for name in table_names])
    # Two of the table's names may be aliases of one site.
    sites_in_use = list(dict.fromkeys(climate_names))
    return climate.select(sites_in_use), table | {"site": site_column}


def _rows_with_climate(
    study: Study, climate: Climate, table: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The rows of the table whose site is in `climate`. Raises if there is none."""
    matches = match_sites(table["site"].tolist(), climate.sites, climate.aliases)
    is_kept = np.array([match is not None for match in matches])
    if not is_kept.any():
        raise InputError(f"{study.scenarios} has no row for the sites chosen.")
    return {name: column[is_kept] for name, column in table.items()}


def seasonal_fit(study: Study, climate: Climate) -> SeasonalFit | None:
    """Return the fit that drives the model, or `None` if the study asks for none."""
    if not study.wants_seasonal_fit:
        return None
    harmonics = DEFAULT_HARMONICS if study.harmonics is None else study.harmonics
    return climate.fit(harmonics, study.trend)


def days_in_whole_years(study: Study, climate: Climate, start: np.datetime64, days: float) -> float:
    """Return how many days from `start` the climate is to cover, for an analysis year by year.

    That is `days` rounded up to whole years, or what the record has if that is less; but never
    under one year.
    """
    wanted = years_in(days) * DAYS_IN_A_YEAR
    # Filling extends the record as far as is needed.
    available = math.inf if study.fill else (climate.edges[-1] - start).astype(int)
    return max(min(wanted, available), _DAYS_IN_A_COMMON_YEAR)


def for_period(
    study: Study, climate: Climate, start: np.datetime64, days: float, spin_up: float
) -> Weather:
    """Return the weather for `days` days from `start`, and for `spin_up` days before it.

    With the study's `fill`, long gaps and dates beyond the record take the average year's values.
    """
    fit = seasonal_fit(study, climate)
    if fit is not None:  # A fit is defined at every date, so the record need not cover the period.
        return Weather(record=climate, driver=fit)
    if study.fill:
        end = start + int(np.ceil(days)) * DAY
        climate = climate.with_average_year(start, end)
    # This raises unless the record covers the `days`. The average year can serve for the spin-up.
    record = window_with_spin_up(climate, start, days, spin_up)
    return Weather(record=record, driver=record)
