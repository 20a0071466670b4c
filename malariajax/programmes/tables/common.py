"""What the tables of sites and of rounds share: their forms, their names and their numbers.

A `TextTable` holds its cells as text, by heading. Its `fault` makes an error that names one cell.
"""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError
from malariajax.files.tables import vocabulary
from malariajax.files.tables.cells import tidy
from malariajax.files.tables.columns import Column
from malariajax.files.tables.layout import is_total
from malariajax.files.tables.table import TextTable, read_table

TableSource = str | os.PathLike[str] | Mapping[str, Any] | Any
"""A file, or columns by heading such as a DataFrame."""

# Headings of sites beside those of any table, as in `Unit name`.
_AREAS = ("unit", "area")
_COUNTRIES = {"country", "pays", "pais", "iso", "iso3"}
# The unit at a heading's end, as in `Prevalence (%)` or `Population [thousands]`.
_UNIT = re.compile(r"[(\[].*|%")
# A heading that counts in multiples, as in `Population (millions)` or `per 1,000`.
_MULTIPLE = re.compile(
    r"""(?P<millions> millions? | \(m\) | 1[ ,.]?000[ ,.]?000 | 1e6 )
    | thousands? | milliers | milhares | \(k\) | (?<![1-9])000 | 1000 | ‰""",
    re.IGNORECASE | re.VERBOSE,
)
# The apostrophe that keeps a spreadsheet from running a name like `=A1`.
_GUARD = re.compile(r"^'(?= *[=+@'-])")


def as_table(source: TableSource, name: str, may_be_empty: bool = False) -> TextTable:
    """The table in a file, or that of columns at hand.

    `name` is the sheet to look for in a workbook, or what errors call the columns at hand.
    """
    if isinstance(source, str | os.PathLike):
        return read_table(source, may_be_empty, sheet=name)
    try:
        arrays = np.broadcast_arrays(*(_as_objects(source[heading]) for heading in source))
    except (TypeError, ValueError, LookupError):
        raise InputError(f"{name} must be a file, or columns of one length by name.") from None
    columns = {
        str(heading): Column(tidy(str(cell)) for cell in cells)
        for heading, cells in zip(source, arrays, strict=True)
    }
    first_column = next(iter(columns.values()), ())
    # A row that is labelled like `Total` is left out.
    rows = np.flatnonzero([not is_total(cell) for cell in first_column])
    kept = {heading: column.take(rows) for heading, column in columns.items()}
    return TextTable(name, kept, 1 + rows)  # Errors give each row's line, counted from 1.


def name_heading(table: TextTable) -> str | None:
    """The heading of the sites' names. A country is a site only if nothing smaller is named."""

    def is_of_countries(heading: str) -> bool:
        return not _COUNTRIES.isdisjoint(vocabulary.words(heading))

    # The headings that may name a site, best first. Of equals, `min` keeps the first.
    headings = vocabulary.site_headings(list(table.columns))
    headings = headings + [h for h in table.columns if key_of(h).removesuffix("name") in _AREAS]
    return min(headings, key=is_of_countries, default=None)


def without_unit(heading: str) -> str:
    """A heading up to its unit."""
    return _UNIT.sub("", heading).strip()


def key_of(heading: str) -> str:
    """A heading without case, accents, spaces or its unit."""
    return "".join(vocabulary.words(without_unit(heading)))


def texts(table: TextTable, heading: str) -> np.ndarray:
    """A column of names, as they were before they were guarded against a spreadsheet."""
    return np.array([_GUARD.sub("", cell) for cell in table.columns[heading]], str)


def first_row(flags: np.ndarray) -> int | None:
    """The first row that is flagged, if there is one."""
    return int(flags.argmax()) if flags.any() else None


def checked_numbers(table: TextTable, heading: str, quantity: Quantity) -> np.ndarray:
    """A column within its range, with NaN for blanks. Its heading may say % or thousands."""
    counts_people = quantity.unit == "people"
    is_share = quantity.low == 0 and quantity.high <= 1
    # In a count, both 1,035 and 1.035 are usually read as thousands.
    values = table.numbers(heading, counts=counts_people)
    if is_share and ("%" in heading or "percent" in heading.casefold()):
        values = _from_percentages(table, heading, values)
    multiple = _MULTIPLE.search(heading)
    if multiple and not counts_people:
        raise InputError(
            f"{table.name}: give {heading!r} as a plain value, not in {multiple[0]!r}."
        )
    if multiple:  # Read again, since a number of thousands or millions may have decimals.
        values = table.numbers(heading) * (1e6 if multiple["millions"] else 1e3)

    row = first_row(quantity.excludes(values) | np.isinf(values))
    if row is None:
        return values
    if is_share and 1 < values[row] <= 100:
        advice = f"Write {values[row] / 100:g} or {values[row]:g}%, or put (%) in the heading."
        raise table.fault(row, heading, f"looks like a percentage, not a share. {advice}")
    raise table.fault(row, heading, f"is outside its valid range {quantity.valid_range}.")


def _from_percentages(table: TextTable, heading: str, values: np.ndarray) -> np.ndarray:
    """The shares in a column of percentages. Cells with their own % are shares already.

    Raises if the others that are above 0 are all at most 1, since they may then be shares too.
    """
    is_bare = table.columns[heading].map(lambda cell: "%" not in cell, bool)
    is_in_doubt = is_bare & (values > 0)
    row = first_row(is_in_doubt)
    if row is not None and values[is_in_doubt].max() <= 1:
        advice = "Put % in each cell, or take it out of the heading."
        raise table.fault(row, heading, f"could be a share or a percentage. {advice}")
    return values / np.where(is_bare, 100, 1)


def _as_objects(column: Any) -> np.ndarray:
    """A column, or one value, as an array of objects."""
    is_dated = getattr(getattr(column, "dtype", None), "kind", "") == "M"
    if is_dated:  # NumPy would turn its finest dates into whole numbers.
        column = np.asarray(column).astype(str)
    return np.array(column, object, ndmin=1)
