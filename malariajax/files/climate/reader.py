"""Climate from users' files, as they come."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from malariajax.climate import periods
from malariajax.climate.periods import DAY, Date, as_date
from malariajax.climate.record import UNITS, Climate
from malariajax.climate.sites import UNNAMED
from malariajax.errors import InputError, require_known
from malariajax.files.climate.conversion import ROLES, climate_of
from malariajax.files.climate.grids import on_one_grid
from malariajax.files.climate.netcdf import is_netcdf, netcdf_sheet
from malariajax.files.climate.steps import averaged
from malariajax.files.series.forms import table_sheets
from malariajax.files.series.sheet import Choices, Sheet, blank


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
    sheets = [sheet for each in (path, *more) for sheet in read_sheets(Path(each), choices)]
    for role in set(choices.columns) & set(ROLES):
        if not any(sheet.heading_for(role, choices) for sheet in sheets):
            headings = [heading for sheet in sheets for heading in sheet.measurements]
            require_known("column", choices.columns[role], headings)
    parts = on_one_grid(sheets, [climate_of(sheet, choices) for sheet in sheets])
    climate = _with_mean_temperature(_merged(_named_apart(sheets, parts), sheets))
    if any(sheet.is_grid for sheet in sheets) and all(
        s.is_grid or s.positions is None for s in sheets
    ):  # Cells at sea.
        land = np.all([~np.isnan(v).all(axis=1) for v in climate.variables.values()], axis=0)
        if not land.any():
            raise InputError(f"No cell of {_names(sheets)} that was chosen has all its variables.")
        if not land.all():
            notes = (*climate.notes, f"{(~land).sum():,} cells without values were left out.")
            climate = replace(climate, notes=notes).select(np.array(climate.sites)[land].tolist())
    if sites:
        climate = climate.select(list(dict.fromkeys(climate.select(sites).sites)))
    return climate


def read_sheets(path: Path, choices: Choices) -> list[Sheet]:
    """A file of any kind, as measurements by site and period."""
    sheets = [netcdf_sheet(path, choices)] if is_netcdf(path) else table_sheets(path, choices)
    is_wanted = lambda sheet: any(sheet.heading_for(role, choices) for role in ROLES)
    return list(filter(is_wanted, sheets)) or sheets if sheets[1:] else sheets


def _names(sheets: list[Sheet]) -> str:
    return ", ".join(sheet.name for sheet in sheets)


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
            values, earlier = averaged(values, part.edges, edges), whole[rows]
            for site, place in np.argwhere(np.abs(values - earlier) > 1e-9)[:1]:
                raise InputError(
                    f"{sheet.name} has a second value of {role} for {own[site]} on {edges[place]}."
                )
            whole[rows] = np.where(np.isnan(values), earlier, values)
    known = None if np.isnan(positions).all() else positions
    return Climate(tuple(row_of), edges, period, variables, aliases, known, tuple(notes))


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
