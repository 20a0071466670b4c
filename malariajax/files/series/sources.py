"""The sources whose files leave their units or periods unsaid, and the rules that each documents.

A source is recognised by its names and structure, never by the size of its numbers. What a file
states, or the user gives, comes before these rules.

A unit of rain is a depth and the *span* of time that it fell in, like `mm/day`. In `mm/period`, the
span is the row's own period. In a bare `mm`, it is left open.

ERA5 and ERA5-Land are reanalyses, whose rain is `tp` at the Climate Data Store. In Earth Engine a
variable is a *band*. GHCN-Daily is of weather stations, and calls a variable an *element*. It comes
as an *archive* of whole tenths, or as an *order* from Climate Data Online, in metric or imperial
units. CHAP, EPIDEMIA and DHIS2 are systems that hold counts of cases.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

AMBIGUOUS_UNIT = "?"
"""Stands for the unit when a source has several forms, and it cannot be told which a file is in."""

_GHCN_TEMPERATURES = ("tmax", "tmin", "tavg")
_GHCN_ELEMENTS = ("prcp", *_GHCN_TEMPERATURES)
# The archive has whole tenths of mm. Orders come in mm with one decimal, or in inches with two.
_GHCN_RAIN_BY_DECIMALS = {0: "0.1 mm/period", 1: "mm/period", 2: "inch/period"}
_ERA5_LAND_RAIN_BANDS = ("total_precipitation_sum", "total_precipitation_hourly")
_ERA5_TEMPERATURE_BANDS = (
    "mean_2m_air_temperature",
    "minimum_2m_air_temperature",
    "maximum_2m_air_temperature",
)

# The code of a GHCN station in lower case, like `ke000063740`.
_GHCN_STATION = re.compile(r"\b[a-z]{2}[a-z\d]{4}\d[a-z\d]{3}\d\b")
# The attribute of the mean or the spread of ERA5's ensemble, like `grib_datatype em`.
_ERA5_ENSEMBLE = re.compile(r"grib_datatype e[ms]\b")


def _decimals_unknown(heading: str) -> int:
    return -1


class Clues(NamedTuple):
    """What a file shows of its origin.

    Attributes:
        headings: Each heading, by its spelling in lower case. Variables that are named in a column
            are among them.
        text: In lower case, a table's name, preamble and first row, or NetCDF's attributes.
        period: The kind of period, like `day`.
        decimals: From a heading to the most decimals that its values are written with, or to -1
            if that is unknown.
        is_at_midnight: False only for NetCDF whose first step is stamped at another hour, and has
            no bounds to say what time it covers.
    """

    headings: Mapping[str, str]
    text: str
    period: str
    decimals: Callable[[str], int] = _decimals_unknown
    is_at_midnight: bool = True

    def has(self, *headings: str) -> bool:
        """Whether the file has any of these lower-case headings."""
        return any(heading in self.headings for heading in headings)


Units = Mapping[str, str]
"""A unit for each lower-case heading."""


def _no_units(clues: Clues) -> Units:
    return {}


def _no_caveat(clues: Clues) -> str:
    return ""


@dataclass(frozen=True)
class Source:
    """A provider of files, with its rules.

    Attributes:
        name: What messages call it.
        document: Where its rules are written down.
        recognises: Tells whether a file is one of its own.
        units: Gives the units of a file's variables.
        ends_weeks: Whether it dates a week by its last day.
        ends_hours: Whether it stamps an hour's rain with the end of that hour.
        rain_caveat: Says why a file's rain cannot be read unless the user gives its unit, as a
            phrase that follows the variable's name. It gives an empty text if the rain can be read.
        imputes: Whether its counts of cases may be estimates, and so not whole.
    """

    name: str
    document: str
    recognises: Callable[[Clues], bool]
    units: Callable[[Clues], Units] = _no_units
    ends_weeks: bool = False
    ends_hours: bool = False
    rain_caveat: Callable[[Clues], str] = _no_caveat
    imputes: bool = False


def _is_era5_from_earth_engine(clues: Clues) -> bool:
    """Whether a table has ERA5's bands of temperature, or is an export of its hours' or days' rain.

    A monthly `total_precipitation` alone does not tell, because ERA5-Land once gave that name to a
    day's rain.
    """
    if clues.has(*_ERA5_TEMPERATURE_BANDS):
        return True
    is_export = clues.has("system:index", "system:time_start", ".geo")
    return is_export and clues.has("total_precipitation") and clues.period in ("hour", "day")


def _climate_data_store_units(clues: Clues) -> Units:
    """The unit of `tp`. It is metres, but the span depends on the product."""
    # The step type `accum` marks the rain of single steps. Weeks, and months made from such steps,
    # were made by a user. They may be sums or means, so their span is left open.
    has_single_steps = "grib_steptype accum" in clues.text
    is_resampled = has_single_steps and clues.period not in ("hour", "day")
    if is_resampled or clues.period == "week":
        return {"tp": "m"}
    if clues.period == "month":  # The store's monthly means hold a day's rain.
        return {"tp": "m/day"}
    return {"tp": "m/period"}


def _climate_data_store_caveat(clues: Clues) -> str:
    """Why the span of `tp` is unknown in this product, or an empty text if it is known."""
    if "grib_steptype avgas" in clues.text:
        return "is a monthly mean for single hours of the day"
    if _ERA5_ENSEMBLE.search(clues.text) and clues.period == "hour":
        return "is from the ensemble, whose steps hold three hours' rain"
    if "grib_steptype accum" in clues.text and clues.period == "day" and not clues.is_at_midnight:
        return "is from one hour of each day, so it may not be the day's total"
    return ""


def _is_ghcn(clues: Clues) -> bool:
    """Whether a table is from GHCN-Daily. Other tables have names like `PRCP`, so it takes more."""
    if clues.period != "day":
        return False
    has_station_code = bool(_GHCN_STATION.search(clues.text))
    # Packages that fetch the archive give its whole numbers under lower-case names.
    if has_station_code and clues.has("prcp") and clues.decimals(clues.headings["prcp"]) == 0:
        return True

    in_capitals = [name for name in _GHCN_ELEMENTS if clues.headings.get(name) == name.upper()]
    if not in_capitals:
        return False
    has_flags = any(clues.has(f"{name}_attributes") for name in _GHCN_ELEMENTS)
    if has_station_code or has_flags:
        return True
    # The archive's long form has a column of elements, and only whole numbers.
    return clues.has("element") and all(clues.decimals(name.upper()) == 0 for name in in_capitals)


def _ghcn_units(clues: Clues) -> Units:
    """The units of GHCN's archive, or of a metric or imperial order, as the decimals show.

    Where the decimals fit none of the three, the unit is `AMBIGUOUS_UNIT`.
    """

    def decimals(element: str) -> int:
        """The most decimals in the element's values, or -1 if that is unknown or it is absent."""
        return clues.decimals(clues.headings[element]) if clues.has(element) else -1

    rain = _GHCN_RAIN_BY_DECIMALS.get(decimals("prcp"), AMBIGUOUS_UNIT)
    temperature_decimals = max(map(decimals, _GHCN_TEMPERATURES))
    if temperature_decimals == 1:
        temperature = "C"
    elif rain == "0.1 mm/period" or clues.has("element"):
        temperature = "0.1 C"
    elif rain == "inch/period":
        temperature = "F"
    else:
        temperature = AMBIGUOUS_UNIT
    # Only a metric order has decimals of temperature, so any other rain beside them is not GHCN's.
    if temperature_decimals > 0 and rain != "mm/period":
        rain = AMBIGUOUS_UNIT
    return dict.fromkeys(_GHCN_TEMPERATURES, temperature) | {"prcp": rain}


