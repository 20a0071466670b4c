"""`malariajax compare`."""

from typing import Annotated, Any

import typer

import malariajax as mj
from malariajax.cli import bundles, options
from malariajax.cli.limits import LimitChoice
from malariajax.cli.output import Output
from malariajax.cli.running import MethodChoice, RunSettings, run_study
from malariajax.errors import InputError, require_known
from malariajax.studies.grid import Grid
from malariajax.studies.study import Study, split_strategy

PLACE, EXAMPLE = 40, "kenya-endemic --draw cost_nets=gamma:2.5:1 --draws 50"


@bundles.bundling
def compare(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    limits: LimitChoice,
    strategy: Annotated[
        list[str] | None,
        options.option(
            "Comparison",
            "--strategy",
            "A+B",
            "Repeatable. By default, every subset of the controls.",
        ),
    ] = None,
    effect: Annotated[
        str | None,
        options.option("Comparison", "--effect", "NAME", "What to avert: infections or deaths."),
    ] = None,
) -> None:
    """Solve each strategy, and rank them by cost-effectiveness.

    Set unit costs with --set, and their uncertainty with --draw.
    """
    named = [split_strategy(entry) for entry in strategy] if strategy else None

    def check(grid: Grid) -> None:
        limits.check(grid)
        for name in (name for entry in named or () for name in entry):
            require_known("control", name, grid.source.controls)
        if any("strategy" in axis for axis in grid.axes):
            raise InputError(
                f"compare takes strategies from --strategy, not from {study.scenarios}."
            )

    def arguments(problem: "mj.Problem", grid: Grid) -> dict[str, Any]:
        given = method.options(problem, limits.any_in(grid)) | limits.options(problem)
        return given | {"strategies": named, "effect": effect}

    result = run_study("compare", limits.applied_to(study), run, arguments, check)
    raise typer.Exit(output.present(result, run.out))
