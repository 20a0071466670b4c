"""Taking a value from a user's own Python file, named like `my_model.py:problem`."""

import hashlib
import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from malariajax.errors import InputError, require_known

Loaded = TypeVar("Loaded")


def file_and_name(text: str, default: str) -> tuple[Path, str]:
    """The file, which must exist, and the name after its colon or else the `default`."""
    file, _, attribute = text.rpartition(":") if ".py:" in text else (text, "", default)
    if not (file.endswith(".py") and Path(file).is_file()):
        raise InputError(
            f"Cannot read {file}: there is no such {'' if file.endswith('.py') else 'Python '}file."
        )
    return Path(file), attribute


def load(path: Path, attribute: str, checked: Callable[[str, Any], Loaded]) -> Loaded:
    """Run the file, and take from it a value or what a function of no arguments returns."""
    # A name of its own, so that a file called model.py or random.py displaces nothing.
    name = f"_malariajax_model_{hashlib.sha256(bytes(path.resolve())).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
        require_known("name", attribute, [key for key in vars(module) if not key.startswith("_")])
        value = getattr(module, attribute)
        return checked(attribute, value() if callable(value) else value)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f.lineno for f in frames if Path(f.filename).resolve() == path.resolve()]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {kind}{str(error).partition(chr(10))[0]}") from None
