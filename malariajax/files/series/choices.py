"""What the user has said about how to read the files, and which part of them to keep.

A *role* is what a column is used for: `temperature`, its `minimum` or `maximum`, `rain`, `cases`,
`date` or `site`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from malariajax.climate.sites import inside
from malariajax.errors import InputError, require_known
from malariajax.files.tables import vocabulary
from malariajax.files.tables.dates import ORDERS


@dataclass(frozen=True)
class Choices:
    """The options of `read_climate` and `read_cases`.

    Attributes:
        columns: The heading to use for a role, like `rain` or `site`.
        units: The unit of `temperature` or of `rain`.
        dates: `day-first` or `month-first`.
        sites: The sites to keep, by name or as `latitude,longitude`.
        box: The south, north, west and east of the sites to keep, in degrees.
        start: The first day to keep.
        end: The last day to keep.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    dates: str | None = None
    sites: Sequence[str] = ()
    box: Sequence[float] | None = None
    start: np.datetime64 | None = None
    end: np.datetime64 | None = None

    def __post_init__(self):
        for role in self.columns:
            require_known("role for a column", role, vocabulary.ROLES)
        for variable in self.units:
            require_known("variable for a unit", variable, ("temperature", "rain"))
        if self.dates is not None:
            require_known("order of dates", self.dates, ORDERS)

    def chosen_heading(self, role: str, headings: Sequence[str]) -> str | None:
        """The one of `headings` that the user gave for `role`, in any letter case, or `None`."""
        wanted = self.columns.get(role, "")
        if wanted in headings:
            return wanted
        for heading in headings:
            if heading.casefold() == wanted.casefold():
                return heading
        return None

    def sites_in_box(self, name: str, site_count: int, positions: np.ndarray | None) -> np.ndarray:
        """The indices of the sites in the chosen box, or of all if no box was chosen.

        `positions` has each site's latitude and longitude. `name` is the file's, for errors.
        """
        if self.box is None:
            return np.arange(site_count)
        if positions is None:
            raise InputError(f"{name} gives no latitude and longitude for --box to choose by.")
        indices = np.flatnonzero(inside(self.box, positions))
        if len(indices) == 0:
            south, west = np.nanmin(positions, axis=0)
            north, east = np.nanmax(positions, axis=0)
            raise InputError(
                f"No site of {name} is in the box. They span {south:g},{north:g},{west:g},{east:g}."
            )
        return indices
