"""Whose code a function, class or module is: this package's, a library's or the user's."""

import functools
import sys
import sysconfig
from collections.abc import Iterable
from types import FunctionType, ModuleType

_THIS_PACKAGE = __name__.partition(".")[0]
# A user's function may come wrapped by one of these, as by `jax.jit` or `functools.partial`.
_WRAPPING_PACKAGES = {"jax", "jaxlib", "equinox", *sys.stdlib_module_names}


class Authorship:
    """Tells the user's code from that of libraries, whose variables are taken to be constant.

    An installed package is a library, unless it defines one of the functions of the `model`.
    """

    def __init__(self, model: Iterable[object] = ()):
        self._model_packages = set(map(_package_of, model)) - _WRAPPING_PACKAGES

    def is_users(self, value: object) -> bool:
        """Whether the user wrote this function, class or module, or the class of this object."""
        if is_ours(value):
            return False
        if _package_of(value) in self._model_packages:
            return True
        return not _is_installed(_module_name_of(value))


def is_ours(value: object) -> bool:
    """Whether malariajax defines this function, class or module, or the class of this object."""
    return _package_of(value) == _THIS_PACKAGE


def _package_of(value: object) -> str:
    return _module_name_of(value).partition(".")[0]


def _module_name_of(value: object) -> str:
    """The name of the module that defines `value` or its class; empty if there is none."""
    if isinstance(value, FunctionType):
        # Its `__module__` may have been copied from another function by `functools.wraps`.
        name = value.__globals__.get("__name__")
    elif isinstance(value, ModuleType):
        name = vars(value).get("__name__")
    elif isinstance(value, type):
        name = value.__module__
    else:
        name = type(value).__module__
    return name if isinstance(name, str) else ""


@functools.cache
def _is_installed(module_name: str) -> bool:
    """Whether a module is Python's own, or lies among the installed packages."""
    if module_name == "__main__":  # Under a profiler or debugger, its file is that tool's.
        return False
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None:
        return module_name.partition(".")[0] in sys.stdlib_module_names
    if "site-packages" in file or "dist-packages" in file:
        return True
    return file.startswith(sysconfig.get_path("stdlib"))
