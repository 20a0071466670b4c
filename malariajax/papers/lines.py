"""A published value or claim beside ours. Free of JAX."""

import importlib
import itertools
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from malariajax.results.digest import Digest, Table

UNEXPLAINED = "Unexplained."

# However many digits are printed, five that agree are enough.
_RELATIVE_TOLERANCE = 1e-5
# A printed whole number, such as an index of 1, is taken to be exact.
_WHOLE_NUMBER_TOLERANCE = 1e-6
_VERDICTS = {True: "yes", False: "no", None: ""}


class Reason(NamedTuple):
    """Why ours differs, with the figures that were computed, and whether they bear it out."""

    text: str
    holds: bool | np.bool_


class Line(NamedTuple):
    """One comparison, which is a line of the table that is printed.

    Attributes:
        what: The quantity or claim that is compared.
        published: What the paper prints.
        ours: What this package computes.
        agrees: `None` where the paper gives nothing to compare with.
        reason: For a difference, its reason or "Unexplained."; then any note.
        explained: For a difference, whether a computation shows its reason; otherwise `None`.
    """

    what: str
    published: str
    ours: float | str
    agrees: bool | None
    reason: str
    explained: bool | None = None


def rounds_to(published: str, number: SupportsFloat) -> bool:
    """Return whether a number is the printed one, to a unit of its last digit or to five digits."""
    printed = Decimal(published)
    if "." in published:
        last_digit = 10.0 ** int(printed.as_tuple().exponent)
        tolerance = max(last_digit, _RELATIVE_TOLERANCE * abs(float(printed)))
    else:
        tolerance = _WHOLE_NUMBER_TOLERANCE
    return abs(float(number) - float(printed)) <= tolerance


def compare_value(
    what: str, published: str, ours: SupportsFloat, reason: Reason | None = None, note: str = ""
) -> Line:
    """Return the line for a printed number, which agrees if ours rounds to it."""
    agrees = rounds_to(published, ours)
    return compare_claim(what, published, float(ours), agrees, reason, note)


def compare_claim(
    what: str,
    published: str,
    ours: float | str,
    agrees: ArrayLike,
    reason: Reason | None = None,
    note: str = "",
) -> Line:
    """Return the line for a paper's statement.

    If ours does not agree, the line gives `reason` where that holds, and else says that the
    difference is unexplained. The `note` follows either text, and never counts as an explanation.
    A line that agrees has neither reason nor note.
    """
    if agrees:
        return Line(what, published, ours, agrees=True, reason="")
    explained = reason is not None and bool(reason.holds)
    explanation = reason.text if reason and explained else UNEXPLAINED
    text = f"{explanation} {note}".strip()
    return Line(what, published, ours, agrees=False, reason=text, explained=explained)


def unpublished(what: str, ours: SupportsFloat | str, note: str = "") -> Line:
    """Return the line for a result of ours that the paper gives no figure for."""
    shown = ours if isinstance(ours, str) else float(ours)
    return Line(what, published="-", ours=shown, agrees=None, reason=note)


def converged(result: Any) -> Any:
    """Return `result`, or raise if it has not converged, for then no comparison means anything."""
    if not np.all(np.asarray(result.converged)):
        raise RuntimeError("A study of the papers did not converge.")
    return result


def rerun(name: str) -> list[Line]:
    """Run the studies of the paper with this name in `PAPERS`, and return its comparisons."""
    return importlib.import_module(f"malariajax.papers.{name}").rerun()


def digest(by_paper: Mapping[str, list[Line]]) -> Digest:
    """Return a count of the agreements, and a table for each paper under its title."""
    tables = [_table(title, lines) for title, lines in by_paper.items()]
    every_line = list(itertools.chain.from_iterable(by_paper.values()))
    agreeing = sum(line.agrees is True for line in every_line)
    explained = sum(line.explained is True for line in every_line)
    unexplained = sum(line.explained is False for line in every_line)
    finding = (
        f"{agreeing} published values and claims agree with ours, and "
        f"{explained + unexplained} do not: {explained} explained by a computation, "
        f"{unexplained} unexplained."
    )
    return Digest("The source papers, run again", [finding], tables)


def _table(title: str, lines: list[Line]) -> Table:
    """One paper's comparisons, with each distinct reason as a numbered footnote."""
    reasons = dict.fromkeys(line.reason for line in lines if line.reason)
    marks = {reason: f"[{number}]" for number, reason in enumerate(reasons, start=1)}
    verdicts = []
    for line in lines:
        mark = marks.get(line.reason, "")
        verdicts.append(f"{_VERDICTS[line.agrees]} {mark}".strip())
    columns = {
        "what": [line.what for line in lines],
        "published": [line.published for line in lines],
        "ours": [_as_text(line.ours) for line in lines],
        "agrees": verdicts,
    }
    footnotes = "\n".join(f"{mark} {reason}" for reason, mark in marks.items())
    return Table(title, columns, footnotes)


def _as_text(ours: float | str) -> str:
    return ours if isinstance(ours, str) else f"{ours:z.7g}"
