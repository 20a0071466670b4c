"""Finding a table's header, and telling its values from what is written round them."""

import re
import statistics
from typing import NamedTuple

from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.cells import Row

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n/d", "n.a.", "missing", "m"}
MISSING |= {"-", "--", "---", "–", "—", ".", "..", "...", "*", "**", "***", "?"}
_VALUE = re.compile(r"[+-]?[.,]?\d[\d.,:/TWZ eE+-]*")
# GHCN's files by station and by year have no header.
_GHCN_ROW = re.compile(r"[A-Z]{2}\w{9},\d{8},[A-Z0-9]{4},-?\d+(,.*)?")
_GHCN_HEADER = ["station", "date", "element", "value", "m flag", "q flag", "s flag", "observed at"]


class Layout(NamedTuple):
    """A table's parts.

    Attributes:
        header: A heading for each column, made of up to two rows.
        repeated: The header's row as it is written, which some files give again further down.
    """

    header: list[str]
    repeated: list[str]
    body: list[Row]
    preamble: tuple[str, ...]


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or marked as missing."""
    return cell.casefold() in MISSING


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return bool(_VALUE.fullmatch(cell))


def is_comment(first_cell: str) -> bool:
    """Whether a row that starts so is one."""
    return first_cell.startswith(("#", "```")) and not re.fullmatch(r"#(N/A|\d{0,3})", first_cell)


def is_total(cell: str) -> bool:
    """Whether a row that has this before any other cell sums the others."""
    return cell.casefold() in ("total", "totals", "totaux", "grand total")


def is_note(cells: list[str]) -> bool:
    """Whether a row at the foot is prose."""
    return len(cells) == 1 and " " in cells[0] and not is_value(cells[0])


def layout_of(name: str, rows: list[Row], may_be_empty: bool = False) -> Layout:
    """Titles, preambles, totals and notes are set aside."""
    comments = [row for row in rows if is_comment(row.cells[0])]
    rows = [row for row in rows if not is_comment(row.cells[0])]
    if rows and _GHCN_ROW.fullmatch(",".join(rows[0].cells)):
        return Layout(_GHCN_HEADER, _GHCN_HEADER, rows, ())
    place = _header_place(rows)
    if may_be_empty and len(rows) - place == 1:  # One row is too few to have shown its separator.
        header = [each.strip('" ') for each in re.split(r"[,;|\t]", ",".join(rows[place].cells))]
        return Layout(header, header, [], ())
    if len(rows) - place < 2:
        raise InputError(f"{name} needs a header row and at least one row of values.")
    header = repeated = rows[place].cells
    body = [
        r
        for r in rows[place + 1 :]
        if r.cells != header and not is_total(next(filter(None, r.cells)))
    ]
    while len(body) > 1 and len(header) > 1 and is_note(body[-1].cells):
        body.pop()
    if len(body) > 1 and _has_values(body[1]) and vocabulary.are_units(body[0].cells):
        units = body.pop(0).cells + [""] * len(header)
        header = [f"{h} ({unit})" if unit else h for h, unit in zip(header, units, strict=False)]
    elif len(body) > 1 and _is_a_second_header(body[0], body[1]):
        header = _stacked(header, body.pop(0).cells)
    elif place and _is_under_another(rows[place - 1].cells, header):
        header, place = _stacked(rows[place - 1].cells, header), place - 1
    if not body:
        raise InputError(f"{name} has no values under its header.")
    return Layout(header, repeated, body, tuple(" ".join(r.cells) for r in comments + rows[:place]))


def fitted(name: str, header: list[str], row: Row) -> list[str]:
    """A cell for each heading, joining up a place's name that an unquoted comma has split."""
    extra, cells = len(row.cells) - len(header), row.cells
    if extra <= 0:
        return cells + [""] * -extra
    for index in (header.index(h) for h in vocabulary.site_headings(header, spelled_out=True)):
        pieces = cells[index : index + extra + 1]
        if all(piece and not is_value(piece) and not is_missing(piece) for piece in pieces):
            return [*cells[:index], ", ".join(pieces), *cells[index + extra + 1 :]]
    raise InputError(
        f"{name}, line {row.line}: {len(cells)} cells under {len(header)} headings. Put quotes "
        "round any value that holds the separator."
    )


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _is_a_second_header(row: Row, after: Row) -> bool:
    """Whether it has words, and nothing else, wherever the next row has numbers."""
    above = [
        own for own, below in zip(row.cells, after.cells, strict=False) if own and is_value(below)
    ]
    words = any(vocabulary.is_known(cell) for cell in above)
    return words and not _has_values(row) and not any(map(is_missing, above))


def _is_under_another(upper: list[str], header: list[str]) -> bool:
    """Whether its headings repeat, or are like `min` and `max`, and the row above says of what."""
    named = list(filter(None, header))
    are_partial = any(map(vocabulary.is_qualifier, named)) and any(map(vocabulary.role, upper[1:]))
    return len(upper) > 1 and (len(set(named)) < len(named) or are_partial)


def _stacked(upper: list[str], lower: list[str]) -> list[str]:
    """Headings of two rows. One above covers the blanks to its right, as a merged cell does."""
    width, header, group = max(len(upper), len(lower)), [], ""
    for top, own in zip(*(row + [""] * (width - len(row)) for row in (upper, lower)), strict=True):
        group = top or group
        is_enough = lower.count(own) == 1 and (vocabulary.role(own) or vocabulary.is_key(own))
        is_enough = is_enough and not vocabulary.is_qualifier(own)
        header.append(own if is_enough else f"{group} {own}".strip() if own else top)
    return header


def _header_place(rows: list[Row]) -> int:
    if len(rows) < 2:
        return 0
    body = [row for row in rows[-200:] if _has_values(row)] or rows
    width = statistics.median_high(len(row.cells) for row in body)
    wide = [2 * sum(map(bool, row.cells)) > width for row in rows[:1000]]
    place = wide.index(True) if True in wide else 0
    for later in range(place + 1, min(len(wide), len(rows) - 1)):
        row, header = rows[later], rows[place]
        if wide[later] and not _has_values(row) and _has_values(rows[later + 1]):
            # What came before was a title with separators in it, or a small table of its own.
            wider = later == place + 1 and len(row.cells) > len(header.cells)
            apart = row.after_blank and row.cells != header.cells and 2 * later < len(rows) + 3
            if wider or (apart and len(row.cells) >= width and not any(map(is_missing, row.cells))):
                place = later
    if place and not _has_values(rows[place - 1]) and not rows[place].after_blank:
        # A heading that is merged down through both rows leaves a blank in the lower one.
        upper, lower = rows[place - 1].cells, rows[place].cells
        if upper[1:] and any(
            vocabulary.is_key(top) and not own for top, own in zip(upper, lower, strict=False)
        ):
            return place - 1
    return place
