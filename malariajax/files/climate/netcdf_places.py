"""Where a NetCDF variable's values are: at named stations, or at the cells of a grid."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from malariajax.climate.sites import UNNAMED, find_sites, name_of
from malariajax.errors import InputError
from malariajax.files.series.choices import Choices
from malariajax.files.tables import vocabulary
from malariajax.files.tables.cells import tidy

if TYPE_CHECKING:
    import xarray as xr

RELEASE_AXIS = "expver"
"""ERA5's final and provisional values lie along this axis, and each date has only one of them."""

# How the CF conventions' units of a coordinate end, as in `degrees_north`.
_UNIT_ENDINGS = {"latitude": "_north", "longitude": "_east"}


class Places(NamedTuple):
    """A variable's stations or cells, in the order of its flattened axes of space.

    Attributes:
        sizes: The length of each axis of space. A single place has none.
        positions: Each place's latitude and longitude, if the file gives them.
        station_names: Each station's name, or `None` for a grid.
    """

    sizes: dict[str, int]
    positions: np.ndarray | None
    station_names: list[str] | None

    def chosen(self, path: Path, choices: Choices) -> np.ndarray:
        """The indices of the places that must be loaded for the user's box and sites.

        The box is of latitudes and longitudes. A site is a name, or a point like `8.5,-13.2`.
        """
        place_count = math.prod(self.sizes.values())
        # Without a box, these are all the places.
        indices = choices.sites_in_box(str(path), place_count, self.positions)
        # A grid may be huge, so where all the sites are points only their cells are loaded.
        are_points = bool(choices.sites) and all("," in site for site in choices.sites)
        if self.station_names is None and are_points:
            # With no names or aliases to match, this gives the place nearest to each point.
            nearest = find_sites(choices.sites, [], {}, self.positions_at(indices))
            indices = indices[np.unique(nearest)]
        return indices

    def positions_at(self, indices: np.ndarray) -> np.ndarray | None:
        """The latitude and longitude of these places, if the file gives them."""
        return None if self.positions is None else self.positions[indices]

    def names_at(self, indices: np.ndarray) -> list[str]:
        """The names of these places. A cell is named after its position, like `8.5N 13.2W`."""
        if self.station_names is not None:
            return [self.station_names[index] for index in indices]
        if self.positions is None:
            return [UNNAMED]
        return [name_of(latitude, longitude) for latitude, longitude in self.positions[indices]]

    def spacing(self) -> float:
        """The size of a cell in degrees, along its longer side, or 0 if that is unknown."""
        if self.positions is None:
            return 0
        latitudes, longitudes = self.positions.T
        return max(_median_step(latitudes), _median_step(longitudes))


def places_of(
    path: Path, dataset: "xr.Dataset", variable: "xr.DataArray", time_axis: str
) -> Places:
    """A variable's places. Raises if it also varies along something else, like ensemble members.

    They are stations if there is a single axis of space, and it has names or lacks positions.
    Otherwise they are the cells of a grid, and latitude or longitude must vary along every axis.
    """
    sizes = {}
    for axis, size in variable.sizes.items():
        if axis not in (time_axis, RELEASE_AXIS) and size > 1:
            sizes[axis] = size

    latitude = _coordinate(dataset, "latitude", sizes)
    longitude = _coordinate(dataset, "longitude", sizes)
    located_axes = set()
    for coordinate in (latitude, longitude):
        if coordinate is not None:
            located_axes.update(coordinate.dims)
    positions = None
    if latitude is not None and longitude is not None:
        located_sizes = {axis: size for axis, size in sizes.items() if axis in located_axes}
        positions = _flat_positions(latitude, longitude, located_sizes)

    if len(sizes) == 1:
        (axis,) = sizes
        labels = _texts_along(dataset, axis)
        if labels is None and positions is None:
            labels = variable[axis].values  # The stations have only numbers.
        if labels is not None:
            # One position for the whole file is not that of each station.
            station_positions = positions if located_axes else None
            return Places(sizes, station_positions, _station_names(path, labels))
    for axis in sizes:
        if axis not in located_axes:
            raise InputError(
                f"{path}: {variable.name} also varies along {axis}. Select one {axis} first."
            )
    return Places(sizes, positions, station_names=None)


def _coordinate(dataset: "xr.Dataset", part: str, sizes: dict[str, int]) -> "xr.DataArray | None":
    """The file's `latitude` or `longitude`, if it has one that varies only along these axes.

    A variable whose attributes say that it is one comes before a variable whose name does.
    """
    names = []
    for name, variable in dataset.variables.items():
        has_standard_name = variable.attrs.get("standard_name") == part
        has_unit = str(variable.attrs.get("units")).endswith(_UNIT_ENDINGS[part])
        if has_standard_name or has_unit:
            names.append(name)
    names += vocabulary.headings_of(part, map(str, dataset.variables))

    for name in names:
        coordinate = dataset[name].squeeze(drop=True)
        if set(coordinate.dims) <= set(sizes):
            return coordinate
    return None


def _flat_positions(
    latitude: "xr.DataArray", longitude: "xr.DataArray", sizes: dict[str, int]
) -> np.ndarray:
    """A row of latitude and longitude for each place, once both are broadcast over these axes."""
    latitudes = latitude.variable.set_dims(sizes).values.ravel()
    longitudes = longitude.variable.set_dims(sizes).values.ravel()
    return np.column_stack([latitudes, longitudes]).astype(float)


def _texts_along(dataset: "xr.Dataset", axis: str) -> np.ndarray | None:
    """The values of the first variable of text that lies along just this axis, if there is one."""
    for variable in dataset.variables.values():
        is_text = variable.dtype.kind in "OSU"  # Objects, bytes or Unicode.
        if is_text and variable.dims == (axis,):
            return variable.values
    return None


def _station_names(path: Path, labels: np.ndarray) -> list[str]:
    """Stations' labels, which may be bytes or numbers, as tidy texts. Raises if two are alike."""
    names = []
    for label in labels:
        name = label.decode() if isinstance(label, bytes) else str(label)
        names.append(tidy(name))
    if len(set(names)) < len(names):
        raise InputError(f"{path} gives two stations one name.")
    return names


def _median_step(degrees: np.ndarray) -> float:
    """The usual step between the distinct values of a coordinate, or 0 if it has only one."""
    # Coordinates are often in single precision. Rounding makes equal values and steps compare so.
    steps = np.diff(np.unique(degrees.round(4)))
    if len(steps) == 0:
        return 0
    return round(float(np.median(steps)), 3)
