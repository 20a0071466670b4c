"""A result in a Zarr store, written a chunk of scenarios at a time.

A chunk's `status` is written after all its other arrays, each by an atomic rename, and reads as
unfinished until then. So a run that is killed at any moment leaves a store that tells the truth.
"""

import contextlib
import json
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.control.status import Status
from malariajax.errors import InputError
from malariajax.files.results import atomic

if TYPE_CHECKING:
    import xarray as xr

LOCK = "malariajax.lock"

_ROOT = "zarr.json"


def check_destination(path: Path) -> None:
    """Raise unless `path` is new, an empty folder, or one of our stores."""
    if not path.exists():
        atomic.check_writable(path)
    elif not path.is_dir() or (
        any(path.iterdir()) and not (path / LOCK).exists() and not _attributes(path)
    ):
        raise InputError(f"Cannot write {path}: it is something other than a malariajax store.")


def was_begun_with(path: Path, inputs: dict[str, Any]) -> bool:
    """Whether there is a store of just these inputs."""
    return (_attributes(path) or {}).get("inputs") == json.dumps(inputs)


@contextlib.contextmanager
def opened(path: Path, inputs: dict[str, Any], overwrite: bool, retry: bool) -> Iterator["Store"]:
    """Lock the store at `path`, and check that it is for these inputs."""
    import filelock

    check_destination(path)
    lock = filelock.FileLock(path / LOCK, blocking=False)
    try:
        with lock, warnings.catch_warnings():
            # Zarr warns of the lock among its files, and that consolidation is its own extension.
            warnings.filterwarnings("ignore", "Object at|Consolidated metadata")
            yield Store(path, inputs, overwrite, retry)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing {path}. Let it end, or name another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. The finished chunks are safe. Make "
            "room or mend that, and give the same command again to go on."
        ) from None
    finally:
        if path.is_dir() and {entry.name for entry in path.iterdir()} <= {LOCK} and _free(lock):
            shutil.rmtree(path, ignore_errors=True)


class Store:
    """A locked store. It is created, or emptied, only when the first chunk is ready.

    Attributes:
        chunk: How many scenarios its chunks have, if it exists already.
    """

    def __init__(self, path: Path, inputs: dict[str, Any], overwrite: bool, retry: bool):
        self._path, self._inputs, self._arrays = path, json.loads(json.dumps(inputs)), {}
        self.chunk: int | None = None
        self._backends: set[str] = set()
        if overwrite or not (attributes := _attributes(path)):
            return
        stored, given = map(_by_name, (json.loads(attributes.get("inputs", "{}")), self._inputs))
        changed = [key for key in stored | given if stored.get(key) != given.get(key)]
        if fixed := [key for key in changed if key not in ("method", "starts")]:
            raise InputError(
                f"{path} holds a run that differs in: {', '.join(fixed)}. Name another --out, or "
                "replace it with --overwrite."
            )
        retries = json.loads(attributes.get("retries", "[]"))
        latest = {key: self._inputs.get(key) for key in ("method", "starts")}
        changed = changed and latest not in retries
        if changed and not retry:
            raise InputError(
                f"{path} was begun with other settings of the method. Give --retry to use these "
                "for the scenarios that have not converged, or --overwrite to start again."
            )
        self._open()
        self._backends = set(attributes.get("backend", "xla").split("+"))
        self.chunk = self._arrays["status"].chunks[0]
        if changed:
            self._publish(retries=json.dumps([*retries, latest]))

    @property
    def exists(self) -> bool:
        """Whether it has been laid out for these inputs."""
        return bool(self._arrays)

    def status(self, start: int, stop: int) -> np.ndarray:
        """The status of these scenarios."""
        if not self._arrays:
            return np.full(stop - start, Status.UNFINISHED)
        return self._arrays["status"][start:stop]

    def create(self, first: "xr.Dataset", size: int, chunk: int) -> None:
        """Lay the store out like its first chunk, in place of anything that it held."""
        import zarr
        from zarr.codecs import BloscCodec

        (self._path / _ROOT).unlink(missing_ok=True)
        for entry in self._path.iterdir():
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            elif entry.name != LOCK:
                entry.unlink()
        along = [str(name) for name, v in first.variables.items() if "scenario" in v.dims]
        shared = first.drop_vars(along).drop_attrs(deep=False)
        texts = {n: v.astype(object) for n, v in shared.variables.items() if v.dtype.kind == "U"}
        shared.assign_coords(texts).to_zarr(self._path, mode="a", zarr_format=3, consolidated=False)
        group = zarr.open_group(self._path, mode="r+", use_consolidated=False)
        for name in set(along) - {"scenario"}:
            variable, kind = first.variables[name], first[name].dtype.kind
            coded = name.endswith("status")
            group.create_array(
                name,
                shape=(size, *variable.shape[1:]),
                chunks=(chunk, *variable.shape[1:]),
                dtype=str if kind in "UO" else variable.dtype,
                fill_value=int(Status.UNFINISHED) if coded else np.nan if kind == "f" else None,
                # Stronger compression costs more time than solving does.
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                attributes=_plain(variable.attrs),
                dimension_names=tuple(map(str, variable.dims)),
            )
        labels = " ".join(str(name) for name in first.coords if name not in first.dims)
        self._publish(**first.attrs | {"coordinates": labels, "inputs": json.dumps(self._inputs)})
        self._backends = {first.attrs.get("backend", "xla")}
        self._open()

    def write(self, rows: np.ndarray, part: "xr.Dataset") -> None:
        """Store the results of these scenarios, which lie in one chunk."""
        span, places = slice(rows[0], rows[-1] + 1), rows - rows[0]

        def put(name: str, values: np.ndarray) -> None:
            array = self._arrays[name]
            if len(places) <= places[-1]:
                values, new = array[span], values
                values[places] = new
            array[span] = values

        if (backend := part.attrs.get("backend", "xla")) not in self._backends:
            self._backends.add(backend)
            self._publish(backend="+".join(sorted(self._backends)))
        if (self._arrays["status"][span][places] != Status.UNFINISHED).any():
            put("status", np.full(len(rows), Status.UNFINISHED))
        for name in sorted(self._arrays, key=lambda name: (name == "status", name == "converged")):
            put(name, part[name].values)

    def _open(self) -> None:
        import zarr

        group = zarr.open_group(self._path, mode="r+", zarr_format=3, use_consolidated=False)
        arrays: Any = group.arrays()
        self._arrays = {n: a for n, a in arrays if "scenario" in (a.metadata.dimension_names or ())}

    def _publish(self, **attributes: Any) -> None:
        """The attributes come last, because they are what makes the folder a result."""
        import zarr

        zarr.consolidate_metadata(self._path).update_attributes(_plain(attributes))


def _by_name(inputs: dict[str, Any]) -> dict[str, Any]:
    """The inputs with each value that was set under its own name, as the user knows it."""
    values = {f"the value of {name}": value for name, value in inputs.get("set", {}).items()}
    return inputs | {"set": None} | values


def _plain(attributes: dict) -> dict[str, Any]:
    """NetCDF gives attributes back as NumPy values, which JSON cannot hold."""
    return {key: v.tolist() if hasattr(v, "tolist") else v for key, v in attributes.items()}


def _attributes(path: Path) -> dict[str, Any] | None:
    try:
        attributes = json.loads((path / _ROOT).read_text("utf-8"))["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return attributes if "format_version" in attributes and "kind" in attributes else None


def _free(lock: Any) -> bool:
    with contextlib.suppress(OSError), lock:
        return True
    return False
