"""`malariajax report`: a summary and a page of a stored result."""

from pathlib import Path
from typing import Annotated

import typer

import malariajax as mj
from malariajax.cli import options
from malariajax.cli.output import Output

PLACE = 100
EXAMPLE = "plans.nc"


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
    output = Output(report=page or result.with_suffix(".html"), as_json=as_json)
    exit_status = output.present(stored)
    raise typer.Exit(exit_status)
