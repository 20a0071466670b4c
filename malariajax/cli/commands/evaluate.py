"""`malariajax evaluate`: what a given plan does at each site.

A plan lists *rounds*, each one delivery of an intervention at a site in a month. `programme` (the
sites, months and uncertain values), `site_run` (where to compute and write) and `output` each stand
for a group of options, which `bundling` puts in their place.
"""

from pathlib import Path
from typing import Annotated

import typer

from malariajax.cli import bundles, terminal
from malariajax.cli.output import Output
from malariajax.cli.running import RunSettings, running
from malariajax.cli.sites import SiteOptions
from malariajax.programmes.tables.rounds import read_rounds

PLACE = 6
EXAMPLE = "sites.csv plan.csv --start 2027-01-01 --report plan.html"


@bundles.bundling
def evaluate(
    programme: SiteOptions,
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
    # This reads the sites' files, after refusing an --out that would replace one or the plan.
    scenarios = programme.checked(site_run, plan)
    rounds, notes = read_rounds(plan, scenarios, programme.date_order)
    terminal.print_notes(notes)
    with running(site_run) as settings, terminal.progress("Evaluating") as progress:
        from malariajax.programmes.evaluation import Evaluation
        from malariajax.runs.stream import run_task

        task = Evaluation(scenarios, rounds)
        result = run_task(task, site_run.out, progress=progress, **settings)
    raise typer.Exit(output.present(result, site_run.out))
