"""The best plan for each scenario, from `solve`."""

from typing import TYPE_CHECKING

from malariajax.results import figures, findings, tables
from malariajax.results.digest import Figures, Table
from malariajax.results.kind import Kind, Showing

if TYPE_CHECKING:
    import xarray as xr


def _findings(converged: "xr.Dataset") -> list[str]:
    return findings.of_plans(converged, "the best plan") + findings.of_calendar(converged)


def _tables(showing: Showing) -> list[Table]:
    return [tables.of_scenarios(showing, tables.COST_HEADINGS, tables.plan_columns)]


def _figures(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """The plans of the scenarios `shown`, and the cost over the summaries of all, in `brief`."""
    return figures.of_plans(shown, brief) | figures.over_scenarios(brief)


KIND = Kind(findings=_findings, tables=_tables, figures=_figures)
