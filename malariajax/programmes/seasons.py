"""A programme's seasons, from a climate: the sites' own, and those of climates to come.

*Seasons* are the terms of a yearly Fourier series, named as in `SEASONS`: the mean `a0`, then the
cosine and sine `a1, b1`, and so on. `SiteArrays` hold them by name, with an entry for each site.
"""

from dataclasses import replace

import numpy as np

from malariajax.climate.record import Climate
from malariajax.climate.sites import match_sites
from malariajax.errors import InputError, require_known
from malariajax.programmes.months import YEAR
from malariajax.programmes.sites import SiteArrays, Sites
from malariajax.programmes.values import SEASONS

HARMONICS = 3
TEMPERATURE = "temperature_"
"""Comes before the name of each term of the temperature's seasons. The rain's have no prefix."""
MEAN_TEMPERATURE = f"{TEMPERATURE}a0"


def with_climate(sites: Sites, climate: Climate) -> Sites:
    """The sites with the seasons of their climate, and a note that says so."""
    rows, matched_by = _rows_in(climate, sites)
    terms = _seasons(climate, rows)
    variables = "temperature and rain" if MEAN_TEMPERATURE in terms else "rain"
    note = f"The seasons are {HARMONICS} harmonics of the climate's {variables}"
    if len(climate.sites) > 1:
        note += f", found by {matched_by}"
    if "a0" in sites.values:
        note += ", in place of the table's"
    notes = (*sites.notes, *climate.notes, f"{note}.")
    return replace(sites, values=sites.values | terms, notes=notes)


def of_future_climate(sites: Sites, climate: Climate) -> SiteArrays:
    """The seasons of a climate that follows the sites' own, with `warming` and `rain_scale`.

    The model sizes its mosquitoes' habitat by the means of the years before the plan. So the change
    in each mean goes into those two parameters, which act only from the plan's start. `warming` is
    added to the temperature, and `rain_scale` is a factor on the rain.
    """
    rows, _ = _rows_in(climate, sites)
    terms = _seasons(climate, rows)
    if (MEAN_TEMPERATURE in terms) != (MEAN_TEMPERATURE in sites.values):
        raise InputError("A future climate must have temperature if, and only if, --climate has.")
    # The rain's own `a0` can stay, since the model divides the rain by its yearly mean.
    terms["rain_scale"] = terms["a0"] / sites.values["a0"]
    terms["warming"] = np.zeros(len(sites))
    if MEAN_TEMPERATURE in terms:
        terms["warming"] = terms[MEAN_TEMPERATURE] - sites.values[MEAN_TEMPERATURE]
        terms[MEAN_TEMPERATURE] = sites.values[MEAN_TEMPERATURE]
    return terms


def monthly_rain(sites: Sites, first_month: int) -> np.ndarray:
    """Each site's rain, less its mean, in the middle of twelve months from `first_month` on.

    January is month 0. The result has the axes (sites, months).
    """
    zero = np.zeros(len(sites))
    terms = np.column_stack([sites.values.get(name, zero) for name in SEASONS[1:]])
    years = (first_month + np.arange(12) + 0.5) / 12
    angles = 2 * np.pi * np.outer(np.arange(1, HARMONICS + 1), years)
    return terms[:, ::2] @ np.cos(angles) + terms[:, 1::2] @ np.sin(angles)


def _rows_in(climate: Climate, sites: Sites) -> tuple[np.ndarray, str]:
    """Each site's row of the climate, and the column that found them, such as the country."""
    if "rain" not in climate.variables:
        raise InputError("The climate has no rain. Add a file of it with another --climate.")
    if len(climate.sites) == 1:
        return np.zeros(len(sites), int), "name"

    columns = {"name": sites.names, "label": sites.labels} | sites.qualifiers
    # For each column that could name the sites: each site's row of the climate, or `None`.
    matches = {
        heading: match_sites(column.tolist(), climate.sites, climate.aliases)
        for heading, column in columns.items()
    }
    # One column serves all sites, or Niger, a state of Nigeria, would get the country's climate.
    best, *others = sorted(matches, key=lambda heading: matches[heading].count(None))
    rows = matches[best]
    if None in rows:
        unmatched = columns[best][rows.index(None)]
        require_known("site of the climate", str(unmatched), climate.sites)
    # Two columns that each match every site must agree. Labels are made from the other columns.
    for other in others:
        if other != "label" and None not in matches[other] and matches[other] != rows:
            raise InputError(f"The climate has the sites both by {best} and by {other}. Keep one.")
    return np.array(rows, int), best


def _seasons(climate: Climate, rows: np.ndarray) -> SiteArrays:
    """The mean, cosines and sines of each variable at these rows, with time 0 on 1 January."""
    distinct, places = np.unique(rows, return_inverse=True)
    fit = climate.select([climate.sites[int(row)] for row in distinct]).fit(HARMONICS)
    # The fit counts its days from the date `origin`.
    new_year = fit.origin.astype("datetime64[Y]")
    day_of_year = (fit.origin - new_year).astype("timedelta64[D]").astype(int)
    # a cos + b sin is the real part of (a - ib) exp(iωt), so a shift in time is a rotation.
    to_january = np.exp(-2j * np.pi * day_of_year / YEAR * np.arange(1, HARMONICS + 1))

    values = {}
    for variable, harmonics in fit.terms.items():
        waves = (harmonics.cosines - 1j * harmonics.sines) * to_january
        terms = [harmonics.mean]
        for wave in waves.T:
            terms += [wave.real, -wave.imag]
        prefix = "" if variable == "rain" else TEMPERATURE
        for name, term in zip(SEASONS, terms, strict=True):
            values[prefix + name] = term[places]
    return values
