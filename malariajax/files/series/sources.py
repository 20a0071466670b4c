"""The sources whose files leave their units or periods unsaid, and the rules that each documents.

A source is recognised by its names and structure, never by the size of its numbers. What a file
states, or the user gives, comes before these rules.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Clues(NamedTuple):
    """What a file shows of its origin.

    Attributes:
        headings: By their lower-case spelling. In a long table, the variables' names too.
        text: Its name, preamble and first row, or its attributes, in lower case.
        decimals: From a heading to the most decimals that its values are written with.
        is_at_midnight: Whether its first step is stamped then, if its steps have no bounds.
    """

    headings: Mapping[str, str]
    text: str
    period: str
    decimals: Callable[[str], int] = lambda _: -1
    is_at_midnight: bool = True

    def has(self, *headings: str) -> bool:
        """Whether it has any of these."""
        return any(heading in self.headings for heading in headings)


Units = Mapping[str, str]
"""By lower-case heading. `period` stands for the length of a row's own period."""


@dataclass(frozen=True)
class Source:
    """One source.

    Attributes:
        document: Where its rules are written down.
        ends_weeks: Whether it dates a week by its last day.
        ends_hours: Whether it stamps an hour's rain with the end of that hour.
        doubt: Why the rain of one of its products cannot be read without being told its unit.
        imputes: Whether its counts of cases may be estimates, and so not whole.
    """

    name: str
    document: str
    recognises: Callable[[Clues], bool]
    units: Callable[[Clues], Units] = field(default=lambda _: {})
    ends_weeks: bool = False
    ends_hours: bool = False
    doubt: Callable[[Clues], str] = field(default=lambda _: "")
    imputes: bool = False


def _ghcn_units(clues: Clues) -> Units:
    """The archive has whole tenths. Orders come in mm with one decimal, or in inches with two."""
    written = {name: clues.decimals(clues.headings[name]) for name in _GHCN if clues.has(name)}
    rain = {0: "0.1 mm/period", 1: "mm/period", 2: "inch/period"}.get(written.get("prcp", -1))
    warmth = max([0, *(count for name, count in written.items() if name != "prcp")])
    is_archive = rain == "0.1 mm/period" or clues.has("element")
    temperature = (
        "C" if warmth == 1 else "0.1 C" if is_archive else "F" if rain == "inch/period" else "?"
    )
    # Whole numbers of rain beside decimals of temperature are no form of GHCN's.
    rain = "?" if warmth and rain != "mm/period" else rain or "?"
    return dict.fromkeys(_GHCN, temperature) | {"prcp": rain}


def _is_ghcn(clues: Clues) -> bool:
    spelled = [name for name in _GHCN if clues.headings.get(name) == name.upper()]
    has_flags = any(clues.has(f"{name}_attributes") for name in _GHCN)
    has_station = re.search(r"\b[a-z]{2}[a-z\d]{4}\d[a-z\d]{3}\d\b", clues.text) is not None
    is_long = clues.has("element") and all(clues.decimals(name.upper()) == 0 for name in spelled)
    # Packages that fetch the archive give its whole numbers under lower-case names.
    is_fetched = has_station and clues.has("prcp") and not clues.decimals(clues.headings["prcp"])
    is_own = bool(spelled) and (has_flags or has_station or is_long)
    return clues.period == "day" and (is_own or is_fetched)


def _store_units(clues: Clues) -> Units:
    """A monthly mean holds a day's rain. Months made from single steps may hold anything."""
    is_resampled = "grib_steptype accum" in clues.text and clues.period not in ("hour", "day")
    rain = (
        "m"
        if is_resampled or clues.period == "week"
        else "m/day"
        if clues.period == "month"
        else "m/period"
    )
    return {"tp": rain}


def _store_doubt(clues: Clues) -> str:
    if "grib_steptype avgas" in clues.text:
        return "is a monthly mean for single hours of the day"
    if re.search(r"grib_datatype e[ms]\b", clues.text) and clues.period == "hour":
        return "is from the ensemble, whose steps hold three hours' rain"
    if "grib_steptype accum" in clues.text and clues.period == "day" and not clues.is_at_midnight:
        return "is from one hour of each day, so it may not be the day's total"
    return ""


