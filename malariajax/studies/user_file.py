"""Taking a value from a user's own Python file, named like `my_model.py:problem`."""

import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from malariajax.errors import InputError, require_known
from malariajax.runs.task import USER_MODULE_PREFIX

Loaded = TypeVar("Loaded")


def split_reference(reference: str, default_name: str) -> tuple[Path, str]:
    """Return the file and the name in `file.py:name`. Raises unless that Python file exists."""
    if ".py:" in reference:
        file, _, name = reference.rpartition(":")
    else:
        file = reference
        name = default_name
    if not file.endswith(".py"):
        raise InputError(f"Cannot read {file}: there is no such Python file.")
    if not Path(file).is_file():
        raise InputError(f"Cannot read {file}: there is no such file.")
    return Path(file), name


def load(path: Path, name: str, validate: Callable[[str, Any], Loaded]) -> Loaded:
    """Run a Python file, and return the value that it calls `name`.

    If that is a function, it is called without arguments for the value. `validate` takes the name
    and the value, and returns the value as it is wanted or raises. Any error becomes an
    `InputError` that points at the line in the user's file.
    """
    module_name = _module_name(path)
    spec = importlib.util.spec_from_file_location(module_name, path)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[module_name] = module
    sys.path.append(str(path.resolve().parent))  # The file may import its neighbours.
    try:
        spec.loader.exec_module(module)
        public_names = [key for key in vars(module) if not key.startswith("_")]
        require_known("name", name, public_names)
        value = getattr(module, name)
        if callable(value):
            value = value()
        return validate(name, value)
    except Exception as error:
        raise InputError(_describe_error(error, path)) from None


def _module_name(path: Path) -> str:
    """A name unique to the file, so that one called model.py or random.py displaces no module."""
    path_hash = hashlib.sha256(bytes(path.resolve())).hexdigest()
    return USER_MODULE_PREFIX + path_hash[:8]


def _describe_error(error: Exception, path: Path) -> str:
    """The error in one line, at the innermost line of the user's file that led to it."""
    place = str(path)
    for frame in traceback.extract_tb(error.__traceback__):
        if Path(frame.filename).resolve() == path.resolve():
            place = f"{path}, line {frame.lineno}"
    first_line = str(error).partition("\n")[0]
    if isinstance(error, InputError):
        return f"{place}: {first_line}"
    return f"{place}: {type(error).__name__}: {first_line}"
