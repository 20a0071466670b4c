"""The commands. JAX is imported only after the input has been checked."""

import contextlib
import enum
import functools
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import malariajax
from malariajax.cli import calibrate, catalogue, climate, options, study_file, summary, terminal
from malariajax.config import configure
from malariajax.errors import InputError
from malariajax.files.results import check_destination, write_result
from malariajax.runs.grid import Grid, build_grid
from malariajax.runs.source import find_source
from malariajax.runs.study import Study

if TYPE_CHECKING:
    import xarray as xr

_SOME_FAILED, _BAD_INPUT = 1, 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class MethodName(enum.StrEnum):
    """The choices of `--method`."""

    sweep = "sweep"
    direct = "direct"
    relaxed = "relaxed"


def _method_option(text: str, **limits: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Method", show_default=False, **limits)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"malariajax {malariajax.__version__}")
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find when and how hard to use nets, spraying, treatment and vaccines against malaria.

    Exit status: 0 if every scenario converged, 1 if some did not, 2 for bad input.
    """


@app.command(epilog="Example: malariajax solve district --vary warming=0:4:5 --out plans.nc")
@options.with_study
def solve(
    study: Study,
    method: Annotated[
        MethodName | None, _method_option("By default, the quickest reliable one for the model.")
    ] = None,
    starts: Annotated[int, _method_option("Keep the best of this many starts.", min=1)] = 1,
    tolerance: Annotated[
        float | None, _method_option("The greatest optimality residual. By default 1e-6.")
    ] = None,
    integration_tolerance: Annotated[
        float | None, _method_option("The greatest integration error. By default 1e-6.")
    ] = None,
    max_iterations: Annotated[int | None, _method_option("The most iterations.", min=1)] = None,
    max_steps: Annotated[int | None, _method_option("The most integration steps.", min=1)] = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find the schedule of least cost for each scenario."""
    given = {
        "tolerance": tolerance,
        "integration_tolerance": integration_tolerance,
        "max_iterations": max_iterations,
        "max_steps": max_steps,
    }
    limits = {name: value for name, value in given.items() if value is not None}
    for name, value in limits.items():
        if not value > 0:
            raise InputError(f"--{name.replace('_', '-')} must be above 0, not {value}.")

    def run(grid: Grid, progress: Any) -> "xr.Dataset":
        from malariajax.runs.execute import solve_grid

        return solve_grid(grid, method, limits, starts, progress)

    _run_and_report(run, study, out, as_json)


@app.command(epilog="Example: malariajax simulate district --set spray=0.1 --vary nets=0:0.8:5")
@options.with_study
def simulate(study: Study, out: options.Out = None, as_json: options.Json = False) -> None:
    """Run each scenario with constant controls.

    A control is at the level it is given, or at its upper bound if --controls names it, or at 0.
    """

    def run(grid: Grid, progress: Any) -> "xr.Dataset":
        from malariajax.runs.execute import simulate_grid

        return simulate_grid(grid, progress)

    _run_and_report(run, study, out, as_json)


app.command(epilog="Example: malariajax calibrate district --cases cases.csv --climate era5.nc")(
    calibrate.calibrate
)
app.command(epilog="Example: malariajax climate era5.nc --box 7,10,-13,-11 --trend")(
    climate.climate
)


@app.command(epilog="Example: malariajax presets district")
def presets(
    name: Annotated[str | None, typer.Argument(help="Show this preset in full.")] = None,
    as_json: options.Json = False,
) -> None:
    """List the built-in problems, or show one's values with their units and sources."""
    if as_json:
        terminal.print_json(catalogue.describe(name) if name else catalogue.overview())
    elif name:
        catalogue.print_preset(name)
    else:
        catalogue.print_overview()


def _run_and_report(
    run: Callable[[Grid, Any], "xr.Dataset"], study: Study, out: Path | None, as_json: bool
) -> None:
    if out:
        check_destination(out, inputs=(study.scenarios, *study.climate))
    set_up = functools.cache(configure)
    # Whatever a user's model prints must not end up inside the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        grid = build_grid(study, find_source(study.source, before_jax=set_up))
        terminal.print_notes(grid.notes)
        set_up()
        with terminal.progress(grid.size) as progress:
            dataset = run(grid, progress)
    if out:
        write_result(dataset, out)
    if as_json:
        terminal.print_json(summary.as_object(dataset))
        summary.print_failures(dataset, terminal.console(stderr=True))
    else:
        summary.print_summary(dataset, study.source, out)
    if not dataset["converged"].all():
        raise typer.Exit(_SOME_FAILED)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A site's name may be outside the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        group: Any = typer.main.get_command(app)
        flags = {
            name: {flag[2:]: p for p in command.params for flag in p.opts if flag.startswith("--")}
            for name, command in group.commands.items()
        }
        arguments = sys.argv[1:] if arguments is None else arguments
        app(study_file.expand(arguments, flags), prog_name="malariajax")
    except InputError as error:
        print(f"Error: {terminal.plain(str(error))}", file=sys.stderr)
        sys.exit(_BAD_INPUT)
