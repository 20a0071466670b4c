"""What is worth saying about a result, whether on a page or in a terminal."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Columns = dict[str, Any]
"""Lists or arrays, by heading."""


class Drawing(NamedTuple):
    """A figure that has yet to be drawn: a function of `plot.figures`, and its arguments."""

    function: str
    arguments: tuple[object, ...]


Figures = dict[str, Drawing]
"""By caption."""


def drawing(function: str, *arguments: object) -> Drawing:
    """Name a figure without loading Matplotlib, which a terminal has no use for."""
    return Drawing(function, arguments)


@dataclass(frozen=True)
class Table:
    """Columns by heading.

    Attributes:
        caption: What it shows.
        columns: Texts or numbers.
        note: What it leaves out.
        picks: For each row, the place in the result of its plan.
    """

    caption: str
    columns: Columns
    note: str = ""
    picks: dict[str, np.ndarray] | None = None

    def is_numeric(self, heading: str) -> bool:
        """Whether a column holds numbers."""
        return np.asarray(self.columns[heading]).dtype.kind in "fiu"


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
    failures: list[tuple[str, str]] = field(default_factory=list)
    figures: Figures = field(default_factory=dict)
    assumptions: Table | None = None
    notes: list[str] = field(default_factory=list)
    plans: dict[str, Any] | None = None