def _nasa_power_units(clues: Clues) -> Units:
    """The units of POWER's rain. It is a daily mean, except for sums and for hours."""
    mean_unit = "mm" if clues.period == "hour" else "mm/day"
    return {"prectotcorr_sum": "mm/period", "prectotcorr": mean_unit, "prectot": mean_unit}


def _is_chap(clues: Clues) -> bool:
    return clues.has("time_period") and clues.has("disease_cases", "rainfall")


def _is_epidemia(clues: Clues) -> bool:
    has_districts = clues.has("woreda", "woreda_name", "pop_at_risk")
    return has_districts and clues.has("wid", "obs_date", "totprec")


def _is_chirps(clues: Clues) -> bool:
    return "chirps" in clues.text and clues.has("precip", "precipitation")


def _chirps_units(clues: Clues) -> Units:
    """The unit of CHIRPS's rain, which has no known span if it is by the week or month."""
    # Its months come as totals, but users' own weeks and months are as often means.
    unit = "mm" if clues.period in ("week", "month") else "mm/period"
    return {"precip": unit, "precipitation": unit}


def _is_dhis2(clues: Clues) -> bool:
    return clues.has("periodid", "periodname", "pe", "organisation unit", "orgunit")


SOURCES = (
    Source(
        name="ERA5-Land from Earth Engine",
        document="Earth Engine Data Catalog, ECMWF/ERA5_LAND/DAILY_AGGR, MONTHLY_AGGR and HOURLY",
        recognises=lambda clues: clues.has(*_ERA5_LAND_RAIN_BANDS),
        units=lambda _: dict.fromkeys(_ERA5_LAND_RAIN_BANDS, "m/period"),
        ends_hours=True,
    ),
    Source(
        name="ERA5 from Earth Engine",
        document="Earth Engine Data Catalog, ECMWF/ERA5/HOURLY, DAILY and MONTHLY",
        recognises=_is_era5_from_earth_engine,
        units=lambda _: {"total_precipitation": "m/period"},
        ends_hours=True,
    ),
    Source(
        name="ERA5 or ERA5-Land from the Climate Data Store",
        document="ECMWF, 'Conversion table for accumulated variables'",
        recognises=lambda clues: clues.has("tp"),
        units=_climate_data_store_units,
        ends_hours=True,
        rain_caveat=_climate_data_store_caveat,
    ),
    Source(
        name="GHCN-Daily",
        document="NOAA NCEI, GHCN-Daily readme.txt, section III; and its documentation for Climate "
        "Data Online",
        recognises=_is_ghcn,
        units=_ghcn_units,
    ),
    Source(
        name="NASA POWER",
        document="the headers of NASA POWER's own files",
        recognises=lambda clues: clues.has("prectotcorr", "prectotcorr_sum", "prectot"),
        units=_nasa_power_units,
    ),
    Source(
        name="CHAP",
        document="dhis2-chap/chap-core, 'Making a dataset Chap-compliant', and its example data",
        recognises=_is_chap,
        # It sets only the span. Its examples have both mm and metres.
        units=lambda _: {"rainfall": "period"},
        imputes=True,
    ),
    Source(
        name="EPIDEMIA",
        document="EcoGRAPH/epidemiar, 'Modeling Data and Parameters'; and the scripts of "
        "epidemiar-demo",
        recognises=_is_epidemia,
        units=lambda _: {"totprec": "mm/period"},
        ends_weeks=True,
    ),
    Source(
        name="CHIRPS",
        document="Earth Engine Data Catalog, UCSB-CHG/CHIRPS/DAILY and PENTAD",
        recognises=_is_chirps,
        units=_chirps_units,
    ),
    # These two state their units. Their periods are read in `netcdf_time` and in `period_codes`.
    Source(
        name="the IRI Data Library",
        document="the time grids of the IRI Data Library's own datasets",
        recognises=lambda clues: " months since" in clues.text,
    ),
    Source(
        name="DHIS2",
        document="dhis2/dhis2-core, DateUnitPeriodTypeParser.java and PeriodTest.java",
        recognises=_is_dhis2,
    ),
)
UNKNOWN = Source(name="", document="", recognises=lambda _: True)


def recognise(clues: Clues) -> Source:
    """The first of `SOURCES` that a file fits, or else `UNKNOWN`, which has no rules."""
    for source in SOURCES:
        if source.recognises(clues):
            return source
    return UNKNOWN