def _is_era5_from_earth_engine(clues: Clues) -> bool:
    """By the month its rain is named as ERA5-Land's once was, which was a day's."""
    is_exported = clues.has("system:index", "system:time_start", ".geo")
    is_fine = clues.has("total_precipitation") and clues.period in ("hour", "day")
    return clues.has(*_ERA5_BANDS) or (is_exported and is_fine)


_GHCN = ("prcp", "tmax", "tmin", "tavg")
_ERA5_BANDS = (
    "mean_2m_air_temperature",
    "minimum_2m_air_temperature",
    "maximum_2m_air_temperature",
)

SOURCES = (
    Source(
        "ERA5-Land from Earth Engine",
        "Earth Engine Data Catalog, ECMWF/ERA5_LAND/DAILY_AGGR, MONTHLY_AGGR and HOURLY",
        lambda clues: clues.has("total_precipitation_sum", "total_precipitation_hourly"),
        lambda _: dict.fromkeys(
            ("total_precipitation_sum", "total_precipitation_hourly"), "m/period"
        ),
        ends_hours=True,
    ),
    Source(
        "ERA5 from Earth Engine",
        "Earth Engine Data Catalog, ECMWF/ERA5/HOURLY, DAILY and MONTHLY",
        _is_era5_from_earth_engine,
        lambda _: {"total_precipitation": "m/period"},
        ends_hours=True,
    ),
    Source(
        "ERA5 or ERA5-Land from the Climate Data Store",
        "ECMWF, 'Conversion table for accumulated variables'",
        lambda clues: clues.has("tp"),
        _store_units,
        ends_hours=True,
        doubt=_store_doubt,
    ),
    Source(
        "GHCN-Daily",
        "NOAA NCEI, GHCN-Daily readme.txt, section III; and its documentation for Climate "
        "Data Online",
        _is_ghcn,
        _ghcn_units,
    ),
    Source(
        "NASA POWER",
        "the headers of NASA POWER's own files",
        lambda clues: clues.has("prectotcorr", "prectotcorr_sum", "prectot"),
        lambda clues: (
            {"prectotcorr_sum": "mm/period"}
            | dict.fromkeys(
                ("prectotcorr", "prectot"), "mm" if clues.period == "hour" else "mm/day"
            )
        ),
    ),
    Source(
        "CHAP",
        "dhis2-chap/chap-core, 'Making a dataset Chap-compliant', and its example data",
        lambda clues: clues.has("time_period") and clues.has("disease_cases", "rainfall"),
        lambda _: {"rainfall": "period"},  # It sets no unit, and its examples have mm and metres.
        imputes=True,
    ),
    Source(
        "EPIDEMIA",
        "EcoGRAPH/epidemiar, 'Modeling Data and Parameters'; and the scripts of epidemiar-demo",
        lambda clues: (
            clues.has("woreda", "woreda_name", "pop_at_risk")
            and clues.has("wid", "obs_date", "totprec")
        ),
        lambda _: {"totprec": "mm/period"},
        ends_weeks=True,
    ),
    Source(
        "CHIRPS",
        "Earth Engine Data Catalog, UCSB-CHG/CHIRPS/DAILY and PENTAD",
        lambda clues: "chirps" in clues.text and clues.has("precip", "precipitation"),
        # Its months come as totals, but users' own weeks and months are as often means.
        lambda clues: dict.fromkeys(
            ("precip", "precipitation"), "mm" if clues.period in ("week", "month") else "mm/period"
        ),
    ),
    # These two state their units. Their periods are read in `netcdf` and in `spellings`.
    Source(
        "the IRI Data Library",
        "the time grids of the IRI Data Library's own datasets",
        lambda clues: " months since" in clues.text,
    ),
    Source(
        "DHIS2",
        "dhis2/dhis2-core, DateUnitPeriodTypeParser.java and PeriodTest.java",
        lambda clues: clues.has("periodid", "periodname", "pe", "organisation unit", "orgunit"),
    ),
)
UNKNOWN = Source("", "", lambda _: True)


def recognised(clues: Clues) -> Source:
    """The first source that fits."""
    return next((source for source in SOURCES if source.recognises(clues)), UNKNOWN)
