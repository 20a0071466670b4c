"""The commands that make plans: `solve`, `simulate` and `allocate`."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import malariajax as mj
from malariajax.cli import bundles, options
from malariajax.cli.output import Output
from malariajax.cli.running import MethodChoice, RunSettings, run_study
from malariajax.decisions.calendar import MONTHS_IN, plan_table
from malariajax.errors import InputError, require_known
from malariajax.files.results import check_destination, write_table
from malariajax.runs.grid import Grid
from malariajax.runs.study import Study

if TYPE_CHECKING:
    import xarray as xr

_option = partial(options.option, "Plan")

Budget = Annotated[float | None, _option("--budget", "AMOUNT", "The most to spend in all.", min=0)]
BurdenOnly = Annotated[
    bool, _option("--burden-only", "", "Minimise the health burden, without the controls' cost.")
]
Calendar = Annotated[
    str | None, _option("--calendar", "month|quarter", "Change the levels only this often.")
]
Plan = Annotated[
    Path | None, _option("--plan", "TABLE.csv", "Write the schedules as a dated table.")
]


@bundles.bundling
def solve(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    budget: Budget = None,
    yearly_budget: Annotated[
        list[float] | None,
        _option("--yearly-budget", "AMOUNT", "The most to spend in a year. Once, or once a year."),
    ] = None,
    ceiling: Annotated[
        list[str] | None,
        _option(
            "--ceiling",
            "NAME=LIMIT[:DAY]",
            "Keep a state, or prevalence, at most this from that day on. Repeatable.",
        ),
    ] = None,
    burden_only: BurdenOnly = False,
    shared: Annotated[
        bool, _option("--shared", "", "Find one plan for all the scenarios, without limits.")
    ] = False,
    cvar: Annotated[
        float | None, _option("--cvar", "SHARE", "The same, for the worst of them: 0.9 is a tenth.")
    ] = None,
    calendar: Calendar = None,
    plan: Plan = None,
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
        _check_plan(grid, run, calendar, plan)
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

    def arguments(problem: Any, grid: Grid) -> dict[str, Any]:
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
    _finish(result, run, output, plan)


@bundles.bundling
def simulate(study: Study, run: RunSettings, output: Output) -> None:
    """Run each scenario with constant controls.

    A control is at the level it is given, or at its upper bound if --controls names it, or at 0.
    """
    _finish(run_study("simulate", study, run, lambda *_: {}), run, output, None)


@bundles.bundling
def allocate(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    budget: Annotated[
        float | None, _option("--budget", "AMOUNT", "For all sites. Required.")
    ] = None,
    burden_only: BurdenOnly = False,
    calendar: Calendar = None,
    plan: Plan = None,
) -> None:
    """Share one budget among sites, each a scenario, so that their total cost is least.

    A population column in --scenarios scales each site to its people.
    """
    if not 0 < (budget or 0) < math.inf:
        raise InputError("allocate needs --budget AMOUNT, above 0.")

    def check(grid: Grid) -> None:
        _check_plan(grid, run, calendar, plan)
        if study.draw:
            raise InputError("allocate takes each scenario as a site, so it has no use for --draw.")
        if grid.total < 2:
            raise InputError("allocate needs several sites, from --climate, --scenarios or --vary.")

    given = {"budget": budget, "burden_only": burden_only, "calendar": calendar}
    result = run_study("allocate", study, run, lambda one, _: method.options(one) | given, check)
    _finish(result, run, output, plan)


def _check_plan(grid: Grid, run: RunSettings, calendar: str | None, plan: Path | None) -> None:
    if calendar is not None:
        require_known("--calendar period", calendar, MONTHS_IN)
        if grid.start is None:
            raise InputError("--calendar needs the first day, as in --start 2027-01-01.")
    if plan:
        check_destination(plan, (run.out, grid.study.scenarios, *grid.study.climate), (".csv",))
        if run.keep != "all":
            raise InputError("--plan needs the schedules, which --keep summaries leaves out.")


def _finish(result: "xr.Dataset", run: RunSettings, output: Output, plan: Path | None) -> None:
    if plan:
        write_table(plan_table(result), plan)
    raise typer.Exit(output.present(result, run.out, plan))
