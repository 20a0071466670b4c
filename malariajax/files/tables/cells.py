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

MOST_BYTES_READ_WHOLE = 1_000_000
"""Of a longer text, only this much is split row by row to find the layout. pandas reads it all."""

# The limits that docs/climate.md states. A workbook or a pipe is held in memory whole.
_MOST_BYTES = 2_000_000_000
_MOST_BYTES_IN_MEMORY = 200_000_000
# The peak memory of reading, over the size of the file. In docs/speed.md, 100 MB takes 0.35 GB.
_MEMORY_PER_BYTE = 3.5
# The encoding of a long text is checked in blocks, so that the text is never held whole.
_BLOCK_BYTES = 2**22

# The first of these wins a tie. The comma is last, because it may be a decimal mark.
_SEPARATORS = "\t;|,"
# The separator is chosen on the start of the text, which keeps the trials cheap.
_SAMPLE_CHARACTERS = 200_000
_SAMPLE_LINES = 300

# The mark of UTF-32 LE starts with that of UTF-16 LE, so it must be tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Bytes that Windows-1252 decodes without error, but that are unlikely to be meant so.
_NOT_WINDOWS_1252 = re.compile(
    rb"""
      [\xa1-\xff]{4}    # four accented letters in a row, like a Cyrillic word in Windows-1251
    | \xc3[\xa0-\xbf]   # an accented letter in UTF-8, like C3 A9 for an e with an acute accent
    """,
    re.VERBOSE,
)

DOS_END_OF_FILE = "\x1a"

_BYTE_ORDER_MARK = "\ufeff"
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_WORKBOOK_SIGNATURES = (_XLSX_SIGNATURE, _XLS_SIGNATURE)


class Row(NamedTuple):
    """A row that is not empty.

    Attributes:
        line: Its line in the file, counted from 1.
        cells: Its cells, without the blank ones at its end.
        after_blank: Whether the line above it is empty.
    """

    line: int
    cells: list[str]
    after_blank: bool


class Dialect(NamedTuple):
    """How a text file is written."""

    encoding: str
    separator: str


class Page(NamedTuple):
    """The rows of a text file, or of one sheet of a workbook.

    Attributes:
        title: The sheet's name. A text file has none.
        dialect: Set only for a long text, of which `rows` is just the start. It tells how to read
            the rest.
    """

    rows: list[Row]
    title: str = ""
    dialect: Dialect | None = None


def tidy(cell: str) -> str:
    """The cell without space around it, and with one Unicode spelling of each accented letter."""
    if cell.isascii():  # The quick path, which nearly every cell takes.
        return cell.strip()
    composed = unicodedata.normalize("NFC", cell)
    return composed.strip().strip("\N{ZERO WIDTH SPACE}")


def read_pages(path: Path) -> list[Page]:
    """A page for each sheet of a workbook, or a single page for a text file."""
    try:
        raw = _read_bytes(path)
        if raw.startswith(_WORKBOOK_SIGNATURES):
            return _workbook_pages(path, raw)
        return [_text_page(path, raw)]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as a table: {error}.") from None


def _read_bytes(path: Path) -> bytes:
    """All of a workbook, a pipe or a short text, but only the start of a long text."""
    with path.open("rb") as file:
        _check_size(path, path.stat().st_size, _MOST_BYTES)
        # The one byte more shows whether the text goes on.
        raw = file.read(MOST_BYTES_READ_WHOLE + 1)
        is_pipe = not path.is_file()  # A pipe can be read only once.
        if is_pipe or raw.startswith(_WORKBOOK_SIGNATURES):
            raw += file.read(_MOST_BYTES_IN_MEMORY)
            _check_size(path, len(raw), _MOST_BYTES_IN_MEMORY)
    return raw


def _check_size(path: Path, size: int, most: int) -> None:
    """Raise if `size` bytes are more than `most`, or more than there is memory to read."""
    if size > most:
        raise InputError(f"{path} holds over {most // 10**6:,} MB. Split it, or use NetCDF.")
    if size > MOST_BYTES_READ_WHOLE and size * _MEMORY_PER_BYTE > memory_limit():
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, too much to read in the "
            f"{memory_limit() / 1e9:.2g} GB of memory allowed here. Split it, or use NetCDF."
        )


def _text_page(path: Path, raw: bytes) -> Page:
    """The rows in `raw`, which is all of a text file or the start of a long one.

    A long one is cut at its last line break, so that no row is incomplete.
    """
    is_long = path.is_file() and len(raw) > MOST_BYTES_READ_WHOLE
    encoding = _find_encoding(path, raw, is_long)
    # An incremental decoder allows for a last character that has been cut in two.
    decoder = codecs.getincrementaldecoder(encoding)()
    text = decoder.decode(raw)
    text = text.replace(_BYTE_ORDER_MARK, "").rstrip(DOS_END_OF_FILE)
    if is_long:
        last_line_break = max(text.rfind("\n"), text.rfind("\r"))
        text = text[:last_line_break]

    separator = _find_separator(text)
    rows = _split_into_rows(text, separator)
    if is_long:
        return Page(rows, dialect=Dialect(encoding, separator))
    return Page(rows)


