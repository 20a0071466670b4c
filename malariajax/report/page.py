"""One HTML page that holds everything it shows.

A *digest* holds what a page says: findings, tables, failures, and *drawings*, which name a figure's
function and its arguments. A result's *kind*, such as a solution or a comparison, chooses them.
"""

import base64
import io
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
import numpy as np
import xarray as xr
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

_LONGEST_CELL = 200  # In characters.
# A page draws switching functions only for a result of at most this many scenarios.
_MOST_SCENARIOS_WITH_SWITCHING = 2

_SVG_SETTINGS: Any = {
    "svg.fonttype": "none",  # Text stays text, which the browser sets in its own fonts.
    "svg.hashsalt": "malariajax",  # Fixed identifiers, so that equal results give equal pages.
    "text.usetex": False,
}
_NO_METADATA = dict.fromkeys(("Date", "Creator", "Type", "Format"))
_BITMAP_DPI = 150  # Of the parts of a figure that are rasterized.


class _Cell(NamedTuple):
    """One cell of a table on a page."""

    text: str
    sort_key: object
    """The number by which it is sorted, or None in a column of text."""


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a page on a solution, a calibration, or any result's dataset. It works offline."""
    path = Path(path)
    formats.check_destination(path, endings=(".html", ".htm"))
    if hasattr(result, "problem"):  # It is a solution or a simulation, and not yet a dataset.
        from malariajax.labelled.dataset import against_no_control

        # This makes a dataset, and adds to it a simulation with every control at 0.
        result = against_no_control(result)
    write_page(_digest_for_page(as_result(result)), path)


def _digest_for_page(result: xr.Dataset) -> Digest:
    """The result's findings and tables, with its figures, assumptions and schedules added.

    A result may be too large for memory, so only the scenarios that its table lists are read whole.
    """
    kind = kind_of(result)
    brief = summary.sample(result)  # What has no axis of time, in memory.
    # A table has only as many rows as can have their schedules on the page.
    digest = summary.summarise(result, brief, plans.room_for_plans(result), detail=True)

    # `picks` gives the scenario of each row of the main table. Rows may share a scenario.
    picks = next(table.picks for table in digest.tables if table.picks)
    scenarios, index_among_shown = np.unique(picks["scenario"], return_inverse=True)
    if kind.has_totals:  # Its figures sum over all scenarios.
        scenarios = np.arange(result.sizes["scenario"])
    shown = _loaded(result, scenarios)

    figures = kind.figures(shown, brief) if shown["converged"].any() else {}
    values = assumptions.table(brief) if "values" in brief.attrs else None
    schedules = None
    if "controls" in shown:
        # Each row's schedule and outcome, as data for the page's script to draw.
        schedules = plans.pickable(shown, picks | {"scenario": index_among_shown})
    elif kind.has_plans:
        digest.findings.append("Only summaries were kept, so this page has no plans.")
    notes = assumptions.notes(result)
    return replace(digest, figures=figures, assumptions=values, notes=notes, plans=schedules)


def _loaded(result: xr.Dataset, scenarios: np.ndarray) -> xr.Dataset:
    """These scenarios in memory, without the large variables that no figure will use."""
    unused = ["costates", "arc"]
    if len(scenarios) > _MOST_SCENARIOS_WITH_SWITCHING:
        unused += ["marginal_cost", "marginal_benefit"]
    return result.drop_vars(unused, errors="ignore").isel(scenario=scenarios).compute()


def write_page(digest: Digest, path: Path) -> None:
    """Write a digest as an HTML page, by filling in the template page.html."""
    loader = jinja2.PackageLoader("malariajax.report", ".")
    templates = jinja2.Environment(loader=loader, autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}  # Without spaces.
    pictures = {caption: _picture(drawing) for caption, drawing in digest.figures.items()}
    template = templates.get_template("page.html")
    page = template.render(digest=digest, pictures=pictures, rows_of=_rows)
    with atomic.replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _rows(table: Table) -> list[tuple[_Cell, ...]]:
    """A table's cells row by row, as the template needs them. A `Table` holds them by column."""
    columns = []
    for heading, values in table.columns.items():
        texts = [text.plain(cell)[:_LONGEST_CELL] for cell in text.cells(values)]
        if table.is_numeric(heading):
            sort_keys = np.asarray(values).tolist()
        else:
            sort_keys = [None] * len(values)
        columns.append([_Cell(*pair) for pair in zip(texts, sort_keys, strict=True)])
    return list(zip(*columns, strict=True))


def _picture(drawing: Drawing) -> str:
    """A figure as the data URL of an SVG image, which can run no script whatever its labels say."""
    figure = Figure(style.SIZE, layout="constrained")
    svg = io.BytesIO()
    with matplotlib.rc_context(_SVG_SETTINGS), warnings.catch_warnings():
        # The browser sets the text, so it does not matter if Matplotlib's font lacks a character.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")
        draw(drawing, figure.subplots())
        figure.savefig(svg, format="svg", dpi=_BITMAP_DPI, metadata=_NO_METADATA)
    encoded = base64.b64encode(svg.getvalue()).decode()
    return f"data:image/svg+xml;base64,{encoded}"
