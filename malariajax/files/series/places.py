"""A table's sites: in a column, by their positions, or in its headings.

A `Column` keeps each distinct text once: row i holds `texts[codes[i]]`. A heading's *role* is the
measurement that it names, like `rain`, if any. A `NumericColumn` is of decimals, so names no site.
"""

import re

import numpy as np

from malariajax.climate.sites import UNNAMED, name_of
from malariajax.errors import InputError
from malariajax.files.series.choices import Choices
from malariajax.files.tables import vocabulary
from malariajax.files.tables.columns import Column, NumericColumn
from malariajax.files.tables.table import TextTable

# The rows of one site may differ in position by this many degrees, about 5 km. Empirical.
_POSITION_TOLERANCE = 0.05

# A part of a heading: something in brackets, like `(mm a day)`, or a word, like `Velmora`.
_HEADING_TOKEN = re.compile(r"[(\[].*?[)\]]|[^\s_:,|]+")


def sites_of_rows(table: TextTable, choices: Choices) -> tuple[Column, dict[str, str]]:
    """Each row's site, and the site for each alias that other columns give, such as a code.

    The sites are those of the column that tells the most apart. Without such a column they are
    named after their positions, and without those there is one site, which has no name.
    """
    chosen = choices.chosen_heading("site", list(table.columns))
    headings = [chosen] if chosen else _site_headings(table)
    candidates = {}
    for heading in headings:
        if any(table.columns[heading].texts):
            candidates[heading] = table.columns[heading]

    tells_none_apart = all(len(cells.texts) == 1 for cells in candidates.values())
    if not chosen and tells_none_apart:
        by_position = _sites_named_by_position(table)
        if by_position is not None:
            return by_position, {}
    if not candidates:
        return Column.constant(UNNAMED, len(table)), {}

    heading = max(candidates, key=lambda heading: _merit(heading, candidates[heading]))
    cells = candidates[heading]
    if "" in cells:
        raise table.fault(cells.index(""), heading, "is empty.")
    sites = _with_one_spelling(cells)
    aliases = {}
    for other_cells in candidates.values():
        aliases |= _aliases_in(other_cells, sites)
    return sites, aliases


def positions_of(table: TextTable, row_sites: Column) -> np.ndarray | None:
    """The latitude and longitude of each distinct site in `row_sites`, if the table has them.

    The array has a row for each of `row_sites.texts`, in degrees.
    """
    row_positions = _row_positions(table)
    if row_positions is None:
        return None
    # Each of a site's rows is written in turn, which leaves it with its last.
    row_of_site = np.zeros(len(row_sites.texts), int)
    row_of_site[row_sites.codes] = np.arange(len(row_sites))
    return row_positions[row_of_site]


def sites_in_headings(headings: list[str]) -> dict[str, dict[str, str]]:
    """For headings like `Malaria cases Velmora`, the site of each, as `[variable][heading]`.

    The headings of a variable must differ in a proper name alone, and not in an age, a sex or a
    kind of test. If those of any variable do not, the result is empty. Headings of sums over the
    sites, which end in `total` or `national`, are left out.
    """
    headings_by_role: dict[str, list[str]] = {}
    for heading in headings:
        role = vocabulary.role(heading)
        if role and vocabulary.words(heading)[-1] not in ("total", "national"):
            headings_by_role.setdefault(role, []).append(heading)

    sites_by_variable = {}
    for group in headings_by_role.values():
        variable, sites = _split_into_variable_and_sites(group)
        if not vocabulary.role(variable) or not all(map(vocabulary.is_proper_name, sites)):
            return {}
        sites_by_variable[variable] = dict(zip(group, sites, strict=True))
    return sites_by_variable


