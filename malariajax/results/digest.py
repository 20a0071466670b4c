"""What is worth saying about a result, whether on a page or in a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Columns = dict[str, Any]
"""The columns of a table, as lists or arrays, by heading."""


class Drawing(NamedTuple):
    """A figure that has yet to be drawn: a function of `plot.figures`, and its arguments."""

    function: str
    arguments: tuple[object, ...]


Figures = dict[str, Drawing]
"""Figures to draw, by caption."""


def drawing(function: str, *arguments: object) -> Drawing:
    """Name a figure without loading Matplotlib, which a terminal has no use for."""
    return Drawing(function, arguments)


class Failure(NamedTuple):
    """One way in which scenarios failed."""

    scenarios: str
    """Which scenarios it struck."""
    remedy: str
    """The cause, and what to do about it."""


@dataclass(frozen=True)
class Table:
    """A table for people to read.

    Attributes:
        caption: What it shows.
        columns: Texts or numbers, by heading.
        note: What it leaves out.
        picks: Where in the result each row's schedule is, so that a page can draw it for the row
            that a reader picks. For the axis `scenario`, and perhaps `strategy`, one index a row.
    """

    caption: str
    columns: Columns
    note: str = ""
    picks: dict[str, np.ndarray] | None = None

    def is_numeric(self, heading: str) -> bool:
        """Whether a column holds numbers."""
        values = np.asarray(self.columns[heading])
        return values.dtype.kind in "fiu"  # Floats, or signed or unsigned integers.


@dataclass(frozen=True)
class Digest:
    """A result in brief.

    Attributes:
        title: What was run.
        findings: Plain sentences, the most important first.
        tables: The numbers behind them.
        outcome: How many scenarios converged.
        failures: For each way of failing, which scenarios it struck and what to do.
        figures: What to draw, by caption.
        assumptions: The values that went in.
        notes: How the result was made.
        plans: The schedules that a reader can pick from.
    """

    title: str
    findings: list[str]
    tables: list[Table]
    outcome: str = ""
    failures: Sequence[Failure] = field(default_factory=list)
    figures: Figures = field(default_factory=dict)
    assumptions: Table | None = None
    notes: list[str] = field(default_factory=list)
    plans: dict[str, Any] | None = None
