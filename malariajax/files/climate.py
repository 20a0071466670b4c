"""Climate from users' files, as they come."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from malariajax.climate import gaps, periods
from malariajax.climate.periods import DAY, Date, as_date
from malariajax.climate.record import UNITS, Climate
from malariajax.climate.sites import UNNAMED
from malariajax.errors import InputError, require_known
from malariajax.files import units as convert
from malariajax.files.forms import table_sheet
from malariajax.files.netcdf import is_netcdf, netcdf_sheet
from malariajax.files.sheet import Choices, Sheet, blank
from malariajax.files.table import read_table

_ROLES = ("temperature", "minimum", "maximum", "rain")
_COLDEST, _HOTTEST = -95, 60
_WETTEST = {"day": 2000, "week": 800, "month": 320}  # Just above the records, in mm a day.
_LEAST_SHARE_PRESENT = 0.8


def read_climate(
    path: str | os.PathLike[str],
    /,
    *more: str | os.PathLike[str],
    sites: Sequence[str] = (),
    box: Sequence[float] | None = None,
    start: Date | None = None,
    end: Date | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    dates: str | None = None,
) -> Climate:
    """Read temperature and rain from CSV, TSV, Excel or NetCDF files.

    The result's `notes` say what was understood. Where a file is ambiguous, the error names the
    argument that settles it.

    Args:
        path: A file. Further ones may hold other sites, dates or variables.
        sites: Keep these sites, by name or as `"latitude,longitude"`.
        box: Keep the sites within south, north, west and east, in degrees.
        start: Keep the periods from this date.
        end: Keep the periods up to this date.
        columns: The heading to use for `temperature`, `minimum`, `maximum`, `rain`, `date` or
            `site`.
        units: The unit of `temperature` (`C`, `K`, `F`) or of `rain` (such as `mm/month`).
        dates: `day-first` or `month-first`.
    """
    first, last = (None if date is None else as_date(date) for date in (start, end))
    sites = [sites] if isinstance(sites, str) else sites
    choices = Choices(columns or {}, units or {}, dates, sites, box, first, last)
    sheets = [read_sheet(Path(each), choices) for each in (path, *more)]
    for role in set(choices.columns) & set(_ROLES):
        if not any(sheet.heading_for(role, choices) for sheet in sheets):
            headings = [heading for sheet in sheets for heading in sheet.measurements]
            require_known("column", choices.columns[role], headings)
    parts = [_converted(sheet, choices) for sheet in sheets]
    climate = _with_mean_temperature(_merged(_named_apart(sheets, parts), sheets))
    if any(sheet.is_grid for sheet in sheets):  # Cells at sea.
        land = np.all([~np.isnan(v).all(axis=1) for v in climate.variables.values()], axis=0)
        if not land.any():
            raise InputError(f"No cell of {_names(sheets)} that was chosen has all its variables.")
        if not land.all():
            notes = (*climate.notes, f"{(~land).sum():,} cells without values were left out.")
            climate = replace(climate, notes=notes).select(np.array(climate.sites)[land].tolist())
    if sites:
        climate = climate.select(list(dict.fromkeys(climate.select(sites).sites)))
    return climate


def read_sheet(path: Path, choices: Choices) -> Sheet:
    """A file of any kind, as measurements by site and period."""
    if is_netcdf(path):
        return netcdf_sheet(path, choices)
    return table_sheet(read_table(path), choices)


def _names(sheets: list[Sheet]) -> str:
    return ", ".join(sheet.name for sheet in sheets)


def _converted(sheet: Sheet, choices: Choices) -> Climate:
    """One file's variables in our units. The extremes are read only where there is no mean."""
    variables, notes = {}, []
    extremes_named = {"minimum", "maximum"} & set(choices.columns)
    for role in _ROLES:
        if (role == "temperature" and extremes_named) or (
            role != "rain" and "temperature" in variables
        ):
            continue
        if (heading := sheet.heading_for(role, choices)) is None:
            continue
        measurement = sheet.measurements[heading]
        variable = "rain" if role == "rain" else "temperature"
        values, told = (
            measurement.read(),
            (heading, measurement.unit, choices.units.get(variable, "")),
        )
        if role == "rain":
            metric = not any("in °F" in note or "in tenths" in note for note in notes)
            days = np.diff(sheet.edges).astype(float)
            values, how = convert.mm_a_day(values, sheet.name, *told, sheet.period, days, metric)
            values = np.where((values < 0) & (values > -0.01), 0, values)  # Packing's rounding.
            low, high = 0, _WETTEST[sheet.period]
        else:
            (values, how), low, high = (
                convert.celsius(values, sheet.name, *told),
                _COLDEST,
                _HOTTEST,
            )
        for site, period in np.argwhere((values < low) | (values > high))[:1]:
            raise InputError(
                f"{measurement.place(site, period)} gives {values[site, period]:.4g} "
                f"{UNITS[variable]}, outside {low} to {high}. Correct or blank it, or give the "
                f"right --unit {variable}=UNIT."
            )
        variables[role] = values
        notes.append(f"{sheet.name}: {role} is {heading!r}, {how}.")
    if not variables:
        raise InputError(
            f"{sheet.name} has no temperature or rain among {', '.join(sheet.measurements)}. Name "
            "a column with --column temperature=NAME or --column rain=NAME."
        )
    where = (sheet.aliases, sheet.positions, tuple(notes))
    return Climate(tuple(sheet.sites), sheet.edges, sheet.period, variables, *where)


