"""The one reader of delimited text, under every file that users bring."""

import codecs
import csv
import io
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from malariajax.errors import InputError

_SEPARATORS = ",;\t|"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """Text by column name, with each row's line in the file for messages."""

    name: str
    columns: dict[str, list[str]]
    lines: list[int]

    def fault(self, row: int, column: str, complaint: str) -> InputError:
        """An error that points at one cell."""
        cell = self.columns[column][row]
        return InputError(f"{self.name}, line {self.lines[row]}: {column} {cell!r} {complaint}")

    def numbers(self, column: str) -> np.ndarray:
        """A column as numbers, with NaN where a cell is empty or marked as missing."""
        cells = [cell.replace("\N{MINUS SIGN}", "-") for cell in self.columns[column]]
        with_commas = [row for row, cell in enumerate(cells) if "," in cell]
        if with_commas:
            doubtful = all(_COULD_BE_THOUSANDS.fullmatch(cells[row]) for row in with_commas)
            if doubtful or any("." in cell for cell in cells):
                advice = "has a comma that could mark decimals or thousands. Use a decimal point."
                raise self.fault(with_commas[0], column, advice)
            cells = [cell.replace(",", ".") for cell in cells]
        values = np.full(len(cells), math.nan)
        for row, cell in enumerate(cells):
            if _NUMBER.fullmatch(cell):
                values[row] = float(cell)
            elif cell.casefold() not in _MISSING:
                raise self.fault(row, column, "is not a number.")
        return values


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read a table with a header row. Empty rows, comments and titles above it are skipped."""
    name, text = os.fspath(path), _read_text(Path(path))
    try:
        separator = max(_SEPARATORS, key=lambda s: _typical_width(_rows(text[:50_000], s)))
        rows = _rows(text, separator)
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as a table: {error}.") from None
    width = _typical_width(rows)
    filled = (index for index, (_, cells) in enumerate(rows) if 2 * sum(map(bool, cells)) > width)
    rows = rows[next(filled, len(rows)) :]
    if len(rows) < 2:
        raise InputError(f"{name} needs a header row and at least one row of values.")

    (_, header), *body = rows
    for line, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"{name}, line {line}: {len(cells)} cells under {len(header)} headings. "
                f"Put quotes round any value that holds {separator!r}."
            )
    columns = {}
    for index, heading in enumerate(header):
        if heading in columns:
            raise InputError(f"{name} has two columns called {heading!r}.")
        if heading:  # An unnamed column is a spreadsheet's row numbers, or empty.
            columns[heading] = [cells[index] if index < len(cells) else "" for _, cells in body]
    return Table(name, columns, [line for line, _ in body])


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    marked = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), None)
    for encoding in [marked] if marked else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not a text table. Save it as CSV in UTF-8.")


def _rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each row that holds something, with its line number and without its trailing blanks."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    rows = []
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith(("#", "sep=")):
            rows.append((reader.line_num, cells))
    return rows


def _typical_width(rows: list[tuple[int, list[str]]]) -> int:
    """The widest that both the header and some other row can be."""
    widths = sorted(len(cells) for _, cells in rows[:200])
    return widths[-2] if len(widths) > 1 else 0
