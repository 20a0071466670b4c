"""`malariajax solve`."""

import math
from dataclasses import replace
from typing import Annotated, Any

import malariajax as mj
from malariajax.cli import bundles, options
from malariajax.cli.output import Output
from malariajax.cli.planning import (
    Budget,
    BurdenOnly,
    Calendar,
    PlanFile,
    check_plan,
    finish,
    plan_option,
)
from malariajax.cli.running import MethodChoice, RunSettings, run_study
from malariajax.errors import InputError, require_known
from malariajax.runs.grid import Grid
from malariajax.runs.study import Study

PLACE, EXAMPLE = 10, "district --vary warming=0:4:5 --out plans.nc --report plans.html"


@bundles.bundling
def solve(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    budget: Budget = None,
    yearly_budget: Annotated[
        list[float] | None,
        plan_option(
            "--yearly-budget", "AMOUNT", "The most to spend in a year. Once, or once a year."
        ),
    ] = None,
    ceiling: Annotated[
        list[str] | None,
        plan_option(
            "--ceiling",
            "NAME=LIMIT[:DAY]",
            "Keep a state, or prevalence, at most this from that day on. Repeatable.",
        ),
    ] = None,
    burden_only: BurdenOnly = False,
    shared: Annotated[
        bool, plan_option("--shared", "", "Find one plan for all the scenarios, without limits.")
    ] = False,
    cvar: Annotated[
        float | None,
        plan_option("--cvar", "SHARE", "The same, for the worst of them: 0.9 is a tenth."),
    ] = None,
    calendar: Calendar = None,
    plan: PlanFile = None,
) -> None:
    """Find the schedule of least cost for each scenario."""
    if budget is not None:
        if not math.isfinite(budget) or "budget" in study.set:
            raise InputError("--budget needs a finite number, and no --set budget beside it.")
        study = replace(study, set=study.set | {"budget": budget})
    yearly = [options.parse_number("--yearly-budget", str(a)) for a in yearly_budget or ()]
    ceilings = {
        name: options.parse_numbers(f"--ceiling {name}", text, (1, 2))
        for name, text in options.by_name("--ceiling", "NAME=LIMIT", ceiling).items()
    }
    if ceilings.get("prevalence", [0])[0] > 1:
        raise InputError("--ceiling prevalence is a share, like 0.05 for 5%.")
    shared = shared or cvar is not None
    if not 0 <= (cvar or 0) < 1:
        raise InputError(f"--cvar must be at least 0 and below 1, like 0.9, not {cvar}.")
    limited = lambda grid: bool(yearly or ceilings or "budget" in grid.decision_names)

    def check(grid: Grid) -> None:
        check_plan(grid, run, calendar, plan)
        for name in ceilings:
            require_known(
                "state",
                name.partition("[")[0],
                [*grid.source.states, *["prevalence"] * ("I_h" in grid.source.states)],
            )
        if shared and (grid.total < 2 or limited(grid)):
            raise InputError(
                "A shared plan needs several scenarios, and takes no budget or ceiling."
            )

    def arguments(problem: "mj.Problem", grid: Grid) -> dict[str, Any]:
        given = method.options(problem, limited(grid)) | {
            "burden_only": burden_only,
            "calendar": calendar,
        }
        if shared:
            return given | {"cvar": cvar or 0}
        shares: Any = {} if "prevalence" in problem.state_names else {"prevalence": mj.prevalence}
        measure = lambda name: shares.get(name, name)
        limits: list[Any] = [mj.Ceiling(measure(n), *values) for n, values in ceilings.items()]
        return given | {"constraints": limits + [mj.Budget(yearly, yearly=True)] * bool(yearly)}

    result = run_study("shared_plan" if shared else "solve", study, run, arguments, check)
    finish(result, run, output, plan)
