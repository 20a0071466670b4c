"""`malariajax plan`: the best rounds that can be found for a budget.

A *round* is one delivery of an intervention at a site in a month. `programme` (the sites, months
and uncertain values), `site_run` (where to compute and write) and `output` each stand for a group
of options, which `bundling` puts in their place.
"""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from malariajax.cli import bundles, options, terminal
from malariajax.cli.output import Output
from malariajax.cli.planning import plan_option
from malariajax.cli.running import RunSettings, running
from malariajax.cli.sites import SiteOptions
from malariajax.errors import InputError
from malariajax.files.results.formats import TABLE_VERSION, check_destination, write_table
from malariajax.files.results.workbook import write_workbook
from malariajax.programmes.planning.constraints import read_constraints
from malariajax.programmes.tables.written import rounds_table
from malariajax.results import summary
from malariajax.results.digest import Table

if TYPE_CHECKING:
    import xarray as xr

PLACE = 5
EXAMPLE = "example --budget 12e6 --plan plan.xlsx --report plan.html"

_money = functools.partial(options.option, "Money")
Texts = list[str] | None
# One number like 5,000,000, which would otherwise be read as three.
_WITH_THOUSANDS_SEPARATORS = re.compile(r"\d{1,3}(,\d{3})+")


@bundles.bundling
def plan(
    programme: SiteOptions,
    site_run: RunSettings,
    output: Output,
    budget: Annotated[
        float | None, _money("--budget", "DOLLARS", "For all sites and years. Required.")
    ] = None,
    yearly_budget: Annotated[
        str | None,
        _money("--yearly-budget", "A,B,C", "For each year; or one amount for every year."),
    ] = None,
    earmark: Annotated[
        Texts,
        _money("--earmark", "INTERVENTION=DOLLARS", "Part of the budget that only it may use."),
    ] = None,
    least_spend: Annotated[
        float, _money("--least-spend", "DOLLARS", "For each person, at every site with malaria.")
    ] = 0,
    least_averted: Annotated[
        float, _money("--least-averted", "SHARE", "Of the aim, at every site with malaria.")
    ] = 0,
    aim: Annotated[
        str, plan_option("--aim", "dalys|deaths|cases", "What to minimise; by default DALYs.")
    ] = "dalys",
    interventions: Annotated[
        str | None,
        plan_option("--interventions", "A,B", "Of nets, spray, smc and vaccine; or products."),
    ] = None,
    unavailable: Annotated[
        Texts,
        plan_option(
            "--unavailable", "WHAT[=WHEN]", "Like pbo, spray=2027-01:2027-12 or nets=jul:sep."
        ),
    ] = None,
    rule: Annotated[
        Texts,
        plan_option("--rule", "NAME=VALUE", "Like nets_gap=36, spray_low=0.6 or smc_longest=4."),
    ] = None,
    promised: Annotated[
        Path | None, plan_option("--promised", "TABLE", "Rounds already made or promised.")
    ] = None,
    replan_from: Annotated[
        str | None, plan_option("--replan-from", "DATE", "No new round comes before this.")
    ] = None,
    tables: Annotated[
        list[Path] | None,
        plan_option("--plan", "PLAN.csv", "Write the rounds, as .csv or .xlsx. Repeatable."),
    ] = None,
) -> None:
    """Choose rounds of nets, spraying, SMC and vaccine, by site and month, for a budget."""
    if budget is None:
        raise InputError("plan needs --budget DOLLARS.")
    tables = tables or []
    for path in tables:
        # Refuse now a table that would replace one of these files, or that has another ending.
        check_destination(path, (site_run.out, promised, *programme.files), (".csv", ".xlsx"))
    # This reads the sites' files, after refusing an --out that would replace any input.
    scenarios = programme.checked(site_run, promised)
    constraints, notes = read_constraints(
        scenarios,
        interventions=interventions,
        unavailable=unavailable or (),
        replan_from=replan_from,
        promised=promised,
        date_order=programme.date_order,
        budget=budget,
        yearly_budgets=_yearly_amounts(yearly_budget),
        earmarks=_numbers_by_name("--earmark", "INTERVENTION=DOLLARS", earmark),
        least_spend=least_spend,
        least_averted=least_averted,
        aim=aim.casefold(),
        rules=_numbers_by_name("--rule", "NAME=VALUE", rule),
    )
    terminal.print_notes(notes)
    with running(site_run) as settings, _output_kept_clean():
        from malariajax.programmes.planning.national import plan_for

        # This searches for the best rounds, and writes the result to any --out.
        result = plan_for(scenarios, constraints, site_run.out, terminal.progress, **settings)
    for path in tables:
        if path.suffix.lower() == ".csv":
            write_table(rounds_table(result), path)
        else:
            write_workbook(_sheets(result), path)
    raise typer.Exit(output.present(result, site_run.out, *tables))


def _yearly_amounts(text: str | None) -> list[float]:
    """The amounts of `--yearly-budget`, which has commas between them."""
    if not text:
        return []
    if _WITH_THOUSANDS_SEPARATORS.fullmatch(text):
        raise InputError("--yearly-budget has commas between years. Write a million as 1e6.")
    return [options.parse_number("--yearly-budget", amount) for amount in text.split(",")]


def _numbers_by_name(flag: str, form: str, entries: Texts) -> dict[str, float]:
    """The numbers of a repeated option whose entries have a `form` like `NAME=VALUE`."""
    texts = options.by_name(flag, form, entries)
    return {name: options.parse_number(f"{flag} {name}", text) for name, text in texts.items()}


def _sheets(result: "xr.Dataset") -> list[Table]:
    """The workbook's sheets: the rounds, the report's tables with every site, and its findings."""
    listed = rounds_table(result).assign(format_version=TABLE_VERSION)
    rounds = Table("Plan", {str(name): column.tolist() for name, column in listed.items()})
    every_site = result.sizes["scenario"]
    # The digest holds the report's text and tables. `sample` reads what has no axis of time.
    digest = summary.summarise(result, summary.sample(result), every_site, detail=True)
    failures = [f"{sites}: {reason}" for sites, reason in digest.failures]
    findings = Table("Findings", {"in words": [digest.title, *digest.findings, *failures]})
    return [rounds, *digest.tables, findings]


@contextlib.contextmanager
def _output_kept_clean() -> Iterator[None]:
    """Discard standard output meanwhile.

    HiGHS, the solver of linear programmes, sometimes prints from C, which would spoil JSON. So it
    is file descriptor 1 that is redirected, and not just `sys.stdout`.
    """
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
