"""Reading the table of `--scenarios`, which has one row a scenario. Free of JAX.

The `source` describes the problem, and its *targets* are the names that can be given values. A
*strategy* is a set of controls in use.
"""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from malariajax.errors import InputError, require_known
from malariajax.files.results.formats import TABLE_VERSION
from malariajax.files.tables import vocabulary
from malariajax.files.tables.table import TextTable, read_table
from malariajax.studies.source import Source
from malariajax.studies.study import split_strategy
from malariajax.studies.targets import find_target, targets_of

# Headings in lower case and without accents. Some are French or Portuguese.
_LABEL_HEADINGS = ("name", "scenario", "label", "nom", "nome", "cenario")
_REMARK_HEADINGS = ("note", "notes", "remark", "remarks", "comment", "comments", "description")
_STRATEGY_HEADINGS = ("controls", "strategy", "strategie", "estrategia", "controles")

# Our own CSV files put an apostrophe before text that a spreadsheet would take for a formula.
_FORMULA_ESCAPE = re.compile(r"^'(?= *[=+@'-])")


def read_scenario_table(path: Path, source: Source) -> dict[str, np.ndarray]:
    """Return a table's checked columns.

    Numbers are under the names that `--set` takes. Texts are under `name`, `site` and `strategy`.
    """
    table = read_table(path)
    targets = targets_of(source)
    columns = {}
    for heading, cells in table.columns.items():
        name = _match_ignoring_case(heading, targets)
        if name in targets:  # The model's own names come before any other meaning of a heading.
            columns[name] = _read_numbers(table, heading, name, source)
            continue

        phrase = " ".join(vocabulary.words(heading))
        if phrase in _REMARK_HEADINGS:
            continue
        if phrase == "format version":  # The tables that malariajax writes have this column.
            _check_format_version(table, heading)
        elif phrase in ("people", "pop") or phrase.split()[:1] == ["population"]:
            columns["population"] = _read_numbers(table, heading, "population", source)
        elif phrase in _LABEL_HEADINGS:
            columns.setdefault("name", _read_texts(cells))
        elif phrase and vocabulary.site_headings([heading]):
            columns.setdefault("site", _read_texts(cells))
        elif phrase in _STRATEGY_HEADINGS:
            columns["strategy"] = _read_strategies(table, heading, source)
        else:  # The heading is unknown, so this raises with the nearest valid name.
            columns[name] = _read_numbers(table, heading, name, source)
    return columns


def _match_ignoring_case(heading: str, names: Collection[str]) -> str:
    """The one name that differs from `heading` in case at most, or else `heading` itself."""
    matches = [name for name in names if name.casefold() == heading.casefold()]
    return matches[0] if len(matches) == 1 else heading


def _check_format_version(table: TextTable, heading: str) -> None:
    if (table.numbers(heading) != TABLE_VERSION).any():
        raise InputError(f"{table.name} is from a later release than this one.")


def _read_texts(cells: Iterable[str]) -> np.ndarray:
    return np.array([_FORMULA_ESCAPE.sub("", cell) for cell in cells])


def _read_strategies(table: TextTable, heading: str, source: Source) -> np.ndarray:
    """A column of strategies, each checked and rewritten like `nets+spray` or `none`."""
    strategies = []
    for row, cell in enumerate(table.columns[heading]):
        controls = split_strategy(cell)
        try:
            if not cell:
                raise InputError(f"{heading} is empty. Name its controls, or write none.")
            for control in controls:
                require_known("control", control, source.controls)
        except InputError as error:
            raise InputError(f"{table.name}, line {table.lines[row]}: {error}") from None
        strategies.append("+".join(controls) or "none")
    return np.array(strategies)


def _read_numbers(table: TextTable, heading: str, name: str, source: Source) -> np.ndarray:
    """The column under `heading`, checked as values of the parameter, state or bound `name`."""
    try:
        quantity = find_target(source, name).quantity
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None

    values = table.numbers(heading)
    missing_rows = np.flatnonzero(~np.isfinite(values))
    if missing_rows.size:
        raise table.fault(missing_rows[0], heading, "is not a number.")
    invalid_rows = np.flatnonzero(quantity.excludes(values))
    if invalid_rows.size:
        complaint = f"is outside its valid range {quantity.valid_range}."
        raise table.fault(invalid_rows[0], heading, complaint)
    return values