def _split_into_variable_and_sites(headings: list[str]) -> tuple[str, list[str]]:
    """What the headings have in common, like `Rain (mm)`, and what is left of each, like `Bo`."""
    tokens_by_heading = [_HEADING_TOKEN.findall(heading) for heading in headings]
    in_all = set.intersection(*map(set, tokens_by_heading))
    sites = []
    for tokens in tokens_by_heading:
        own_tokens = [token for token in tokens if token not in in_all]
        sites.append(" ".join(own_tokens).strip("-–()[] "))

    # Cutting the site out of a heading keeps the variable as the user wrote it.
    if sites[0] in headings[0]:
        without_site = headings[0].replace(sites[0], "")
        variable = without_site.strip("-–_:,| ").replace("()", "")
    else:
        variable = " ".join(token for token in tokens_by_heading[0] if token in in_all)
    return variable, sites


def _site_headings(table: TextTable) -> list[str]:
    """The headings that name a site, or else a bare `ID` whose cells behave like sites'."""
    if headings := vocabulary.site_headings(list(table.columns)):
        return headings
    for heading, cells in table.columns.items():
        is_bare_id = heading.casefold() == "id" and not isinstance(cells, NumericColumn)
        if is_bare_id and _identifies_sites(table, cells):
            headings.append(heading)
    return headings


def _identifies_sites(table: TextTable, ids: Column) -> bool:
    """Whether IDs repeat and each stays in one place, unlike those of rows or of images."""
    if len(ids.texts) > len(table) / 2:
        return False
    row_positions = _row_positions(table)
    id_positions = positions_of(table, ids)
    if row_positions is None or id_positions is None:
        return True
    return np.allclose(
        id_positions[ids.codes], row_positions, rtol=0, atol=_POSITION_TOLERANCE, equal_nan=True
    )


def _sites_named_by_position(table: TextTable) -> Column | None:
    """Each row's site as a name like `8.5N 13.2W`, if all rows have positions and those vary."""
    positions = _row_positions(table)
    if positions is None or not np.isfinite(positions).all():
        return None
    if not np.ptp(positions, axis=0).any():
        return None
    # As complex numbers, the pairs can be sorted and told apart in one pass.
    latitudes, longitudes = positions.T
    points, codes = np.unique(latitudes + 1j * longitudes, return_inverse=True)
    names = [name_of(point.real, point.imag) for point in points]
    return Column(names, codes)


def _merit(heading: str, cells: Column) -> tuple[int, bool]:
    """A key to rank columns of sites by: more distinct sites win, and then names beat codes."""
    site_count = len(set(cells.texts) - {""})
    is_code = not {"id", "uid", "code"}.isdisjoint(vocabulary.heading_words(heading))
    return site_count, not is_code


def _with_one_spelling(sites: Column) -> Column:
    """The column with names that differ only in case, spaces or apostrophes spelled as at first."""
    first_spelling: dict[str, str] = {}

    def respelled(site: str) -> str:
        words = site.casefold().replace("’", "'").split()
        return first_spelling.setdefault(" ".join(words), site)

    return sites.changed(respelled)


def _aliases_in(cells: Column, sites: Column) -> dict[str, str]:
    """The site of each text in `cells`, or nothing if some text goes with several sites."""
    # Give each text the site of one of its rows, and then see whether all its rows agree.
    site_codes = np.zeros(len(cells.texts), np.int32)
    site_codes[cells.codes] = sites.codes
    if not np.array_equal(site_codes[cells.codes], sites.codes):
        return {}
    return {alias: sites.texts[code] for alias, code in zip(cells.texts, site_codes, strict=True)}


def _row_positions(table: TextTable) -> np.ndarray | None:
    """Each row's latitude and longitude, or `None` unless the table has both as numbers."""
    latitude = vocabulary.first_heading_of("latitude", table.columns)
    longitude = vocabulary.first_heading_of("longitude", table.columns)
    if latitude is None or longitude is None:
        return None
    try:
        return np.column_stack([table.numbers(latitude), table.numbers(longitude)])
    except InputError:  # Positions are optional, so those in degrees and minutes are left out.
        return None
