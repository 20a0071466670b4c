"""`malariajax calibrate`: fit a model to a series of cases, or to one observation."""

import contextlib
import functools
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import malariajax as mj
from malariajax import text
from malariajax.calibration.cases import SPIN_UP
from malariajax.cli import bundles, options, terminal
from malariajax.cli.output import SOME_FAILED, Output
from malariajax.config import configure
from malariajax.control.status import Status
from malariajax.errors import InputError
from malariajax.files.results.formats import check_destination, write_table
from malariajax.results import summary
from malariajax.studies import fitting
from malariajax.studies.source import find_source
from malariajax.studies.study import Study

PLACE, EXAMPLE = 60, "district --cases cases.csv --climate era5.nc"


def _option(meaning: str, metavar: str, panel: str = "Calibration", **limits: Any) -> Any:
    return typer.Option(
        help=meaning, metavar=metavar, rich_help_panel=panel, show_default=False, **limits
    )


_ALONE = "Without a series of cases"
_KEYS_OF_A_FIT = ("values", "intervals", "dispersion", "log_likelihood", "expected")
_KEYS_OF_A_FIT += ("held_out_error", "seasonal_error")


@bundles.bundling
def calibrate(
    plain_study: Study,
    output: Output,
    cases: Annotated[Path | None, _option("A table of cases by site and period.", "FILE")] = None,
    absent: Annotated[
        str, _option("What a period without a row is; by default missing.", "missing|zero")
    ] = "missing",
    fit: Annotated[
        list[str] | None,
        _option(
            "A parameter or starting state to fit; by default habitat. Repeatable.",
            "NAME[=LOW:HIGH]",
        ),
    ] = None,
    reporting: Annotated[
        str,
        _option(
            "The share of infections that is counted. By default it is fitted.", "SHARE|LOW:HIGH"
        ),
    ] = "0.0001:1",
    spin_up: Annotated[
        float | None,
        _option(
            "How long the model runs first: by default 2 years, or 10 without cases.",
            "DAYS",
            min=0,
            max=99_999,
        ),
    ] = None,
    hold_out: Annotated[
        float, _option("Score the fit on this last share of the periods.", "SHARE", min=0, max=0.9)
    ] = 0,
    starts: Annotated[
        int, _option("Starting points a site; by default 4.", "COUNT", min=1, max=1000)
    ] = 4,
    draws: Annotated[
        int,
        _option(
            "Write this many rows a site, from the fit's uncertainty.", "COUNT", min=0, max=100_000
        ),
    ] = 0,
    seed: options.Seed = 0,
    states_on: Annotated[
        str | None, _option("Also write the states on this date, to plan from it.", "DATE")
    ] = None,
    prevalence: Annotated[
        float | None,
        _option("The share of people infectious, over the year before --start.", "SHARE", _ALONE),
    ] = None,
    incidence: Annotated[
        float | None, _option("Infections in that year for each 1,000 people.", "RATE", _ALONE)
    ] = None,
    observed: Annotated[
        Path | None, _option("A table of site and prevalence or incidence.", "TABLE", _ALONE)
    ] = None,
    out: Annotated[
        Path | None,
        _option("Write a .csv table for --scenarios, or the whole fit as .nc.", "FILE", "Output"),
    ] = None,
) -> None:
    """Fit a model to each site's cases, or set its habitat from one observation."""
    if sum(given is not None for given in (cases, prevalence, incidence, observed)) != 1:
        raise InputError("Give one of --cases, --prevalence, --incidence and --observed.")
    if cases is None and (draws or states_on or hold_out):
        raise InputError("--draws, --states-on and --hold-out need --cases.")
    study = plain_study
    if out:
        check_destination(out, (cases, observed, study.scenarios, *study.climate), (".csv", ".nc"))
    wanted = options.parse_fit(fit or ["habitat"])
    set_up = functools.cache(configure)
    with contextlib.redirect_stdout(sys.stderr):
        source = find_source(study.source, before_jax=set_up)
        fitting.check_names(study, source, wanted)
        if cases:
            share = options.parse_numbers("--reporting", reporting, (1, 2))
            lead = SPIN_UP if spin_up is None else spin_up
            grid, counts = fitting.grid_for_cases(study, source, cases, lead, states_on, absent)
            terminal.print_notes(counts.notes + grid.notes)
            set_up()
            settings = {"spin_up": lead, "hold_out": hold_out, "starts": starts}
            with terminal.busy(f"Fitting {text.count(grid.size, 'site')}"):
                found = fitting.fit_cases(
                    grid, counts, wanted, reporting=share if share[1:] else share[0], **settings
                )
                table = found.table(draws, states_on=states_on, seed=abs(seed))
            result, warnings = mj.to_dataset(found), found.warnings
            content = {key: getattr(found, key) for key in _KEYS_OF_A_FIT}
            table = fitting.labelled(table, grid, np.isfinite(found.log_likelihood), max(draws, 1))
        else:
            one = {"prevalence": prevalence, "incidence": incidence}
            grid, burden = fitting.grid_for_burden(study, source, observed, one, spin_up)
            terminal.print_notes(grid.notes)
            set_up()
            with terminal.busy(f"Matching {text.count(grid.size, 'site')}"):
                result, warnings, table = fitting.match(grid, burden, wanted)
            content = {"values": {n: result["fitted"].sel(unknown=n).values for n in wanted}}
    wants_table = out is not None and out.suffix.lower() == ".csv"
    if out:
        write_table(table, out) if wants_table else mj.save(result, out)
    statuses = [Status(code).name.lower() for code in result["status"].values]
    outcome = {name: result[name].values for name in ("site", "converged")}
    digest = summary.summarise(result, summary.sample(result), result.sizes["scenario"])
    output.show(digest, outcome | content | {"warnings": warnings, "status": statuses})
    output.wrote(out, " Use it with --scenarios." if wants_table else "")
    if output.report:
        mj.write_report(result, output.report)
        output.wrote(output.report)
    raise typer.Exit(0 if result["converged"].all() else SOME_FAILED)
