"""What a file of any form comes down to: a panel, which is measurements by site and period.

A file's *source* is its provider, like ERA5, whose rules give what the file leaves unsaid.
`Choices.columns` has the heading that the user gave for each role, like `rain`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from malariajax.climate.record import check_size
from malariajax.errors import InputError
from malariajax.files.series.choices import Choices
from malariajax.files.series.sources import UNKNOWN, Source
from malariajax.files.tables.units import Unit


class Measurement(NamedTuple):
    """A table's column or a NetCDF variable, which is not read until it is known to be wanted.

    Attributes:
        role: What its name says that it is, like `rain` or `cases`, or `None`.
        stated_unit: What the file says of its unit, apart from its heading. A table gives a text,
            and NetCDF a parsed `Unit`. An empty text says nothing.
        read: Gives its values by site and period. It takes any `kept_codes`, which are numbers not
            to be read as codes for missing data. A table's also takes a value for what is `absent`.
        locate: From the indices of a site and a period to where that value stands in the file.
        source_unit: Its unit by the rules of the file's source, or an empty text.
        is_summed: Whether the file says that it was summed from shorter steps, but not from when
            to when.
    """

    role: str | None
    stated_unit: str | Unit
    read: Callable[..., np.ndarray]
    locate: Callable[[int, int], str]
    source_unit: str = ""
    is_summed: bool = False


@dataclass(frozen=True)
class Panel:
    """One table's or NetCDF file's measurements by site and period, before units are settled.

    Attributes:
        name: The file, and any sheet, as messages name it.
        sites: The sites' names.
        aliases: The site for each other name or code that the file gives it.
        positions: Each site's latitude and longitude, if the file has them.
        edges: The start of each period, and then the end of the last.
        period: The kind of period, like `hour`, `week` or `quarter`.
        measurements: The measurements, by heading.
        is_grid: Whether the sites are the cells of a grid, and not named stations.
        spacing: The size of a grid's cells, in degrees.
        source: Where the file is recognised to come from.
        rain_caveat: Why its source's rules do not give the unit of its rain, or an empty text.
        notes: How the file was understood, for the user to read.
    """

    name: str
    sites: list[str]
    aliases: dict[str, str]
    positions: np.ndarray | None
    edges: np.ndarray
    period: str
    measurements: dict[str, Measurement]
    is_grid: bool = False
    spacing: float = 0
    source: Source = UNKNOWN
    rain_caveat: str = ""
    notes: tuple[str, ...] = ()

    def heading_for(self, role: str, choices: Choices) -> str | None:
        """The heading of the measurement to use for a role like `rain`, or `None` if there is none.

        The user's choice comes first. Without one, this raises if several fit and they differ.
        """
        if role in choices.columns:
            return choices.chosen_heading(role, list(self.measurements))
        candidates = self._candidates_for(role, choices)
        if len(candidates) > 1 and not self._have_equal_values(candidates):
            listed = " and ".join(map(repr, candidates))
            raise InputError(
                f"{self.name} has {role} in {listed}. Choose one with --column {role}=NAME."
            )
        return candidates[0] if candidates else None

    def _candidates_for(self, role: str, choices: Choices) -> list[str]:
        """The headings that name `role`, apart from those that the user has given another role."""
        headings = list(self.measurements)
        taken = {choices.chosen_heading(other_role, headings) for other_role in choices.columns}
        candidates = []
        for heading, measurement in self.measurements.items():
            if measurement.role == role and heading not in taken:
                candidates.append(heading)

        # Earth Engine's ERA5-Land has the running total beside each hour's own rain.
        candidates = [heading for heading in candidates if f"{heading}_hourly" not in candidates]
        # NASA POWER has each month's total beside its mean.
        if "PRECTOTCORR" in candidates and "PRECTOTCORR_SUM" in candidates:
            candidates.remove("PRECTOTCORR_SUM")
        return candidates

    def _have_equal_values(self, headings: list[str]) -> bool:
        """Whether these measurements agree at every site and period. This reads them all."""
        first, *others = [self.measurements[heading].read() for heading in headings]
        return all(np.array_equal(first, other, equal_nan=True) for other in others)


def all_missing(site_count: int, edges: np.ndarray) -> np.ndarray:
    """An array of NaN by site and period. Raises if it would be larger than a climate may be.

    `edges` are the periods' starts, and then the end of the last.
    """
    period_count = len(edges) - 1
    check_size(site_count, period_count)
    return np.full((site_count, period_count), np.nan)
