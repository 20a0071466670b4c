"""Climate from long-form tables: one row for each site and day, week or month."""

import datetime
import os
import re
from typing import NamedTuple

import numpy as np

from malariajax.climate.record import Climate
from malariajax.errors import InputError
from malariajax.files.table import Table, read_table

# In order of preference: a code names a site more safely than its spelled-out name does.
_SITE_WORDS = (
    "site",
    "station",
    "location",
    "district",
    "county",
    "region",
    "iso3",
    "country",
    "name",
)
_DATE_WORDS = ("date", "time", "month", "day")
_TEMPERATURE_WORDS = {"temperature", "temp", "tas", "t2m", "tmean", "tavg"}
_RAIN_WORDS = {"rain", "rainfall", "precipitation", "precip", "prcp", "pr"}
_NOT_THE_MEAN = {"min", "max", "minimum", "maximum", "apparent", "hours", "days", "anomaly"}
_OTHER_UNITS = {"f", "fahrenheit", "k", "kelvin", "m", "cm", "in", "inch", "inches", "kg", "year"}
_PLAUSIBLE = {"temperature": (-60.0, 60.0, "°C"), "rain": (0.0, 2000.0, "mm a day")}
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)(?:[-/.](\d\d?)(?:[T ]00:00(?::00(?:\.0+)?)?Z?)?)?")
_ONE_SITE = "site"


class _Rows(NamedTuple):
    """One file's rows."""

    table: Table
    sites: list[str]
    dates: np.ndarray
    aliases: dict[str, str]


def read_climate(path: str | os.PathLike[str], /, *more: str | os.PathLike[str]) -> Climate:
    """Read temperature and rain from CSV files with one row for each site and period.

    Columns are known by their headings: a date, a site if there are several, the mean temperature
    in °C, and rain in mm. Several files may hold different sites, dates or variables.
    """
    files = [_rows(read_table(each)) for each in (path, *more)]
    sites = {site: row for row, site in enumerate(dict.fromkeys(s for f in files for s in f.sites))}
    names = ", ".join(rows.table.name for rows in files)
    edges, period = _periods(names, np.unique(np.concatenate([rows.dates for rows in files])))

    variables: dict[str, np.ndarray] = {}
    for rows in files:
        site = np.array([sites[name] for name in rows.sites])
        index = np.searchsorted(edges, rows.dates, "right") - 1
        for name, (column, values) in _values(rows.table, edges, index, period).items():
            grid = variables.setdefault(name, np.full((len(sites), len(edges) - 1), np.nan))
            for row, place in enumerate(zip(site, index, strict=True)):
                if not np.isnan(grid[place]) and grid[place] != values[row]:
                    where = f"{rows.sites[row]} on {rows.dates[row]}"
                    raise rows.table.fault(row, column, f"is a second value for {where}.")
                grid[place] = values[row]
    for name, example in (("temperature", "temp_c"), ("rain", "rain_mm")):
        if name not in variables:
            raise InputError(
                f"No column of {names} holds {name}. Give it a heading like {example}."
            )
    aliases = {alias: site for rows in files for alias, site in rows.aliases.items()}
    return Climate(tuple(sites), edges, variables, aliases)


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[a-z0-9]+", heading.casefold()))


def _named(table: Table, words: tuple[str, ...]) -> list[str]:
    """The columns whose heading is one of `words`, perhaps followed by a word such as id."""
    bare = {heading: _words(heading) - {"id", "code"} for heading in table.columns}
    return [h for word in words for h in bare if bare[h] in ({word}, {word, "name"})]


