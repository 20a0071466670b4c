"""One schedule for all the scenarios, from `shared_plan`.

A scenario's `own_objective` is the cost of its own optimum, and its `regret` is what the shared
plan costs above that. `risk` is what the plan minimises: the conditional value at risk at the level
`cvar`. `converged` is the result in the scenarios that converged.
"""

from typing import TYPE_CHECKING

from malariajax.results import findings, tables
from malariajax.results.digest import Table
from malariajax.results.findings import median_and_range
from malariajax.results.kind import Kind, Showing
from malariajax.results.kinds import solution
from malariajax.text import number, percent

if TYPE_CHECKING:
    import xarray as xr


def _findings(converged: "xr.Dataset") -> list[str]:
    """What the shared plan does, what it minimises, and what sharing it costs each scenario."""
    # The conditional value at risk at level a is the mean cost of the worst share 1 - a.
    cvar_level = converged["cvar"].item()
    counted = "the scenarios"
    if cvar_level:
        counted = f"the worst {percent(1 - cvar_level)} of the scenarios"
    # Rounding lets a regret within the solver's tolerance read as 0.
    relative_regret = (converged["regret"] / abs(converged["own_objective"])).round(6)
    return [
        *findings.of_plans(converged, "the shared plan"),
        f"It minimises the mean cost of {counted}, to {number(converged['risk'])}. Against a "
        f"scenario's own best plan, it costs {median_and_range(relative_regret, percent)} more.",
        *findings.of_calendar(converged),
    ]


def _tables(showing: Showing) -> list[Table]:
    headings = tables.COST_HEADINGS | {"regret": "regret"}
    return [tables.of_scenarios(showing, headings, tables.plan_columns)]


KIND = Kind(
    findings=_findings,
    tables=_tables,
    figures=solution.KIND.figures,
    whole_run=frozenset({"risk", "cvar", "plan_residual"}),
    is_joint=True,
    # A variable that is NaN in a scenario that failed, and what to say of such scenarios.
    lost=("own_objective", "{} of {} scenarios failed, and the plan ignores them."),
)
