"""NetCDF stations and grids, as sheets. Only the chosen cells and dates are loaded."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from malariajax.climate.record import check_size
from malariajax.climate.sites import UNNAMED, find_sites, name_of
from malariajax.errors import InputError
from malariajax.files.climate import cf
from malariajax.files.climate.netcdf_time import is_at_midnight, starts_of, time_coordinate
from malariajax.files.series import sources
from malariajax.files.series.sheet import Choices, Measurement, Sheet, blank, calendar, rows_in_box
from malariajax.files.tables import vocabulary
from malariajax.files.tables.cells import tidy

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# ERA5's final and provisional values lie along this axis, and each date has only one of them.
_RELEASE = "expver"


def is_netcdf(path: Path) -> bool:
    """Whether the file starts as NetCDF does."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) in _SIGNATURES
    return False


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import xarray as xr

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset,
        ):
            yield dataset
    except InputError:
        raise
    except (OSError, OverflowError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {path} as NetCDF: {str(error).splitlines()[0]}") from None


def netcdf_sheet(path: Path, choices: Choices) -> Sheet:
    """Find the file's sites, dates and variables."""
    with _opened(path) as dataset:
        time = time_coordinate(path, dataset)
        (axis,) = time.dims
        timed = {
            str(n): v
            for n, v in dataset.data_vars.items()
            if axis in v.dims and v.dtype.kind in "fiu"
        }
        roles = {name: cf.role(name, variable, str(axis)) for name, variable in timed.items()}
        wanted = [
            n for n in timed if roles[n] or any(choices.named(r, [n]) for r in choices.columns)
        ]
        if not wanted:
            described = (
                f"{n} ({v.long_name})" if "long_name" in v.attrs else n for n, v in timed.items()
            )
            raise InputError(
                f"{path} has no air temperature or rain among {', '.join(described)}. To use one "
                "all the same, give --column temperature=NAME or --column rain=NAME."
            )
        space = {
            d: size
            for d, size in timed[wanted[0]].sizes.items()
            if d not in (axis, _RELEASE) and size > 1
        }
        positions, labels = _places(path, dataset, timed[wanted[0]], space)
        edges, period, index = calendar(str(path), *starts_of(path, dataset, time), choices)
        kind = lambda n: (
            "rain" if roles[n] == "rain" or choices.named("rain", [n]) else "temperature"
        )
        units = {
            n: ""
            if kind(n) in choices.units
            else cf.unit(path, timed[n], kind(n), str(axis), period)
            for n in wanted
        }
        attributes = (dataset.attrs, time.attrs, *(timed[name].attrs for name in wanted))
        text = " ".join(f"{key} {value}" for each in attributes for key, value in each.items())
        headings = {name.casefold(): name for name in timed}
        clues = sources.Clues(
            headings, text.casefold(), period, is_at_midnight=is_at_midnight(time)
        )
        source = sources.recognised(clues)

    count = int(np.prod([*space.values()]))
    kept = rows_in_box(str(path), count, positions, choices)
    if labels is None and choices.sites and all("," in site for site in choices.sites):
        near = None if positions is None else positions[kept]
        kept = kept[np.unique(find_sites(choices.sites, [], {}, near))]
    check_size(len(kept), len(edges) - 1)
    if labels is not None:
        sites = [labels[row] for row in kept]
    else:
        sites = [UNNAMED] if positions is None else [name_of(*point) for point in positions[kept]]
    cells = dict(zip(space, np.unravel_index(kept, [*space.values()] or [1]), strict=False))

    def measurement(name: str) -> Measurement:
        def read(kept_codes: object = ()) -> np.ndarray:
            grid, steps = blank(len(kept), edges), np.flatnonzero(index >= 0)
            with _opened(path) as dataset:
                part = dataset[name].isel(
                    {axis: steps, **{d: np.unique(i) for d, i in cells.items()}}
                )
                part = part.max(_RELEASE) if _RELEASE in part.dims else part
                part = part.squeeze([d for d in part.dims if d != axis and d not in space])
                values = part.transpose(*space, axis).values
            within = tuple(np.unique(i, return_inverse=True)[1] for i in cells.values())
            grid[:, index[steps]] = values[within]
            return np.where(np.abs(grid) < 1e19, grid, np.nan)  # Undeclared fill values.

        place = lambda site, period: f"{path}: {name} at {sites[site]} on {edges[period]}"
        usual = source.units(clues).get(name.casefold(), "")
        is_summed = cf.is_summed(timed[name], str(axis)) and "bounds" not in time.attrs
        return Measurement(roles[name], units[name], read, place, usual, is_summed)

    spacing = 0 if positions is None else max(_spacing(degrees) for degrees in positions.T)
    positions = None if positions is None else positions[kept]
    measurements = {name: measurement(name) for name in wanted}
    return Sheet(
        str(path),
        sites,
        {},
        positions,
        edges,
        period,
        measurements,
        labels is None,
        spacing,
        source,
        source.doubt(clues),
    )


def _spacing(degrees: np.ndarray) -> float:
    steps = np.diff(np.unique(degrees.round(4)))
    return round(float(np.median(steps)), 3) if len(steps) else 0


def _places(path: Path, dataset: Any, variable: Any, space: dict) -> tuple[Any, list[str] | None]:
    """Each cell's latitude and longitude, if given, and each station's name."""
    import xarray as xr

    def coordinate(part: str) -> Any:
        by_standard = [
            n
            for n, v in dataset.variables.items()
            if v.attrs.get("standard_name") == part
            or str(v.attrs.get("units")).endswith("_north" if part == "latitude" else "_east")
        ]
        names = by_standard + vocabulary.headings_of(part, map(str, dataset.variables))
        found = [dataset[n].squeeze(drop=True) for n in names]
        return next((c for c in found if set(c.dims) <= set(space)), None)

    pair, positions = [coordinate("latitude"), coordinate("longitude")], None
    placed = {d for c in pair if c is not None for d in c.dims}
    if all(c is not None for c in pair):
        sizes = {d: size for d, size in space.items() if d in placed}
        flat = [xr.Variable.set_dims(c.variable, sizes).values.ravel() for c in pair]
        positions = np.column_stack(flat).astype(float)
    if len(space) == 1:
        texts = [
            v for v in dataset.variables.values() if v.dims == (*space,) and v.dtype.kind in "OSU"
        ]
        if texts or positions is None:
            names = texts[0].values if texts else variable[next(iter(space))].values
            labels = [tidy(n.decode() if isinstance(n, bytes) else str(n)) for n in names]
            if len(set(labels)) < len(labels):
                raise InputError(f"{path} gives two stations one name.")
            return (positions if placed else None), labels
    for dimension in set(space) - placed:
        raise InputError(
            f"{path}: {variable.name} also varies along {dimension}. Select one {dimension} first."
        )
    return positions, None
