"""`malariajax climate`: what was understood of climate files.

A `record` holds temperature and rain by site and period, with NaN for a gap. Its `edges` are the
first day of each period, and then the day after the last. A `fit` is a mean, yearly harmonics and
perhaps a linear trend, for each variable and site.
"""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

from malariajax.cli import bundles, options, terminal
from malariajax.cli.output import Output
from malariajax.climate import gaps
from malariajax.climate.fit import SeasonalFit
from malariajax.climate.periods import DAY, DAYS_IN_A_YEAR
from malariajax.climate.record import UNITS, Climate
from malariajax.errors import InputError
from malariajax.files.climate.reader import read_climate
from malariajax.results.digest import Columns, Digest, Table, drawing
from malariajax.studies.weather import DEFAULT_HARMONICS
from malariajax.text import count

PLACE = 80
EXAMPLE = "era5.nc --box 7,10,-13,-11 --trend"

# These keep the table readable. `--json` gives every site and harmonic.
_MAX_SITES_LISTED = 50
_MAX_HARMONICS_LISTED = 3

_DAYS_IN_A_DECADE = 10 * DAYS_IN_A_YEAR


class _MissingCounts(NamedTuple):
    """How many values of one variable are missing, over all sites."""

    total: int
    in_long_gaps: int
    """Those in gaps that are too long to be filled by interpolation."""


@bundles.bundling
def climate(
    files: Annotated[list[Path], typer.Argument(help="CSV, TSV, Excel or NetCDF files.")],
    output: Output,
    sites: options.Site = None,
    box: options.Box = None,
    start: options.Start = None,
    end: options.End = None,
    columns: options.Column = None,
    units: options.Unit = None,
    dates: options.Dates = None,
    harmonics: options.Harmonics = None,
    trend: options.Trend = False,
) -> None:
    """Show how climate files are read, and fit their seasons."""
    record = read_climate(
        *files,
        sites=sites or (),
        box=options.parse_box(box),
        start=start,
        end=end,
        columns=options.by_name("--column", "ROLE=NAME", columns),
        units=options.by_name("--unit", "VARIABLE=UNIT", units),
        dates=dates,
    )
    fit = _fit_seasons(record, harmonics, trend)
    digest = _digest(record, fit)
    if output.as_json:  # Otherwise the notes are among the digest's findings.
        terminal.print_notes(record.notes)
    output.show(digest, _climate_as_json(record, fit))
    output.write_page(digest)


def _fit_seasons(record: Climate, harmonics: int | None, trend: bool) -> SeasonalFit | None:
    """The seasonal fit; or `None` if the record is too short for one and nobody asked for it."""
    try:
        return record.fit(DEFAULT_HARMONICS if harmonics is None else harmonics, trend)
    except InputError:
        was_asked_for = harmonics is not None or trend
        if was_asked_for:
            raise
        return None


def _count_missing(record: Climate, variable: str) -> _MissingCounts:
    """Count a variable's missing values, and those that remain once short gaps are filled."""
    values = record.variables[variable]
    with_short_gaps_filled = gaps.bridged(values, gaps.LONGEST_SHORT_GAP[record.period])
    return _MissingCounts(
        total=int(np.isnan(values).sum()),
        in_long_gaps=int(np.isnan(with_short_gaps_filled).sum()),
    )


def _climate_as_json(record: Climate, fit: SeasonalFit | None) -> dict[str, Any]:
    """What `--json` prints. A variable that the record lacks has a mean of NaN."""
    means = {}
    for variable in UNITS:
        values = record.variables.get(variable, np.array(np.nan))
        means[f"mean_{variable}"] = gaps.mean_present(values)
    fitted_terms = None
    if fit:
        fitted_terms = {variable: terms._asdict() for variable, terms in fit.terms.items()}
    return {
        "sites": len(record.sites),
        "start": str(record.edges[0]),
        "end": str(record.edges[-2]),  # The first day of the last period.
        **means,
        "period": record.period,
        "periods": len(record.edges) - 1,
        "site_names": record.sites,
        "missing": {name: _count_missing(record, name).total for name in record.variables},
        "notes": record.notes,
        "fit": fitted_terms,
    }


def _digest(record: Climate, fit: SeasonalFit | None) -> Digest:
    """The record's extent, a sentence and a figure for each variable, and a table of sites."""
    sites = count(len(record.sites), "site")
    periods = count(len(record.edges) - 1, record.period)
    last_day = record.edges[-1] - DAY
    sentences = [_variable_sentence(record, variable) for variable in UNITS]
    figures = {
        f"Mean {variable} over the sites": drawing("climate_mean", record, variable)
        for variable in record.variables
    }
    return Digest(
        title=f"{sites}, {periods} from {record.edges[0]} to {last_day}",
        findings=[*sentences, *record.notes],
        tables=[_site_table(record, fit)],
        figures=figures,
    )


def _variable_sentence(record: Climate, variable: str) -> str:
    """The mean of temperature or rain, and how much of it is missing."""
    if variable not in record.variables:
        return f"There is no {variable}; a model will need a file of it too."
    mean = gaps.mean_present(record.variables[variable])
    opening = f"Mean {variable}: {mean:.4f} {UNITS[variable]}."
    missing = _count_missing(record, variable)
    if not missing.total:
        return f"{opening} No gaps."
    in_short_gaps = missing.total - missing.in_long_gaps
    return (
        f"{opening} Missing: {missing.total:,} ({in_short_gaps:,} in short gaps are filled when "
        f"used, {missing.in_long_gaps:,} are in long ones)."
    )


def _site_table(record: Climate, fit: SeasonalFit | None) -> Table:
    """Each site's means and fit; of many sites, evenly spaced ones."""
    site_count = len(record.sites)
    positions = np.linspace(0, site_count - 1, min(site_count, _MAX_SITES_LISTED))
    rows = np.unique(positions.astype(int))

    columns: Columns = {"site": [record.sites[row] for row in rows]}
    for variable, unit in UNITS.items():
        if variable not in record.variables:
            continue
        means = gaps.mean_present(record.variables[variable], axis=1)
        columns[f"{variable}, {unit}"] = means[rows]
        if fit:
            for heading, values in _fit_columns(fit, variable).items():
                columns[heading] = values[rows]

    note = ""
    if len(rows) < site_count:
        note = f"Showing {len(rows)} of {site_count:,} sites; --json gives all."
    return Table("Sites", columns, note)


def _fit_columns(fit: SeasonalFit, variable: str) -> Columns:
    """For every site: the amplitudes of the first harmonics, any trend, and the fit's error."""
    terms = fit.terms[variable]
    amplitudes = np.hypot(terms.cosines, terms.sines).T  # A row for each harmonic.
    columns = {}
    for order, amplitude in enumerate(amplitudes[:_MAX_HARMONICS_LISTED], start=1):
        columns[f"{variable} harmonic {order}"] = amplitude
    if terms.trend.any():
        columns[f"{variable} a decade"] = _DAYS_IN_A_DECADE * terms.trend  # From per day.
    columns[f"{variable} fit error"] = terms.rms_error
    return columns
