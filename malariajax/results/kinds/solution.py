"""The best plan for each scenario, from `solve`.

`KIND` says how to show that result. `converged` holds the scenarios that converged, and `showing`
the result with the room for rows.
"""

from typing import TYPE_CHECKING

from malariajax.results import figures, findings, tables
from malariajax.results.digest import Figures, Table
from malariajax.results.kind import Kind, Showing

if TYPE_CHECKING:
    import xarray as xr


def _findings(converged: "xr.Dataset") -> list[str]:
    """What the plans avert and cost, and what any calendar of months or quarters adds to that."""
    return findings.of_plans(converged, "the best plan") + findings.of_calendar(converged)


def _tables(showing: Showing) -> list[Table]:
    return [tables.of_scenarios(showing, tables.COST_HEADINGS, tables.plan_columns)]


def _figures(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """The plans of the scenarios `shown`, and the cost over the summaries of all, in `brief`."""
    return figures.of_plans(shown, brief) | figures.over_scenarios(brief)


KIND = Kind(findings=_findings, tables=_tables, figures=_figures)
