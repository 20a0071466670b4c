"""Finding a site by any of its names, or by where it lies."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from malariajax.errors import InputError, require_known

Degrees = TypeVar("Degrees", float, np.ndarray)

UNNAMED = "site"
"""The name of the one site in a file that names none."""

# A latitude and a longitude with a comma between them, like `8.5,-13.2`.
_POINT = re.compile(r"\s*(-?\d+\.?\d*)\s*,\s*(-?\d+\.?\d*)\s*")
# A point names the nearest site only if that is within this many degrees, about 220 km.
_NEAR_DEGREES = 2
# A position this many degrees outside a box, about a metre, counts as inside. Rounding then cannot
# drop a site that lies on the box's edge.
_BOX_SLACK = 1e-5


def match_sites(
    wanted: Sequence[str],
    sites: Sequence[str],
    aliases: Mapping[str, str],
    wanted_aliases: Mapping[str, str] | None = None,
) -> list[int | None]:
    """The index in `sites` of each name that is wanted, or `None` where there is no match.

    A name or an alias on either side may match, in any letter case. `aliases` maps other names,
    such as codes, to the `sites`, and `wanted_aliases` does so for those `wanted`.
    """
    row_of_site = {site: row for row, site in enumerate(sites)}
    row_of_alias = {alias: row_of_site[to] for alias, to in aliases.items() if to in row_of_site}
    # In each union the right side wins: a name over an alias, and an exact spelling over another.
    exact_rows = row_of_alias | row_of_site
    folded_rows = {_folded(name): row for name, row in exact_rows.items()}
    rows = folded_rows | exact_rows

    other_names: dict[str, list[str]] = {}
    for alias, name in (wanted_aliases or {}).items():
        other_names.setdefault(name, []).append(alias)

    def match(name: str) -> int | None:
        """The index of the first of a wanted site's names that is known, or `None`."""
        for candidate in (name, *other_names.get(name, ())):
            if candidate in rows:
                return rows[candidate]
            if _folded(candidate) in rows:
                return rows[_folded(candidate)]
        return None

    return [match(name) for name in wanted]


def _folded(name: str) -> str:
    """`name` in a form that ignores letter case, and how its accents are encoded."""
    return unicodedata.normalize("NFC", name).casefold()


def find_sites(
    wanted: Sequence[str],
    sites: Sequence[str],
    aliases: Mapping[str, str],
    positions: np.ndarray | None = None,
    wanted_aliases: Mapping[str, str] | None = None,
) -> list[int]:
    """The index in `sites` of each site that is wanted. Raises for one that is not there.

    A site is found by a name or an alias, in any letter case. If the sites' `positions` are given,
    a text `latitude,longitude` finds the nearest. The aliases are as for `match_sites`.
    """
    wanted = [str(name) for name in wanted]

    def find_unmatched(name: str) -> int:
        """The index of the site nearest to a point. For any other name, raise with a suggestion."""
        point = _POINT.fullmatch(name)
        if point and positions is not None:
            return _nearest(np.array(point.groups(), float), positions, name)
        known_aliases = [alias for alias, site in aliases.items() if site in sites]
        require_known("site", name, [*known_aliases, *sites])
        raise AssertionError("A name that is known would have been matched.")

    rows = []
    for name, row in zip(wanted, match_sites(wanted, sites, aliases, wanted_aliases), strict=True):
        rows.append(find_unmatched(name) if row is None else row)
    return rows


def _nearest(point: np.ndarray, positions: np.ndarray, name: str) -> int:
    """The index of the position nearest in degrees to `point`, which the user wrote as `name`."""
    north, east = (positions - point).T
    distances = np.hypot(north, _wrapped(east))
    distances = np.nan_to_num(distances, nan=np.inf)  # A site may have no position.
    if distances.min() > _NEAR_DEGREES:
        raise InputError(f"No site lies within {_NEAR_DEGREES}° of {name}.")
    return int(distances.argmin())


def _wrapped(longitude: Degrees) -> Degrees:
    """A longitude, or a difference of two, brought between -180 and 180 degrees."""
    return (longitude + 180) % 360 - 180


def inside(box: Sequence[float], positions: np.ndarray) -> np.ndarray:
    """Which positions lie in a box of south, north, west and east. It may span any meridian.

    `positions` has a row of latitude and longitude for each, in degrees.
    """
    if len(box) != 4 or not -90 <= box[0] <= box[1] <= 90:
        raise InputError("A box is SOUTH,NORTH,WEST,EAST in degrees, like 7,10,-13.5,-10.")
    south, north, west, east = box
    latitude, longitude = positions.T
    within_latitudes = (latitude >= south - _BOX_SLACK) & (latitude <= north + _BOX_SLACK)

    # Measure eastwards from the box's west side, so that it does not matter where longitudes wrap.
    width = 360 if east - west >= 360 else (east - west) % 360
    east_of_west_side = (longitude - west + _BOX_SLACK) % 360
    within_longitudes = east_of_west_side <= width + 2 * _BOX_SLACK
    return within_latitudes & within_longitudes


def name_of(latitude: float, longitude: float) -> str:
    """A name for a grid cell, like `8.5N 13.2W`."""
    latitude = round(float(latitude), 3)
    longitude = round(_wrapped(float(longitude)), 3)
    north_or_south = "S" if latitude < 0 else "N"
    east_or_west = "W" if longitude < 0 else "E"
    return f"{abs(latitude):g}{north_or_south} {abs(longitude):g}{east_or_west}"
