"""NetCDF stations and grids, as panels. Only the chosen cells and dates are loaded.

A *panel* is one file's measurements by site and period, before their units are settled. A
variable's *role* is what it measures, like `rain`. A file's *source* is its provider, like ERA5,
which is recognised from `Clues`, and whose rules give what the file leaves unsaid. `Choices` are
the user's options.
"""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from malariajax.climate.record import check_size
from malariajax.errors import InputError
from malariajax.files.climate import cf, netcdf_time
from malariajax.files.climate.netcdf_places import RELEASE_AXIS, places_of
from malariajax.files.series import sources
from malariajax.files.series.choices import Choices
from malariajax.files.series.panel import Measurement, Panel, all_missing
from malariajax.files.series.timeline import Timeline, timeline_of
from malariajax.files.tables.units import Unit

if TYPE_CHECKING:
    import xarray as xr

# The first bytes of the three classic formats, and of NetCDF-4, which is HDF5.
_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


class _Description(NamedTuple):
    """What a variable's attributes say of it. The fields are those of a `Measurement`."""

    role: str | None
    stated_unit: Unit | str
    is_summed: bool


@dataclass(frozen=True)
class _Selection:
    """The places and dates of a file that the user has chosen.

    Attributes:
        path: The file.
        time_axis: The name of its axis of time.
        timeline: The `edges` of the chosen periods, and as `indices` the period of each step along
            that axis, or -1 if it is not chosen.
        space_sizes: The length of each axis of space.
        place_indices: The chosen places, as indices into the flattened axes of space.
        sites: The names of those places.
    """

    path: Path
    time_axis: str
    timeline: Timeline
    space_sizes: dict[str, int]
    place_indices: np.ndarray
    sites: list[str]

    def read(self, name: str) -> np.ndarray:
        """Load a variable's values by site and period. Huge fill values become NaN."""
        values = all_missing(len(self.sites), self.timeline.edges)
        steps = np.flatnonzero(self.timeline.indices >= 0)
        # A file is read by whole rows and columns of its grid, so those that hold a chosen place
        # are loaded as one block, and the places are then picked from it.
        indices_to_load = {self.time_axis: steps}
        indices_in_block = []
        for axis, indices in self._indices_by_axis().items():
            indices_to_load[axis], in_block = np.unique(indices, return_inverse=True)
            indices_in_block.append(in_block)
        block = self._load(name, indices_to_load)

        values[:, self.timeline.indices[steps]] = block[tuple(indices_in_block)]
        is_real = np.abs(values) < netcdf_time.LEAST_FILL_VALUE
        return np.where(is_real, values, np.nan)

    def locate(self, name: str, site: int, period: int) -> str:
        """A variable's value at the site and period with these indices, as messages name it."""
        return f"{self.path}: {name} at {self.sites[site]} on {self.timeline.edges[period]}"

    def _indices_by_axis(self) -> dict[str, np.ndarray]:
        """For each axis of space, the index along it of each chosen place."""
        if not self.space_sizes:
            return {}
        indices = np.unravel_index(self.place_indices, tuple(self.space_sizes.values()))
        return dict(zip(self.space_sizes, indices, strict=True))

    def _load(self, name: str, indices: dict[str, np.ndarray]) -> np.ndarray:
        """A variable at these indices along each axis, with space first and time last."""
        axes = (*self.space_sizes, self.time_axis)
        with _opened(self.path) as dataset:
            block = dataset[name].isel(indices)
            if RELEASE_AXIS in block.dims:
                # ERA5 has each date's value as final or as provisional, and NaN for the other.
                block = block.max(RELEASE_AXIS)  # This skips NaN, and so takes the one value.
            # Drop any further axis of length 1, such as a single height.
            block = block.squeeze([axis for axis in block.dims if axis not in axes])
            return block.transpose(*axes).values


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does."""
    with contextlib.suppress(OSError):
        if path.is_file():  # Reading from a pipe would use up its first bytes.
            with path.open("rb") as file:
                return file.read(4) in _SIGNATURES
    return False


def netcdf_panel(path: Path, choices: Choices) -> Panel:
    """A NetCDF file's sites, periods, source and variables. The values are not yet loaded."""
    with _opened(path) as dataset:
        time = netcdf_time.time_coordinate(path, dataset)
        time_axis = str(time.dims[0])
        variables = _numeric_variables_along(dataset, time_axis)
        wanted = _wanted_variables(path, variables, time_axis, choices)
        # The stations or cells of the first variable that is wanted are taken for those of all.
        places = places_of(path, dataset, next(iter(wanted.values())), time_axis)
        days, stated_period = netcdf_time.dates_of_steps(path, dataset, time)
        # The regular periods that the dates mark, cut to the user's start and end.
        timeline = timeline_of(str(path), days, stated_period, choices)
        descriptions = {
            name: _describe(path, variable, time, timeline.period, choices)
            for name, variable in wanted.items()
        }
        clues = sources.Clues(
            headings={name.casefold(): name for name in variables},
            text=_attributes_as_text([dataset, time, *wanted.values()]),
            period=timeline.period,
            is_at_midnight=netcdf_time.is_at_midnight(time),
        )
    source = sources.recognise(clues)

    place_indices = places.chosen(path, choices)
    check_size(len(place_indices), len(timeline.edges) - 1)
    selection = _Selection(
        path=path,
        time_axis=time_axis,
        timeline=timeline,
        space_sizes=places.sizes,
        place_indices=place_indices,
        sites=places.names_at(place_indices),
    )
    source_units = source.units(clues)
    measurements = {
        name: _measurement(selection, name, description, source_units.get(name.casefold(), ""))
        for name, description in descriptions.items()
    }
    return Panel(
        name=str(path),
        sites=selection.sites,
        aliases={},
        positions=places.positions_at(place_indices),
        edges=timeline.edges,
        period=timeline.period,
        measurements=measurements,
        is_grid=places.station_names is None,
        spacing=places.spacing(),
        source=source,
        rain_caveat=source.rain_caveat(clues),
    )


