"""`malariajax allocate`."""

import math
from typing import Annotated

from malariajax.cli import bundles
from malariajax.cli.output import Output
from malariajax.cli.planning import (
    BurdenOnly,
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

PLACE, EXAMPLE = 50, "district --climate africa.csv --start 2014-01-01 --budget 2e7"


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
    if not 0 < (budget or 0) < math.inf:
        raise InputError("allocate needs --budget AMOUNT, above 0.")

    def check(grid: Grid) -> None:
        check_plan(grid, run, calendar, plan)
        if study.draw:
            raise InputError("allocate takes each scenario as a site, so it has no use for --draw.")
        if grid.total < 2:
            raise InputError("allocate needs several sites, from --climate, --scenarios or --vary.")

    given = {"budget": budget, "burden_only": burden_only, "calendar": calendar}
    result = run_study("allocate", study, run, lambda one, _: method.options(one) | given, check)
    finish(result, run, output, plan)
