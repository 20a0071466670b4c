"""The commands that assess: `analyze`, `compare`, `icer`, `report` and `papers`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import malariajax as mj
from malariajax.analysis import distributions
from malariajax.analysis.parts import GLOBAL, PARTS
from malariajax.cli import bundles, options, terminal
from malariajax.cli.output import Output, strategies
from malariajax.cli.running import MethodChoice, RunSettings, run_study
from malariajax.errors import InputError, require_known
from malariajax.files.strategies import read_strategies
from malariajax.papers import PAPERS, lines
from malariajax.report import others
from malariajax.runs.grid import Grid, target_of
from malariajax.runs.study import Study, split_strategy

_FIND = (
    "equilibria, bifurcation, elimination, threshold; or r0, prevalence or cost followed by "
    "-indices, -sobol or -prcc. The last two take their ranges from --draw. Repeatable."
)


@bundles.bundling
def analyze(
    study: Study,
    run: RunSettings,
    output: Output,
    find: Annotated[list[str] | None, options.option("Analysis", "--find", "A,B", _FIND)] = None,
    along: Annotated[
        str | None, options.option("Analysis", "--along", "NAME", "The bifurcation's parameter.")
    ] = None,
) -> None:
    """Find each scenario's R0, and whatever else --find names.

    By default one scenario also gets its equilibria, and without seasons its bifurcation and R0
    indices. Controls are constant, as for simulate.
    """
    parts = [part for entry in find or () for part in re.split("[, ]+", entry.lower()) if part]
    for part in parts:
        require_known("thing to --find", part, ("r0", *PARTS))
    given: dict[str, Any] = {"along": along}
    if set(parts) & set(GLOBAL):
        given |= {"ranges": study.draw, "draws": study.draws, "seed": study.seed}
        study = replace(study, draw={})

    def check(grid: Grid) -> None:
        if along:
            require_known("parameter", along, grid.source.parameters | grid.source.controls)
        if "ranges" in given:
            if not given["ranges"] or grid.total > 1:
                raise InputError(
                    "Sobol indices and PRCC need one scenario, and ranges from --draw."
                )
            valid = {name: target_of(grid.source, name).quantity for name in given["ranges"]}
            distributions.values_at(
                given["ranges"], distributions.hypercube(1, len(valid), 0), valid
            )

    def arguments(_: Any, grid: Grid) -> dict[str, Any]:
        wanted = [part for part in parts if part != "r0"]
        return given | {"find": wanted if parts or grid.total > 1 else None}

    raise typer.Exit(output.present(run_study("analyze", study, run, arguments, check), run.out))


@bundles.bundling
def compare(
    study: Study,
    method: MethodChoice,
    run: RunSettings,
    output: Output,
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
        for name in (name for entry in named or () for name in entry):
            require_known("control", name, grid.source.controls)
        if any("strategy" in axis for axis in grid.axes):
            raise InputError(
                f"compare takes strategies from --strategy, not from {study.scenarios}."
            )

    given = {"strategies": named, "effect": effect}
    result = run_study("compare", study, run, lambda one, _: method.options(one) | given, check)
    raise typer.Exit(output.present(result, run.out))


@bundles.bundling
def icer(
    table: Annotated[Path, typer.Argument(help="With the columns strategy, cost and effect.")],
    output: Output,
    accuracy: Annotated[
        float, typer.Option(metavar="EFFECT", help="Effects that differ by no more are ties.")
    ] = 0,
) -> None:
    """Rank your own table of strategies by cost-effectiveness."""
    ranked = mj.icer(read_strategies(table), accuracy)
    digest = others.ranking(ranked, table.name)
    output.show(digest, {"strategies": strategies(ranked)})
    output.write_page(digest)


def report(
    result: Annotated[Path, typer.Argument(help="A .nc or .csv file, or a .zarr store.")],
    page: Annotated[
        Path | None,
        typer.Option(
            "--report", "--out", metavar="PAGE.html", help="By default, named like the result."
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Write a page on a stored result, and print its summary."""
    stored = mj.load(result)
    raise typer.Exit(Output(page or result.with_suffix(".html"), as_json).present(stored))


@bundles.bundling
def papers(
    output: Output,
    names: Annotated[
        list[str] | None, typer.Argument(help=f"Any of {', '.join(PAPERS)}; by default all.")
    ] = None,
) -> None:
    """Rerun the source papers' studies, and print their values beside ours."""
    for name in names or ():
        require_known("paper", name, PAPERS)
    mj.configure()
    found = {}
    for name in names or PAPERS:
        with terminal.busy(f"Rerunning {PAPERS[name]}"):
            found[name] = lines.rerun(name)
    digest = lines.digest({PAPERS[name]: rows for name, rows in found.items()})
    output.show(digest, {name: [row._asdict() for row in rows] for name, rows in found.items()})
    output.write_page(digest)
