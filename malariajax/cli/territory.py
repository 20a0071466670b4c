"""The options that `evaluate` and `plan` share."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from malariajax.cli import options, terminal
from malariajax.cli.running import RunSettings
from malariajax.errors import InputError
from malariajax.files.climate.reader import read_climate
from malariajax.files.results.formats import check_destination
from malariajax.programmes.scenarios import Territory
from malariajax.programmes.sites import Span
from malariajax.programmes.tables.sites import read_sites
from malariajax.studies.grid import build_grid
from malariajax.studies.source import find_source
from malariajax.studies.study import Study

_DRAWS = 32


@dataclass(frozen=True)
class TerritoryChoice:
    """What the options say, with no file read yet."""

    read: Callable[[], Territory]
    files: tuple[Path | None, ...]
    dates: str | None

    def checked(self, run: RunSettings, *more_files: Path | None) -> Territory:
        """Read the files, and say how they were understood."""
        if run.out:
            check_destination(run.out, inputs=(*self.files, *more_files))
        territory = self.read()
        terminal.print_notes(territory.sites.notes)
        return territory


def territory_options(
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
    columns: options.Column = None,
    units: options.Unit = None,
    dates: options.Dates = None,
) -> TerritoryChoice:
    """The sites, the months and the futures."""
    span, drawn = (
        Span.of(start, years, follow_up),
        options.by_name("--draw", "NAME=DISTRIBUTION", draw),
    )
    futures = Study(
        "programme",
        set=options.parse_set(values),
        vary=options.parse_vary(ranges),
        scenarios=scenarios,
        draw=drawn,
        draws=draws,
        seed=seed,
    )
    files = lambda entry: [entry] if Path(entry).exists() else entry.split("+")
    to_come = [[Path(name) for name in files(entry)] for entry in future_climate or ()]

    def read() -> Territory:
        for name in {"horizon", "intervals"} & {*futures.set, *futures.vary, *futures.draw}:
            raise InputError(f"{name} is not a parameter. Give the plan's length with --years.")
        grid = build_grid(futures, find_source(futures.source, lambda: None))
        if grid.total > 10**6 or {"site", "strategy"} & set(grid.columns):
            raise InputError("Futures are a few rows of parameters that all sites share.")
        climate_in = functools.partial(
            read_climate,
            columns=options.by_name("--column", "ROLE=NAME", columns),
            units=options.by_name("--unit", "VARIABLE=UNIT", units),
            dates=dates,
        )
        own, others = climate_in(*climate) if climate else None, [climate_in(*e) for e in to_come]
        return Territory.of(read_sites(sites), span, grid.values, own, others)

    return TerritoryChoice(
        read, (sites, scenarios, *(climate or ()), *itertools.chain(*to_come)), dates
    )
