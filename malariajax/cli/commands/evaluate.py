"""`malariajax evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from malariajax.cli import bundles, terminal
from malariajax.cli.output import Output
from malariajax.cli.running import RunSettings, running
from malariajax.cli.territory import TerritoryChoice
from malariajax.programmes.tables.rounds import read_rounds

PLACE, EXAMPLE = 6, "sites.csv plan.csv --start 2027-01-01 --report plan.html"


@bundles.bundling
def evaluate(
    territory: TerritoryChoice,
    site_run: RunSettings,
    output: Output,
    plan: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PLAN]", help="A table of site, date, intervention, product and coverage."
        ),
    ] = None,
) -> None:
    """Follow a plan of rounds at each site in the programme model, against doing nothing."""
    chosen, rounds = territory.checked(site_run, plan), {}
    if plan:
        rounds, notes = read_rounds(plan, chosen.sites, chosen.span, territory.dates)
        terminal.print_notes(notes)
    with running(site_run) as settings, terminal.progress("Evaluating") as progress:
        from malariajax.programmes.evaluation import Evaluation
        from malariajax.runs.stream import run_task

        result = run_task(Evaluation(chosen, rounds), site_run.out, progress=progress, **settings)
    raise typer.Exit(output.present(result, site_run.out))
