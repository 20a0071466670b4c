"""One HTML page that holds everything it shows."""

import base64
import io
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from malariajax import text
from malariajax.files.results import atomic, formats
from malariajax.labelled.axes import Result
from malariajax.plot import style
from malariajax.plot.figures import draw
from malariajax.report import assumptions, plans
from malariajax.results import summary
from malariajax.results.digest import Digest, Drawing, Table
from malariajax.results.kind import as_result, kind_of

_LONGEST_CELL = 200


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a page on a solution, a calibration, or any result's dataset. It works offline."""
    path = Path(path)
    formats.check_destination(path, endings=(".html", ".htm"))
    if hasattr(result, "problem"):
        from malariajax.labelled.dataset import against_no_control

        result = against_no_control(result)
    result = as_result(result)
    kind = kind_of(result)
    brief = summary.sample(result)
    digest = summary.summarise(result, brief, plans.room_for_plans(result), detail=True)
    picks = next(t.picks for t in digest.tables if t.picks)
    rows, places = np.unique(picks["scenario"], return_inverse=True)
    rows = np.arange(result.sizes["scenario"]) if kind.has_totals else rows
    unused = ["costates", "arc"] + ["marginal_cost", "marginal_benefit"] * (len(rows) > 2)
    shown = result.drop_vars(unused, errors="ignore").isel(scenario=rows).compute()
    full = replace(
        digest,
        figures=kind.figures(shown, brief) if shown["converged"].any() else {},
        assumptions=assumptions.table(brief) if "values" in brief.attrs else None,
        notes=assumptions.notes(result),
        plans=plans.pickable(shown, picks | {"scenario": places}) if "controls" in shown else None,
    )
    if kind.has_plans and not full.plans:
        full.findings.append("Only summaries were kept, so this page has no plans.")
    write_page(full, path)


def write_page(digest: Digest, path: Path) -> None:
    """Write a digest as a page."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("malariajax.report", "."), autoescape=True
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    pictures = {caption: _picture(drawing) for caption, drawing in digest.figures.items()}
    page = templates.get_template("page.html").render(
        digest=digest, pictures=pictures, rows_of=_rows
    )
    with atomic.replacing(path) as draft:
        draft.write_text(page, "utf-8", "replace")


def _rows(table: Table) -> list[tuple[tuple[str, object], ...]]:
    """Each cell's text, and the number to sort it by if it has one."""
    columns = []
    for heading, values in table.columns.items():
        keys = np.asarray(values).tolist() if table.is_numeric(heading) else [None] * len(values)
        shown = [text.plain(cell)[:_LONGEST_CELL] for cell in text.cells(values)]
        columns.append(zip(shown, keys, strict=True))
    return list(zip(*columns, strict=True))


def _picture(drawing: Drawing) -> str:
    """A figure as the address of an image, which can run no script whatever its labels say."""
    figure, file = Figure(style.SIZE, layout="constrained"), io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "malariajax", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph|Matplotlib currently"
        )  # The browser sets the text.
        draw(drawing, figure.subplots())
        figure.savefig(
            file,
            format="svg",
            dpi=150,
            metadata=dict.fromkeys(("Date", "Creator", "Type", "Format")),
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
