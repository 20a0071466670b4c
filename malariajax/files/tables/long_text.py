"""The body of a long text table, parsed by columns with pandas.

The result is what `layout.layout_of` would give row by row, but only the few rows that may need
its rules are looked at one at a time.

The `Layout` was found from the start of the file. It has the `header`, with a heading for each
column; the `header_row` as it is written; and the first rows of the `body`, each with its `line` in
the file. A `Column` keeps each distinct text once: row i holds `texts[codes[i]]`.
"""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables.cells import DOS_END_OF_FILE, Dialect, Row, tidy
from malariajax.files.tables.columns import SAMPLE_SIZE, Column, NumericColumn
from malariajax.files.tables.layout import (
    Layout,
    fit_to_header,
    is_comment,
    is_note,
    is_row_of_totals,
    is_total,
)

# Columns beyond the header's, as room for the pieces of a name that unquoted commas have split.
_SPARE_COLUMNS = 3
# pandas makes a Python string for each cell, so it is given a bounded number of rows at a time.
_ROWS_AT_A_TIME = 2**18
# The label of a row of totals is sought in this many of the first columns.
_LABEL_COLUMNS = 3
# A note counts as being at the foot if no row of data follows within this many lines.
_LINES_SEARCHED_BELOW_NOTE = 1000
# A column is parsed straight to numbers if over this share of its cells are distinct decimals
# that match _FINE_DECIMAL. Keeping each text once would then save little. The share is empirical.
_LEAST_SHARE_OF_FINE_DECIMALS = 0.25

# What pandas is to read as NaN in such a column.
_BLANKS = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "None"]
# A number with four or more decimals, like `297.1534`, whose mark cannot be grouping thousands.
_FINE_DECIMAL = re.compile(r"-?\d+(?P<mark>[.,])\d{4,}(?:[eE][+-]?\d+)?")


def read_body(path: str, layout: Layout, dialect: Dialect) -> tuple[list[Column], np.ndarray]:
    """A column for each heading, and each row's line in the file.

    `layout` is that of the start of the file. Blank lines, comments, totals, repeats of the header
    and notes at the foot are left out.
    """
    columns = _read_columns(path, layout, dialect)
    lines = layout.body[0].line + np.arange(len(columns[0]), dtype=np.int32)
    is_kept, mended_rows = _screen_rows(path, layout, columns, lines)

    del columns[len(layout.header) :]  # The spare ones, whose cells are in `mended_rows`.
    # Each column is replaced in turn, so that the table is never in memory twice.
    for index, column in enumerate(columns):
        if mended_rows:
            mended_cells = {row: cells[index] for row, cells in mended_rows.items()}
            column = _with_cells_replaced(column, mended_cells)
        if not is_kept.all():
            column = column.take(np.flatnonzero(is_kept))
        columns[index] = column
    return columns, lines[is_kept]


def _read_columns(path: str, layout: Layout, dialect: Dialect) -> list[Column]:
    """The header's columns and the spare ones, with a row for each line from the body's first."""
    import pandas as pd

    numeric_marks = _marks_of_numeric_columns(layout.body, len(layout.header))
    try:
        try:
            return _parse(path, layout, dialect, numeric_marks)
        except pd.errors.ParserError:  # It is a ValueError too, but a second try cannot help.
            raise
        except ValueError:  # Some cell is no plain number. As text, it can be read or named.
            return _parse(path, layout, dialect, numeric_marks={})
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise InputError(f"{path} cannot be read as a table: {str(error).strip()}.") from None


def _marks_of_numeric_columns(rows: Sequence[Row], width: int) -> dict[int, str]:
    """The decimal mark of each column that is best parsed straight to numbers, by its index."""
    sample = rows[:SAMPLE_SIZE]
    numeric_marks = {}
    for index in range(width):
        cells = [row.cells[index] for row in sample if index < len(row.cells)]
        matches = map(_FINE_DECIMAL.fullmatch, set(cells))
        marks = [match["mark"] for match in matches if match]
        if len(marks) > _LEAST_SHARE_OF_FINE_DECIMALS * len(cells):
            numeric_marks[index] = marks[0]
    return numeric_marks


def _parse(
    path: str, layout: Layout, dialect: Dialect, numeric_marks: dict[int, str]
) -> list[Column]:
    """Parse the body with pandas. The columns in `numeric_marks` become numbers, the rest text."""
    import pandas as pd

    indices = range(len(layout.header) + _SPARE_COLUMNS)
    # pandas takes one mark for all columns. A number with the other one raises `ValueError`.
    decimal_mark = next(iter(numeric_marks.values()), ".")
    chunks = pd.read_csv(
        path,
        sep=dialect.separator,
        encoding=dialect.encoding,
        compression=None,
        skiprows=layout.body[0].line - 1,
        header=None,
        names=list(indices),
        dtype={index: float if index in numeric_marks else object for index in indices},
        decimal=decimal_mark,
        keep_default_na=False,
        na_values=dict.fromkeys(numeric_marks, _BLANKS),
        skip_blank_lines=False,  # So that a row's number gives its line.
        skipinitialspace=True,
        chunksize=_ROWS_AT_A_TIME,
    )
    builders = [_NumberBuilder() if index in numeric_marks else _TextBuilder() for index in indices]
    # pandas may only warn of a row that has too many cells.
    with chunks, warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
        for chunk in chunks:
            for index, builder in enumerate(builders):
                builder.add(chunk[index].to_numpy())

    columns = []
    while builders:  # Dropping each builder frees its chunks before the next column is joined.
        columns.append(builders.pop(0).column())
    return columns


