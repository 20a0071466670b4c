"""Which of a table's cells hold each variable, in long and wide forms.

Whatever the form, a variable comes down to strips. A strip is all or part of one column.

A long table has its dates in its rows. A wide one has a `PeriodColumn` for each period, with the
date of each row's cell as `days`, and the rest of its heading as `label`. A text has a *role* if it
names a measurement, like `rain`. `Choices.columns` has the heading that the user gave for each
role. A `NumericColumn` is of decimals, so it names no variable.
"""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from malariajax.climate.sites import UNNAMED
from malariajax.files.series.choices import Choices
from malariajax.files.series.places import sites_in_headings
from malariajax.files.tables import spellings, vocabulary
from malariajax.files.tables.columns import Column, NumericColumn
from malariajax.files.tables.layout import is_missing, is_value
from malariajax.files.tables.table import TextTable
from malariajax.files.tables.wide import PeriodColumn

# A column of variables' names has fewer distinct texts than this, and at most this share of blanks.
# Both values are empirical.
_TOO_MANY_VARIABLES = 300
_MOST_BLANK_SHARE = 0.1


class Strip(NamedTuple):
    """Cells of one column that hold one variable.

    Attributes:
        heading: The column's heading.
        days: For every row of the table, the date of its cell in this column.
        rows: The rows that hold the variable, or `None` if all do.
        site: The site, if the whole column is of one. Otherwise each row has its own.
    """

    heading: str
    days: np.ndarray
    rows: np.ndarray | None = None
    site: str | None = None


StripsByVariable = dict[str, list[Strip]]


def wide_strips(
    table: TextTable, period_columns: dict[str, PeriodColumn], choices: Choices
) -> StripsByVariable:
    """The strips of a table that has a column for each period, or for each variable and period."""
    rows_by_variable = _rows_of_each_variable(table, choices)
    if not rows_by_variable:
        return _strips_by_label(table, period_columns, choices)
    strips = {}
    for variable, rows in rows_by_variable.items():
        strips[variable] = [
            Strip(heading, column.days, rows) for heading, column in period_columns.items()
        ]
    return strips


def _strips_by_label(
    table: TextTable, period_columns: dict[str, PeriodColumn], choices: Choices
) -> StripsByVariable:
    """Group a wide table's columns by the variable that their headings give beside the period.

    A label may be only a remark, like `(provisional)`. So all the columns are of one variable,
    unless the labels or the user say otherwise.
    """
    labels = [column.label for column in period_columns.values()]
    labels_with_role = list(filter(vocabulary.role, labels))
    if labels_with_role:
        common_variable = labels_with_role[0]
    else:
        common_variable = _variable_in_titles(table) or "value"
    all_labels_are_variables = _labels_are_variables(period_columns.values())

    strips: StripsByVariable = {}
    for heading, (days, label) in period_columns.items():
        # A label that speaks of deaths, tests or a rate must not be read with the cases.
        is_own_variable = (
            all_labels_are_variables
            or vocabulary.is_no_count_of_cases(label)
            or label in choices.columns.values()
        )
        variable = label if label and is_own_variable else common_variable
        strips.setdefault(variable, []).append(Strip(heading, days))
    return strips


def _labels_are_variables(columns: Collection[PeriodColumn]) -> bool:
    """Whether the columns' labels name different measurements, or differ while a period repeats."""
    labels = {column.label for column in columns}
    roles = {vocabulary.role(label) for label in labels} - {None}
    first_days = [column.days[0] for column in columns]
    repeats_a_period = len(set(first_days)) < len(first_days)
    return len(roles) > 1 or (len(labels) > 1 and repeats_a_period)


def long_strips(
    table: TextTable, days: np.ndarray, row_sites: Column, choices: Choices
) -> StripsByVariable:
    """The strips of a table that has a row for each period, dated by `days`.

    It may have one column of values for all variables, or a column for each site, or, as is most
    usual, a column for each variable. `row_sites` has each row's site.
    """
    title = _variable_in_titles(table)
    value_heading = vocabulary.first_heading_of("value", table.columns)
    if value_heading:
        strips = _strips_of_value_column(table, value_heading, days, title, choices)
        if strips:
            return strips

    # If the user has named a variable's column, the headings are taken as they stand.
    has_chosen_variable = bool(set(choices.columns) - {"date", "site"})
    if not has_chosen_variable:
        strips = _strips_of_statistics_or_sites(table, days, row_sites, title)
        if strips is not None:
            return strips
    return {heading: [Strip(heading, days)] for heading in table.columns}


