"""Reading a user's table of strategies, with the cost and effect of each."""

from pathlib import Path
from typing import Any

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.table import TextTable, read_table

# The words that may head each column, in English, French and Portuguese.
_SYNONYMS = {
    "strategy": {"strategy", "strategies", "name", "intervention", "strategie", "estrategia"},
    "cost": {"cost", "costs", "spend", "cout", "custo"},
    "effect": {"effect", "effects", "effectiveness", "averted", "effet", "efeito"},
}
_CURRENCY_SIGNS = "$€£"


def read_strategies(path: Path) -> dict[str, Any]:
    """Read a table of strategies. Its headings may have further words, like a unit.

    Returns:
        The names as a list under `strategy`, and arrays under `cost` and `effect`.
    """
    table = read_table(path)
    return {
        "strategy": _names(table, _heading_of(table, "strategy")),
        "cost": _amounts(table, _heading_of(table, "cost")),
        "effect": _amounts(table, _heading_of(table, "effect")),
    }


def _heading_of(table: TextTable, column: str) -> str:
    """The heading that best names `strategy`, `cost` or `effect`. Raises unless just one does."""
    synonyms = _SYNONYMS[column]
    just_the_name = []
    just_a_synonym = []
    with_a_synonym = []
    for heading in table.columns:
        words = vocabulary.words(heading)
        if words == (column,):
            just_the_name.append(heading)
        elif len(words) == 1 and words[0] in synonyms:
            just_a_synonym.append(heading)
        elif synonyms.intersection(words):
            with_a_synonym.append(heading)

    best = just_the_name or just_a_synonym or with_a_synonym
    if len(best) != 1:
        raise InputError(
            f"{table.name} needs one column called {column}; it has {', '.join(table.columns)}."
        )
    return best[0]


def _names(table: TextTable, heading: str) -> list[str]:
    """A column of names. Raises at one that is empty or repeated."""
    names = list(table.columns[heading])
    for row, name in enumerate(names):
        if not name or name in names[:row]:
            raise table.fault(row, heading, "is empty or is there twice.")
    return names


def _amounts(table: TextTable, heading: str) -> np.ndarray:
    """A column of numbers, which may have currency signs. Raises at one missing or infinite."""
    amounts = table.without(_CURRENCY_SIGNS).numbers(heading)
    table.reject_rows(~np.isfinite(amounts), heading, "is not a number.")
    return amounts
