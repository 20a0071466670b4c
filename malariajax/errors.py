"""The one exception for bad input, and the wording of its commonest cases."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType

# A name is suggested if at least this share of the two names' letters match.
_LEAST_SIMILARITY = 0.5
# Keeps a message to a few lines.
_MOST_CHOICES_LISTED = 30


class InputError(ValueError):
    """Something the user gave is wrong. The message names it and says what would do."""


def require_known(kind: str, name: str, known: Iterable[str]) -> None:
    """Raise unless `name` is in `known`, suggesting the nearest match.

    `kind` says in the message what was sought, such as "parameter".
    """
    known = list(known)
    if name in known:
        return
    by_folded_case = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(
        str(name).casefold(), by_folded_case, n=1, cutoff=_LEAST_SIMILARITY
    )
    if matches:
        nearest = by_folded_case[matches[0]]
        raise InputError(f"Unknown {kind} {name!r}. Did you mean {nearest!r}?")
    if not known:
        raise InputError(f"Unknown {kind} {name!r}. There is none to choose from.")
    choices = ", ".join(known[:_MOST_CHOICES_LISTED])
    if len(known) > _MOST_CHOICES_LISTED:
        choices += ", ..."
    raise InputError(f"Unknown {kind} {name!r}. Choose from: {choices}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the package's extras, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"This needs {error.name}, from the {extra} extra: pip install 'malariajax[{extra}]'"
        ) from None
