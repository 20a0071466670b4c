"""The one reader of tables, under every file that users bring.

A `Page` is the rows of a text file or of one sheet. Its `Layout` parts them into a `header`, a
`body` of values, and a `preamble`. A `Column` has its distinct `texts`, and `sample` gives the
first of them. A `NumericColumn` is one of a long file that was parsed straight to `values`.
"""

import functools
import math
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables import long_text, numerals
from malariajax.files.tables.cells import Dialect, Page, Row, read_pages
from malariajax.files.tables.columns import Column, NumericColumn
from malariajax.files.tables.layout import MISSING, Layout, fit_to_header, layout_of

# These two only bound the work on a long table.
_CELLS_SEARCHED_FOR_DECIMALS = 10**5
_ROWS_SEARCHED_FOR_WIDEST = 20

# The end of a number, with its decimals if it has any: `.25` in `3.25`, or `5` in `25`.
_END_OF_A_NUMBER = re.compile(r"[.,](?P<decimals>\d+)$|\d$")


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are still text.

    Attributes:
        name: The file, and any sheet, as messages name it.
        columns: The cells, by heading.
        lines: Each row's line in the file.
        preamble: The comments, and the lines above the header.
    """

    name: str
    columns: dict[str, Column]
    lines: np.ndarray
    preamble: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def __bool__(self) -> bool:
        """A table is true even if it has no rows, so that `if table` tests only for `None`."""
        return True

    def locate(self, row: int, column: str) -> str:
        """A cell as messages name it, like `a.csv, line 3: rain '-5'`."""
        cell = self.columns[column][row]
        return f"{self.name}, line {self.lines[row]}: {column} {cell!r}"

    def fault(self, row: int, column: str, complaint: str) -> InputError:
        """An error that names one cell and goes on with `complaint`, like `is not a number.`"""
        return InputError(f"{self.locate(row, column)} {complaint}")

    def reject_rows(self, is_bad: np.ndarray, column: str, complaint: str) -> None:
        """Raise the `fault` of the first row for which `is_bad` is true, if there is one."""
        if is_bad.any():
            raise self.fault(int(is_bad.argmax()), column, complaint)

    def without(self, characters: str) -> "TextTable":
        """The table with these characters, such as currency signs, taken out of every cell."""
        deletions = str.maketrans("", "", characters)

        def cleaned(cell: str) -> str:
            return cell.translate(deletions).strip()

        columns = {heading: cells.changed(cleaned) for heading, cells in self.columns.items()}
        return replace(self, columns=columns)

    def numbers(
        self, column: str, words: dict[str, float] | None = None, counts: bool = False
    ) -> np.ndarray:
        """A column as numbers, with NaN for what is missing. Raises at a cell that is neither.

        Args:
            column: The column's heading.
            words: Lower-case words that stand for numbers, like `trace` for no rain.
            counts: Whether the column holds counts. Then 1,035 and 1.035 are thousands, unless
                another cell of the column has that mark for its decimals.
        """
        cells = self.columns[column]
        if isinstance(cells, NumericColumn):
            return cells.values
        value_of_word = dict.fromkeys(MISSING, math.nan) | (words or {})
        normalised = {cell: numerals.normalised(cell) for cell in cells.texts}
        marks = self._decimal_marks_for(normalised.values(), counts)

        def number(cell: str) -> float:
            text = normalised[cell]
            if text in value_of_word:
                return value_of_word[text]
            values = numerals.possible_values(text, marks)
            if len(values) == 1:
                return values.pop()
            if values:
                complaint = (
                    "could have a decimal or a thousands mark. Write it with a decimal point."
                )
            else:
                complaint = "is not a number."
            raise self.fault(cells.index(cell), column, complaint)

        return cells.map(number, float)

    def decimals(self, column: str) -> int:
        """The most digits that a cell has after its decimal mark, or -1 if no cell is a number."""
        most = -1
        for cell in self.columns[column].sample(_CELLS_SEARCHED_FOR_DECIMALS):
            if ending := _END_OF_A_NUMBER.search(cell):
                most = max(most, len(ending["decimals"] or ""))
        return most

    def _decimal_marks_for(self, texts: Collection[str], are_counts: bool) -> set[str]:
        """The decimal marks that a column's texts show, or else those that the whole table does.

        The marks are `.` and `,`. The set is empty if no cell settles which is used.
        """
        shown = numerals.decimal_marks(texts)
        if are_counts:
            # Where one mark groups thousands, the other is left for decimals.
            grouping = numerals.thousands_marks(texts) - shown
            if "," in grouping:
                return {"."}
            if "." in grouping:
                return {","}
        return shown or self._decimal_marks_of_all_columns

    @functools.cached_property
    def _decimal_marks_of_all_columns(self) -> set[str]:
        samples = (cells.sample() for cells in self.columns.values())
        return numerals.decimal_marks(chain.from_iterable(samples))


def read_table(
    path: str | os.PathLike[str], may_be_empty: bool = False, sheet: str | None = None
) -> TextTable:
    """Read one table with a header row, from a text file or a workbook.

    Args:
        path: The file.
        may_be_empty: Whether a header without any rows will do.
        sheet: In lower case, the name of the sheet to read. If a workbook has no such sheet, its
            longest is read, with any others that go on under the same header.
    """
    name = os.fspath(path)
    pages = read_pages(Path(path))
    chosen = [page for page in pages if page.title.casefold() == sheet]
    longest, *others = sorted(chosen or pages, key=lambda page: -len(page.rows))

    rows = list(longest.rows)
    for other in others:
        continuation = _rows_that_continue(longest, other)
        if continuation is not None:
            rows += continuation
        elif len(other.rows) > len(longest.rows) / 2:  # A shorter sheet is taken for notes.
            raise InputError(f"{path} has several sheets of data. Save each as a file of its own.")
    layout = layout_of(name, rows, may_be_empty)
    return build_table(name, layout, longest.dialect)


def _rows_that_continue(main: Page, other: Page) -> list[Row] | None:
    """The rows of `other` under its copy of the header of `main`, or `None` if it has no copy."""
    # The layout is not known yet, so the widest of the first rows stands for the header.
    first_rows = [row.cells for row in main.rows[:_ROWS_SEARCHED_FOR_WIDEST]]
    header = max(first_rows, key=len, default=[])
    for index, row in enumerate(other.rows):
        if row.cells == header:
            return other.rows[index + 1 :]
    return None


def build_table(name: str, layout: Layout, dialect: Dialect | None = None) -> TextTable:
    """The table that a layout describes.

    With a `dialect`, which is an encoding and a separator, the layout holds only the start of the
    long text file `name`, and the whole body is read from that file.
    """
    if dialect:
        body, lines = long_text.read_body(name, layout, dialect)
    else:
        body = _columns_of(name, layout)
        lines = np.array([row.line for row in layout.body], int)

    columns: dict[str, Column] = {}
    for heading, column in zip(layout.header, body, strict=True):
        if heading in columns and list(columns[heading]) != list(column):
            raise InputError(f"{name} has two columns called {heading!r}.")
        if heading:  # An unnamed column is a spreadsheet's row numbers, or empty.
            columns[heading] = column
    return TextTable(name, columns, lines, layout.preamble)


def _columns_of(name: str, layout: Layout) -> list[Column]:
    """The layout's rows of values, turned into a column for each heading."""
    rows = [fit_to_header(name, layout.header, row) for row in layout.body]
    columns = []
    for index in range(len(layout.header)):
        columns.append(Column(row[index] for row in rows))
    return columns
