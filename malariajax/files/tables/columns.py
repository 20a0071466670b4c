"""A table's column. Each distinct text is kept once, so that work on it is done once."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np

# Enough cells to show what kind of thing a column holds, and few enough to be quick. Empirical.
SAMPLE_SIZE = 2000


class Column(Sequence[str]):
    """A sequence of cells as text, stored like a categorical: row i holds `texts[codes[i]]`.

    Build it from every cell, as `Column(cells)`, or as `Column(texts, codes)`. In the second form
    the texts may be in any order, repeated or unused.

    Attributes:
        texts: The distinct texts, in the order that they first appear.
        codes: For each row, the index of its text in `texts`.
    """

    def __init__(self, texts: Iterable[str], codes: np.ndarray | None = None):
        if codes is None:
            self.texts, self.codes = _encoded(texts)
        else:
            self.texts, self.codes = _renumbered(list(texts), codes)

    @classmethod
    def constant(cls, text: str, row_count: int) -> "Column":
        """A column with the same text in every row."""
        return cls([text], np.zeros(row_count, np.int8))

    @classmethod
    def joined(cls, columns: Sequence["Column"], join: Callable[..., str]) -> "Column":
        """A column that holds, for each row, `join` of that row's cells in `columns`."""
        # Each combination of cells gets one number, whose digits are the columns' codes.
        combinations = np.zeros(len(columns[0]), np.int64)
        for column in columns:
            combinations = combinations * len(column.texts) + column.codes
        _, first_rows, codes = np.unique(combinations, return_index=True, return_inverse=True)

        texts = []
        for row in first_rows.tolist():
            cells = [column[row] for column in columns]
            texts.append(join(*cells))
        return cls(texts, codes)

    def map(self, function: Callable[[str], Any], dtype: Any = None) -> np.ndarray:
        """An array of `function` of each row's text. It is called once for each distinct text."""
        results = [function(text) for text in self.texts]
        return np.array(results, dtype)[self.codes]

    def equals(self, wanted: str) -> np.ndarray:
        """For each row, whether its text is `wanted`."""
        return self.map(lambda text: text == wanted, bool)

    def is_blank(self) -> np.ndarray:
        """For each row, whether its cell is empty."""
        return self.map(lambda text: not text, bool)

    def changed(self, function: Callable[[str], str]) -> "Column":
        """A column in which each text is replaced by `function` of it."""
        return Column(map(function, self.texts), self.codes)

    def take(self, rows: np.ndarray) -> "Column":
        """A column of only these rows."""
        return Column(self.texts, self.codes[rows])

    def sample(self, count: int = SAMPLE_SIZE) -> list[str]:
        """The first `count` distinct texts."""
        return self.texts[:count]

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        """The first row whose text is `value`. `start` and `stop` are ignored."""
        code = self.texts.index(value)
        return int((self.codes == code).argmax())

    def __len__(self) -> int:
        return len(self.codes)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            rows = range(len(self))[index]
            return [self[row] for row in rows]
        return self.texts[self.codes[index]]

    def __iter__(self) -> Iterator[str]:
        return map(self.texts.__getitem__, self.codes.tolist())

    def __contains__(self, value: object) -> bool:
        return value in self.texts


class NumericColumn(Column):
    """A long column of decimals. Nearly all differ, so they are kept as numbers and not as texts.

    Attributes:
        values: Each row's number, or NaN for a blank.
    """

    def __init__(self, values: np.ndarray):
        self.values = values

    @functools.cached_property
    def _as_text(self) -> Column:
        return Column(map(_number_as_text, self.values.tolist()))

    @property
    def texts(self) -> list[str]:
        """The distinct texts. This is slow, because every number must be written out."""
        return self._as_text.texts

    @property
    def codes(self) -> np.ndarray:
        """For each row, the index of its text in `texts`. This is as slow as `texts`."""
        return self._as_text.codes

    def is_blank(self) -> np.ndarray:
        """For each row, whether it has no number."""
        return np.isnan(self.values)

    def take(self, rows: np.ndarray) -> "NumericColumn":
        """A column of only these rows."""
        return NumericColumn(self.values[rows])

    def sample(self, count: int = SAMPLE_SIZE) -> list[str]:
        """The texts of the first `count` rows."""
        return self[:count]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return super().__getitem__(index)
        return _number_as_text(self.values[index])


def _encoded(cells: Iterable[str]) -> tuple[list[str], np.ndarray]:
    """The distinct texts in order of appearance, and each cell's index among them."""
    code_of: dict[str, int] = {}
    codes = [code_of.setdefault(cell, len(code_of)) for cell in cells]
    return list(code_of), np.array(codes, np.int32)


def _renumbered(texts: list[str], codes: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Recode the cells `texts[codes]`, so that the texts are distinct, used and in row order."""
    row_count = len(codes)
    # The first row of each text. One that no row uses keeps `row_count`, and so sorts last.
    first_rows = np.full(len(texts), row_count)
    np.minimum.at(first_rows, codes, np.arange(row_count))
    used_count = np.count_nonzero(first_rows < row_count)
    used_in_order = np.argsort(first_rows)[:used_count]

    # The narrowest signed integer that holds every code saves memory in a long table.
    code_type = np.min_scalar_type(-len(texts))
    new_codes = np.zeros(len(texts), code_type)
    code_of: dict[str, int] = {}
    for old_code in used_in_order.tolist():
        new_codes[old_code] = code_of.setdefault(texts[old_code], len(code_of))
    return list(code_of), new_codes[codes]


def _number_as_text(value: Any) -> str:
    return "" if math.isnan(value) else repr(float(value))
