"""Tables as an Excel workbook."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from malariajax import text
from malariajax.files.results import atomic
from malariajax.results.digest import Table

_LONGEST_SHEET_NAME = 31  # Excel's limit.
# Widths in characters: that of a number like 1,000,000,000, a margin, and the most for a column.
_NUMBER_WIDTH = 13
_MARGIN_WIDTH = 2
_WIDEST_COLUMN = 70
# From this size on, a number is shown without decimals and with its thousands grouped.
_LEAST_SHOWN_WHOLE = 100


def write_workbook(tables: Iterable[Table], path: Path) -> None:
    """Write a workbook that has a sheet for each table, named after its caption."""
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])  # A new workbook comes with one empty sheet.
    for table in tables:
        sheet = book.create_sheet(table.caption[:_LONGEST_SHEET_NAME])
        sheet.freeze_panes = "A2"  # The header stays in view.
        for column, (heading, values) in enumerate(table.columns.items(), start=1):
            _write_column(sheet, column, heading, np.asarray(values).tolist())
    with atomic.replacing(path) as draft:
        book.save(draft)


def _write_column(sheet: Any, column: int, heading: str, values: list[str | float]) -> None:
    """Fill an openpyxl sheet's column, counted from 1, and make it wide enough to read."""
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    entries = [heading, *values]
    for row, entry in enumerate(entries, start=1):
        _write_cell(sheet.cell(row, column), entry)
    sheet.cell(1, column).font = Font(bold=True)

    widths = [len(entry) if isinstance(entry, str) else _NUMBER_WIDTH for entry in entries]
    width = min(max(widths) + _MARGIN_WIDTH, _WIDEST_COLUMN)
    sheet.column_dimensions[get_column_letter(column)].width = width


def _write_cell(cell: Any, entry: str | float) -> None:
    """Fill an openpyxl cell. NaN and infinity, which Excel lacks, leave it blank."""
    if isinstance(entry, str):
        cell.value = text.plain(entry)  # Unprintable characters get a placeholder.
        # With this type and format, a text like `=A1` or `007` stays a text.
        cell.data_type = "s"
        cell.number_format = "@"
    elif math.isfinite(entry):
        cell.value = entry
        cell.number_format = "#,##0" if abs(entry) >= _LEAST_SHOWN_WHOLE else "General"
