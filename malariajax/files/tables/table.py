"""The one reader of tables, under every file that users bring."""

import functools
import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from malariajax.errors import InputError
from malariajax.files.tables import layout, long_text, units, vocabulary
from malariajax.files.tables.cells import Page, Row, read_pages
from malariajax.files.tables.columns import Column, Measured
from malariajax.files.tables.layout import MISSING, Layout, layout_of

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    point: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{group} '’]\d{{3}})+(\{point}\d*)?")
    for point, group in (".,", ",.")
}
_DECIMAL = {point: re.compile(rf"[+-]?[\d ,.]*\{point}\d+([eE][+-]?\d+)?") for point in ".,"}
_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})


@dataclass(frozen=True)
class TextTable:
    """Text by column name, with each row's line in the file, and the lines above the header."""

    name: str
    columns: dict[str, Column]
    lines: np.ndarray
    preamble: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines)

    def __bool__(self) -> bool:
        return True

    def fault(self, row: int, column: str, complaint: str) -> InputError:
        """An error that points at one cell."""
        cell = self.columns[column][row]
        return InputError(f"{self.name}, line {self.lines[row]}: {column} {cell!r} {complaint}")

    def without(self, characters: str) -> "TextTable":
        """The table with these characters, such as currency signs, taken out of every cell."""
        gone = str.maketrans("", "", characters)
        clean = lambda cell: cell.translate(gone).strip()
        return replace(self, columns={h: cells.changed(clean) for h, cells in self.columns.items()})

    def numbers(
        self, column: str, words: dict[str, float] | None = None, counts: bool = False
    ) -> np.ndarray:
        """A column as numbers, with NaN for what is missing.

        `words` also stand for numbers. In `counts`, 1,035 and 1.035 are thousands, unless another
        cell of the column has that mark for its decimals.
        """
        cells, known = self.columns[column], dict.fromkeys(MISSING, math.nan) | (words or {})
        if isinstance(cells, Measured):
            return cells.values
        spelled = {cell: cell.translate(_SPELLINGS).casefold() for cell in cells.texts}
        own = _decimal_marks(spelled.values())
        points = own or self._decimal_marks
        for group, point in (".,", ",.") if counts else ():
            # 5.000 is five only where every count is written so.
            zeros = "" if any(map(str.isdigit, spelled.values())) else "(?!000)"
            thousands = re.compile(rf"[1-9]\d{{0,2}}\{group}{zeros}\d{{3}}")
            if group not in own and any(map(thousands.fullmatch, spelled.values())):
                points = {point}

        def number(cell: str) -> float:
            text = spelled[cell]
            readings = {known[text]} if text in known else _readings(text, points)
            if len(readings) != 1:
                doubt = "could have a decimal or a thousands mark. Write it with a decimal point."
                raise self.fault(
                    cells.index(cell), column, doubt if readings else "is not a number."
                )
            return readings.pop()

        return cells.map(number, float)

    def decimals(self, column: str) -> int:
        """The most digits that a cell has after its decimal mark; or -1 if none is a number."""
        ends = (re.search(r"[.,](\d+)$|\d$", cell) for cell in self.columns[column].sample(10**5))
        return max((len(found[1] or "") for found in ends if found), default=-1)

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        return _decimal_marks(cell for cells in self.columns.values() for cell in cells.sample())


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that cannot be grouping thousands."""
    return {
        point
        for cell in cells
        for point, other in (".,", ",.")
        if cell.count(point) == 1
        and _DECIMAL[point].fullmatch(cell)
        and not _GROUPED[other].fullmatch(cell)
    }


def _readings(text: str, points: set[str]) -> set[float]:
    if "," not in points and _NUMBER.fullmatch(text):
        return {float(text)}
    scale = 100 if text.endswith("%") else 1
    text, found = text.removesuffix("%").strip(), {}
    for point in ".,":
        plain = re.sub(rf"[^\d+\-{point}]", "", text) if _GROUPED[point].fullmatch(text) else text
        if (point == "." or "." not in plain) and _NUMBER.fullmatch(plain.replace(point, ".")):
            found[point] = float(plain.replace(point, ".")) / scale
    if len(found) == 2 and (len(points) == 1 or (not points and "," not in text)):
        return {found[next(iter(points), ".")]}
    return set(found.values())


def read_table(
    path: str | os.PathLike[str], may_be_empty: bool = False, sheet: str | None = None
) -> TextTable:
    """Read a table with a header row.

    Of a workbook, it is the sheet called `sheet` in any letter case; or else the longest, with any
    others that go on under the same header.
    """
    name, pages = os.fspath(path), read_pages(Path(path))
    pages = [page for page in pages if page.title.casefold() == sheet] or pages
    main, *others = sorted(pages, key=lambda page: -len(page.rows))
    header, rows = max((row.cells for row in main.rows[:20]), key=len, default=[]), list(main.rows)
    for other in others:
        headers = [place for place, row in enumerate(other.rows) if row.cells == header]
        if headers:
            rows += other.rows[headers[0] + 1 :]
        elif 2 * len(other.rows) > len(main.rows):
            raise InputError(f"{path} has several sheets of data. Save each as a file of its own.")
    return _table(name, layout_of(name, rows, may_be_empty), main.dialect)


def read_tables(path: str | os.PathLike[str]) -> list[TextTable]:
    """A table; or a workbook's, where a sheet may be named after its site or its variable."""
    name, pages = os.fspath(path), read_pages(Path(path))
    filled = [
        page for page in pages if any(map(layout.is_value, _cells_of(page))) and page.rows[1:]
    ]
    filled = [page for page in filled if not vocabulary.is_sum(page.title)] or filled
    if len(filled) < 2:
        (page, *_) = filled or sorted(pages, key=lambda page: -len(page.rows))
        found = layout_of(name, page.rows)
        return [_table(name, found._replace(preamble=(*found.preamble, page.title)), page.dialect)]
    alike: dict[tuple[str, ...], list[tuple[str, Layout]]] = {}
    for page in filled:
        found = layout_of(f"{name}, sheet {page.title}", page.rows)
        variable = [page.title] if vocabulary.role(page.title) else []
        found = found._replace(preamble=(*variable, *found.preamble))
        titled = [units.in_titles(found.preamble, kind) for kind in ("rain", "temperature")]
        alike.setdefault((*variable, *titled, *found.header), []).append((page.title, found))
    place = vocabulary.place_in
    are_sites = len({place(page.title) for page in filled} - {""}) > 1
    tables = []
    for sheets in alike.values():
        titles, (first, *_) = [title for title, _ in sheets], [found for _, found in sheets]
        body = [row for _, found in sheets for row in found.body]
        table = _table(f"{name}, sheet {' or '.join(titles[:3])}", first._replace(body=body), None)
        if are_sites and all(map(place, titles)) and not vocabulary.site_headings(first.header):
            table.columns["site"] = Column(
                place(title) for title, found in sheets for _ in found.body
            )
        elif all(re.fullmatch(r"(19|20)\d\d", title) for title in titles) and _lacks_years(table):
            table.columns["year"] = Column(title for title, found in sheets for _ in found.body)
        tables.append(table)
    return tables


