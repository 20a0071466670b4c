"""NetCDF stations and grids, as sheets. Only the chosen cells and dates are loaded."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from malariajax.climate.periods import DAY, MONTH, YEAR
from malariajax.climate.record import check_size
from malariajax.climate.sites import UNNAMED, find_sites, name_of
from malariajax.errors import InputError
from malariajax.files import vocabulary
from malariajax.files.sheet import Choices, Measurement, Sheet, blank, calendar, rows_in_box

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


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

    times = xr.coders.CFDatetimeCoder(use_cftime=True)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(path, decode_times=times, decode_timedelta=False) as dataset,
        ):
            yield dataset
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Cannot read {path} as NetCDF: {str(error).splitlines()[0]}") from None


def netcdf_sheet(path: Path, choices: Choices) -> Sheet:
    """Find the file's sites, dates and variables."""
    with _opened(path) as dataset:
        time = _time_coordinate(path, dataset)
        (axis,) = time.dims
        timed = {
            str(n): v
            for n, v in dataset.data_vars.items()
            if axis in v.dims and v.dtype.kind in "fiu"
        }
        roles = {name: _role(name, variable.attrs) for name, variable in timed.items()}
        wanted = [
            n for n in timed if roles[n] or any(choices.named(r, [n]) for r in choices.columns)
        ]
        if not wanted:
            raise InputError(f"{path} has no temperature or rain among {', '.join(timed)}.")
        space = {d: size for d, size in timed[wanted[0]].sizes.items() if d != axis and size > 1}
        positions, labels = _places(path, dataset, timed[wanted[0]], space)
        edges, period, index = calendar(str(path), _days(path, dataset, time), None, choices)
        units = {name: str(timed[name].attrs.get("units", "")) for name in wanted}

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
        def read() -> np.ndarray:
            grid, steps = blank(len(kept), edges), np.flatnonzero(index >= 0)
            with _opened(path) as dataset:
                part = dataset[name].isel(
                    {axis: steps, **{d: np.unique(i) for d, i in cells.items()}}
                )
                part = part.squeeze([d for d in part.dims if d != axis and d not in space])
                values = part.transpose(*space, axis).values
            within = tuple(np.unique(i, return_inverse=True)[1] for i in cells.values())
            grid[:, index[steps]] = values[within]
            return np.where(np.abs(grid) < 1e19, grid, np.nan)  # Undeclared fill values.

        place = lambda site, period: f"{path}: {name} at {sites[site]} on {edges[period]}"
        return Measurement(roles[name], units[name], read, place)

    positions = None if positions is None else positions[kept]
    measurements = {name: measurement(name) for name in wanted}
    return Sheet(str(path), sites, {}, positions, edges, period, measurements, labels is None)


def _role(name: str, attributes: dict) -> str | None:
    descriptions = [str(attributes.get(key, "")) for key in ("standard_name", "long_name")]
    return next(filter(None, map(vocabulary.role, [name, *descriptions])), None)


def _time_coordinate(path: Path, dataset: Any) -> Any:
    for variable in (*dataset.coords.values(), *dataset.data_vars.values()):
        if variable.ndim == 1 and variable.size and hasattr(variable[0].item(), "calendar"):
            return variable
    raise InputError(f"{path} has no time coordinate with units like 'days since 2000-01-01'.")


def _days(path: Path, dataset: Any, time: Any) -> np.ndarray:
    """Each step's day on the real calendar. Days that a model's calendar lacks become gaps."""
    stamps = time.values
    monthly = len(stamps) > 1 and min(abs(step.days) for step in np.diff(stamps)) >= 27
    bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
    if monthly and bounds in dataset.variables:  # Some models stamp a month at its end.
        stamps = [first + (last - first) / 2 for first, last in dataset[bounds].values]
    if not all(1000 < stamp.year < 9999 for stamp in stamps):
        raise InputError(f"{path} has dates in the year {stamps[0].year}. Give it real years.")
    years = np.array([stamp.year - 1970 for stamp in stamps], "datetime64[Y]")
    months = years.astype("datetime64[M]") + np.array([stamp.month - 1 for stamp in stamps]) * MONTH
    days = months.astype("datetime64[D]")
    if not monthly and stamps[0].calendar in ("360_day", "all_leap"):
        firsts = years.astype("datetime64[D]")
        length = ((years + YEAR).astype("datetime64[D]") - firsts).astype(int)
        share = np.array([s.dayofyr - 0.5 for s in stamps]) / (
            360 if "360" in stamps[0].calendar else 366
        )
        days = firsts + (share * length).astype(int) * DAY
    elif not monthly:
        days = days + np.array([stamp.day - 1 for stamp in stamps]) * DAY
    if len({(stamp.year, stamp.month, stamp.day) for stamp in stamps}) < len(stamps):
        raise InputError(f"{path} has several steps a day. Reduce it to daily means and totals.")
    return days


def _places(path: Path, dataset: Any, variable: Any, space: dict) -> tuple[Any, list[str] | None]:
    """Each cell's latitude and longitude, if given, and each station's name."""
    import xarray as xr

    def coordinate(part: str) -> Any:
        by_standard = [
            n for n, v in dataset.variables.items() if v.attrs.get("standard_name") == part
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
            labels = [(n.decode() if isinstance(n, bytes) else str(n)).strip() for n in names]
            if len(set(labels)) < len(labels):
                raise InputError(f"{path} gives two stations one name.")
            return (positions if placed else None), labels
    for dimension in set(space) - placed:
        raise InputError(
            f"{path}: {variable.name} also varies along {dimension}. Select one {dimension} first."
        )
    return positions, None
