"""`malariajax solve`: the optimal schedule of each scenario, or one for them all.

`study`, `method`, `run`, `output` and `constraints` each stand for a group of options, which
`bundling` puts in their place. `run_study` calls `check` on the grid of scenarios before it runs
them, and `arguments` with the first scenario's problem for the keywords of `mj.solve` or
`mj.shared_plan`.
"""

from typing import Annotated, Any

import malariajax as mj
from malariajax.cli import bundles
from malariajax.cli.constraints import ConstraintChoice
from malariajax.cli.method import MethodChoice
from malariajax.cli.output import Output
from malariajax.cli.planning import Calendar, PlanFile, check_plan, finish, plan_option
from malariajax.cli.running import RunSettings, run_study
from malariajax.errors import InputError
from malariajax.studies.grid import Grid
from malariajax.studies.study import Study

PLACE = 10
EXAMPLE = "district --vary warming=0:4:5 --out plans.nc --report plans.html"


@bundles.bundling
def solve(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    constraints: ConstraintChoice,
    shared: Annotated[
        bool, plan_option("--shared", "", "Find one plan for all the scenarios.")
    ] = False,
    cvar: Annotated[
        float | None,
        plan_option("--cvar", "SHARE", "The same, for the worst of them: 0.9 is a tenth."),
    ] = None,
    calendar: Calendar = None,
    plan: PlanFile = None,
) -> None:
    """Find the schedule of least cost for each scenario."""
    is_shared = shared or cvar is not None
    # A shared plan minimises the conditional value at risk: at level a, the mean cost of the worst
    # share 1 - a of the scenarios. So level 0 is the mean of them all.
    cvar_level = cvar or 0
    if not 0 <= cvar_level < 1:
        raise InputError(f"--cvar must be at least 0 and below 1, like 0.9, not {cvar}.")

    def check(grid: Grid) -> None:
        # This refuses --calendar without a start, or a --plan that cannot be written.
        check_plan(grid, run, calendar, plan)
        constraints.check(grid)
        if is_shared and grid.total < 2:
            raise InputError("A shared plan needs several scenarios.")

    def arguments(problem: "mj.Problem", grid: Grid) -> dict[str, Any]:
        keywords = method.arguments(problem, is_constrained=constraints.constrains(grid))
        keywords |= constraints.arguments(problem)
        keywords["calendar"] = calendar
        if is_shared:
            keywords["cvar"] = cvar_level
        return keywords

    command = "shared_plan" if is_shared else "solve"
    # `applied_to` puts --budget among the study's values, and fits a climate to a free horizon.
    result = run_study(command, constraints.applied_to(study), run, arguments, check)
    finish(result, run, output, plan)
