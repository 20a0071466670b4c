"""Finding a table's header, and telling its values from what is written round them.

A `Row` has its `line` in the file, its `cells` as texts, and whether it comes `after_blank`, an
empty line. A *value* is a cell that looks like a number or a date. Of headings, one with a *role*
names a measurement, like `rain`; a *key* says where or when, like `date`; and a *qualifier*, like
`max`, needs another to say of what.
"""

import re
import statistics
from itertools import zip_longest
from typing import NamedTuple

from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.cells import Row

MISSING = {
    *("", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n/d", "n.a.", "missing", "m"),
    *("-", "--", "---", "–", "—", ".", "..", "...", "*", "**", "***", "?"),
}
"""What a cell holds, in lower case, when its value is missing."""

# The header is sought among the first rows, and the table's width is judged from the last ones.
# Both counts only bound the work.
_ROWS_SEARCHED_FOR_HEADER = 1000
_ROWS_THAT_SHOW_WIDTH = 200

# A number or a date in digits, like `-1,5e3`, `2021W03` or `2021-01-04T06:00Z`.
_VALUE = re.compile(r"[+-]?[.,]?\d[\d.,:/TWZ eE+-]*")
# A first cell that starts like a comment but is none: Excel's `#N/A`, or a row number like `#12`.
_NOT_A_COMMENT = re.compile(r"#(N/A|\d{0,3})")
# Any of the separators of a text table, like the `;` of `site;date`.
_ANY_SEPARATOR = re.compile(r"[,;|\t]")
# A row of GHCN-Daily, an archive of weather stations. Its files by station and year have no header.
_GHCN_ROW = re.compile(
    r"""
    [A-Z]{2}\w{9},   # the station, like XX000000001
    \d{8},           # the date, like 20210101
    [A-Z0-9]{4},     # the element, like TMAX
    -?\d+            # the value, like 300
    (,.*)?           # any flags
    """,
    re.VERBOSE,
)
_GHCN_HEADER = ["station", "date", "element", "value", "m flag", "q flag", "s flag", "observed at"]


class Layout(NamedTuple):
    """A table's parts.

    Attributes:
        header: A heading for each column, made of up to two rows.
        header_row: The header's row as it is written, which some files repeat further down.
        body: The rows of values.
        preamble: The comments, and the lines above the header.
    """

    header: list[str]
    header_row: list[str]
    body: list[Row]
    preamble: tuple[str, ...]


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or marked as missing."""
    return cell.casefold() in MISSING


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return bool(_VALUE.fullmatch(cell))


def is_comment(first_cell: str) -> bool:
    """Whether a row that starts with this cell is a comment, or a fence of Markdown."""
    return first_cell.startswith(("#", "```")) and not _NOT_A_COMMENT.fullmatch(first_cell)


def is_total(cell: str) -> bool:
    """Whether a cell is the label of a row of totals."""
    return cell.casefold() in ("total", "totals", "totaux", "grand total")


def is_row_of_totals(cells: list[str]) -> bool:
    """Whether the first cell that is not blank labels the row as one of totals."""
    first_filled = next(filter(None, cells))
    return is_total(first_filled)


def is_note(cells: list[str]) -> bool:
    """Whether a row is a single cell of prose, like a note at the foot of a table."""
    return len(cells) == 1 and " " in cells[0] and not is_value(cells[0])


def layout_of(name: str, rows: list[Row], may_be_empty: bool = False) -> Layout:
    """Part the rows of a file or sheet into preamble, header and body, less totals and notes.

    `name` is the file's, for errors. A header without values is an error unless `may_be_empty`.
    """
    comments = [row for row in rows if is_comment(row.cells[0])]
    rows = [row for row in rows if not is_comment(row.cells[0])]
    if rows and _GHCN_ROW.fullmatch(",".join(rows[0].cells)):
        return Layout(header=_GHCN_HEADER, header_row=_GHCN_HEADER, body=rows, preamble=())

    header_index = _header_index(rows)
    above = rows[:header_index]
    below = rows[header_index + 1 :]
    if may_be_empty and rows and not below:
        return _layout_without_body(rows[header_index])
    if not below:
        raise InputError(f"{name} needs a header row and at least one row of values.")
    header_row = rows[header_index].cells
    body = _body_rows(below, header_row)
    if not body:
        raise InputError(f"{name} has no values under its header.")

    # The headings may be completed by the row below them, or by the row above.
    header = header_row
    if len(body) > 1 and _is_row_of_units(body[0], next_row=body[1]):
        header = _with_units(header_row, units=body.pop(0).cells)
    elif len(body) > 1 and _is_second_header_row(body[0], next_row=body[1]):
        header = _stacked(upper=header_row, lower=body.pop(0).cells)
    elif above and _needs_row_above(header_row, upper=above[-1].cells):
        header = _stacked(upper=above.pop().cells, lower=header_row)

    preamble = tuple(" ".join(row.cells) for row in comments + above)
    return Layout(header, header_row, body, preamble)


def fit_to_header(name: str, header: list[str], row: Row) -> list[str]:
    """The row's cells, one for each heading.

    A short row is filled with blanks. A long one is an error, unless its extra cells are the pieces
    of a site's name that unquoted commas have split, like `Congo, Dem. Rep.`.
    """
    cells = row.cells
    extra_count = len(cells) - len(header)
    if extra_count <= 0:
        blanks = [""] * (len(header) - len(cells))
        return cells + blanks
    # `spelled_out` passes over the columns of sites' codes, which hold no commas.
    for heading in vocabulary.site_headings(header, spelled_out=True):
        start = header.index(heading)
        stop = start + extra_count + 1
        pieces = cells[start:stop]
        if not any(is_value(piece) or is_missing(piece) for piece in pieces):
            return [*cells[:start], ", ".join(pieces), *cells[stop:]]
    raise InputError(
        f"{name}, line {row.line}: {len(cells)} cells under {len(header)} headings. Put quotes "
        "round any value that holds the separator."
    )


def _layout_without_body(row: Row) -> Layout:
    """The layout of a table that is only a header."""
    # One row is too few to have shown its separator, so it is split again at any of them.
    pieces = _ANY_SEPARATOR.split(",".join(row.cells))
    header = [piece.strip('" ') for piece in pieces]
    return Layout(header=header, header_row=header, body=[], preamble=())


def _body_rows(rows: list[Row], header_row: list[str]) -> list[Row]:
    """The rows under the header, without repeats of it, totals, or notes at the foot."""
    body = [row for row in rows if row.cells != header_row and not is_row_of_totals(row.cells)]
    # In a table of one column, a note cannot be told from a value.
    if len(header_row) > 1:
        while len(body) > 1 and is_note(body[-1].cells):
            body.pop()
    return body


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _is_row_of_units(row: Row, next_row: Row) -> bool:
    return _has_values(next_row) and vocabulary.are_units(row.cells)


def _with_units(header: list[str], units: list[str]) -> list[str]:
    """Headings like `rain (mm)`, from a header and the row of units under it."""
    pairs = zip_longest(header, units[: len(header)], fillvalue="")
    return [f"{heading} ({unit})" if unit else heading for heading, unit in pairs]


def _is_second_header_row(row: Row, next_row: Row) -> bool:
    """Whether a row has no values, but has words of headings above the next row's values."""
    if _has_values(row):
        return False
    pairs = zip(row.cells, next_row.cells, strict=False)
    above_values = [cell for cell, below in pairs if cell and is_value(below)]
    if any(map(is_missing, above_values)):  # It is a row of data whose values are missing.
        return False
    return any(map(vocabulary.has_known_word, above_values))


def _needs_row_above(header: list[str], upper: list[str]) -> bool:
    """Whether the headings repeat, or are like `min` and `max` under a row that says of what."""
    if len(upper) < 2:  # A single cell is a title.
        return False
    headings = [heading for heading in header if heading]
    if len(set(headings)) < len(headings):
        return True
    has_qualifiers = any(map(vocabulary.is_qualifier, headings))
    # The first cell above is passed over, since it may be a title.
    return has_qualifiers and any(map(vocabulary.role, upper[1:]))


def _stacked(upper: list[str], lower: list[str]) -> list[str]:
    """One heading for each column of a header of two rows, like `Temperature Max`."""
    header = []
    group = ""
    for top, bottom in zip_longest(upper, lower, fillvalue=""):
        # An upper heading covers the blanks to its right, as a merged cell does.
        group = top or group
        if not bottom:
            header.append(top)
        elif lower.count(bottom) == 1 and _is_complete_heading(bottom):
            header.append(bottom)
        else:
            header.append(f"{group} {bottom}".strip())
    return header


def _is_complete_heading(heading: str) -> bool:
    """Whether a heading says what its column holds without help from the one above it."""
    if vocabulary.is_qualifier(heading):
        return False
    return bool(vocabulary.role(heading)) or vocabulary.is_key(heading)


def _header_index(rows: list[Row]) -> int:
    """The header's index: that of the first row over half full, unless a later one is better."""
    if len(rows) < 2:
        return 0
    width = _usual_width(rows)
    searched = rows[:_ROWS_SEARCHED_FOR_HEADER]
    candidates = [index for index, row in enumerate(searched) if _filled_count(row) > width / 2]
    if not candidates:
        return 0

    best = candidates[0]
    for later in candidates[1:]:
        if _is_better_header(rows, later, best, width):
            best = later
    if best > 0 and _is_lower_half_of_header(rows[best], above=rows[best - 1]):
        return best - 1
    return best


def _usual_width(rows: list[Row]) -> int:
    """The median number of cells in the last rows of values."""
    with_values = [row for row in rows[-_ROWS_THAT_SHOW_WIDTH:] if _has_values(row)]
    return statistics.median_high(len(row.cells) for row in with_values or rows)


def _filled_count(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_better_header(rows: list[Row], later: int, earlier: int, width: int) -> bool:
    """Whether `rows[later]`, and not `rows[earlier]`, heads a table of `width` columns."""
    row = rows[later]
    earlier_row = rows[earlier]
    # A header has no values itself, and has some in the next row.
    is_last = later == len(rows) - 1
    if is_last or _has_values(row) or not _has_values(rows[later + 1]):
        return False
    # The earlier row may be a title with separators in it.
    if later == earlier + 1 and len(row.cells) > len(earlier_row.cells):
        return True
    # Or it may head a small table of its own, which a blank line parts from the main one.
    starts_new_table = row.after_blank and row.cells != earlier_row.cells
    is_in_first_half = 2 * later < len(rows) + 3  # The 3 allows for very short files.
    is_full = len(row.cells) >= width and not any(map(is_missing, row.cells))
    return starts_new_table and is_in_first_half and is_full


def _is_lower_half_of_header(row: Row, above: Row) -> bool:
    """Whether a header begins in the row above, with a heading like `Date` over a blank.

    A heading that is merged down through two rows leaves such a blank in the lower one.
    """
    if row.after_blank or _has_values(above) or len(above.cells) < 2:
        return False
    pairs = zip(above.cells, row.cells, strict=False)
    return any(vocabulary.is_key(top) and not bottom for top, bottom in pairs)
