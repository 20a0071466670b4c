"""A file's cells as text, whatever its encoding or separator, or if it is a workbook."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from malariajax.errors import InputError
from malariajax.files.memory import memory_limit

MOST_BYTES, _MOST_BYTES_OF_A_WORKBOOK = 2_000_000_000, 200_000_000
MOST_BYTES_READ_WHOLE = 1_000_000
"""Of a longer text, only so much is read row by row. That shows its layout."""
_MEMORY_FOR_A_BYTE = 3.5

_SEPARATORS = "\t;|,"  # A comma wins no tie, because it may be a decimal mark.
# A run of accents is another script's code page, and the pair is a letter in UTF-8.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|\xc3[\xa0-\xbf]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    """A row that holds something, without its trailing blanks."""

    line: int
    cells: list[str]
    after_blank: bool


class Page(NamedTuple):
    """A text file, or one sheet of a workbook.

    Attributes:
        title: The sheet's name.
        dialect: The encoding and the separator of a text that goes on beyond `rows`.
    """

    rows: list[Row]
    title: str = ""
    dialect: tuple[str, str] | None = None


def tidy(cell: str) -> str:
    """Without space around it, and with one spelling of each accented letter."""
    return (
        cell.strip()
        if cell.isascii()
        else unicodedata.normalize("NFC", cell).strip().strip("\u200b")
    )


def read_pages(path: Path) -> list[Page]:
    """The file's rows."""
    try:
        with path.open("rb") as file:
            _check_size(path, path.stat().st_size, MOST_BYTES)
            raw = file.read(MOST_BYTES_READ_WHOLE + 1)
            if raw.startswith((_XLSX, _XLS)) or not path.is_file():  # A pipe can be read only once.
                raw += file.read(_MOST_BYTES_OF_A_WORKBOOK)
                _check_size(path, len(raw), _MOST_BYTES_OF_A_WORKBOOK)
        if raw.startswith((_XLSX, _XLS)):
            return _workbook_pages(path, raw)
        goes_on = path.is_file() and len(raw) > MOST_BYTES_READ_WHOLE
        encoding = _encoding(path, raw, goes_on)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    text = codecs.getincrementaldecoder(encoding)().decode(raw).replace("\ufeff", "").rstrip("\x1a")
    text = text[: max(text.rfind("\n"), text.rfind("\r"))] if goes_on else text
    try:
        sample = "\n".join(text[:200_000].splitlines()[:300])
        separator = max(_SEPARATORS, key=lambda s: _cells_made(_split(sample, s)))
        if _cells_made(_split(sample, separator)) == 0 < _cells_made(_split(sample, " ")):
            separator = " "
        return [Page(_split(text, separator), dialect=(encoding, separator) if goes_on else None)]
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from None


def _check_size(path: Path, size: int, most: int) -> None:
    if size > most:
        raise InputError(f"{path} holds over {most // 10**6:,} MB. Split it, or use NetCDF.")
    if size > MOST_BYTES_READ_WHOLE and size * _MEMORY_FOR_A_BYTE > memory_limit():
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, too much to read in the "
            f"{memory_limit() / 1e9:.2g} "
            "GB of memory allowed here. Split it, or use NetCDF."
        )


def _encoding(path: Path, raw: bytes, goes_on: bool) -> str:
    def blocks() -> Iterator[bytes]:
        if not goes_on:
            yield raw
            return
        with path.open("rb") as file:
            yield from iter(lambda: file.read(2**22), b"")

    encodings = [codec for mark, codec in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        decoder, line = codecs.getincrementaldecoder(encoding)(), 1
        try:
            for block in blocks():
                if "\0" in decoder.decode(block):
                    break
                if encoding == "cp1252" and (odd := _NOT_WESTERN.search(block)):
                    line += block.count(b"\n", 0, odd.start())
                    raise InputError(
                        f"{path}, line {line}: the encoding is unclear. Save it as UTF-8."
                    )
                line += block.count(b"\n")
            else:
                decoder.decode(b"", final=True)
                return encoding
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path} is not a table. Save it as CSV in UTF-8 or as an .xlsx workbook.")


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    return _rows((reader.line_num, cells) for cells in reader)


def _rows(numbered: Iterable[tuple[int, Iterable[str]]]) -> list[Row]:
    rows, after_blank = [], False
    for line, given in numbered:
        cells = list(map(tidy, given))
        while cells and not cells[-1]:
            cells.pop()
        if cells and not cells[0].startswith("sep="):
            rows.append(Row(line, cells, after_blank))
        after_blank = not cells
    return rows


def _cells_made(rows: list[Row]) -> int:
    """How many cells the separator makes, if it splits at least two rows."""
    widths = [len(row.cells) for row in rows if len(row.cells) > 1]
    return sum(widths) if len(widths) > 1 else 0


def _workbook_pages(path: Path, raw: bytes) -> list[Page]:
    try:
        sheets = _new_sheets(path, raw) if raw.startswith(_XLSX) else _old_sheets(raw)
        return [
            Page(_rows(enumerate((map(_as_text, row) for row in values), 1)), tidy(title))
            for title, values in sheets
        ]
    except InputError:
        raise
    except Exception:  # Neither library has one error for a damaged file.
        raise InputError(f"{path} is not a readable Excel workbook. Unzip or resave it.") from None


def _new_sheets(path: Path, raw: bytes) -> list[tuple[str, Any]]:
    import openpyxl

    size = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(raw)).infolist())
    _check_size(path, size, _MOST_BYTES_OF_A_WORKBOOK)
    with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter here.
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        return [(s.title, [list(map(_as_shown, row)) for row in s.rows]) for s in book.worksheets]


def _as_shown(cell: Any) -> object:
    """A share that is formatted as a percentage keeps its sign."""
    is_percentage = isinstance(cell.value, int | float) and cell.number_format.endswith("%")
    return f"{100 * cell.value:.15g}%" if is_percentage else cell.value


def _old_sheets(raw: bytes) -> list[tuple[str, Any]]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    return [(name, book.get_sheet_by_name(name).to_python(False)) for name in book.sheet_names]


def _as_text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    is_whole = isinstance(value, float) and value.is_integer()
    return "" if value is None else str(int(value) if is_whole else value)  # pyright: ignore[reportArgumentType]
