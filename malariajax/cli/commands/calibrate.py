"""`malariajax calibrate`: fit a model to a series of cases, or to one observation.

A *burden* is one observed prevalence or incidence. A *grid* holds the scenarios to fit: the sites,
times anything that is varied. `plain_study` and `output` each stand for a group of options, which
`bundling` puts in their place.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import typer

import malariajax as mj
from malariajax import text
from malariajax.calibration.cases import SPIN_UP, SPIN_UP_WITHOUT_CASES
from malariajax.cli import bundles, options, terminal
from malariajax.cli.output import Output, exit_status_of
from malariajax.config import configure
from malariajax.control.status import Status
from malariajax.errors import InputError
from malariajax.files.results.formats import check_destination, write_table
from malariajax.results import summary
from malariajax.studies import fitting
from malariajax.studies.source import Source, find_source
from malariajax.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

PLACE = 60
EXAMPLE = "district --cases cases.csv --climate era5.nc"

# The attributes of a `Calibration` that `--json` prints.
_JSON_KEYS_OF_A_FIT = (
    "values",
    "intervals",
    "dispersion",
    "log_likelihood",
    "expected",
    "held_out_error",
    "seasonal_error",
)

_fit_option = functools.partial(options.option, "Calibration")
_burden_option = functools.partial(options.option, "Without a series of cases")

_Cases = Annotated[
    Path | None, _fit_option("--cases", "FILE", "A table of cases by site and period.")
]
_Absent = Annotated[
    str,
    _fit_option("--absent", "missing|zero", "What a period without a row is; by default missing."),
]
_Fit = Annotated[
    list[str] | None,
    _fit_option(
        "--fit",
        "NAME[=LOW:HIGH]",
        "A parameter or starting state to fit; by default habitat. Repeatable.",
    ),
]
_Reporting = Annotated[
    str,
    _fit_option(
        "--reporting",
        "SHARE|LOW:HIGH",
        "The share of infections that is counted. By default it is fitted.",
    ),
]
_SpinUp = Annotated[
    float | None,
    _fit_option(
        "--spin-up",
        "DAYS",
        "How long the model runs first: by default 2 years, or 10 without cases.",
        min=0,
        max=99_999,
    ),
]
_HoldOut = Annotated[
    float,
    _fit_option(
        "--hold-out", "SHARE", "Score the fit on this last share of the periods.", min=0, max=0.9
    ),
]
_Starts = Annotated[
    int, _fit_option("--starts", "COUNT", "Starting points a site; by default 4.", min=1, max=1000)
]
_Draws = Annotated[
    int,
    _fit_option(
        "--draws",
        "COUNT",
        "Write this many rows a site, from the fit's uncertainty.",
        min=0,
        max=100_000,
    ),
]
_StatesOn = Annotated[
    str | None,
    _fit_option("--states-on", "DATE", "Also write the states on this date, to plan from it."),
]
_Prevalence = Annotated[
    float | None,
    _burden_option(
        "--prevalence", "SHARE", "The share of people infectious, over the year before --start."
    ),
]
_Incidence = Annotated[
    float | None,
    _burden_option("--incidence", "RATE", "Infections in that year for each 1,000 people."),
]
_Observed = Annotated[
    Path | None,
    _burden_option("--observed", "TABLE", "A table of site and prevalence or incidence."),
]
_Out = Annotated[
    Path | None,
    options.option(
        "Output", "--out", "FILE", "Write a .csv table for --scenarios, or the whole fit as .nc."
    ),
]


@dataclass(frozen=True)
class _Setup:
    """What both ways of calibrating start from.

    Attributes:
        study: The options that describe the scenarios.
        source: The problem's names and valid ranges, and a function that builds it.
        unknowns: The names to fit, with their ranges.
        spin_up: How many days the model runs before it is compared with the data.
        set_up_jax: To be called once the input is checked, and before fitting.
    """

    study: Study
    source: Source
    unknowns: fitting.Unknowns
    spin_up: float
    set_up_jax: Callable[[], None]


class _Fitted(NamedTuple):
    """What both ways of calibrating end with."""

    result: "xr.Dataset"
    table: "pd.DataFrame"
    """The fitted values, as `--scenarios` takes them."""
    warnings: list[list[str]]
    """The warnings of each site."""
    json: dict[str, Any]
    """The keys of `--json` that are particular to the way of calibrating."""


@bundles.bundling
def calibrate(
    plain_study: Study,
    output: Output,
    cases: _Cases = None,
    absent: _Absent = "missing",
    fit: _Fit = None,
    reporting: _Reporting = "0.0001:1",
    spin_up: _SpinUp = None,
    hold_out: _HoldOut = 0,
    starts: _Starts = 4,
    draws: _Draws = 0,
    seed: options.Seed = 0,
    states_on: _StatesOn = None,
    prevalence: _Prevalence = None,
    incidence: _Incidence = None,
    observed: _Observed = None,
    out: _Out = None,
) -> None:
    """Fit a model to each site's cases, or set its habitat from one observation."""
    data_given = [data for data in (cases, prevalence, incidence, observed) if data is not None]
    if len(data_given) != 1:
        raise InputError("Give one of --cases, --prevalence, --incidence and --observed.")
    if cases is None and (draws or states_on or hold_out):
        raise InputError("--draws, --states-on and --hold-out need --cases.")
    if out:
        inputs = (cases, observed, plain_study.scenarios, *plain_study.climate)
        check_destination(out, inputs=inputs, endings=(".csv", ".nc"))
    if spin_up is None:
        spin_up = SPIN_UP if cases else SPIN_UP_WITHOUT_CASES

    # Whatever a user's model prints must not end up inside the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        setup = _prepare(plain_study, fit or ["habitat"], spin_up)
        if cases:
            fitted = _fit_to_cases(
                setup,
                cases,
                absent=absent,
                reporting=reporting,
                hold_out=hold_out,
                starts=starts,
                draws=draws,
                seed=seed,
                states_on=states_on,
            )
        elif prevalence is not None:
            fitted = _fit_to_burden(setup, fitting.Burden("prevalence", prevalence))
        elif incidence is not None:
            fitted = _fit_to_burden(setup, fitting.Burden("incidence", incidence))
        else:
            assert observed is not None
            fitted = _fit_to_burden(setup, observed)
    _write_and_show(fitted, out, output)
    raise typer.Exit(exit_status_of(fitted.result))


