"""Recording what one Python object holds, so that a later change to it can be seen."""

import array
import contextlib
import functools
import inspect
import logging
import operator
import pickle
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from types import (
    BuiltinMethodType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any

import jax
import numpy as np

from malariajax.control.system.authorship import Authorship
from malariajax.control.system.bytecode import globals_read_by, modules_imported_by

Reader = Callable[[Any], list[object]]
"""Lists some of what an object holds, such as its entries or its attributes."""

SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic)
"""The types whose values hold nothing else, and are compared by equality."""
MAPPINGS = (dict, MappingProxyType)
COLLECTIONS = (list, tuple, set, frozenset, deque)

_ABSENT = object()


class Snapshot:
    """What `read` finds in `holder` when this is made."""

    def __init__(self, read: Reader, holder: object):
        self._read = read
        self._holder = holder
        self.contents = read(holder)

    def is_outdated(self) -> bool:
        """Whether `read` would find anything else."""
        present = self._read(self._holder)
        if len(present) != len(self.contents):
            return True
        if all(map(operator.is_, present, self.contents)):  # The usual case, and the quickest.
            return False
        return not all(map(_is_same, present, self.contents))


def _is_same(first: object, second: object) -> bool:
    """Whether they are one object, or equal scalars of one type."""
    if first is second:
        return True
    return type(first) is type(second) and isinstance(first, SCALARS) and bool(first == second)


def readers_for(value: object, authorship: Authorship) -> list[Reader]:
    """The readers that together list all the objects to which `value` leads directly.

    Only the user's own functions and classes are followed to their globals and class attributes.
    Those of libraries are taken to be constant.
    """
    if isinstance(value, FunctionType):
        readers = [_enclosed_values, _attributes]
        if authorship.is_users(value):
            readers.append(_reader_of_globals(value))
        return readers
    if isinstance(value, type):
        return [_class_attributes] if authorship.is_users(value) else []
    # JAX's arrays cannot change. A logger leads to every other logger, and bears on no result.
    if isinstance(value, jax.Array | logging.Logger | ModuleType) or holds_data(value):
        return []

    readers: list[Reader] = []
    if isinstance(value, MAPPINGS):
        readers.append(_keys_and_values)
    elif isinstance(value, COLLECTIONS):
        readers.append(list)
    elif isinstance(value, _WRAPPERS):
        readers.append(_wrapped_values)
    if type(value).__dictoffset__:  # It has a `__dict__`.
        readers.append(_attributes)
    if authorship.is_users(value):
        readers.append(_class_and_slots)
    return readers


def _keys_and_values(mapping: Mapping) -> list[object]:
    return [*mapping.keys(), *mapping.values()]


def _attributes(instance: object) -> list[object]:
    # The usual lookup is avoided, since a class can make it do anything.
    try:
        return list(object.__getattribute__(instance, "__dict__").values())
    except AttributeError:
        return []


def _class_and_slots(instance: object) -> list[object]:
    """An object's class, and the attributes that it keeps in `__slots__`."""
    found: list[object] = [type(instance)]
    for base in type(instance).__mro__:
        if not vars(base).get("__slots__"):
            continue
        for slot in filter(inspect.ismemberdescriptor, vars(base).values()):
            with contextlib.suppress(AttributeError):  # The slot has no value yet.
                found.append(slot.__get__(instance))
    return found


def _class_attributes(cls: type) -> list[object]:
    """The bases, methods and constants of a class, without Python's own records like `__doc__`."""
    found: list[object] = list(cls.__bases__)
    for name, attribute in vars(cls).items():
        if not name.startswith("__") or callable(attribute):
            found.append(attribute)
    return found


_WRAPPERS = (MethodType, BuiltinMethodType, functools.partial, property, staticmethod, classmethod)


def _wrapped_values(wrapper: Any) -> list[object]:
    """The function that one of the `_WRAPPERS` calls, and the arguments that it has bound."""
    if isinstance(wrapper, MethodType):
        return [wrapper.__func__, wrapper.__self__]
    if isinstance(wrapper, BuiltinMethodType):
        return [wrapper.__self__]
    if isinstance(wrapper, functools.partial):
        return [wrapper.func, wrapper.args, wrapper.keywords]
    if isinstance(wrapper, property):
        return [wrapper.fget]
    return [wrapper.__func__]


def _enclosed_values(function: FunctionType) -> list[object]:
    """A function's code, its default arguments and the variables of its closure."""
    found: list[object] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            found.append(_ABSENT)
    return found


def _reader_of_globals(function: FunctionType) -> Reader:
    """A reader of the globals that `function` reads, and of the modules that it imports."""
    global_names = globals_read_by(function.__code__)
    module_names = list(_possible_imports(function))

    def read(function: FunctionType) -> list[object]:
        values = [function.__globals__.get(name, _ABSENT) for name in global_names]
        return values + [sys.modules.get(name) for name in module_names]

    return read


def _possible_imports(function: FunctionType) -> Iterable[str]:
    """The full name of each module that an `import` within the function may bind or read."""
    package = function.__globals__.get("__package__")
    for name in modules_imported_by(function.__code__):
        yield name
        yield name.partition(".")[0]  # `import a.b` binds `a`.
        if package:  # The import may be relative.
            yield f"{package}.{name}".rstrip(".")


def module_variables(module: ModuleType) -> list[object]:
    """The value of every variable of a module."""
    return list(vars(module).values())


def holds_data(value: object) -> bool:
    """Whether it is an array or a table whose entries can be changed in place."""
    if isinstance(value, np.ndarray | array.array | bytearray):
        return True
    if not hasattr(type(value), "__array__"):
        return False
    packages = {str(base.__module__).partition(".")[0] for base in type(value).__mro__}
    return "pandas" in packages or "xarray" in packages


def bytes_in(data: Any) -> int:
    """About how large an array or a table is, without loading one that is still on disk."""
    if isinstance(data, array.array | bytearray):
        return memoryview(data).nbytes
    if hasattr(type(data), "nbytes"):
        return data.nbytes
    return data.size * np.dtype(float).itemsize  # A DataFrame tells only its number of cells.


def checksum(data: Any) -> list[object]:
    """Values that change whenever an array or a table does, its labels and its mask included."""
    if type(data) is np.ndarray and not data.dtype.hasobject:
        return [zlib.crc32(data.tobytes()), data.dtype, *data.shape]
    try:
        return [zlib.crc32(pickle.dumps(data))]
    except Exception:  # An entry can refuse to be pickled with any error.
        return [object()]  # This equals nothing else, so the data always count as changed.