@contextlib.contextmanager
def _opened(path: Path) -> Iterator["xr.Dataset"]:
    """Open a file lazily, with times left as numbers. Failing to read it is an `InputError`."""
    import xarray as xr

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset,
        ):
            yield dataset
    except InputError:  # It is a ValueError too, but already says what is wrong.
        raise
    except (OSError, OverflowError, RuntimeError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read {path} as NetCDF: {reason}") from None


def _numeric_variables_along(dataset: "xr.Dataset", axis: str) -> dict[str, "xr.DataArray"]:
    """The data variables of floats or integers that have this axis, by name."""
    variables = {}
    for name, variable in dataset.data_vars.items():
        if axis in variable.dims and variable.dtype.kind in "fiu":
            variables[str(name)] = variable
    return variables


def _wanted_variables(
    path: Path, variables: dict[str, "xr.DataArray"], time_axis: str, choices: Choices
) -> dict[str, "xr.DataArray"]:
    """The variables that are air temperature or rain, or that the user named. Raises if none is."""
    wanted = {}
    for name, variable in variables.items():
        is_chosen = any(choices.chosen_heading(role, [name]) for role in choices.columns)
        if is_chosen or cf.role(variable, time_axis):
            wanted[name] = variable
    if not wanted:
        listed = ", ".join(map(_name_and_long_name, variables.values()))
        raise InputError(
            f"{path} has no air temperature or rain among {listed}. To use one all the same, give "
            "--column temperature=NAME or --column rain=NAME."
        )
    return wanted


def _name_and_long_name(variable: "xr.DataArray") -> str:
    if "long_name" in variable.attrs:
        return f"{variable.name} ({variable.attrs['long_name']})"
    return str(variable.name)


def _describe(
    path: Path, variable: "xr.DataArray", time: "xr.DataArray", period: str, choices: Choices
) -> _Description:
    """A variable's role and unit by its attributes, and whether it is a sum without bounds.

    Bounds say from when to when each step runs, so without them a sum may be of part of its period.
    `period` is the kind of the steps, like `day`.
    """
    time_axis = str(time.dims[0])
    role = cf.role(variable, time_axis)
    is_rain = role == "rain" or choices.chosen_heading("rain", [str(variable.name)])
    quantity = "rain" if is_rain else "temperature"
    if quantity in choices.units:
        unit = ""  # The user's unit overrules the file's, which may be one that is refused.
    else:
        unit = cf.stated_unit(path, variable, quantity, time_axis, period)
    is_summed = cf.is_summed(variable, time_axis) and "bounds" not in time.attrs
    return _Description(role, unit, is_summed)


def _attributes_as_text(holders: list["xr.Dataset | xr.DataArray"]) -> str:
    """All the attributes of a file and its variables, as `key value key value` in lower case."""
    pairs = []
    for holder in holders:
        pairs += [f"{key} {value}" for key, value in holder.attrs.items()]
    return " ".join(pairs).casefold()


def _measurement(
    selection: _Selection, name: str, description: _Description, source_unit: str
) -> Measurement:
    """The variable called `name`, as a measurement that can be loaded later.

    `source_unit` is its unit by the rules of the file's source, or an empty text.
    """

    def read(kept_codes: object = ()) -> np.ndarray:
        """Load the values. NetCDF declares its missing data, so there are no codes to keep."""
        return selection.read(name)

    return Measurement(
        role=description.role,
        stated_unit=description.stated_unit,
        read=read,
        locate=functools.partial(selection.locate, name),
        source_unit=source_unit,
        is_summed=description.is_summed,
    )
