"""A published value or claim beside ours. Free of JAX."""

import importlib
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from malariajax.results.digest import Digest, Table


class Line(NamedTuple):
    """One comparison. `agrees` is `None` where the paper gives nothing to compare with."""

    what: str
    published: str
    ours: float | str
    agrees: bool | None
    reason: str


def value(what: str, published: str, ours: SupportsFloat, reason: str = "") -> Line:
    """A number, which agrees to a unit of its last printed digit, or to five digits."""
    printed = Decimal(published)
    slack = max(10.0 ** int(printed.as_tuple().exponent), 1e-5 * abs(float(printed)))
    slack = slack if "." in published else 1e-6
    return claim(what, published, float(ours), abs(float(ours) - float(printed)) <= slack, reason)


def claim(
    what: str, published: str, ours: float | str, agrees: ArrayLike, reason: str = ""
) -> Line:
    """A statement, and why ours differs if it does."""
    return Line(what, published, ours, bool(agrees), "" if agrees else reason or "Not known.")


def extra(what: str, ours: SupportsFloat | str, reason: str = "") -> Line:
    """A result that the paper gives no figure for."""
    return Line(what, "-", ours if isinstance(ours, str) else float(ours), None, reason)


def converged(result: Any) -> Any:
    """The result, which must have converged for a comparison to mean anything."""
    if not np.all(np.asarray(result.converged)):
        raise RuntimeError("A study of the papers did not converge.")
    return result


def rerun(name: str) -> list[Line]:
    """One paper's comparisons."""
    return importlib.import_module(f"malariajax.papers.{name}").rerun()


def digest(by_paper: Mapping[str, list[Line]]) -> Digest:
    """A table for each paper, with the reasons numbered beneath it."""
    tables, verdicts = [], [line.agrees for rows in by_paper.values() for line in rows]
    for title, rows in by_paper.items():
        reasons = list(dict.fromkeys(line.reason for line in rows if line.reason))
        mark = lambda line, reasons=reasons: (
            f"[{reasons.index(line.reason) + 1}]" if line.reason else ""
        )
        columns = {
            "what": [line.what for line in rows],
            "published": [line.published for line in rows],
            "ours": [
                v if isinstance(v, str) else f"{v:z.7g}" for v in (line.ours for line in rows)
            ],
            "agrees": [
                f"{ {True: 'yes', False: 'no', None: ''}[r.agrees] } {mark(r)}".strip()
                for r in rows
            ],
        }
        tables.append(
            Table(title, columns, "\n".join(f"[{i}] {r}" for i, r in enumerate(reasons, 1)))
        )
    agreeing, differing = verdicts.count(True), verdicts.count(False)
    finding = f"{agreeing} published values and claims agree with ours, and {differing} do not."
    return Digest("The source papers, run again", [finding], tables)