def _rows(table: Table) -> _Rows:
    date_column = next(iter(_named(table, _DATE_WORDS)), None)
    if date_column is None:
        raise InputError(
            f"{table.name} has no column called date, among {', '.join(table.columns)}."
        )
    days = {}
    for row, cell in enumerate(table.columns[date_column]):
        if cell not in days:
            try:
                year, month, day = _DATE.fullmatch(cell).groups("1")  # type: ignore
                days[cell] = np.datetime64(datetime.date(int(year), int(month), int(day)))
            except (AttributeError, ValueError):
                raise table.fault(row, date_column, "is not a date like 2014-01-31.") from None
    dates = np.array([days[cell] for cell in table.columns[date_column]])

    # The column that tells the most sites apart; others that match it one to one are aliases.
    headings = _named(table, _SITE_WORDS)
    if not headings:
        return _Rows(table, [_ONE_SITE] * len(dates), dates, {})
    heading = max(headings, key=lambda h: len(set(table.columns[h])))
    sites, aliases = table.columns[heading], {}
    if "" in sites:
        raise table.fault(sites.index(""), heading, "is empty.")
    for other in headings:
        pairs = set(zip(table.columns[other], sites, strict=True))
        if other != heading and len(pairs) == len(dict(pairs)):
            aliases |= dict(pairs)
    return _Rows(table, sites, dates, aliases)


def _periods(names: str, dates: np.ndarray) -> tuple[np.ndarray, str]:
    """The edges of the periods that the dates stand for, and what kind they are."""
    if len(dates) < 2:
        raise InputError(f"A climate needs at least two dates, but {names} has one.")
    gaps, months = np.diff(dates).astype(int), dates.astype("datetime64[M]")
    if gaps.min() == 1:
        return np.arange(dates[0], dates[-1] + 2), "day"
    if gaps.min() == 7 and not (gaps % 7).any():
        return np.arange(dates[0], dates[-1] + 8, 7), "week"
    if 28 <= gaps.min() <= 31 and len(np.unique(months)) == len(dates):
        return np.arange(months[0], months[-1] + 2).astype("datetime64[D]"), "month"
    raise InputError(
        f"The dates in {names} are as little as {gaps.min()} days apart, which is not daily, "
        "weekly or monthly."
    )


def _values(
    table: Table, edges: np.ndarray, index: np.ndarray, period: str
) -> dict[str, tuple[str, np.ndarray]]:
    """Each variable's column, and its values in °C or mm a day."""
    found = {}
    for name, vocabulary in (("temperature", _TEMPERATURE_WORDS), ("rain", _RAIN_WORDS)):
        columns = [
            h for h in table.columns if _words(h) & vocabulary and not _words(h) & _NOT_THE_MEAN
        ]
        if len(columns) > 1:
            raise InputError(f"{table.name} has {name} in {' and '.join(columns)}. Keep one.")
        for column in columns:
            low, high, unit = _PLAUSIBLE[name]
            if _words(column.replace(" in mm", " mm")) & _OTHER_UNITS:
                raise InputError(f"{table.name}: {column} is not in {unit}. Convert it.")
            values = table.numbers(column)
            if name == "rain":
                values = values / _days_of_rain(table, column, edges, period)[index]
            for row in np.flatnonzero((values < low) | (values > high))[:1]:
                raise table.fault(row, column, f"is outside {low:g} to {high:g} {unit}.")
            found[name] = (column, values)
    return found


def _days_of_rain(table: Table, column: str, edges: np.ndarray, period: str) -> np.ndarray:
    """For each period, over how many days its rain value was gathered."""
    words, lengths = _words(column), np.diff(edges).astype(float)
    spellings = {
        "day": {"day", "daily", "d"},
        "week": {"week", "weekly"},
        "month": {"month", "monthly"},
    }
    stated = [unit for unit, spelling in spellings.items() if words & spelling]
    if "day" in stated:
        return np.ones_like(lengths)
    if stated == [period] or (not stated and (period == "day" or words & {"mm", "total", "sum"})):
        return lengths
    raise InputError(
        f"{table.name} has one row a {period}, but it is unclear what {column} measures. "
        f"Call it rain_mm_{period} for each {period}'s total, or rain_mm_day for a daily mean."
    )
