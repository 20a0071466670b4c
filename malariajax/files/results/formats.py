"""Saving and loading results. docs/results.md describes the formats.

A result is saved as an xarray dataset with an axis `scenario`, of sets of values that were solved
together. A *store* is a Zarr folder, which holds them in *chunks* of consecutive scenarios. A
result is *lazy* if its values are read from a store only when they are used.
"""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from malariajax.control.status import FORMAT_VERSION
from malariajax.errors import InputError
from malariajax.files.results import atomic, flat, store
from malariajax.labelled.axes import Result
from malariajax.results.kind import as_result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

TABLE_VERSION = 1
"""The version of the plain tables that `write_table` writes, which a reader checks."""

_ENDINGS = (".nc", ".zarr", ".csv")
# A store is read a chunk at a time, so this bounds what reading one scenario loads. Empirical.
_SCENARIOS_IN_A_CHUNK = 2000


def is_store(path: Path | None) -> bool:
    """Whether the path names a Zarr store."""
    return path is not None and path.suffix.lower() == ".zarr"


def check_destination(
    path: Path, inputs: Iterable[Path | None] = (), endings: tuple[str, ...] = _ENDINGS
) -> None:
    """Raise unless `path` has one of the endings, can be written, and is none of the `inputs`."""
    if path.suffix.lower() not in endings:
        raise InputError(f"Cannot write {path}: its name must end in {' or '.join(endings)}.")
    if is_store(path):
        store.check_destination(path)
    else:
        atomic.check_writable(path, inputs)


def require_new(path: Path, overwrite: bool) -> None:
    """Raise if `path` is an earlier store that may not be replaced."""
    if is_store(path) and not overwrite and path.exists() and any(path.iterdir()):
        raise InputError(
            f"{path} exists. Name another, or replace it with --overwrite (overwrite=True)."
        )


def save(result: Result, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result as NetCDF, Zarr or CSV, by the path's ending.

    A file is replaced whole or not at all. An earlier store is replaced only with `overwrite`.
    """
    path = Path(path)
    dataset = as_result(result)
    check_destination(path)
    if is_store(path):
        require_new(path, overwrite)
        _write_store(dataset, path)
        return
    with atomic.replacing(path) as draft, _without_import_warning():
        if path.suffix.lower() == ".csv":
            flat.write(dataset, draft)
        else:
            _write_netcdf(dataset, draft)


def _write_store(result: "xr.Dataset", path: Path) -> None:
    """Write a result as a Zarr store, in place of any store that is there."""
    scenario_count = result.sizes["scenario"]
    # A lazy result may come from this very store, so it is loaded before the store is emptied.
    result = result.compute()
    # The inputs are what a resumed run must match. A saved result records none.
    with store.opened(path, inputs={}, overwrite=True, retry=False) as target:
        # Lay out empty arrays for all the scenarios, in chunks of this size, and then fill them.
        target.create(result, scenario_count, min(scenario_count, _SCENARIOS_IN_A_CHUNK))
        chunk_starts = range(_SCENARIOS_IN_A_CHUNK, scenario_count, _SCENARIOS_IN_A_CHUNK)
        for rows in np.split(np.arange(scenario_count), chunk_starts):
            target.write(rows, result.isel(scenario=rows))


def _write_netcdf(result: "xr.Dataset", path: Path) -> None:
    """Write a result as NetCDF, even if it was loaded from a file of another format."""
    # A store's texts come as NumPy's variable-width strings. They are written as Python objects.
    texts = {}
    for name, variable in result.variables.items():
        if variable.dtype.kind == "T":
            texts[name] = (variable.dims, variable.values.astype(object), variable.attrs)
    text_coordinates = [name for name in texts if name in result.coords]
    result = result.assign(texts).set_coords(text_coordinates)
    # The encoding says how the result was stored before, which need not suit this file.
    result.drop_encoding().to_netcdf(path, engine="netcdf4")


def load(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a stored result. No code in it or named by it is run, and a store is read lazily.

    Returns:
        The result as a dataset. The plots, `write_report` and `restore` take it, and so do `solve`
        as its guess and `simulate` as its controls.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"Cannot read {path}: there is no such file.")
    try:
        with _without_import_warning():
            result = _read_dataset(path)
        version = _format_version(result)
    except (OSError, ValueError, LookupError, TypeError, RuntimeError):
        raise InputError(
            f"Cannot read {path}: it is not a malariajax result, or is damaged."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later release. Upgrade.")
    return result


def _read_dataset(path: Path) -> "xr.Dataset":
    """The dataset in a Zarr store, a CSV file or a NetCDF file."""
    import pandas as pd
    import xarray as xr

    if path.is_dir():
        result = xr.open_zarr(path, chunks=None, zarr_format=3, consolidated=True)
        # A store's scenarios are numbered by position, so it holds no such coordinate.
        return result.assign_coords(scenario=pd.RangeIndex(result.sizes["scenario"]))
    if path.suffix.lower() == ".csv":
        return flat.read(path)
    return xr.load_dataset(path, engine="netcdf4")


def _format_version(dataset: "xr.Dataset") -> int:
    """The version of a result's format. Raises `KeyError` if it lacks what every result has."""
    if "kind" not in dataset.attrs or "status" not in dataset.variables:
        raise KeyError("a result has a kind and a status")
    return int(dataset.attrs["format_version"])


def write_table(table: "pd.DataFrame", path: Path) -> None:
    """Write a table as CSV, with its format's version, and with no text that runs as a formula."""

    def escaped(cell: object) -> object:
        return flat.escape_formula(cell) if isinstance(cell, str) else cell

    table = table.map(escaped).rename(columns=flat.escape_formula)
    table = table.assign(format_version=TABLE_VERSION)
    with atomic.replacing(path) as draft:
        table.to_csv(draft, index=False)


@contextlib.contextmanager
def _without_import_warning() -> Iterator[None]:
    """Silence a harmless check of Cython's, which netCDF4's wheels trip when they are imported."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        yield
