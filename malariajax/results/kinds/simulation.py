"""The course of each scenario under given controls, from `simulate`."""

from dataclasses import replace
from typing import TYPE_CHECKING

from malariajax.results import findings
from malariajax.results.kinds import solution

if TYPE_CHECKING:
    import xarray as xr


def _findings(converged: "xr.Dataset") -> list[str]:
    return findings.of_plans(converged, "the plan")


# Its tables and figures are those of a solution.
KIND = replace(solution.KIND, findings=_findings, optimises=False)
