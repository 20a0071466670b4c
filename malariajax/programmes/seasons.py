"""A programme's seasons, from a climate: the sites' own, and those of other climates to come."""

from dataclasses import replace
from typing import Any

import numpy as np

from malariajax.climate.record import Climate
from malariajax.climate.sites import match_sites
from malariajax.errors import InputError, require_known
from malariajax.programmes.model.preset import SEASONS
from malariajax.programmes.model.structure import YEAR
from malariajax.programmes.sites import Sites

HARMONICS = 3
WARMTH = "temperature_"
"""Before the name of each term of the temperature's seasons. The rain's have nothing."""

Columns = dict[str, np.ndarray]


def with_climate(sites: Sites, climate: Climate) -> Sites:
    """The sites with the seasons of their climate."""
    columns, by = _seasons(sites, climate)
    variables = "temperature and rain" if f"{WARMTH}a0" in columns else "rain"
    note = f"The seasons are {HARMONICS} harmonics of the climate's {variables}"
    note += f", found by {by}" * (len(climate.sites) > 1)
    note += ", in place of the table's." if "a0" in sites.values else "."
    return replace(sites, values=sites.values | columns, notes=(*sites.notes, *climate.notes, note))


def to_come(sites: Sites, climate: Climate) -> Columns:
    """The seasons of a climate that follows the sites' own, with `warming` and `rain_scale`.

    The model holds its mosquitoes' habitat to the means of the history, so those stay, and the
    change in each goes into those two parameters.
    """
    columns, own = _seasons(sites, climate)[0], sites.values
    mean = f"{WARMTH}a0"
    if (mean in columns) != (mean in own):
        raise InputError("A future climate must have temperature if, and only if, --climate has.")
    changes = {"rain_scale": columns["a0"] / own["a0"], "warming": np.zeros(len(sites))}
    if mean in columns:
        changes |= {"warming": columns[mean] - own[mean], mean: own[mean]}
    return columns | changes


def _seasons(sites: Sites, climate: Climate) -> tuple[Columns, str]:
    """Each site's terms, found by name, or else by country or the like; and by which."""
    if "rain" not in climate.variables:
        raise InputError("The climate has no rain. Add a file of it with another --climate.")
    keys = {"name": sites.names, "label": sites.labels} | sites.qualifiers
    found = {h: match_sites(v.tolist(), climate.sites, climate.aliases) for h, v in keys.items()}
    # Niger, a state of Nigeria, must not get the climate of the country.
    by, *others = sorted(found, key=lambda heading: found[heading].count(None))
    rows: list[Any] = [0] * len(sites) if len(climate.sites) == 1 else found[by]
    for other in others if len(climate.sites) > 1 and None not in rows else ():
        if None not in found[other] and found[other] != rows and other != "label":
            raise InputError(f"The climate has the sites both by {by} and by {other}. Keep one.")
    if None in rows:
        require_known("site of the climate", str(keys[by][rows.index(None)]), climate.sites)
    used, places = np.unique(np.array(rows, int), return_inverse=True)
    fit = climate.select([climate.sites[int(row)] for row in used]).fit(HARMONICS)
    days = (fit.origin - fit.origin.astype("datetime64[Y]")).astype("timedelta64[D]").astype(int)
    to_january = np.exp(-2j * np.pi * days / YEAR * np.arange(1, HARMONICS + 1))
    values = {}
    for variable, terms in fit.terms.items():
        waves = (terms.cosines - 1j * terms.sines) * to_january
        columns = [terms.mean, *(part for wave in waves.T for part in (wave.real, -wave.imag))]
        prefix = "" if variable == "rain" else WARMTH
        values |= {prefix + n: column[places] for n, column in zip(SEASONS, columns, strict=True)}
    return values, by