class _NumberBuilder:
    """Gathers a column of numbers, a chunk of rows at a time."""

    def __init__(self):
        self._chunks: list[np.ndarray] = []

    def add(self, numbers: np.ndarray) -> None:
        """Append the next rows."""
        self._chunks.append(numbers)

    def column(self) -> Column:
        """The column of all the rows that were added."""
        return NumericColumn(np.concatenate(self._chunks))


class _TextBuilder:
    """Gathers a column of texts, a chunk of rows at a time, keeping each distinct text once."""

    def __init__(self):
        self._code_of: dict[str, int] = {}
        self._chunks: list[np.ndarray] = []

    def add(self, cells: np.ndarray) -> None:
        """Append the next rows, as codes of their texts."""
        import pandas as pd

        chunk_codes, chunk_texts = pd.factorize(cells)
        # A cell that a short row lacks has the code -1, which picks the blank that is put last.
        texts = (*chunk_texts, "")
        code_of = self._code_of
        codes = [code_of.setdefault(text, len(code_of)) for text in texts]
        code_type = np.min_scalar_type(len(code_of))
        self._chunks.append(np.array(codes, code_type)[chunk_codes])

    def column(self) -> Column:
        """The column of all the rows that were added. This empties the builder."""
        texts = [tidy(text.strip(DOS_END_OF_FILE)) for text in self._code_of]
        codes = np.concatenate(self._chunks)
        self._chunks.clear()
        return Column(texts, codes)


def _screen_rows(
    path: str, layout: Layout, columns: list[Column], lines: np.ndarray
) -> tuple[np.ndarray, dict[int, list[str]]]:
    """Whether each row is one of data; and by row, the mended cells of those that had too many.

    To mend a row is to join again the pieces of a site's name that unquoted commas have split.
    `columns` still has the spare ones, and `lines` has each row's line in the file.
    """
    width = len(layout.header)
    filled_counts = np.zeros(len(lines), np.int16)
    for column in columns:
        filled_counts += ~column.is_blank()
    is_kept = filled_counts > 0
    suspects = np.flatnonzero(is_kept & _may_be_irregular(layout, columns, filled_counts))

    mended_rows = {}
    # From the bottom up, since a note is at the foot only if no row below it is kept.
    for row in suspects[::-1].tolist():
        cells = _cells_of_row(columns, row)
        rows_below = is_kept[row + 1 : row + _LINES_SEARCHED_BELOW_NOTE]
        is_footnote = is_note(cells) and width > 1 and not rows_below.any()
        is_header = cells == layout.header_row
        if is_footnote or is_header or is_comment(cells[0]) or is_row_of_totals(cells):
            is_kept[row] = False
        elif len(cells) > width:
            long_row = Row(int(lines[row]), cells, after_blank=False)
            mended_rows[row] = fit_to_header(path, layout.header, long_row)
    return is_kept, mended_rows


def _may_be_irregular(
    layout: Layout, columns: list[Column], filled_counts: np.ndarray
) -> np.ndarray:
    """For each row, whether it may be a note, a comment, a total or a header, or be too long.

    `filled_counts` has each row's number of cells that are not blank. A note has only one.
    """
    first_heading = layout.header_row[0]

    def is_telling(cell: str) -> bool:
        repeats_header = bool(cell) and cell == first_heading
        return repeats_header or is_comment(cell) or is_total(cell)

    is_suspect = filled_counts <= 1
    for spare_column in columns[len(layout.header) :]:
        is_suspect |= ~spare_column.is_blank()
    for column in columns[:_LABEL_COLUMNS]:
        if not isinstance(column, NumericColumn):
            is_suspect |= column.map(is_telling, bool)
    return is_suspect


def _cells_of_row(columns: list[Column], row: int) -> list[str]:
    """The cells of a row that is not empty, without the blank ones at its end."""
    cells = [column[row] for column in columns]
    while not cells[-1]:
        cells.pop()
    return cells


def _with_cells_replaced(column: Column, cell_by_row: dict[int, str]) -> Column:
    """A copy of the column, with these new texts in these rows."""
    texts = [*column.texts, *cell_by_row.values()]
    codes = column.codes.astype(np.int32)
    codes[list(cell_by_row)] = np.arange(len(column.texts), len(texts))
    return Column(texts, codes)