def _prepare(study: Study, fit_entries: list[str], spin_up: float) -> _Setup:
    """Find the study's problem, and check the entries of `--fit` against it."""
    unknowns = options.parse_fit(fit_entries)
    # JAX is set up once: before a user's own file is run, or else after the checks.
    set_up_jax = functools.cache(configure)
    source = find_source(study.source, before_jax=set_up_jax)
    fitting.check_unknowns(study, source, unknowns)
    return _Setup(
        study=study, source=source, unknowns=unknowns, spin_up=spin_up, set_up_jax=set_up_jax
    )


def _fit_to_cases(
    setup: _Setup,
    path: Path,
    *,
    absent: str,
    reporting: str,
    hold_out: float,
    starts: int,
    draws: int,
    seed: int,
    states_on: str | None,
) -> _Fitted:
    """Fit each site to its series in the table at `path`. The keywords are the options' values."""
    # One number fixes the share of infections that is reported. Two are a range to fit it in.
    numbers = options.parse_numbers("--reporting", reporting, counts=(1, 2))
    reported_share = numbers[0] if len(numbers) == 1 else numbers
    grid, cases = fitting.grid_for_cases(
        setup.study, setup.source, path, setup.spin_up, states_on, absent
    )
    terminal.print_notes(cases.notes + grid.notes)

    setup.set_up_jax()
    with terminal.busy(f"Fitting {text.count(grid.size, 'site')}"):
        calibration = fitting.fit_cases(
            grid,
            cases,
            setup.unknowns,
            reporting=reported_share,
            spin_up=setup.spin_up,
            hold_out=hold_out,
            starts=starts,
        )
        # NumPy takes no negative seed.
        table = calibration.table(draws, states_on=states_on, seed=abs(seed))

    # The table has rows only for these sites: one each, or one for each draw.
    has_fit = np.isfinite(calibration.log_likelihood)
    return _Fitted(
        result=mj.to_dataset(calibration),
        table=fitting.with_grid_columns(table, grid, has_fit, rows_per_scenario=max(draws, 1)),
        warnings=calibration.warnings,
        json={key: getattr(calibration, key) for key in _JSON_KEYS_OF_A_FIT},
    )


def _fit_to_burden(setup: _Setup, observed: fitting.Burden | Path) -> _Fitted:
    """Match one prevalence or incidence: the same at every site, or each site's from a table."""
    if isinstance(observed, Path):
        grid, burden = fitting.grid_for_burden_table(
            setup.study, setup.source, observed, setup.spin_up
        )
    else:
        burden = observed
        grid = fitting.grid_for_one_burden(setup.study, setup.source, burden, setup.spin_up)
    terminal.print_notes(grid.notes)

    setup.set_up_jax()
    with terminal.busy(f"Matching {text.count(grid.size, 'site')}"):
        matched = fitting.fit_burden(grid, burden, setup.unknowns, setup.spin_up)
    values = {name: matched.result["fitted"].sel(unknown=name).values for name in setup.unknowns}
    return _Fitted(
        result=matched.result,
        table=matched.table,
        warnings=matched.warnings,
        json={"values": values},
    )


def _write_and_show(fitted: _Fitted, out: Path | None, output: Output) -> None:
    """Write the table or the whole result to `out`, print the fit, and write any page."""
    result = fitted.result
    advice = ""
    if out and out.suffix.lower() == ".csv":
        write_table(fitted.table, out)
        advice = " Use it with --scenarios."
    elif out:
        mj.save(result, out)

    # The digest is the findings and a table of every site. `sample` reads what has no axis of time.
    digest = summary.summarise(result, summary.sample(result), rows=result.sizes["scenario"])
    content = {
        "site": result["site"].values,
        "converged": result["converged"].values,
        **fitted.json,
        "warnings": fitted.warnings,
        "status": [Status(code).name.lower() for code in result["status"].values],
    }
    output.show(digest, content)
    output.announce_file(out, advice)
    if output.report:
        mj.write_report(result, output.report)
        output.announce_file(output.report)
