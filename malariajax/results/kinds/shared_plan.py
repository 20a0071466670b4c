"""One schedule for all the scenarios, from `shared_plan`."""

from typing import TYPE_CHECKING

from malariajax.results import figures, findings, tables
from malariajax.results.findings import spread
from malariajax.results.kind import Kind
from malariajax.text import number, percent

if TYPE_CHECKING:
    import xarray as xr


def _findings(good: "xr.Dataset") -> list[str]:
    said = findings.of_plans(good, "the shared plan")
    aim = f"the worst {percent(1 - good['cvar'].item())} of the" if good["cvar"] else "the"
    regret = spread((good["regret"] / abs(good["own_objective"])).round(6), percent)
    said.append(
        f"It minimises the mean cost of {aim} scenarios, to {number(good['risk'])}. Against a "
        f"scenario's own best plan, it costs {regret} more."
    )
    return said + findings.of_calendar(good)


KIND = Kind(
    findings=_findings,
    tables=lambda showing: [
        tables.of_scenarios(showing, tables.COSTS | {"regret": "regret"}, tables.of_plans)
    ],
    figures=lambda shown, brief: figures.of_plans(shown, brief) | figures.over_scenarios(brief),
    whole_run=frozenset({"risk", "cvar", "plan_residual"}),
    is_joint=True,
    lost=("own_objective", "{} of {} scenarios failed, and the plan ignores them."),
)
