"""A table's column. Each distinct text is kept once, so that work on it is done once."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np


class Column(Sequence[str]):
    """Cells as text.

    Attributes:
        texts: The distinct ones, in the order that they first appear.
        codes: For each row, its place among those.
    """

    def __init__(self, texts: Iterable[str], codes: np.ndarray | None = None):
        """From every cell; or from texts, perhaps repeated or unused, and each row's code."""
        places: dict[str, int] = {}
        if codes is None:
            self.codes = np.array([places.setdefault(t, len(places)) for t in texts], np.int32)
        else:
            texts = list(texts)
            first, renumbered = (
                np.full(len(texts), len(codes)),
                np.zeros(len(texts), np.min_scalar_type(-len(texts))),
            )
            np.minimum.at(first, codes, np.arange(len(codes)))
            for old in np.argsort(first)[: np.count_nonzero(first < len(codes))].tolist():
                renumbered[old] = places.setdefault(texts[old], len(places))
            self.codes = renumbered[codes]
        self.texts = list(places)

    @classmethod
    def joined(cls, columns: Sequence["Column"], join: Callable[..., str]) -> "Column":
        """One text for each row, from its cells in several columns."""
        key = np.zeros(len(columns[0]), np.int64)
        for column in columns:
            key = key * len(column.texts) + column.codes
        _, firsts, codes = np.unique(key, return_index=True, return_inverse=True)
        return cls([join(*(column[row] for column in columns)) for row in firsts.tolist()], codes)

    def map(self, function: Callable[[str], Any], dtype: Any = None) -> np.ndarray:
        """A function of each row's text."""
        return np.array([function(text) for text in self.texts], dtype)[self.codes]

    def changed(self, function: Callable[[str], str]) -> "Column":
        """With a function applied to each text."""
        return Column(map(function, self.texts), self.codes)

    def take(self, rows: np.ndarray) -> "Column":
        """Only these rows."""
        return Column(self.texts, self.codes[rows])

    def sample(self, count: int = 2000) -> list[str]:
        """Some of its distinct texts."""
        return self.texts[:count]

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        """The first row with this text."""
        return int((self.codes == self.texts.index(value)).argmax())

    def __len__(self) -> int:
        return len(self.codes)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        return self.texts[self.codes[index]]

    def __iter__(self) -> Iterator[str]:
        return map(self.texts.__getitem__, self.codes.tolist())

    def __contains__(self, value: object) -> bool:
        return value in self.texts


class Measured(Column):
    """A long column of decimals, nearly all different, kept as numbers. NaN is blank."""

    def __init__(self, values: np.ndarray):
        self.values = values

    @functools.cached_property
    def _as_text(self) -> Column:
        return Column(map(_written, self.values.tolist()))

    @property
    def texts(self) -> list[str]:
        """As for `Column`, but slow."""
        return self._as_text.texts

    @property
    def codes(self) -> np.ndarray:
        """As for `Column`, but slow."""
        return self._as_text.codes

    def take(self, rows: np.ndarray) -> "Measured":
        """Only these rows."""
        return Measured(self.values[rows])

    def sample(self, count: int = 2000) -> list[str]:
        """Some of its texts."""
        return self[:count]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return (
            super().__getitem__(index) if isinstance(index, slice) else _written(self.values[index])
        )


def _written(value: Any) -> str:
    return repr(float(value)) if value == value else ""
