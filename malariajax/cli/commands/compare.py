"""`malariajax compare`: strategies, each solved and then ranked by cost-effectiveness.

`study`, `method`, `run`, `output` and `constraints` each stand for a group of options, which
`bundling` puts in their place. `run_study` calls `check` on the grid of scenarios before it runs
them, and `arguments` with the first scenario's problem for the keywords of `mj.compare`. A
*strategy* is a set of controls that may be used.
"""

from typing import Annotated, Any

import typer

import malariajax as mj
from malariajax.cli import bundles, options
from malariajax.cli.constraints import ConstraintChoice
from malariajax.cli.method import MethodChoice
from malariajax.cli.output import Output
from malariajax.cli.running import RunSettings, run_study
from malariajax.errors import InputError, require_known
from malariajax.studies.grid import Grid
from malariajax.studies.study import Study, split_strategy

PLACE = 40
EXAMPLE = "kenya-endemic --draw cost_nets=gamma:2.5:1 --draws 50"


@bundles.bundling
def compare(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
    constraints: ConstraintChoice,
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
    strategies = [split_strategy(entry) for entry in strategy] if strategy else None

    def check(grid: Grid) -> None:
        constraints.check(grid)
        for controls in strategies or ():
            for name in controls:
                require_known("control", name, grid.source.controls)
        # Only a column in the table of `--scenarios` can put strategies on an axis of the grid.
        if any("strategy" in axis for axis in grid.axes):
            raise InputError(
                f"compare takes strategies from --strategy, not from {study.scenarios}."
            )

    def arguments(problem: "mj.Problem", grid: Grid) -> dict[str, Any]:
        keywords = method.arguments(problem, is_constrained=constraints.constrains(grid))
        keywords |= constraints.arguments(problem)
        return keywords | {"strategies": strategies, "effect": effect}

    # `applied_to` puts --budget among the study's values, and fits a climate to a free horizon.
    result = run_study("compare", constraints.applied_to(study), run, arguments, check)
    exit_status = output.present(result, run.out)
    raise typer.Exit(exit_status)
