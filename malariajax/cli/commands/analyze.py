"""`malariajax analyze`."""

import re
from dataclasses import replace
from typing import Annotated, Any

import typer

import malariajax as mj
from malariajax.analysis import distributions
from malariajax.analysis.parts import GLOBAL, PARTS
from malariajax.cli import bundles, options
from malariajax.cli.output import Output
from malariajax.cli.running import RunSettings, run_study
from malariajax.errors import InputError, require_known
from malariajax.studies.grid import Grid, target_of
from malariajax.studies.study import Study

PLACE, EXAMPLE = 30, "okosun-backward --find bifurcation,elimination"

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

    def arguments(_: "mj.Problem", grid: Grid) -> dict[str, Any]:
        wanted = [part for part in parts if part != "r0"]
        return given | {"find": wanted if parts or grid.total > 1 else None}

    raise typer.Exit(output.present(run_study("analyze", study, run, arguments, check), run.out))
