"""`malariajax climate`: what was understood of climate files."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from malariajax.cli import options, terminal
from malariajax.climate import gaps
from malariajax.climate.fit import SeasonalFit
from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.climate.record import UNITS, Climate
from malariajax.errors import InputError
from malariajax.files.climate import read_climate

_MOST_ROWS = 50


def climate(
    files: Annotated[list[Path], typer.Argument(help="CSV, TSV, Excel or NetCDF files.")],
    sites: options.Site = None,
    box: options.Box = None,
    start: options.Start = None,
    end: options.End = None,
    columns: options.Column = None,
    units: options.Unit = None,
    dates: options.Dates = None,
    harmonics: options.Harmonics = None,
    trend: options.Trend = False,
    as_json: options.Json = False,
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
    if as_json:
        terminal.print_notes(record.notes)
        terminal.print_json(_as_object(record, fit))
    else:
        _print(record, fit)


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


def _print(record: Climate, fit: SeasonalFit | None) -> None:
    console, count = terminal.console(), len(record.sites)
    first, last = record.edges[0], record.edges[-1] - 1
    periods = terminal.count(len(record.edges) - 1, record.period)
    console.print(f"{terminal.count(count, 'site')}, {periods} from {first} to {last}")
    for note in record.notes:
        console.print(terminal.plain(note))
    rows = np.unique(np.linspace(0, count - 1, min(count, _MOST_ROWS)).astype(int))
    columns = {"site": [record.sites[row] for row in rows]}
    for name, unit in UNITS.items():
        if name not in record.variables:
            console.print(f"There is no {name}; a model will need a file of it too.")
            continue
        values, (missing, long) = record.variables[name], _gaps(record, name)
        filling = (
            f"{missing - long:,} in short gaps are filled when used, {long:,} are in long ones"
        )
        console.print(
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
        columns |= {heading: terminal.figures(column[rows]) for heading, column in figures.items()}
    console.print()
    console.print(terminal.table(columns, numeric=lambda heading: heading != "site"))
    if len(rows) < count:
        console.print(f"\nShowing {len(rows)} of {count:,} sites; --json gives all.")
