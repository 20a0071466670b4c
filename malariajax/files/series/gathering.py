"""Gathering a variable's cells from a table into an array by site and period.

A variable's cells are *strips*. A `Strip` is the `rows` (`None` for all) of the column under one
`heading`. It has the date of every row's cell as `days`, and a `site` if the whole column is of
one. A `Column` keeps each distinct text once: row i holds `texts[codes[i]]`. A heading has a *role*
if it names a measurement, like `rain`. A `NumericColumn` holds only decimals and blanks, and is
taken for a measurement.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from malariajax.errors import InputError
from malariajax.files.series.panel import all_missing
from malariajax.files.series.strips import Strip
from malariajax.files.tables import vocabulary
from malariajax.files.tables.columns import Column, NumericColumn
from malariajax.files.tables.table import TextTable

# The numbers that stand for missing data. A count of cases may truly be one of the positive ones.
_POSITIVE_CODES = (99.99, 999.9, 999.99, 9999, 9999.9, 99999)
_NEGATIVE_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -32768)
# The ways to write a trace of rain, which is too little to measure.
_TRACE_OF_RAIN = {"t": 0.0, "tr": 0.0, "trace": 0.0}
# In a column of rain that has no zeros, a greater share of dashes may be the dry days. Empirical.
_MOST_SHARE_OF_DASHES = 0.2
# This bounds the memory that the arrays of indices take.
_ROWS_AT_A_TIME = 2**19


class _Block(NamedTuple):
    """Some rows of a table, with the index of each one's site and period."""

    rows: np.ndarray
    sites: np.ndarray
    periods: np.ndarray

    def where(self, is_kept: np.ndarray) -> "_Block":
        """The block with only the entries for which `is_kept` is true."""
        return _Block(self.rows[is_kept], self.sites[is_kept], self.periods[is_kept])


@dataclass(frozen=True)
class Placement:
    """Where a table's cells go among the sites and periods that are kept.

    Attributes:
        table: The table.
        row_sites: Each row's site.
        index_of_site: For each site that is kept, its index in the result.
        edges: The start of each period that is kept, and then the end of the last.
    """

    table: TextTable
    row_sites: Column
    index_of_site: dict[str, int]
    edges: np.ndarray

    def blocks(self, strip: Strip) -> Iterator[_Block]:
        """The strip's rows whose site and period are kept, a block at a time."""
        # By the code of a row's site: that site's index in the result, or -1 if it is left out.
        names = [strip.site or name for name in self.row_sites.texts]
        site_indices = np.array([self.index_of_site.get(name, -1) for name in names], np.int32)

        for rows in self._rows_in_blocks(strip):
            yield self._kept_block(strip, rows, site_indices)

    def rows_at(self, strip: Strip, site: int, period: int) -> list[int]:
        """The strip's rows that are of the site and the period with these indices."""
        rows = []
        for block in self.blocks(strip):
            is_there = (block.sites == site) & (block.periods == period)
            rows += block.rows[is_there].tolist()
        return rows

    def _kept_block(self, strip: Strip, rows: np.ndarray, site_indices: np.ndarray) -> _Block:
        """The block of those `rows` whose date and site are both kept.

        `site_indices` has the index in the result of each distinct site of the rows, or -1.
        """
        sites = site_indices[self.row_sites.codes[rows]]
        days = strip.days[rows]
        is_kept = (sites >= 0) & (days >= self.edges[0]) & (days < self.edges[-1])
        periods = np.searchsorted(self.edges, days[is_kept], side="right") - 1
        return _Block(rows[is_kept], sites[is_kept], periods.astype(np.int32))

    def _rows_in_blocks(self, strip: Strip) -> Iterator[np.ndarray]:
        """All the strip's rows, in arrays of a bounded size."""
        row_count = len(self.table) if strip.rows is None else len(strip.rows)
        for start in range(0, row_count, _ROWS_AT_A_TIME):
            stop = min(start + _ROWS_AT_A_TIME, row_count)
            if strip.rows is None:
                yield np.arange(start, stop, dtype=np.int32)
            else:
                yield strip.rows[start:stop]


