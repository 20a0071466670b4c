"""`malariajax analyze`: R0, equilibria, bifurcations and sensitivities.

`study`, `run` and `output` each stand for a group of options, which `bundling` puts in their place.
`run_study` calls `check` on the grid of scenarios before it runs them, and `arguments` with the
first scenario's problem for the keywords of `mj.analyze`. A *part* is one thing that `--find` can
name.
"""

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
from malariajax.studies.grid import Grid
from malariajax.studies.study import Study
from malariajax.studies.targets import find_target

PLACE = 30
EXAMPLE = "okosun-backward --find bifurcation,elimination"

_FIND_HELP = (
    "equilibria, bifurcation, elimination, threshold; or r0, prevalence or cost followed by "
    "-indices, -sobol or -prcc. The last two take their ranges from --draw. Repeatable."
)


@bundles.bundling
def analyze(
    study: Study,
    run: RunSettings,
    output: Output,
    find: Annotated[
        list[str] | None, options.option("Analysis", "--find", "A,B", _FIND_HELP)
    ] = None,
    along: Annotated[
        str | None, options.option("Analysis", "--along", "NAME", "The bifurcation's parameter.")
    ] = None,
) -> None:
    """Find each scenario's R0, and whatever else --find names.

    By default one scenario also gets its equilibria, and without seasons its bifurcation and R0
    indices. Controls are constant, as for simulate.
    """
    parts = _parse_parts(find)
    keywords: dict[str, Any] = {"along": along}
    has_global_sensitivity = any(part in GLOBAL for part in parts)
    if has_global_sensitivity:
        # Sobol indices and PRCC draw their own samples, so --draw then makes no scenarios.
        keywords |= {"ranges": study.draw, "draws": study.draws, "seed": study.seed}
        study = replace(study, draw={})

    def check(grid: Grid) -> None:
        if along:
            require_known("parameter", along, grid.source.parameters | grid.source.controls)
        if has_global_sensitivity:
            _check_ranges(keywords["ranges"], grid)

    def arguments(_problem: "mj.Problem", grid: Grid) -> dict[str, Any]:
        if not parts and grid.total == 1:
            return keywords | {"find": None}  # The library's default for one scenario.
        # R0 is always found, so the library has no name for it.
        return keywords | {"find": [part for part in parts if part != "r0"]}

    result = run_study("analyze", study, run, arguments, check)
    exit_status = output.present(result, run.out)
    raise typer.Exit(exit_status)


def _parse_parts(entries: list[str] | None) -> list[str]:
    """The checked names in the entries of `--find`, between commas or spaces."""
    parts = []
    for entry in entries or ():
        parts += [part for part in re.split("[, ]+", entry.lower()) if part]
    for part in parts:
        require_known("thing to --find", part, ("r0", *PARTS))
    return parts


def _check_ranges(ranges: dict[str, str], grid: Grid) -> None:
    """Raise unless a global sensitivity analysis has one scenario, and valid distributions.

    `ranges` has the text of each distribution in `--draw`, by name.
    """
    if not ranges or grid.total > 1:
        raise InputError("Sobol indices and PRCC need one scenario, and ranges from --draw.")
    # A name's quantity has its valid range. An unknown name raises.
    quantities = {name: find_target(grid.source, name).quantity for name in ranges}
    # Drawing one point finds any mistake in the distributions, before JAX is loaded.
    point = distributions.hypercube(1, len(quantities), seed=0)
    distributions.values_at(ranges, point, quantities)
