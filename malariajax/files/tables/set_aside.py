"""Rows that a table itself marks as no observation."""

from dataclasses import replace

import numpy as np

from malariajax.files.tables import layout, vocabulary
from malariajax.files.tables.columns import Measured
from malariajax.files.tables.table import TextTable


def observations(table: TextTable) -> tuple[TextTable, tuple[str, ...]]:
    """The table without those rows, and a note on each kind of them."""
    marked = {}
    for heading, cells in table.columns.items():
        words = vocabulary.words(heading)
        if isinstance(cells, Measured):
            continue
        if words == ("deleted",):  # DHIS2
            marked["are marked as deleted"] = cells.map(lambda c: c.casefold() == "true", bool)
        elif "".join(words) == "qflag":  # GHCN
            marked["failed a check of quality"] = cells.map(str.isalpha, bool)
            marked["failed a check of quality"] &= cells.map(lambda cell: len(cell) == 1, bool)
        elif any(vocabulary.headings_of(part, [heading]) for part in ("month", "week", "quarter")):
            marked[f"are totals under {heading!r}"] = cells.map(layout.is_total, bool)
            if "53" in cells and vocabulary.headings_of("week", [heading]):
                marked["are an empty week 53"] = cells.map("53".__eq__, bool) & _is_empty(table)
    gone = np.any([np.zeros(len(table), bool), *marked.values()], axis=0)
    if not gone.any() or gone.all():
        return table, ()
    rows = np.flatnonzero(~gone)
    columns = {heading: cells.take(rows) for heading, cells in table.columns.items()}
    notes = [
        f"rows that {why} are left out ({own.sum():,})" for why, own in marked.items() if own.any()
    ]
    return replace(table, columns=columns, lines=table.lines[rows]), tuple(notes)


def _is_empty(table: TextTable) -> np.ndarray:
    measured = (cells for h, cells in table.columns.items() if not vocabulary.is_key(h))
    blanks = [
        np.isnan(cells.values)
        if isinstance(cells, Measured)
        else cells.map(layout.is_missing, bool)
        for cells in measured
    ]
    return np.all([np.ones(len(table), bool), *blanks], axis=0)