def _named_apart(sheets: list[Sheet], parts: list[Climate]) -> list[Climate]:
    """Name the sites of files that name none: after a lone named site, or else after the files."""
    unnamed = [part for part in parts if part.sites == (UNNAMED,)]
    named = {site for part in parts if part not in unnamed for site in part.sites}
    clash = any(
        set(a.variables) & set(b.variables)
        and a.edges[0] < b.edges[-1]
        and b.edges[0] < a.edges[-1]
        for a, b in combinations(unnamed, 2)
    )
    lone = next(iter(named)) if len(named) == 1 else UNNAMED
    return [
        replace(part, sites=(Path(sheet.name).stem if clash else lone,))
        if part in unnamed
        else part
        for sheet, part in zip(sheets, parts, strict=True)
    ]


def _merged(parts: list[Climate], sheets: list[Sheet]) -> Climate:
    """All the files on the calendar of the one with the longest periods."""
    if len(parts) == 1:
        return parts[0]
    coarsest = max(parts, key=lambda part: periods.PERIODS.index(part.period))
    period, first = coarsest.period, min(part.edges[0] for part in parts)
    if period == "week":
        first -= (first - coarsest.edges[0]).astype(int) % 7
    edges = periods.edges_over(first, max(part.edges[-1] for part in parts) - DAY, period)
    aliases = {alias: site for part in reversed(parts) for alias, site in part.aliases.items()}
    names = [[aliases.get(site, site) for site in part.sites] for part in parts]
    row_of = {site: row for row, site in enumerate(dict.fromkeys(s for n in names for s in n))}
    positions, variables, notes = np.full((len(row_of), 2), np.nan), {}, []

    for part, sheet, own in zip(parts, sheets, names, strict=True):
        rows, notes = [row_of[site] for site in own], [*notes, *part.notes]
        if part.positions is not None:
            positions[rows] = part.positions
        if part.period != period:
            notes.append(f"{sheet.name}: averaged from {part.period}s to {period}s.")
        for role, values in part.variables.items():
            whole = variables.setdefault(role, blank(len(row_of), edges))
            values, earlier = _resampled(values, part.edges, edges), whole[rows]
            for site, place in np.argwhere(np.abs(values - earlier) > 1e-9)[:1]:
                raise InputError(
                    f"{sheet.name} has a second value of {role} for {own[site]} on {edges[place]}."
                )
            whole[rows] = np.where(np.isnan(values), earlier, values)
    known = None if np.isnan(positions).all() else positions
    return Climate(tuple(row_of), edges, period, variables, aliases, known, tuple(notes))


def _resampled(values: np.ndarray, own: np.ndarray, edges: np.ndarray) -> np.ndarray:
    places = np.searchsorted(edges, own[:-1] + np.diff(own) // 2, "right") - 1
    result = blank(len(values), edges)
    if len(np.unique(places)) == len(places) and np.isin(own, edges).all():
        result[:, places] = values
        return result
    lengths, wanted = np.diff(own).astype(int), _LEAST_SHARE_PRESENT * np.diff(edges).astype(int)
    for place in np.unique(places):
        part = values[:, places == place]
        enough = ~np.isnan(part) @ lengths[places == place] >= wanted[place] - lengths[0] // 2
        result[:, place] = np.where(enough, gaps.mean_present(part, axis=1), np.nan)
    return result


def _with_mean_temperature(climate: Climate) -> Climate:
    variables, notes = dict(climate.variables), climate.notes
    low, high = variables.pop("minimum", None), variables.pop("maximum", None)
    if low is not None and high is not None:
        mean = variables.get("temperature", np.nan)
        variables = variables | {"temperature": np.where(np.isnan(mean), (low + high) / 2, mean)}
        notes += ("Temperature is midway between the minimum and the maximum.",)
    elif "temperature" not in variables and (low is not None or high is not None):
        had, lacking = ("minimum", "maximum") if high is None else ("maximum", "minimum")
        raise InputError(
            f"There is a {had} temperature but no {lacking} and no mean. Add its file, or name "
            "the column to use with --column temperature=NAME."
        )
    return replace(
        climate, variables={n: variables[n] for n in UNITS if n in variables}, notes=notes
    )
