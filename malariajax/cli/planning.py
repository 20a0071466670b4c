"""The options and the last steps that the commands which make plans share."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from malariajax.cli import options
from malariajax.cli.output import Output
from malariajax.cli.running import RunSettings
from malariajax.decisions.calendar import MONTHS_IN
from malariajax.errors import InputError, require_known
from malariajax.files.results.formats import check_destination, write_table
from malariajax.report.plan_table import plan_table
from malariajax.studies.grid import Grid

if TYPE_CHECKING:
    import xarray as xr

plan_option = partial(options.option, "Plan")

Budget = Annotated[
    float | None, plan_option("--budget", "AMOUNT", "The most to spend in all.", min=0)
]
BurdenOnly = Annotated[
    bool,
    plan_option("--burden-only", "", "Minimise the health burden, without the controls' cost."),
]
Calendar = Annotated[
    str | None, plan_option("--calendar", "month|quarter", "Change the levels only this often.")
]
PlanFile = Annotated[
    Path | None, plan_option("--plan", "TABLE.csv", "Write the schedules as a dated table.")
]


def check_plan(grid: Grid, run: RunSettings, calendar: str | None, plan: Path | None) -> None:
    """Raise unless `--calendar` and `--plan` suit the run.

    `grid` holds the scenarios, and `run` says what is kept of their results and where. `calendar`
    is `month` or `quarter`, and `plan` is the CSV file for the schedules.
    """
    if calendar is not None:
        require_known("--calendar period", calendar, MONTHS_IN)
        if grid.start is None:
            raise InputError("--calendar needs the first day, as in --start 2027-01-01.")
    if plan:
        other_files = (run.out, grid.study.scenarios, *grid.study.climate)
        check_destination(plan, inputs=other_files, endings=(".csv",))
        if run.keep != "all":
            raise InputError("--plan needs the schedules, which --keep summaries leaves out.")


def finish(result: "xr.Dataset", run: RunSettings, output: Output, plan: Path | None) -> None:
    """Write the schedules to the file `plan` if one is named, show the result, and exit."""
    if plan:
        write_table(plan_table(result), plan)
    exit_status = output.present(result, run.out, plan)
    raise typer.Exit(exit_status)
