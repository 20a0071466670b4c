"""How problems and results print, in a terminal and in a notebook."""

import html
from typing import Any

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from malariajax import text
from malariajax.control.problem.arrays import is_traced
from malariajax.control.status import Status

Rows = dict[str, str]
"""Lines of text, by their headings."""

# A pytree may hold anything as its leaves, such as shapes or axes. An outline then fails with one
# of these, and Equinox's general form is printed.
_OUTLINE_ERRORS = (AttributeError, TypeError, ValueError)

_CELL_STYLE = "style='text-align: left; vertical-align: top'"
_LINE_STYLE = "fill='none' stroke='#0072B2' stroke-width='1.5'"
# In pixels. The margin leaves room for the line's thickness.
_SKETCH_WIDTH = 240
_SKETCH_HEIGHT = 29
_SKETCH_MARGIN = 2


class Printable:
    """A base class that prints an outline, as text in a terminal and as a table in a notebook."""

    def _outline(self) -> tuple[str, Rows]:
        """The title, and the rows beneath it. Each subclass defines this."""
        raise NotImplementedError

    def _sketches(self) -> dict[str, np.ndarray]:
        """Any controls' levels in each interval, by name, for a notebook to draw."""
        return {}

    def __repr__(self) -> str:
        try:
            if is_traced(self):
                return eqx.tree_pformat(self)
            title, rows = self._outline()
        except _OUTLINE_ERRORS:
            return eqx.tree_pformat(self)
        width = max(map(len, rows), default=0)
        lines = [text.plain(f"  {name:{width}}  {value}") for name, value in rows.items()]
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        """The outline as a table, which Jupyter shows in place of `repr`."""
        try:
            title, rows = self._outline()
            sketches = self._sketches()
        except _OUTLINE_ERRORS:
            return f"<pre>{html.escape(repr(self))}</pre>"
        body = ""
        for name, value in rows.items():
            body += _table_row(name, html.escape(value))
        for name, levels in sketches.items():
            body += _table_row(name, _sketch(levels))
        return f"<b>{html.escape(title)}</b><table>{body}</table>"


def _table_row(name: str, cell_html: str) -> str:
    return f"<tr><th {_CELL_STYLE}>{html.escape(name)}</th><td {_CELL_STYLE}>{cell_html}</td></tr>"


def _sketch(levels: np.ndarray) -> str:
    """One control's levels as a small staircase in SVG, followed by their range."""
    low = min(levels.min(), 0)
    level_range = (levels.max() - low) or 1
    # SVG measures y downwards from the top.
    bottom = _SKETCH_HEIGHT - _SKETCH_MARGIN
    inner_height = _SKETCH_HEIGHT - 2 * _SKETCH_MARGIN
    ys = bottom - inner_height * (levels - low) / level_range

    step_width = _SKETCH_WIDTH / len(levels)
    # In a path, `M` moves to a point, `V` draws up or down to a y, and `h` draws a length across.
    steps = "".join(f"V{y:.1f}h{step_width:.3f}" for y in ys)
    line = f"<path d='M0 {ys[0]:.1f}{steps}' {_LINE_STYLE}/>"
    size = f"width='{_SKETCH_WIDTH}' height='{_SKETCH_HEIGHT}'"
    return f"<svg {size} style='vertical-align: middle'>{line}</svg> {brief(levels)}"


def brief(value: Any) -> str:
    """A short text for a value: a number, an array's range, or how many of its flags are true.

    A dictionary gives one such text for each name. Anything else gives the name of its type.
    """
    if isinstance(value, dict):
        return ", ".join(f"{name} {brief(entry)}" for name, entry in value.items())
    if not hasattr(value, "dtype"):
        return f"({type(value).__name__})"
    values = np.asarray(value)
    if values.dtype == bool:
        return f"{values.sum():,} of {values.size:,}" if values.ndim else str(values)
    known = values[~np.isnan(values)]
    if not known.size:
        return "nan"
    least = f"{known.min():.6g}"
    greatest = f"{known.max():.6g}"
    return least if least == greatest else f"{least} to {greatest}"


def heading(name: str, scenarios: int | None) -> str:
    """A title like `Solution of 3 scenarios`, or the name alone for a single scenario."""
    if scenarios is None:
        return name
    return f"{name} of {text.count(scenarios, 'scenario')}"


def verdict(status: ArrayLike) -> tuple[str, Rows]:
    """A phrase on how many converged, and a row with the count and remedy of each failure.

    `status` holds a `Status` code for each scenario. A row is like `"2 stalled": what to do`.
    """
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    converged = 0
    failures = {}
    for code, count in zip(codes, counts, strict=True):
        if code == Status.CONVERGED:
            converged = count
        else:
            failure = Status(code)
            failures[f"{count:,} {failure.name.lower()}"] = failure.message
    if np.ndim(status):
        return f"{converged:,} converged", failures
    summary = "did not converge" if failures else "converged"
    return summary, failures
