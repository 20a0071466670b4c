"""Reading a user's table of strategies, with the cost and effect of each."""

from pathlib import Path
from typing import Any

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.table import read_table

_HEADINGS = {
    "strategy": ("strategy", "strategies", "name", "intervention", "strategie", "estrategia"),
    "cost": ("cost", "costs", "spend", "cout", "custo"),
    "effect": ("effect", "effects", "effectiveness", "averted", "effet", "efeito"),
}


def read_strategies(path: Path) -> dict[str, Any]:
    """The columns `strategy`, `cost` and `effect`. A heading may have more words, like a unit."""
    table, columns = read_table(path), {}
    for key, known in _HEADINGS.items():
        exact = [h for h in table.columns if " ".join(vocabulary.words(h)) in known]
        found = exact or [h for h in table.columns if set(vocabulary.words(h)) & set(known)]
        found = [h for h in found if vocabulary.words(h) == (key,)] or found
        if len(found) != 1:
            raise InputError(
                f"{path} needs one column called {key}; it has {', '.join(table.columns)}."
            )
        if key == "strategy":
            columns[key] = names = list(table.columns[found[0]])
            for row in (row for row, name in enumerate(names) if not name or name in names[:row]):
                raise table.fault(row, found[0], "is empty or is there twice.")
        else:
            columns[key] = table.without("$€£").numbers(found[0])
            for row in np.flatnonzero(~np.isfinite(columns[key]))[:1]:
                raise table.fault(row, found[0], "is not a number.")
    return columns
