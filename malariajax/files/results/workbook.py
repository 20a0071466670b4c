"""Tables as an Excel workbook."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from malariajax import text
from malariajax.files.results import atomic
from malariajax.results.digest import Table

_WIDEST_COLUMN = 70


def write_workbook(tables: Iterable[Table], path: Path) -> None:
    """A sheet for each table. A text stays a text, even one like `=A1` or `007`."""
    import openpyxl
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    for table in tables:
        sheet = book.create_sheet(table.caption[:31])
        sheet.freeze_panes = "A2"
        for column, (heading, values) in enumerate(table.columns.items(), 1):
            entries = [heading, *np.asarray(values).tolist()]
            for row, entry in enumerate(entries, 1):
                cell = sheet.cell(row, column)
                if isinstance(entry, str):
                    cell.value = text.plain(entry)
                    cell.data_type, cell.number_format = "s", "@"
                elif math.isfinite(entry):
                    cell.value, cell.number_format = (
                        entry,
                        "#,##0" if abs(entry) >= 100 else "General",
                    )
            sheet.cell(1, column).font = Font(bold=True)
            widest = max(len(entry) if isinstance(entry, str) else 13 for entry in entries)
            sheet.column_dimensions[get_column_letter(column)].width = min(
                widest + 2, _WIDEST_COLUMN
            )
    with atomic.replacing(path) as draft:
        book.save(draft)
