"""Describing a run's options so that any change to them shows, in the same way in every process.

A store, which is a Zarr folder of results, keeps this description. It is resumed only by a run
whose description is the same.
"""

import dataclasses
import functools
import hashlib
import inspect
import json
import math
from collections.abc import Collection, Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np
import xarray as xr

from malariajax.control.system.bytecode import names_in

# Objects can refer to themselves, so below this depth only a name is recorded.
_MAX_DEPTH = 12
# A larger array of numbers is recorded by its hash, to keep the description short.
_MAX_LISTED_ENTRIES = 100
# Sixty-four bits of a function's hash are enough to tell its versions apart.
_FUNCTION_HASH_DIGITS = 16


def hash_of(tree: object) -> str:
    """Return the SHA-256 of every array and text in a pytree, in hexadecimal."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        leaf_bytes = np.ascontiguousarray(leaf).view(np.uint8)
        hasher.update(leaf_bytes.data)
    return hasher.hexdigest()


def described(value: Any, depth: int = 0) -> Any:
    """Return a description of any `value` that JSON can hold.

    A large array is described by its hash, and a function by a hash of its code and of all that it
    can read. `depth` counts the containers around the value.
    """
    describe_part = functools.partial(described, depth=depth + 1)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no NaN or infinity.
    if isinstance(value, str | int | float | None):
        return value
    if depth > _MAX_DEPTH or inspect.ismodule(value) or inspect.isclass(value):
        return _name_of(value)

    if isinstance(value, xr.Dataset):  # Of a result given as an option, only the schedule counts.
        schedule = [value[name].values for name in ("controls", "time") if name in value]
        return hash_of(schedule)
    if isinstance(value, Mapping):
        return {str(key): describe_part(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [describe_part(entry) for entry in value]
    if isinstance(value, set | frozenset):  # The order of a set differs between processes.
        return sorted(map(describe_part, value), key=json.dumps)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        is_numeric = array.dtype.kind in "biuf"  # Booleans, integers or floats.
        if is_numeric and array.size > _MAX_LISTED_ENTRIES:
            return hash_of(array)
        return describe_part(array.tolist())

    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"name": type(value).__name__} | describe_part(fields)
    if callable(value):
        dependencies = describe_part(_dependencies_of(value))
        function_hash = hash_of(json.dumps(dependencies))
        return [_name_of(value), function_hash[:_FUNCTION_HASH_DIGITS]]
    return [type(value).__name__, describe_part(_state_of(value))]


def _name_of(value: object) -> str:
    return getattr(value, "__name__", type(value).__name__)


def _state_of(value: object) -> object:
    """An object's attributes; or for one such as a date or a range, what pickling would keep."""
    if getattr(value, "__dict__", None) and not isinstance(value, Collection):
        return vars(value)
    if isinstance(value, bytes | bytearray | complex):
        return repr(value)
    try:
        recipe = value.__reduce_ex__(2)  # How pickle's protocol 2 would rebuild it.
    except TypeError:
        # It cannot be pickled. It is a view of a dictionary, whose entries count; or something
        # like a lock or an open file, which is no input.
        return list(value) if isinstance(value, Collection) else None
    if isinstance(recipe, str):  # The name of a global.
        return recipe
    # The recipe starts with a constructor. Its arguments, state and items follow.
    return [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]


def _dependencies_of(function: Any) -> list[Any]:
    """All that decides what a callable returns, apart from the arguments of the call."""
    if isinstance(function, functools.partial):
        return [function.func, function.args, function.keywords]
    if inspect.ismethod(function):
        return [function.__func__, function.__self__]
    function = inspect.unwrap(function)
    if not inspect.isfunction(function):  # A callable object, or a built-in.
        return [getattr(function, "__dict__", None)]
    return [
        _contents_of(function.__code__),
        _globals_read_by(function),
        [cell.cell_contents for cell in function.__closure__ or ()],
        function.__defaults__,
        function.__kwdefaults__,
    ]


def _globals_read_by(function: FunctionType) -> dict[str, Any]:
    """The global variables that a user's function names, with their values."""
    code = function.__code__
    # An installed library's globals are the same whenever its version is.
    if "site-packages" in code.co_filename:
        return {}
    namespace = function.__globals__
    return {name: namespace[name] for name in names_in(code) if name in namespace}


def _contents_of(code: CodeType) -> list[Any]:
    """The instructions, names and constants of compiled code, and of the functions within it."""
    contents: list[Any] = [code.co_code.hex(), code.co_names]
    for constant in code.co_consts:
        is_nested_function = isinstance(constant, CodeType)
        contents.append(_contents_of(constant) if is_nested_function else constant)
    return contents
