"""Case counts from users' files."""

import os
from collections.abc import Mapping

import numpy as np

from malariajax.calibration.cases import Cases
from malariajax.climate.periods import Date, as_date
from malariajax.errors import InputError, require_known
from malariajax.files.series.forms import table_sheets
from malariajax.files.series.sheet import Choices, Sheet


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

    The arguments are those of `read_climate`, with `cases` as the role in `columns`. `absent` says
    whether a period with no row or a blank cell is `missing` or `zero`; DHIS2 leaves zeros out.
    """
    require_known("meaning of absent rows", absent, ("missing", "zero"))
    first, last = (None if date is None else as_date(date) for date in (start, end))
    choices = Choices(columns or {}, dates=dates, start=first, end=last)
    sheet, heading = _of_cases(table_sheets(path, choices), choices)
    if sheet.period == "hour":
        raise InputError(f"{sheet.name} has several times a day. Sum its cases by day.")
    measurement, notes = sheet.measurements[heading], list(sheet.notes)
    notes.append(f"{sheet.name}: cases are {heading!r}, by the {sheet.period}.")
    counts, filled = measurement.read(), measurement.read(absent=0)
    is_estimate = np.isfinite(counts) & (counts != counts.round())
    # A column of mostly fractions is a rate or a share, unless its source is known to impute.
    are_rates = 2 * is_estimate.sum() >= (counts > 0).sum() and not sheet.source.imputes
    is_no_count = (counts < 0) | np.isinf(counts) | (is_estimate & are_rates)
    for site, period in np.argwhere(is_no_count)[:1]:
        raise InputError(f"{measurement.place(site, period)} is not a count of cases.")
    if is_estimate.any():
        notes.append(
            f"{sheet.name}: {is_estimate.sum():,} counts were not whole, and were rounded."
        )
    if count := int(np.isnan(counts).sum() - np.isnan(filled).sum()):
        how = (
            "0"
            if absent == "zero"
            else "missing. If they are zeros, as DHIS2 leaves out, give --absent zero"
        )
        notes.append(
            f"{sheet.name}: {count:,} of {counts.size:,} counts are absent, and taken as {how}."
        )
    counts = (filled if absent == "zero" else counts).round()
    return Cases(tuple(sheet.sites), sheet.edges, counts, sheet.aliases, tuple(notes))


def _of_cases(sheets: list[Sheet], choices: Choices) -> tuple[Sheet, str]:
    found = [(sheet, h) for sheet in sheets if (h := sheet.heading_for("cases", choices))]
    headings = [heading for sheet in sheets for heading in sheet.measurements]
    if not found and "cases" in choices.columns:
        require_known("column", choices.columns["cases"], headings)
    found = found or [(s, h) for s in sheets for h in s.measurements if h.casefold() == "value"]
    if not found:
        raise InputError(
            f"{sheets[0].name} has no cases among {', '.join(headings)}. Name their column with "
            "--column cases=NAME."
        )
    if found[1:]:
        raise InputError(
            f"{found[0][0].name} and {found[1][0].name} both have cases. Give sheets of sites the "
            "same header, or keep one."
        )
    return found[0]
