"""A workbook's sheets as tables, where a sheet may be named after its site, variable or year.

A `Page` is the rows of one sheet, with its name as `title`, or of a whole text file. Its `Layout`
parts them into a `header`, a `body` of values, and a `preamble` of the lines above. A text has a
*role* if it names a measurement, like `rain`.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

from malariajax.files.tables import units, vocabulary
from malariajax.files.tables.cells import Page, read_pages
from malariajax.files.tables.columns import Column
from malariajax.files.tables.layout import Layout, is_value, layout_of
from malariajax.files.tables.table import TextTable, build_table

# A sheet with no value in so many rows is taken for notes. The count only bounds the work.
_ROWS_SEARCHED_FOR_VALUES = 200
# A message names no more of the sheets that make up one table, so that it stays short.
_MOST_SHEETS_NAMED = 3

# Like `2021`.
_YEAR = re.compile(r"(19|20)\d\d")


class _Sheet(NamedTuple):
    """One sheet of a workbook, with its name."""

    title: str
    layout: Layout


def read_tables(path: str | os.PathLike[str]) -> list[TextTable]:
    """A file's tables. A text file has one, and a workbook one for each group of like sheets."""
    name = os.fspath(path)
    pages = read_pages(Path(path))
    data_pages = _pages_of_data(pages)
    if len(data_pages) == 1:
        return [_only_table(name, data_pages[0])]
    if not data_pages:  # Reading the longest page will tell the user if it is no table.
        longest = max(pages, key=lambda page: len(page.rows))
        return [_only_table(name, longest)]

    # A name like `Velmora rain` gives a place, and one like `Sheet2` or `2021` an empty text.
    places = {vocabulary.place_in(page.title) for page in data_pages} - {""}
    has_several_places = len(places) > 1
    groups = _groups_of_like_sheets(name, data_pages)
    return [_joined_table(name, sheets, has_several_places) for sheets in groups]


def _pages_of_data(pages: list[Page]) -> list[Page]:
    """The pages that hold values. One called like `Total` is left out, if there are others."""
    with_values = [page for page in pages if _has_values(page)]
    without_totals = [page for page in with_values if not vocabulary.is_aggregate(page.title)]
    return without_totals or with_values


def _has_values(page: Page) -> bool:
    """Whether a page has room for a header and a row, and a number or date near its top."""
    if len(page.rows) < 2:
        return False
    first_rows = page.rows[:_ROWS_SEARCHED_FOR_VALUES]
    return any(is_value(cell) for row in first_rows for cell in row.cells)


def _only_table(name: str, page: Page) -> TextTable:
    """The table of a file's one page of data. A sheet's name counts as a line of its preamble."""
    layout = layout_of(name, page.rows)
    layout = layout._replace(preamble=(*layout.preamble, page.title))
    return build_table(name, layout, page.dialect)


def _groups_of_like_sheets(name: str, pages: list[Page]) -> list[list[_Sheet]]:
    """Group the sheets that have the same header, and the same variable and units in titles."""
    groups: dict[tuple[str, ...], list[_Sheet]] = {}
    for page in pages:
        layout = layout_of(f"{name}, sheet {page.title}", page.rows)
        # A sheet's name that says what is measured counts as the first line of its preamble.
        variable_titles = [page.title] if vocabulary.role(page.title) else []
        layout = layout._replace(preamble=(*variable_titles, *layout.preamble))

        rain_unit = units.unit_in_titles(layout.preamble, "rain")
        temperature_unit = units.unit_in_titles(layout.preamble, "temperature")
        likeness = (*variable_titles, rain_unit, temperature_unit, *layout.header)
        groups.setdefault(likeness, []).append(_Sheet(page.title, layout))
    return list(groups.values())


def _joined_table(name: str, sheets: list[_Sheet], has_several_places: bool) -> TextTable:
    """One table with the rows of all these sheets, which share a header.

    If the sheets are named after sites or years that their rows lack, the names become a column.
    `has_several_places` says whether the names of all the workbook's sheets give more than one.
    """
    titles = [sheet.title for sheet in sheets]
    body = [row for sheet in sheets for row in sheet.layout.body]
    layout = sheets[0].layout._replace(body=body)
    named_sheets = " or ".join(titles[:_MOST_SHEETS_NAMED])
    table = build_table(f"{name}, sheet {named_sheets}", layout)

    places = [vocabulary.place_in(title) for title in titles]
    if has_several_places and all(places) and not vocabulary.site_headings(layout.header):
        table.columns["site"] = _column_of_labels(places, sheets)
    elif all(map(_YEAR.fullmatch, titles)) and _lacks_years(table):
        table.columns["year"] = _column_of_labels(titles, sheets)
    return table


def _column_of_labels(labels: list[str], sheets: list[_Sheet]) -> Column:
    """A column that has each sheet's label in each of that sheet's rows."""
    cells = []
    for label, sheet in zip(labels, sheets, strict=True):
        cells += [label] * len(sheet.layout.body)
    return Column(cells)


def _lacks_years(table: TextTable) -> bool:
    return not any(vocabulary.headings_of(part, table.columns) for part in ("year", "date"))
