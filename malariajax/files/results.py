"""Writing a result as NetCDF or CSV."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.control.status import Status
from malariajax.errors import InputError
from malariajax.files import atomic

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

TABLE_VERSION = 1

_SCENARIOS_AT_A_TIME = 1000


def check_destination(path: Path, inputs: Iterable[Path | None]) -> None:
    """Raise unless a result can be written to `path`."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot write {path}: its name must end in {' or '.join(_WRITERS)}.")
    atomic.check_writable(path, inputs)


def write_result(dataset: "xr.Dataset", path: Path) -> None:
    """Write `dataset` in the format that the path's ending names. A failure leaves no trace."""
    with atomic.replacing(path) as draft:
        _WRITERS[path.suffix.lower()](dataset, draft)


def write_table(table: "pd.DataFrame", path: Path) -> None:
    """Write a table of scenarios as CSV."""
    safe = table.map(lambda cell: _inert(cell) if isinstance(cell, str) else cell)
    with atomic.replacing(path) as draft:
        safe.assign(format_version=TABLE_VERSION).to_csv(draft, index=False)


def _write_netcdf(dataset: "xr.Dataset", path: Path) -> None:
    with warnings.catch_warnings():
        # netCDF4's wheels trip a harmless check of Cython's when imported.
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")
        dataset.to_netcdf(path, engine="netcdf4")


def _write_csv(dataset: "xr.Dataset", path: Path) -> None:
    """One row for each scenario and time. Controls and outputs are those of the next interval."""
    import pandas as pd

    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, dataset.sizes["scenario"], _SCENARIOS_AT_A_TIME):
            part = dataset.isel(scenario=slice(start, start + _SCENARIOS_AT_A_TIME))
            pd.DataFrame(_columns(part)).to_csv(file, header=start == 0, index=False)


def _columns(dataset: "xr.Dataset") -> dict[str, Any]:
    scenarios, times = dataset.sizes["scenario"], dataset.sizes["time"]
    columns: dict[str, Any] = {}

    def add(name: Any, values: np.ndarray) -> None:
        while name in columns:  # A user's model may have a state called, say, time.
            name = f"{name}_"
        columns[name] = values

    for name in dict.fromkeys(["scenario", *dataset.coords, *dataset.data_vars]):
        if dataset[name].dims == ("scenario",):
            values = dataset[name].values
            if name == "status":
                values = np.array([Status(code).name.lower() for code in values])
            elif values.dtype.kind in "UO":
                values = np.array([_inert(text) for text in values])
            add(name, np.repeat(values, times))
    for name in ("time", "date"):
        if name in dataset.coords:
            add(name, np.tile(dataset[name].values, scenarios))
    for name, prefix in (
        ("controls", ""),
        ("states", ""),
        ("outputs", ""),
        ("costates", "costate_"),
    ):
        if name in dataset:
            values = dataset[name].values
            values = np.pad(
                values, [(0, 0), (0, times - values.shape[1]), (0, 0)], constant_values=np.nan
            )
            for index, label in enumerate(dataset[dataset[name].dims[-1]].values):
                add(f"{prefix}{label}", values[..., index].ravel())
    add("format_version", dataset.attrs["format_version"])
    return columns


def _inert(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


_WRITERS = {".nc": _write_netcdf, ".csv": _write_csv}