def _strips_of_value_column(
    table: TextTable, heading: str, days: np.ndarray, title: str | None, choices: Choices
) -> StripsByVariable:
    """The strips of a column like `value`, if another column or the `title` names the variables."""
    if rows_by_variable := _rows_of_each_variable(table, choices):
        return {name: [Strip(heading, days, rows)] for name, rows in rows_by_variable.items()}
    if title:
        return {title: [Strip(heading, days)]}
    return {}


def _strips_of_statistics_or_sites(
    table: TextTable, days: np.ndarray, row_sites: Column, title: str | None
) -> StripsByVariable | None:
    """The strips of a long table whose columns are statistics or sites, or `None` if neither.

    `title` is a line above the table, or the file's name, if that says what is measured.
    """
    headings = _headings_of_measurements(table)
    if title and not any(map(vocabulary.role, headings)):
        # A qualifier is a heading like `min` or `mean`, which does not say of what.
        if headings and all(map(vocabulary.is_qualifier, headings)):
            return _strips_of_statistics(title, headings, days)
        places = list(filter(vocabulary.may_be_a_place, headings))
        if places and row_sites.texts == [UNNAMED]:  # The rows name no site.
            return {title: [Strip(place, days, site=place) for place in places]}

    # Headings like `Cases Velmora` can name the sites only if the rows are not of several.
    if len(row_sites.texts) != 1:
        return None
    strips = {}
    for variable, site_of in sites_in_headings(headings).items():
        strips[variable] = [Strip(heading, days, site=site) for heading, site in site_of.items()]
    return strips or None


def _strips_of_statistics(title: str, headings: list[str], days: np.ndarray) -> StripsByVariable:
    """The strips of columns like `min`, `mean` and `max`, whose variable only the title names."""
    if vocabulary.role(title) == "rain":
        # The least and the most rain over a place's grid cells are not its rain, but their mean is.
        headings = [heading for heading in headings if vocabulary.role(f"rain {heading}")]
    return {f"{title} {heading}": [Strip(heading, days)] for heading in headings}


def _rows_of_each_variable(table: TextTable, choices: Choices) -> dict[str, np.ndarray]:
    """The rows of each variable, from the first column of variables' names; or else nothing."""
    for heading, cells in table.columns.items():
        if not _is_column_of_variables(heading, cells, choices):
            continue
        rows_by_variable = {}
        for code, variable in enumerate(cells.texts):
            rows_by_variable[variable] = np.flatnonzero(cells.codes == code).astype(np.int32)
        return rows_by_variable
    return {}


def _is_column_of_variables(heading: str, cells: Column, choices: Choices) -> bool:
    """Whether a column's cells name variables, judging by its heading or else by the cells."""
    if isinstance(cells, NumericColumn) or len(cells.texts) >= _TOO_MANY_VARIABLES:
        return False
    # `Data` heads DHIS2's variables, but is Portuguese for date too.
    if vocabulary.names_variables(heading) and not any(map(_is_date, cells.texts)):
        return _must_be_told_apart(cells.texts, choices)
    if not any(map(vocabulary.role, cells.texts)) or vocabulary.site_headings([heading]):
        return False
    # A column of remarks may mention rain too, but it has many blanks.
    return bool(cells.is_blank().mean() <= _MOST_BLANK_SHARE)


def _must_be_told_apart(names: list[str], choices: Choices) -> bool:
    """Whether the distinct `names` in a column of variables are needed to say what a row holds.

    Several always are. A lone one is needed if it says what is measured, or if the user gave it.
    """
    if len(names) > 1:
        return True
    for name in names:
        # The second test is for a name of deaths, tests or a rate, which has no role.
        says_what = vocabulary.role(name) or vocabulary.is_no_count_of_cases(name)
        if says_what or name in choices.columns.values():
            return True
    return False


def _is_date(cell: str) -> bool:
    return spellings.parse(cell, "day-first") is not None


def _variable_in_titles(table: TextTable) -> str | None:
    """The first line above the table that names a measurement, or else a file name that does."""
    path, _, _ = table.name.partition(", sheet ")
    titles = (*table.preamble, Path(path).stem)
    return next(filter(vocabulary.role, titles), None)


def _headings_of_measurements(table: TextTable) -> list[str]:
    """The headings of the columns of numbers that do not just say where or when."""
    headings = []
    for heading, cells in table.columns.items():
        if vocabulary.is_key(heading):
            continue
        if all(is_value(cell) or is_missing(cell) for cell in cells.sample()):
            headings.append(heading)
    return headings
