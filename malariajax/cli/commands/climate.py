"""`malariajax climate`: what was understood of climate files."""

from pathlib import Path
from typing import Annotated, Any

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
from malariajax.results.digest import Digest, Table, drawing
from malariajax.text import count

PLACE, EXAMPLE = 80, "era5.nc --box 7,10,-13,-11 --trend"

_MOST_ROWS = 50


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
    try:
        fit = record.fit(2 if harmonics is None else harmonics, trend)
    except InputError:
        if harmonics is not None or trend:
            raise
        fit = None  # Nobody asked for it, and the record is too short.
    digest = _digest(record, fit)
    if output.as_json:
        terminal.print_notes(record.notes)
    output.show(digest, _as_object(record, fit))
    output.write_page(digest)


def _gaps(record: Climate, name: str) -> tuple[int, int]:
    """How many values are missing, and how many of those are in long gaps."""
    values = record.variables[name]
    left = gaps.bridged(values, gaps.SHORT[record.period])
    return int(np.isnan(values).sum()), int(np.isnan(left).sum())


def _as_object(record: Climate, fit: SeasonalFit | None) -> dict[str, Any]:
    means = {
        name: gaps.mean_present(record.variables.get(name, np.array(np.nan))) for name in UNITS
    }
    return {
        "sites": len(record.sites),
        "start": str(record.edges[0]),
        "end": str(record.edges[-2]),
        **{f"mean_{name}": mean for name, mean in means.items()},
        "period": record.period,
        "periods": len(record.edges) - 1,
        "site_names": record.sites,
        "missing": {name: _gaps(record, name)[0] for name in record.variables},
        "notes": record.notes,
        "fit": fit and {name: terms._asdict() for name, terms in fit.terms.items()},
    }


def _digest(record: Climate, fit: SeasonalFit | None) -> Digest:
    size, said = len(record.sites), []
    rows = np.unique(np.linspace(0, size - 1, min(size, _MOST_ROWS)).astype(int))
    columns: dict[str, Any] = {"site": [record.sites[row] for row in rows]}
    for name, unit in UNITS.items():
        if name not in record.variables:
            said.append(f"There is no {name}; a model will need a file of it too.")
            continue
        values, (missing, long) = record.variables[name], _gaps(record, name)
        filling = (
            f"{missing - long:,} in short gaps are filled when used, {long:,} are in long ones"
        )
        said.append(
            f"Mean {name}: {gaps.mean_present(values):.4f} {unit}. "
            + (f"Missing: {missing:,} ({filling})." if missing else "No gaps.")
        )
        figures = {f"{name}, {unit}": gaps.mean_present(values, axis=1)}
        if fit:
            terms = fit.terms[name]
            waves = np.hypot(terms.cosines, terms.sines).T
            figures |= {f"{name} harmonic {k}": wave for k, wave in enumerate(waves[:3], 1)}
            figures |= (
                {f"{name} a decade": 10 * DAYS_IN_A_YEAR * terms.trend} if terms.trend.any() else {}
            )
            figures[f"{name} fit error"] = terms.rms_error
        columns |= {heading: column[rows] for heading, column in figures.items()}
    note = f"Showing {len(rows)} of {size:,} sites; --json gives all." * (len(rows) < size)
    periods = count(len(record.edges) - 1, record.period)
    title = f"{count(size, 'site')}, {periods} from {record.edges[0]} to {record.edges[-1] - DAY}"
    figures = {
        f"Mean {n} over the sites": drawing("climate_mean", record, n) for n in record.variables
    }
    return Digest(title, [*said, *record.notes], [Table("Sites", columns, note)], figures=figures)
