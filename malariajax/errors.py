"""The one exception for bad input, and the wording of its commonest cases."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Something the user gave is wrong. The message names it and says what would do."""


def require_known(kind: str, name: str, known: Iterable[str]) -> None:
    """Raise unless `name` is in `known`, suggesting the nearest match."""
    known = list(known)
    if name in known:
        return
    by_folded_case = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded_case, n=1, cutoff=0.5)
    if nearest:
        raise InputError(f"Unknown {kind} {name!r}. Did you mean {by_folded_case[nearest[0]]!r}?")
    choices = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    advice = f"Choose from: {choices}." if known else "There is none to choose from."
    raise InputError(f"Unknown {kind} {name!r}. {advice}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the package's extras, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs {error.name}, from the {extra} extra: pip install 'malariajax[{extra}]'"
        ) from None