def _find_encoding(path: Path, raw: bytes, is_long: bool) -> str:
    """The first likely encoding that decodes the whole file. Raises if none does.

    If the file `is_long`, `raw` is only its start, and so it is read again in blocks.
    """
    for encoding in _likely_encodings(raw):
        blocks = _blocks_of(path) if is_long else [raw]
        if _is_text_in(encoding, blocks, path):
            return encoding
    raise InputError(f"{path} is not a table. Save it as CSV in UTF-8 or as an .xlsx workbook.")


def _likely_encodings(raw: bytes) -> list[str]:
    """The encodings to try, in order, on a file that starts with these bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    # In UTF-16, one of the two bytes of a Latin letter is zero.
    if raw[:1] == b"\0":
        return ["utf-16-be"]
    if raw[1:2] == b"\0":
        return ["utf-16-le"]
    return ["utf-8-sig", "cp1252"]


def _blocks_of(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            yield block


def _is_text_in(encoding: str, blocks: Iterable[bytes], path: Path) -> bool:
    """Whether the blocks decode without error, and without the NUL that betrays a binary file.

    Almost any bytes decode as Windows-1252, so this raises if they look like another encoding.
    """
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for block in blocks:
            if "\0" in decoder.decode(block):
                return False
            suspect = _NOT_WINDOWS_1252.search(block) if encoding == "cp1252" else None
            if suspect:
                line += block.count(b"\n", 0, suspect.start())
                raise InputError(f"{path}, line {line}: the encoding is unclear. Save it as UTF-8.")
            line += block.count(b"\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _find_separator(text: str) -> str:
    """The separator that makes the most cells. A space is tried only if no other makes any."""
    first_lines = text[:_SAMPLE_CHARACTERS].splitlines()[:_SAMPLE_LINES]
    sample = "\n".join(first_lines)
    best = max(_SEPARATORS, key=lambda separator: _count_cells(sample, separator))
    if _count_cells(sample, best) == 0 and _count_cells(sample, " ") > 0:
        return " "
    return best


def _count_cells(text: str, separator: str) -> int:
    """The number of cells in the rows that a separator splits, or 0 if it splits under two rows."""
    rows = _split_into_rows(text, separator)
    widths = [len(row.cells) for row in rows if len(row.cells) > 1]
    return sum(widths) if len(widths) > 1 else 0


def _split_into_rows(text: str, separator: str) -> list[Row]:
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return _tidy_rows((reader.line_num, cells) for cells in reader)


def _tidy_rows(numbered_lines: Iterable[tuple[int, Iterable[str]]]) -> list[Row]:
    """A `Row` for each pair of a line's number and its cells, leaving out the empty lines."""
    rows = []
    after_blank = False
    for line, raw_cells in numbered_lines:
        cells = list(map(tidy, raw_cells))
        while cells and not cells[-1]:
            cells.pop()
        # A line like `sep=;` only tells Excel the separator.
        if cells and not cells[0].startswith("sep="):
            rows.append(Row(line, cells, after_blank))
        after_blank = not cells
    return rows


def _workbook_pages(path: Path, raw: bytes) -> list[Page]:
    """A page for each sheet of the .xlsx or .xls workbook whose bytes are `raw`."""
    try:
        is_xlsx = raw.startswith(_XLSX_SIGNATURE)
        sheets = _xlsx_sheets(path, raw) if is_xlsx else _xls_sheets(raw)
        return [_sheet_page(title, values) for title, values in sheets]
    except InputError:
        raise
    except Exception:  # Neither library has one class of error for a damaged file.
        raise InputError(f"{path} is not a readable Excel workbook. Unzip or resave it.") from None


def _sheet_page(sheet_name: str, values: Iterable[Iterable[object]]) -> Page:
    """A sheet's rows of values as a page of texts, with its lines counted from 1."""
    texts = (map(_as_text, row) for row in values)
    rows = _tidy_rows(enumerate(texts, start=1))
    return Page(rows, title=tidy(sheet_name))


def _xlsx_sheets(path: Path, raw: bytes) -> list[tuple[str, Any]]:
    """Each sheet's name and its rows of values."""
    import openpyxl

    # An .xlsx file is a zip archive, and the limit holds for what it unpacks to.
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    unpacked_size = sum(member.file_size for member in members)
    _check_size(path, unpacked_size, _MOST_BYTES_IN_MEMORY)

    sheets = []
    with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter here.
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # The extent that a sheet declares may be wrong.
            values = [list(map(_xlsx_value, row)) for row in sheet.rows]
            sheets.append((sheet.title, values))
    return sheets


def _xlsx_value(cell: Any) -> object:
    """An openpyxl cell's value. A number shown as a percentage becomes a text like `35%`."""
    is_number = isinstance(cell.value, int | float)
    if is_number and cell.number_format.endswith("%"):
        # Excel keeps 15 digits, and more would show the rounding of the product.
        return f"{100 * cell.value:.15g}%"
    return cell.value


def _xls_sheets(raw: bytes) -> list[tuple[str, Any]]:
    """Each sheet's name and its rows of values."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheets = []
    for name in book.sheet_names:
        # Empty rows at the top are kept, so that messages give the line that Excel shows.
        values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        sheets.append((name, values))
    return sheets


def _as_text(value: object) -> str:
    """A workbook's value as a text file would hold it: dates in ISO form, and 5.0 as `5`."""
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
