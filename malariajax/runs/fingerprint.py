"""Describing a run's options so that any change to them shows, in the same way in every process."""

import dataclasses
import functools
import hashlib
import inspect
import json
import math
from collections.abc import Collection, Iterator, Mapping
from types import CodeType
from typing import Any

import jax
import numpy as np
import xarray as xr

from malariajax.control.system.free_variables import names_in

_DEEPEST, _MOST_ENTRIES = 12, 100


def hash_of(tree: object) -> str:
    """A hash of every array and text in `tree`."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        found.update(np.ascontiguousarray(leaf).view(np.uint8).data)
    return found.hexdigest()


def described(value: Any, depth: int = 0) -> Any:
    """`value` as JSON. What is large counts by its hash, and a function by all that it can see."""
    inner = functools.partial(described, depth=depth + 1)
    if isinstance(value, str | int | float | None):
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value
    if depth > _DEEPEST or inspect.ismodule(value) or inspect.isclass(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, xr.Dataset):
        return hash_of([value[name].values for name in ("controls", "time") if name in value])
    if isinstance(value, Mapping):
        return {str(key): inner(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [inner(entry) for entry in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=json.dumps)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        plain = array.size <= _MOST_ENTRIES or array.dtype.kind not in "biuf"
        return inner(array.tolist()) if plain else hash_of(array)
    if dataclasses.is_dataclass(value):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return {"name": type(value).__name__} | inner(fields)
    if callable(value):
        name = getattr(value, "__name__", type(value).__name__)
        return [name, hash_of(json.dumps(inner(_seen_by(value))))[:16]]
    return [type(value).__name__, inner(_state_of(value))]


def _state_of(value: object) -> object:
    """An object's attributes; or for one such as a date or a range, what pickling would keep."""
    if getattr(value, "__dict__", None) and not isinstance(value, Collection):
        return vars(value)
    if isinstance(value, bytes | bytearray | complex):
        return repr(value)
    try:
        parts = value.__reduce_ex__(2)
    except TypeError:  # A view of a dictionary; or a lock or open file, which is no input.
        return list(value) if isinstance(value, Collection) else None
    return (
        parts
        if isinstance(parts, str)
        else [list(p) if isinstance(p, Iterator) else p for p in parts[1:]]
    )


def _seen_by(function: Any) -> list[Any]:
    if isinstance(function, functools.partial):
        return [function.func, function.args, function.keywords]
    if inspect.ismethod(function):
        return [function.__func__, function.__self__]
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):
        return [getattr(function, "__dict__", None)]
    code, names = _code(function.__code__), names_in(function.__code__)
    # An installed library's globals are the same whenever its version is.
    own = "site-packages" not in function.__code__.co_filename
    shared = {n: function.__globals__[n] for n in names if own and n in function.__globals__}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [code, shared, cells, function.__defaults__, function.__kwdefaults__]


def _code(code: CodeType) -> list[Any]:
    """The instructions, names and constants, with those of the functions within."""
    constants = [_code(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return [code.co_code.hex(), code.co_names, *constants]
