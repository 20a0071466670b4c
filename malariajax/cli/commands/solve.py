"""`malariajax solve`."""

from typing import Annotated, Any

import malariajax as mj
from malariajax.cli import bundles
from malariajax.cli.limits import LimitChoice
from malariajax.cli.output import Output
from malariajax.cli.planning import (
    Calendar,
    PlanFile,
    check_plan,
    finish,
    plan_option,
)
from malariajax.cli.running import MethodChoice, RunSettings, run_study
from malariajax.errors import InputError
from malariajax.studies.grid import Grid
from malariajax.studies.study import Study

PLACE, EXAMPLE = 10, "district --vary warming=0:4:5 --out plans.nc --report plans.html"


@bundles.bundling
def solve(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    limits: LimitChoice,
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
    shared = shared or cvar is not None
    if not 0 <= (cvar or 0) < 1:
        raise InputError(f"--cvar must be at least 0 and below 1, like 0.9, not {cvar}.")

    def check(grid: Grid) -> None:
        check_plan(grid, run, calendar, plan)
        limits.check(grid)
        if shared and grid.total < 2:
            raise InputError("A shared plan needs several scenarios.")

    def arguments(problem: "mj.Problem", grid: Grid) -> dict[str, Any]:
        given = method.options(problem, limits.any_in(grid)) | limits.options(problem)
        return given | {"calendar": calendar} | ({"cvar": cvar or 0} if shared else {})

    command = "shared_plan" if shared else "solve"
    finish(run_study(command, limits.applied_to(study), run, arguments, check), run, output, plan)
