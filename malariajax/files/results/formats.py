"""Saving and loading results. docs/results.md describes the formats."""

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

_ENDINGS = (".nc", ".zarr", ".csv")
_SCENARIOS_IN_A_CHUNK = 2000


def is_store(path: Path | None) -> bool:
    """Whether the path names a Zarr store."""
    return path is not None and path.suffix.lower() == ".zarr"


def check_destination(
    path: Path, inputs: Iterable[Path | None] = (), endings: tuple[str, ...] = _ENDINGS
) -> None:
    """Raise unless `path` has one of the endings, and can be written."""
    if path.suffix.lower() not in endings:
        raise InputError(f"Cannot write {path}: its name must end in {' or '.join(endings)}.")
    store.check_destination(path) if is_store(path) else atomic.check_writable(path, inputs)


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
    path, result = Path(path), as_result(result)
    check_destination(path)
    if is_store(path):
        require_new(path, overwrite)
        size, result = result.sizes["scenario"], result.compute()
        with store.opened(path, {}, overwrite=True, retry=False) as target:
            target.create(result, size, min(size, _SCENARIOS_IN_A_CHUNK))
            for rows in np.split(np.arange(size), range(0, size, _SCENARIOS_IN_A_CHUNK)[1:]):
                target.write(rows, result.isel(scenario=rows))
        return
    with atomic.replacing(path) as draft, _quietly():
        if path.suffix.lower() == ".csv":
            flat.write(result, draft)
        else:
            texts = {n: v for n, v in result.variables.items() if v.dtype.kind == "T"}
            plain = {n: (v.dims, v.values.astype(object), v.attrs) for n, v in texts.items()}
            result.assign(plain).set_coords(
                [n for n in texts if n in result.coords]
            ).drop_encoding().to_netcdf(draft, engine="netcdf4")


def load(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a stored result. No code in it or named by it is run, and a store is read lazily.

    The plots, `write_report` and `restore` take the dataset, and so do `solve` as its guess and
    `simulate` as its controls.
    """
    import pandas as pd
    import xarray as xr

    path = Path(path)
    if not path.exists():
        raise InputError(f"Cannot read {path}: there is no such file.")
    try:
        with _quietly():
            if path.is_dir():
                result = xr.open_zarr(path, chunks=None, zarr_format=3, consolidated=True)
                result = result.assign_coords(scenario=pd.RangeIndex(result.sizes["scenario"]))
            elif path.suffix.lower() == ".csv":
                result = flat.read(path)
            else:
                result = xr.load_dataset(path, engine="netcdf4")
        version, _, _ = int(result.attrs["format_version"]), result.attrs["kind"], result["status"]
    except (OSError, ValueError, LookupError, TypeError, RuntimeError):
        raise InputError(
            f"Cannot read {path}: it is not a malariajax result, or is damaged."
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later release. Upgrade.")
    return result


def write_table(table: "pd.DataFrame", path: Path) -> None:
    """Write a table as CSV."""
    safe = table.map(lambda cell: flat.inert(cell) if isinstance(cell, str) else cell)
    with atomic.replacing(path) as draft:
        safe.rename(columns=flat.inert).assign(format_version=TABLE_VERSION).to_csv(
            draft, index=False
        )


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # netCDF4's wheels trip a harmless check of Cython's when imported.
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        yield
