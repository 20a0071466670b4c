"""Case counts from users' files.

A `Panel` is one table's `measurements` by heading. Each is read as an array by site and period, and
can `locate` a value in the file. `Choices` holds the user's options.
"""

import os
from collections.abc import Mapping

import numpy as np

from malariajax.calibration.cases import Cases
from malariajax.climate.periods import Date, as_date
from malariajax.errors import InputError, require_known
from malariajax.files.series.choices import Choices
from malariajax.files.series.forms import table_panels
from malariajax.files.series.panel import Measurement, Panel


def read_cases(
    path: str | os.PathLike[str],
    /,
    *,
    start: Date | None = None,
    end: Date | None = None,
    columns: Mapping[str, str] | None = None,
    dates: str | None = None,
    absent: str = "missing",
) -> Cases:
    """Read counts of cases by site and period, from a table in any usual form.

    Args:
        path: A CSV, TSV or Excel file.
        start: Keep the periods from this date.
        end: Keep the periods up to this date.
        columns: The heading to use for `cases`, `date` or `site`.
        dates: `day-first` or `month-first`.
        absent: Whether a period with no row or a blank cell is `missing` or `zero`. DHIS2 leaves
            zeros out.

    Returns:
        The counts, with `notes` that say what was understood.
    """
    require_known("meaning of absent rows", absent, ("missing", "zero"))
    choices = Choices(
        columns=columns or {},
        dates=dates,
        start=None if start is None else as_date(start),
        end=None if end is None else as_date(end),
    )
    panel, heading = _find_cases(table_panels(path, choices), choices)
    if panel.period == "hour":
        raise InputError(f"{panel.name} has several times a day. Sum its cases by day.")
    measurement = panel.measurements[heading]
    # A period with no row or a blank cell is NaN in the first reading, and 0 in the second.
    counts = measurement.read()
    counts_with_zeros = measurement.read(absent=0)
    _check_counts(counts, measurement, may_be_imputed=panel.source.imputes)

    notes = [*panel.notes, f"{panel.name}: cases are {heading!r}, by the {panel.period}."]
    if rounded_count := _is_fractional(counts).sum():
        notes.append(f"{panel.name}: {rounded_count:,} counts were not whole, and were rounded.")
    # A cell that is marked as missing, like `NA`, is NaN in both readings, and so is not absent.
    if absent_count := int(np.isnan(counts).sum() - np.isnan(counts_with_zeros).sum()):
        notes.append(_note_on_absent(panel.name, absent_count, counts.size, absent))
    if absent == "zero":
        counts = counts_with_zeros
    return Cases(
        sites=tuple(panel.sites),
        edges=panel.edges,
        counts=counts.round(),
        aliases=panel.aliases,
        notes=tuple(notes),
    )


def _find_cases(panels: list[Panel], choices: Choices) -> tuple[Panel, str]:
    """The one panel that has cases, and their heading. Raises if none has, or if several have."""
    found = []
    for panel in panels:
        if heading := panel.heading_for("cases", choices):
            found.append((panel, heading))

    all_headings = [heading for panel in panels for heading in panel.measurements]
    if not found and "cases" in choices.columns:
        require_known("column", choices.columns["cases"], all_headings)
    found = found or _columns_called_value(panels)
    if not found:
        raise InputError(
            f"{panels[0].name} has no cases among {', '.join(all_headings)}. Name their column "
            "with --column cases=NAME."
        )
    if len(found) > 1:
        names = [panel.name for panel, _ in found]
        raise InputError(
            f"{names[0]} and {names[1]} both have cases. Give sheets of sites the same header, or "
            "keep one."
        )
    return found[0]


def _columns_called_value(panels: list[Panel]) -> list[tuple[Panel, str]]:
    """Each measurement that is headed just `value`, with its panel."""
    found = []
    for panel in panels:
        for heading in panel.measurements:
            if heading.casefold() == "value":
                found.append((panel, heading))
    return found


def _is_fractional(counts: np.ndarray) -> np.ndarray:
    return np.isfinite(counts) & (counts != counts.round())


def _check_counts(counts: np.ndarray, measurement: Measurement, may_be_imputed: bool) -> None:
    """Raise at the first value that is negative or infinite, or is one of too many fractions.

    `may_be_imputed` says that the file's provider fills in estimates, which need not be whole.
    """
    is_no_count = (counts < 0) | np.isinf(counts)
    # A column of mostly fractions is a rate or a share, unless its source is known to impute.
    is_fractional = _is_fractional(counts)
    are_mostly_fractions = is_fractional.sum() >= (counts > 0).sum() / 2
    if are_mostly_fractions and not may_be_imputed:
        is_no_count |= is_fractional
    if is_no_count.any():
        site, period = np.argwhere(is_no_count)[0]
        raise InputError(f"{measurement.locate(site, period)} is not a count of cases.")


def _note_on_absent(name: str, absent_count: int, total_count: int, absent: str) -> str:
    """Tell the user how many counts the file lacks, and whether they are `zero` or `missing`."""
    if absent == "zero":
        taken_as = "0"
    else:
        taken_as = "missing. If they are zeros, as DHIS2 leaves out, give --absent zero"
    return (
        f"{name}: {absent_count:,} of {total_count:,} counts are absent, and taken as {taken_as}."
    )
