"""Climate from users' files, as they come.

Each table or NetCDF file is read as a *panel*: its measurements by site and period, in its own
units. Each panel becomes a `Climate`, and those are merged. A *role* is what a column is used for,
like `rain` or `minimum`, and `Choices` holds the user's options.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from malariajax.climate.periods import Date, as_date
from malariajax.climate.record import UNITS, Climate
from malariajax.errors import InputError, require_known
from malariajax.files.climate.conversion import ROLES, climate_of
from malariajax.files.climate.grids import on_one_grid
from malariajax.files.climate.merging import merged
from malariajax.files.climate.netcdf import is_netcdf, netcdf_panel
from malariajax.files.series.choices import Choices
from malariajax.files.series.forms import table_panels
from malariajax.files.series.panel import Panel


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

    Where a file is ambiguous, the error names the argument that settles it.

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

    Returns:
        The climate in °C and mm a day, with `notes` that say what was understood.
    """
    choices = Choices(
        columns=columns or {},
        units=units or {},
        dates=dates,
        sites=[sites] if isinstance(sites, str) else sites,
        box=box,
        start=None if start is None else as_date(start),
        end=None if end is None else as_date(end),
    )
    panels = []
    for file in (path, *more):
        panels += _read_panels(Path(file), choices)
    _check_chosen_columns(panels, choices)

    file_names = [panel.name for panel in panels]
    climates = [climate_of(panel, choices) for panel in panels]
    # A grid that adds a variable to stations, or to a coarser grid, is first moved to their places.
    climate = merged(on_one_grid(panels, climates), file_names)
    climate = _with_mean_temperature(climate)
    if _sites_are_grid_cells(panels):
        climate = _without_empty_cells(climate, file_names)
    if choices.sites:
        # Two choices, like a name and a code, may be of one site, which is then kept once.
        chosen_sites = climate.select(choices.sites).sites
        climate = climate.select(list(dict.fromkeys(chosen_sites)))
    return climate


def _read_panels(path: Path, choices: Choices) -> list[Panel]:
    """A file's measurements by site and period. Sheets without any climate are left out."""
    if is_netcdf(path):
        return [netcdf_panel(path, choices)]
    panels = table_panels(path, choices)
    if len(panels) == 1:
        return panels

    def has_climate(panel: Panel) -> bool:
        return any(panel.heading_for(role, choices) for role in ROLES)

    # If no sheet has any climate, all are kept, so that the error can list what they have.
    return list(filter(has_climate, panels)) or panels


def _check_chosen_columns(panels: list[Panel], choices: Choices) -> None:
    """Raise if the user has named a column of temperature or rain that no file has."""
    headings = [heading for panel in panels for heading in panel.measurements]
    for role, heading in choices.columns.items():
        if role in ROLES and not any(panel.heading_for(role, choices) for panel in panels):
            require_known("column", heading, headings)


def _with_mean_temperature(climate: Climate) -> Climate:
    """The climate without its minimum and maximum, whose midpoint fills in for a missing mean.

    Only `temperature` and `rain` are kept. Raises if there is one extreme alone, and no mean.
    """
    variables = dict(climate.variables)
    notes = climate.notes
    minimum = variables.get("minimum")
    maximum = variables.get("maximum")
    if minimum is not None and maximum is not None:
        mean = variables.get("temperature", np.nan)
        midpoint = (minimum + maximum) / 2
        variables["temperature"] = np.where(np.isnan(mean), midpoint, mean)
        notes += ("Temperature is midway between the minimum and the maximum.",)
    elif "temperature" not in variables:
        if minimum is not None:
            raise _lone_extreme_error(present="minimum", lacking="maximum")
        if maximum is not None:
            raise _lone_extreme_error(present="maximum", lacking="minimum")
    kept = {name: variables[name] for name in UNITS if name in variables}
    return replace(climate, variables=kept, notes=notes)


def _lone_extreme_error(present: str, lacking: str) -> InputError:
    return InputError(
        f"There is a {present} temperature but no {lacking} and no mean. Add its file, or name "
        "the column to use with --column temperature=NAME."
    )


def _sites_are_grid_cells(panels: list[Panel]) -> bool:
    """Whether there is a grid, and no file of stations with positions for it to be read at."""
    has_grid = any(panel.is_grid for panel in panels)
    has_stations = any(not panel.is_grid and panel.positions is not None for panel in panels)
    return has_grid and not has_stations


def _without_empty_cells(climate: Climate, file_names: list[str]) -> Climate:
    """The climate without the cells that wholly lack some variable, like those at sea."""
    is_empty = np.zeros(len(climate.sites), bool)
    for values in climate.variables.values():
        is_empty |= np.isnan(values).all(axis=1)
    if is_empty.all():
        raise InputError(
            f"No cell of {', '.join(file_names)} that was chosen has all its variables."
        )
    if not is_empty.any():
        return climate
    note = f"{is_empty.sum():,} cells without values were left out."
    kept_sites = np.array(climate.sites)[~is_empty].tolist()
    return replace(climate, notes=(*climate.notes, note)).select(kept_sites)
