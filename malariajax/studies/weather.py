"""A study's climate: read, matched to its table, and cut or filled to its dates."""

from typing import NamedTuple

import numpy as np

from malariajax.climate.fit import SeasonalFit
from malariajax.climate.periods import DAY
from malariajax.climate.record import UNITS, Climate, covering
from malariajax.climate.sites import match_sites
from malariajax.errors import InputError
from malariajax.files.climate.reader import read_climate
from malariajax.studies.source import Source
from malariajax.studies.study import Study


class Weather(NamedTuple):
    """The record that was used, and what drives the model: that record or its fit."""

    record: Climate
    driver: Climate | SeasonalFit


def read(study: Study, source: Source) -> Climate | None:
    """The chosen sites of the study's files, if it has any."""
    if not study.climate:
        return None
    needed = [name for name in UNITS if name in source.signals]
    if not needed:
        raise InputError(f"{study.source} has no temperature or rain for --climate to drive.")
    chosen = {"columns": study.columns, "units": study.units, "dates": study.dates}
    climate = read_climate(*study.climate, sites=study.sites, box=study.box, **chosen)
    for name in needed:
        if name not in climate.variables:
            raise InputError(f"The climate has no {name}. Add a file of it with another --climate.")
    return climate


def match_rows(
    study: Study, climate: Climate, rows: dict[str, np.ndarray]
) -> tuple[Climate, dict[str, np.ndarray]]:
    """Give table rows the climate's names for their sites, and keep those of the chosen sites."""
    names = rows["site"].tolist()
    if study.sites or study.box:
        kept = np.array(
            [row is not None for row in match_sites(names, climate.sites, climate.aliases)]
        )
        if not kept.any():
            raise InputError(f"{study.scenarios} has no row for the sites chosen.")
        rows = {key: column[kept] for key, column in rows.items()}
    distinct = list(dict.fromkeys(rows["site"].tolist()))
    proper = dict(zip(distinct, climate.select(distinct).sites, strict=True))
    for site in set(climate.sites if study.sites else ()) - set(proper.values()):
        raise InputError(f"{study.scenarios} has no row for the site {site}.")
    sites = np.array([proper[name] for name in rows["site"].tolist()])
    return climate.select(list(dict.fromkeys(proper.values()))), rows | {"site": sites}


def fitted(study: Study, climate: Climate) -> SeasonalFit | None:
    """The fit that drives the model, if the study asks for one."""
    if study.harmonics is None and not study.trend:
        return None
    return climate.fit(2 if study.harmonics is None else study.harmonics, study.trend)


def over(study: Study, climate: Climate, start: np.datetime64, days: float, lead: float) -> Weather:
    """The climate for `days` days from `start`, and for `lead` days of spin-up before it."""
    if fit := fitted(study, climate):
        return Weather(climate, fit)
    if study.fill:
        climate = climate.with_average_year(start, start + int(np.ceil(days)) * DAY)
    record = covering(climate, start, days, lead)
    return Weather(record, record)
