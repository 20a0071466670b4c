"""Case counts from users' files."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from malariajax.calibration.cases import Cases
from malariajax.climate.periods import Date, as_date
from malariajax.errors import InputError, require_known
from malariajax.files.forms import table_sheet
from malariajax.files.sheet import Choices
from malariajax.files.table import read_table


def read_cases(
    path: str | os.PathLike[str],
    /,
    *,
    start: Date | None = None,
    end: Date | None = None,
    columns: Mapping[str, str] | None = None,
    dates: str | None = None,
) -> Cases:
    """Read counts of cases by site and day, week or month, from a table in any usual form.

    The arguments are those of `read_climate`, with `cases` as the role in `columns`.
    """
    first, last = (None if date is None else as_date(date) for date in (start, end))
    choices = Choices(columns or {}, dates=dates, start=first, end=last)
    sheet = table_sheet(read_table(Path(path)), choices)
    heading = sheet.heading_for("cases", choices)
    if heading is None and "cases" in choices.columns:
        require_known("column", choices.columns["cases"], sheet.measurements)
    heading = heading or next((h for h in sheet.measurements if h.casefold() == "value"), None)
    if heading is None:
        raise InputError(
            f"{sheet.name} has no cases among {', '.join(sheet.measurements)}. Name their column "
            "with --column cases=NAME."
        )
    measurement = sheet.measurements[heading]
    counts = measurement.read()
    for site, period in np.argwhere((counts < 0) | (np.abs(counts - counts.round()) > 0))[:1]:
        raise InputError(f"{measurement.place(site, period)} is not a count of cases.")
    note = f"{sheet.name}: cases are {heading!r}, by the {sheet.period}."
    return Cases(tuple(sheet.sites), sheet.edges, counts, sheet.aliases, (note,))