@dataclass(frozen=True)
class TableVariable:
    """One variable of a table.

    Attributes:
        placement: Where the table's cells go among sites and periods.
        strips: The cells that hold the variable.
        role: What it measures, like `rain` or `cases`, or `None` if its name does not say.
    """

    placement: Placement
    strips: list[Strip]
    role: str | None

    def read(self, kept_codes: Collection[float] = (), absent: float = np.nan) -> np.ndarray:
        """The values by site and period. Raises if a site has two values for a period.

        Args:
            kept_codes: Numbers to read as they are, although they usually stand for missing data.
            absent: The value for a period that has no row, or a blank cell. One that is marked as
                missing, with `NA` or -999 or the like, is NaN whatever this is.
        """
        placement = self.placement
        values = all_missing(len(placement.index_of_site), placement.edges)
        is_marked_missing = np.zeros(values.shape, bool)
        source_rows = np.full(values.shape, -1, np.int32)
        missing_codes = self._missing_codes(kept_codes)

        for strip in self.strips:
            numbers = self._numbers(strip)
            is_blank = placement.table.columns[strip.heading].is_blank()
            for block in placement.blocks(strip):
                block_numbers = numbers[block.rows]
                is_present = ~np.isnan(block_numbers) & ~np.isin(block_numbers, missing_codes)
                marked = block.where(~is_present & ~is_blank[block.rows])
                is_marked_missing[marked.sites, marked.periods] = True
                present = block.where(is_present)
                self._enter(strip, present, block_numbers[is_present], values, source_rows)

        if np.isnan(absent):
            return values
        is_absent = np.isnan(values) & ~is_marked_missing
        return np.where(is_absent, absent, values)

    def locate(self, site: int, period: int) -> str:
        """The cell of the site and the period with these indices, as messages name it."""
        table = self.placement.table
        for strip in self.strips:
            if rows := self.placement.rows_at(strip, site, period):
                return table.locate(rows[0], strip.heading)
        return table.name

    def _missing_codes(self, kept_codes: Collection[float]) -> list[float]:
        """The numbers that stand for missing data in this variable, apart from `kept_codes`."""
        codes = _NEGATIVE_CODES if self.role == "cases" else _POSITIVE_CODES + _NEGATIVE_CODES
        return [code for code in codes if code not in kept_codes]

    def _numbers(self, strip: Strip) -> np.ndarray:
        """The whole column of a strip, as numbers. A trace of rain is 0."""
        table = self.placement.table
        if self.role != "rain":
            # Among counts, a cell like `1.035` may mean 1035.
            return table.numbers(strip.heading, counts=self.role == "cases")
        numbers = table.numbers(strip.heading, words=_TRACE_OF_RAIN)
        if len(self.strips) == 1:  # The check judges one column, which must hold all the rain.
            _check_dashes(table, strip.heading, numbers)
        return numbers

    def _enter(
        self,
        strip: Strip,
        block: _Block,
        numbers: np.ndarray,
        values: np.ndarray,
        source_rows: np.ndarray,
    ) -> None:
        """Write a block's `numbers` into `values`, and its rows into `source_rows`.

        Both arrays are by site and period, with NaN and -1 where nothing is entered yet. Raises if
        a site gets a second value for a period, unless the same row was simply given twice.
        """
        entries = (block.sites, block.periods)
        earlier_values = values[entries]
        earlier_rows = source_rows[entries]
        values[entries] = numbers
        source_rows[entries] = block.rows

        # Where rows of this block share an entry only one write lasts, which reading back shows.
        differs_within_block = values[entries] != numbers
        differs_from_earlier = ~np.isnan(earlier_values) & (earlier_values != numbers)
        is_second_value = differs_within_block | differs_from_earlier

        # Two rows with equal values are still two counts, if they differ in something like an age
        # group, or if they are of a line list, which has a 1 for each patient.
        # An entry's other row is that of an earlier block, or else the one whose write lasted.
        other_rows = np.where(earlier_rows >= 0, earlier_rows, source_rows[entries])
        repeats = np.flatnonzero(other_rows != block.rows)
        if len(repeats):
            is_line_list = self.role == "cases" and (numbers == 1).all()
            differ = _rows_differ(self.placement.table, block.rows[repeats], other_rows[repeats])
            is_second_value[repeats] |= is_line_list | differ

        if is_second_value.any():
            first = is_second_value.argmax()
            row, site, period = (int(indices[first]) for indices in block)
            raise self._second_value_error(strip, row, site, period)

    def _second_value_error(self, strip: Strip, row: int, site: int, period: int) -> InputError:
        """The error for a row whose site and period, given by their indices, have another value."""
        placement = self.placement
        first_row, *later_rows = placement.rows_at(strip, site, period)
        if row == first_row and later_rows:  # The message names the later of two rows.
            row = later_rows[-1]

        site_name = list(placement.index_of_site)[site]
        sentences = [f"is a second value for {site_name} on {placement.edges[period]}."]
        if difference := _first_difference(placement.table, first_row, row, strip.heading):
            sentences.append(f"The rows have {difference}.")
        sentences.append(
            "Keep one value a site and period, or name the sites with --column site=NAME."
        )
        return placement.table.fault(row, strip.heading, " ".join(sentences))


def _rows_differ(table: TextTable, rows: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
    """For each pair of rows, whether they differ in a column that is no measurement.

    Measurements are not compared, because each may be given in a row of its own.
    """
    differ = np.zeros(len(rows), bool)
    for heading, cells in table.columns.items():
        if not isinstance(cells, NumericColumn) and not vocabulary.role(heading):
            differ |= cells.codes[rows] != cells.codes[other_rows]
    return differ


def _first_difference(table: TextTable, row: int, other_row: int, value_heading: str) -> str | None:
    """What tells two rows apart other than their values, like `sensor 'old' and 'new'`."""
    for heading, cells in table.columns.items():
        is_measurement = heading == value_heading or vocabulary.role(heading)
        if not is_measurement and cells[row] != cells[other_row]:
            return f"{heading} {cells[row]!r} and {cells[other_row]!r}"
    return None


def _check_dashes(table: TextTable, heading: str, rain: np.ndarray) -> None:
    """Raise if a column of rain has many dashes and no zeros, so that a dash may mean no rain."""
    cells = table.columns[heading]
    if isinstance(cells, NumericColumn) or "-" not in cells or (rain == 0).any():
        return
    if cells.equals("-").mean() > _MOST_SHARE_OF_DASHES:
        complaint = "could mean no rain or no reading. Replace it by 0 or by NA."
        raise table.fault(cells.index("-"), heading, complaint)
