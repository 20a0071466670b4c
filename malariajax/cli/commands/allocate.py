"""`malariajax allocate`: one budget shared among sites.

`study`, `method`, `run` and `output` each stand for a group of options, which `bundling` puts in
their place. `run_study` calls `check` on the grid of scenarios before it runs them, and `arguments`
with the first scenario's problem for the keywords of `mj.allocate`.
"""

import math
from typing import Annotated, Any

import malariajax as mj
from malariajax.cli import bundles
from malariajax.cli.method import MethodChoice
from malariajax.cli.output import Output
from malariajax.cli.planning import (
    BurdenOnly,
    Calendar,
    PlanFile,
    check_plan,
    finish,
    plan_option,
)
from malariajax.cli.running import RunSettings, run_study
from malariajax.errors import InputError
from malariajax.studies.grid import Grid
from malariajax.studies.study import Study

PLACE = 50
EXAMPLE = "district --climate africa.csv --start 2014-01-01 --budget 2e7"


@bundles.bundling
def allocate(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    budget: Annotated[
        float | None, plan_option("--budget", "AMOUNT", "For all sites. Required.")
    ] = None,
    burden_only: BurdenOnly = False,
    calendar: Calendar = None,
    plan: PlanFile = None,
) -> None:
    """Share one budget among sites, each a scenario, so that their total cost is least.

    A population column in --scenarios scales each site to its people.
    """
    if budget is None or not 0 < budget < math.inf:
        raise InputError("allocate needs --budget AMOUNT, above 0.")

    def check(grid: Grid) -> None:
        # This refuses --calendar without a start, or a --plan that cannot be written.
        check_plan(grid, run, calendar, plan)
        if study.draw:
            raise InputError("allocate takes each scenario as a site, so it has no use for --draw.")
        if grid.total < 2:
            raise InputError("allocate needs several sites, from --climate, --scenarios or --vary.")

    def arguments(problem: "mj.Problem", _grid: Grid) -> dict[str, Any]:
        keywords = method.arguments(problem)
        return keywords | {"budget": budget, "burden_only": burden_only, "calendar": calendar}

    result = run_study("allocate", study, run, arguments, check)
    finish(result, run, output, plan)