def _lacks_years(table: TextTable) -> bool:
    return not any(vocabulary.headings_of(part, table.columns) for part in ("year", "date"))


def _cells_of(page: Page) -> list[str]:
    return [cell for row in page.rows[:200] for cell in row.cells]


def _table(name: str, found: Layout, dialect: tuple[str, str] | None) -> TextTable:
    if dialect:
        cells, lines = _long_body(name, found, dialect)
    else:
        rows = [layout.fitted(name, found.header, row) for row in found.body]
        cells = [Column(row[place] for row in rows) for place in range(len(found.header))]
        lines = np.array([row.line for row in found.body], int)
    columns: dict[str, Column] = {}
    for heading, column in zip(found.header, cells, strict=True):
        if heading in columns and list(columns[heading]) != list(column):
            raise InputError(f"{name} has two columns called {heading!r}.")
        if heading:  # An unnamed column is a spreadsheet's row numbers, or empty.
            columns[heading] = column
    return TextTable(name, columns, lines, found.preamble)


def _long_body(
    name: str, found: Layout, dialect: tuple[str, str]
) -> tuple[list[Column], np.ndarray]:
    """By the rules of `layout_of`, applied to whole columns at once."""
    width = len(found.header)
    columns = long_text.read_body(name, dialect, found.body, width)
    lines = found.body[0].line + np.arange(len(columns[0]), dtype=np.int32)
    filled = sum((~long_text.is_blank(column)).astype(np.int16) for column in columns)
    is_odd = (filled <= 1) | ~np.all([long_text.is_blank(c) for c in columns[width:]], axis=0)
    starts = lambda t: layout.is_comment(t) or layout.is_total(t) or t == found.repeated[0] != ""
    for column in (c for c in columns[:3] if not isinstance(c, Measured)):
        is_odd |= column.map(starts, bool)

    kept, mended = np.asarray(filled) > 0, {}
    for row in np.flatnonzero(is_odd & kept)[::-1].tolist():
        cells = [column[row] for column in columns]
        cells = cells[: max(place for place, cell in enumerate(cells) if cell) + 1]
        is_aside = layout.is_comment(cells[0]) or layout.is_total(next(filter(None, cells)))
        is_foot = layout.is_note(cells) and width > 1 and not kept[row + 1 : row + 1000].any()
        kept[row] = not (is_aside or is_foot or cells == found.repeated)
        if kept[row] and len(cells) > width:
            mended[row] = layout.fitted(name, found.header, Row(int(lines[row]), cells, False))
    del columns[width:]
    for place, column in enumerate(columns):
        if mended:
            codes = column.codes.astype(np.int32)
            codes[list(mended)] = len(column.texts) + np.arange(len(mended))
            column = Column([*column.texts, *(cells[place] for cells in mended.values())], codes)
        columns[place] = column if kept.all() else column.take(np.flatnonzero(kept))
    return columns, lines[kept]
