"""A table's sites: in a column, by their positions, or in its headings."""

import re

import numpy as np

from malariajax.climate.sites import UNNAMED, name_of
from malariajax.errors import InputError
from malariajax.files.series.sheet import Choices
from malariajax.files.tables import vocabulary
from malariajax.files.tables.columns import Column, Measured
from malariajax.files.tables.table import TextTable


def site_names(table: TextTable, choices: Choices) -> tuple[Column, dict[str, str]]:
    """Each row's site, from the column that tells the most apart; those that match are aliases."""
    named = choices.named("site", list(table.columns))
    headings = [named] if named else vocabulary.site_headings(list(table.columns))
    bare = [
        h
        for h in table.columns
        if h.casefold() == "id" and not isinstance(table.columns[h], Measured)
    ]
    headings = headings or [h for h in bare if _stands_for_a_place(table, table.columns[h])]
    candidates = {h: table.columns[h] for h in headings if any(table.columns[h].texts)}
    if not named and all(len(cells.texts) == 1 for cells in candidates.values()):
        points = _row_positions(table)
        if points is not None and np.isfinite(points).all() and np.ptp(points, axis=0).any():
            distinct, codes = np.unique(points[:, 0] + 1j * points[:, 1], return_inverse=True)
            return Column([name_of(each.real, each.imag) for each in distinct], codes), {}
    if not candidates:
        return Column([UNNAMED], np.zeros(len(table), np.int8)), {}
    is_code = lambda h: bool({"id", "uid", "code"} & set(vocabulary.heading_words(h)))
    heading = max(candidates, key=lambda h: (len(set(candidates[h].texts) - {""}), not is_code(h)))
    if "" in candidates[heading]:
        raise table.fault(candidates[heading].index(""), heading, "is empty.")
    same = lambda site: " ".join(site.casefold().replace("’", "'").split())
    spelling = {same(site): site for site in reversed(candidates[heading].texts)}
    sites, aliases = candidates[heading].changed(lambda site: spelling[same(site)]), {}
    for other in candidates.values():
        site_of = np.zeros(len(other.texts), np.int32)
        site_of[other.codes] = sites.codes
        if (site_of[other.codes] == sites.codes).all():
            aliases |= {
                alias: sites.texts[code] for alias, code in zip(other.texts, site_of, strict=True)
            }
    return sites, aliases


def positions_of(table: TextTable, names: Column) -> np.ndarray | None:
    """Each site's latitude and longitude, if the table has them."""
    if (points := _row_positions(table)) is None:
        return None
    rows = np.zeros(len(names.texts), int)
    rows[names.codes] = np.arange(len(names))
    return points[rows]


def sites_in_headings(headings: list[str]) -> dict[str, dict[str, str]]:
    """For headings like `Malaria cases Velmora`: by variable, each heading's site.

    They must differ in a proper name alone, and not in an age, a sex or a kind of test.
    """
    by_role: dict[str, list[str]] = {}
    for heading in (
        h for h in headings if not {"total", "national"} & set(vocabulary.words(h)[-1:])
    ):
        by_role.setdefault(vocabulary.role(heading) or "", []).append(heading)
    found = {}
    for own in (own for role, own in by_role.items() if role):
        tokens = [re.findall(r"[(\[].*?[)\]]|[^\s_:,|]+", heading) for heading in own]
        shared = [token for token in tokens[0] if all(token in each for each in tokens)]
        names = [" ".join(t for t in each if t not in shared).strip("-–()[] ") for each in tokens]
        bare = own[0].replace(names[0], "").strip("-–_:,| ").replace("()", "")
        variable = bare if names[0] in own[0] else " ".join(shared)
        if not vocabulary.role(variable) or not all(map(vocabulary.is_proper_name, names)):
            return {}
        found[variable] = dict(zip(own, names, strict=True))
    return found


def _stands_for_a_place(table: TextTable, ids: Column) -> bool:
    """A bare ID is a site's if it repeats, and stays in one place. Earth Engine's is an image's."""
    points, placed = _row_positions(table), positions_of(table, ids)
    stays = (
        points is None or placed is None or np.allclose(placed[ids.codes], points, 0, 0.05, True)
    )
    return 2 * len(ids.texts) <= len(table) and stays


def _row_positions(table: TextTable) -> np.ndarray | None:
    headings = [vocabulary.headings_of(part, table.columns) for part in ("latitude", "longitude")]
    try:
        return np.column_stack([table.numbers(h[0]) for h in headings]) if all(headings) else None
    except InputError:  # Positions are optional, so those in degrees and minutes are left out.
        return None
