"""Noticing a change in what a user's functions read beside their arguments.

Tracing turns such a *free variable*, a global for instance, into a constant. A trace that is kept
must therefore be made again when one changes. Tracing before every solve would be certain, but
takes several times as long as solving one scenario.
"""

import contextlib
import functools
import inspect
import sys
import sysconfig
import zlib
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_CONTAINERS = (list, tuple, set, frozenset, deque)
# A global can lead to anything, such as all of a notebook. The nearest values are watched, and
# looking at this many takes a few milliseconds.
_MOST_VALUES = 2000


class FreeVariables:
    """The state, when this was made, of all that the user's code within `owners` can reach."""

    def __init__(self, *owners: object):
        within = _reachable(owners, stop_at=_is_users_code)
        self._users_code = list(filter(_is_users_code, within))
        # Holding the values keeps their identities from being given to others.
        self._values = self._look()
        self._marks = list(map(_mark, self._values))

    @property
    def may_exist(self) -> bool:
        """Whether there is any code but the package's own, which is pure."""
        return bool(self._users_code)

    def have_changed(self) -> bool:
        """Whether a name has been bound to another value, or a value changed in place."""
        return self.may_exist and list(map(_mark, self._look())) != self._marks

    def _look(self) -> list[object]:
        return list(islice(_reachable(self._users_code), _MOST_VALUES))


def names_in(code: CodeType) -> list[str]:
    """The globals and attributes that a function names, with those of the functions within it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += names_in(constant)
    return names


def _reachable(
    roots: Iterable[object], stop_at: Callable[[object], bool] = lambda _: False
) -> Iterator[object]:
    """The roots and all that they lead to, the nearest first."""
    waiting = deque(roots)
    visited = set()
    while waiting:
        value = waiting.popleft()
        yield value
        if isinstance(value, _PLAIN) or id(value) in visited or stop_at(value):
            continue
        visited.add(id(value))
        waiting.extend(islice(_parts(value), _MOST_VALUES))


def _mark(value: object) -> object:
    """What tells a value from any other, apart from its parts."""
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, (dict, *_CONTAINERS)):
        return type(value), len(value)
    if _is_mutable_array(value):
        return _checksum(np.asarray(value))
    return id(value)


def _parts(value: Any) -> Iterable[object]:
    """The values that `value` leads to directly."""
    if isinstance(value, dict):
        return (part for entry in list(value.items()) for part in entry)
    if isinstance(value, _CONTAINERS):
        return value
    if isinstance(value, FunctionType):
        return _read_by(value)
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, ModuleType) or hasattr(type(value), "__array__"):
        return []
    if isinstance(value, type):
        return _class_attributes(value)
    return [type(value), *_instance_attributes(value)]


def _read_by(function: FunctionType) -> list[object]:
    """A function's closure and defaults; and if it is the user's, the globals that it names."""
    if _is_library(function.__module__):
        return [getattr(function, "__wrapped__", None)]
    read: list[object] = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # Its variable has no value yet.
            read.append(cell.cell_contents)
    if _is_ours(function.__module__):
        return read

    names = names_in(function.__code__)
    read += _named(function.__globals__, names)
    # `settings.GAIN` names a module and then one of its attributes, which may be a module too.
    for value in read:
        if isinstance(value, ModuleType) and not _is_library(value.__name__):
            attributes = _named(vars(value), names)
            read += [new for new in attributes if not _is_module_among(new, read)]
    return read


def _named(namespace: dict[str, Any], names: Collection[str]) -> list[object]:
    return [namespace[name] for name in names if name in namespace]


def _is_module_among(value: object, others: list[object]) -> bool:
    return isinstance(value, ModuleType) and any(value is other for other in others)


def _class_attributes(kind: type) -> list[object]:
    """The methods and constants of a user's class, with those that it inherits from others."""
    return [
        attribute
        for base in kind.__mro__
        if _is_users(base.__module__)
        for name, attribute in vars(base).items()
        if name == "__call__" or not name.startswith("__")
    ]


def _instance_attributes(instance: object) -> list[object]:
    # The usual lookup is avoided, since a class can make it do anything.
    attributes = []
    with contextlib.suppress(AttributeError):
        attributes += object.__getattribute__(instance, "__dict__").values()
    for slot in vars(type(instance)).values():
        if inspect.ismemberdescriptor(slot) and _is_users(type(instance).__module__):
            with contextlib.suppress(AttributeError):
                attributes.append(slot.__get__(instance))
    return attributes


def _is_mutable_array(value: object) -> bool:
    """Whether it is an array of NumPy's, or a table of pandas' or xarray's."""
    packages = {base.__module__.partition(".")[0] for base in type(value).__mro__}
    is_array = hasattr(type(value), "__array__") and hasattr(type(value), "shape")
    return is_array and not packages.isdisjoint({"numpy", "pandas", "xarray"})


def _checksum(array: np.ndarray) -> object:
    content = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return array.shape, array.dtype, zlib.crc32(content)


def _is_users_code(value: object) -> bool:
    """Whether it is a function that the package did not write, or an object of the user's class."""
    if isinstance(value, FunctionType | type):
        return isinstance(value, FunctionType) and not _is_ours(value.__module__)
    if isinstance(value, MethodType) or _is_ours(type(value).__module__):
        return False
    return callable(value) or _is_users(type(value).__module__)


def _is_users(module: str | None) -> bool:
    return not _is_ours(module) and not _is_library(module)


def _is_ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == _PACKAGE


@functools.cache
def _is_library(module: str | None) -> bool:
    """Whether a module is Python's own, or of another package that is installed."""
    if _is_ours(module):
        return False
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    if file is None:
        return (module or "").partition(".")[0] in sys.stdlib_module_names
    is_installed = "site-packages" in file or "dist-packages" in file
    return is_installed or file.startswith(sysconfig.get_path("stdlib"))
