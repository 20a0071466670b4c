"""The options that `evaluate` and `plan` share: the sites, the months and the futures.

A *future* is one set of uncertain values, and perhaps a climate, that all sites share. A scenario
is one site in one future. The *catalogue* holds the interventions that a plan may use, and the
parameters of those and of the model.
"""

import contextlib
import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from malariajax.cli import options, terminal
from malariajax.cli.running import RunSettings
from malariajax.config import configure
from malariajax.errors import InputError
from malariajax.files.climate.reader import read_climate
from malariajax.files.results.formats import check_destination
from malariajax.programmes.catalogue import BUILT_IN, Catalogue
from malariajax.programmes.months import Span
from malariajax.programmes.scenarios import Scenarios
from malariajax.programmes.tables.sites import read_sites
from malariajax.studies import user_file
from malariajax.studies.grid import build_grid
from malariajax.studies.source import find_source
from malariajax.studies.study import Study

_DRAWS = 32
# A grid larger than this is refused before its values are laid out in memory.
_LARGEST_GRID = 10**6


@dataclasses.dataclass(frozen=True)
class SiteOptions:
    """What the options say, with no file read yet."""

    read: Callable[[], Scenarios]
    """Reads the files, and returns each site in each future."""
    files: tuple[Path | None, ...]
    """The inputs, which no output may replace."""
    date_order: str | None
    """The value of `--dates`: `day-first` or `month-first`."""

    def checked(self, run: RunSettings, *more_files: Path | None) -> Scenarios:
        """Read the files, print how they were understood, and return the scenarios.

        It first raises if the run's output would replace an input, or any of `more_files`.
        """
        if run.out:
            check_destination(run.out, inputs=(*self.files, *more_files))
        scenarios = self.read()
        terminal.print_notes(scenarios.sites.notes)
        return scenarios


def site_options(
    sites: Annotated[
        Path,
        typer.Argument(
            metavar="SITES",
            help="A table of site, population and prevalence; study.toml; or example.",
        ),
    ],
    start: Annotated[
        str, options.option("Months", "--start", "DATE", "The first day; by default 2027-01-01.")
    ] = "2027-01-01",
    years: Annotated[
        float, options.option("Months", "--years", "YEARS", "The length of the plan; by default 3.")
    ] = 3,
    follow_up: Annotated[
        float,
        options.option(
            "Months", "--follow-up", "YEARS", "Count the outcomes of years after it too."
        ),
    ] = 0,
    values: Annotated[
        list[str] | None,
        options.option(
            "Futures", "--set", "NAME=VALUE", "A parameter or price for all. Repeatable."
        ),
    ] = None,
    ranges: Annotated[
        list[str] | None,
        options.option("Futures", "--vary", "NAME=LOW:HIGH:COUNT", "A future for each even value."),
    ] = None,
    scenarios: Annotated[
        Path | None,
        options.option("Futures", "--scenarios", "TABLE", "A table of parameters, a row a future."),
    ] = None,
    draw: Annotated[
        list[str] | None,
        options.option(
            "Futures", "--draw", "NAME=DISTRIBUTION", "Like LOW:HIGH or normal:MEAN:SD."
        ),
    ] = None,
    draws: Annotated[
        int, options.option("Futures", "--draws", "COUNT", f"How many; by default {_DRAWS}.")
    ] = _DRAWS,
    seed: Annotated[int, options.option("Futures", "--seed", "NUMBER", "Fixes the draws.")] = 0,
    climate: options.Climate = None,
    future_climate: Annotated[
        list[str] | None,
        options.option(
            "Futures", "--future-climate", "FILE[+FILE]", "Follows --climate. Repeatable."
        ),
    ] = None,
    own_interventions: Annotated[
        list[str] | None,
        options.option(
            "Interventions",
            "--own-interventions",
            "FILE.py[:NAME]",
            "Add the list `interventions` of a Python file. Repeatable.",
        ),
    ] = None,
    columns: options.Column = None,
    units: options.Unit = None,
    dates: options.Dates = None,
) -> SiteOptions:
    """Return what these options say, with a function that will read their files."""
    span = Span.of(start, years, follow_up)
    # A study of the preset `programme` is used only to multiply these options out into futures.
    study = Study(
        "programme",
        draw=options.by_name("--draw", "NAME=DISTRIBUTION", draw),
        set=options.parse_set(values),
        vary=options.parse_vary(ranges),
        scenarios=scenarios,
        draws=draws,
        seed=seed,
    )
    future_files = [_files_in(entry) for entry in future_climate or ()]

    def read() -> Scenarios:
        catalogue = _catalogue(own_interventions or [])
        futures = _values_of_futures(study, catalogue)
        climate_in = functools.partial(
            read_climate,
            columns=options.by_name("--column", "ROLE=NAME", columns),
            units=options.by_name("--unit", "VARIABLE=UNIT", units),
            dates=dates,
        )
        past_climate = climate_in(*climate) if climate else None
        future_climates = [climate_in(*files) for files in future_files]
        table = read_sites(sites, catalogue)
        return Scenarios.of(table, span, futures, past_climate, future_climates, catalogue)

    files = (sites, scenarios, *(climate or ()), *itertools.chain(*future_files))
    return SiteOptions(read, files, dates)


def _files_in(entry: str) -> list[Path]:
    """The files that an entry like `rain.nc+heat.nc` names. A file with that whole name wins."""
    return [Path(entry)] if Path(entry).exists() else list(map(Path, entry.split("+")))


def _values_of_futures(study: Study, catalogue: Catalogue) -> dict[str, np.ndarray]:
    """Each parameter that the study sets or varies, as one value or one for each future."""
    for name in ("horizon", "intervals"):
        if name in (*study.set, *study.vary, *study.draw):
            raise InputError(f"{name} is not a parameter. Give the plan's length with --years.")
    quantities = {name: each.quantity for name, each in catalogue.parameters.items()}
    preset = find_source(study.source, lambda: None)  # For a preset, JAX need not be set up.
    # The catalogue's parameters replace the preset's, so that a user's own can be given values.
    grid = build_grid(study, dataclasses.replace(preset, parameters=quantities))
    # The columns are what differs between futures. A table could have given these two.
    if grid.total > _LARGEST_GRID or {"site", "strategy"} & set(grid.columns):
        raise InputError("Futures are a few rows of parameters that all sites share.")
    return grid.values


def _catalogue(names: list[str]) -> Catalogue:
    """The catalogue with the interventions of files named like `mine.py` or `mine.py:NAME`."""
    if not names:
        return BUILT_IN
    files = [user_file.split_reference(name, "interventions") for name in names]
    configure()
    from malariajax.programmes.model.trial import catalogue_with

    catalogue = BUILT_IN

    def with_more(_: str, given: Any) -> Catalogue:
        """The catalogue so far, with a file's intervention or list of them checked and added."""
        more = given if isinstance(given, list | tuple) else [given]
        return catalogue_with([*catalogue.own, *more])

    # Whatever a user's file prints must not end up inside the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        for path, attribute in files:
            # This runs the file, and returns what `with_more` makes of its value `attribute`.
            catalogue = user_file.load(path, attribute, with_more)
    return catalogue
