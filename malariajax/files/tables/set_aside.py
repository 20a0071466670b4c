"""Leaving out the rows that a table itself marks as no observation."""

from dataclasses import replace

import numpy as np

from malariajax.files.tables import layout, vocabulary
from malariajax.files.tables.columns import NumericColumn
from malariajax.files.tables.table import TextTable


def only_observations(table: TextTable) -> tuple[TextTable, tuple[str, ...]]:
    """The table without its deleted, flagged and total rows, and a note on each kind left out.

    If every row is marked, the marks must mean something else, and all are kept.
    """
    marked_by_reason = {}
    for heading in table.columns:
        marked_by_reason |= _rows_marked_by(table, heading)

    is_left_out = np.zeros(len(table), bool)
    notes = []
    for reason, is_marked in marked_by_reason.items():
        if is_marked.any():
            is_left_out |= is_marked
            notes.append(f"rows that {reason} are left out ({is_marked.sum():,})")
    if not is_left_out.any() or is_left_out.all():
        return table, ()

    rows = np.flatnonzero(~is_left_out)
    columns = {heading: cells.take(rows) for heading, cells in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[rows]), tuple(notes)


def _rows_marked_by(table: TextTable, heading: str) -> dict[str, np.ndarray]:
    """Masks of the rows that one column marks as no observation, by the reason.

    A reason is a phrase that completes `rows that ...`. A `NumericColumn`, of decimals, marks none.
    """
    cells = table.columns[heading]
    if isinstance(cells, NumericColumn):
        return {}
    words = vocabulary.words(heading)
    if words == ("deleted",):  # Exports from the health system DHIS2 have this column.
        is_deleted = cells.map(lambda cell: cell.casefold() == "true", bool)
        return {"are marked as deleted": is_deleted}
    # In GHCN, an archive of weather stations, a letter here names the check that a value failed.
    if "".join(words) == "qflag":
        is_flagged = cells.map(lambda cell: len(cell) == 1 and cell.isalpha(), bool)
        return {"failed a check of quality": is_flagged}

    marked = {}
    if any(vocabulary.headings_of(part, [heading]) for part in ("month", "week", "quarter")):
        marked[f"are totals under {heading!r}"] = cells.map(layout.is_total, bool)
    # A form may have a row for week 53 even in a year that has only 52.
    if vocabulary.headings_of("week", [heading]) and "53" in cells:
        marked["are an empty week 53"] = cells.equals("53") & _has_no_measurement(table)
    return marked


def _has_no_measurement(table: TextTable) -> np.ndarray:
    """For each row, whether every cell is missing, apart from those that say where and when."""
    is_empty = np.ones(len(table), bool)
    for heading, cells in table.columns.items():
        if vocabulary.is_key(heading):
            continue
        if isinstance(cells, NumericColumn):
            is_empty &= cells.is_blank()
        else:
            is_empty &= cells.map(layout.is_missing, bool)
    return is_empty
