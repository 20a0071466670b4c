"""What a file of any form comes down to: measurements by site and period."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from malariajax.climate import periods
from malariajax.climate.periods import DAY
from malariajax.climate.record import check_size
from malariajax.climate.sites import inside
from malariajax.errors import InputError, require_known
from malariajax.files.series.sources import UNKNOWN, Source
from malariajax.files.tables import vocabulary
from malariajax.files.tables.dates import ORDERS
from malariajax.files.tables.units import Unit

# In counts of cases, only the negative ones.
MISSING_CODES = (99.99, 999.9, 999.99, 9999, 9999.9, 99999)
MISSING_CODES += (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -32768)


class Undated(InputError):
    """A table has no dates."""


@dataclass(frozen=True)
class Choices:
    """What the user has said about the files. The arguments of `read_climate` explain each."""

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

    def named(self, role: str, headings: Sequence[str]) -> str | None:
        """The heading that the user gave for `role`, if it is among these."""
        wanted = self.columns.get(role, "")
        matches = [h for h in headings if h == wanted]
        return next(
            iter(matches or (h for h in headings if h.casefold() == wanted.casefold())), None
        )


class Measurement(NamedTuple):
    """A column or variable, which is not read until it is known to be wanted."""

    role: str | None
    unit: str | Unit
    """What the file says of its unit, apart from its heading."""
    read: Callable[..., np.ndarray]
    """Its values by site and period, given any `kept_codes` that are not to be taken as missing.

    A table's also takes a value for what is `absent`.
    """
    place: Callable[[int, int], str]
    """Where in the file the value for a site and period stands."""
    usual: str = ""
    """Its unit by the rules of its source."""
    is_summed: bool = False
    """Whether the file says that it was summed from shorter steps, but not from when to when."""


@dataclass(frozen=True)
class Sheet:
    """One file's measurements, by heading."""

    name: str
    sites: list[str]
    aliases: dict[str, str]
    positions: np.ndarray | None
    edges: np.ndarray
    period: str
    measurements: dict[str, Measurement]
    is_grid: bool = False
    spacing: float = 0
    """Of a grid, in degrees."""
    source: Source = UNKNOWN
    doubt: str = ""
    """What its source has against reading its rain without being told the unit."""
    notes: tuple[str, ...] = ()

    def heading_for(self, role: str, choices: Choices) -> str | None:
        """The one measurement with a role. Raises if there are several that differ."""
        if role in choices.columns:
            return choices.named(role, list(self.measurements))
        taken = {choices.named(other, list(self.measurements)) for other in choices.columns}
        found = [h for h, m in self.measurements.items() if m.role == role and h not in taken]
        # Earth Engine's ERA5-Land has the running total beside each hour's own.
        found = [heading for heading in found if f"{heading}_hourly" not in found]
        # NASA POWER has each month's total beside its mean.
        found = [h for h in found if not (h == "PRECTOTCORR_SUM" and "PRECTOTCORR" in found)]
        values = [self.measurements[heading].read() for heading in found] if found[1:] else []
        if any(not np.array_equal(values[0], other, equal_nan=True) for other in values[1:]):
            raise InputError(
                f"{self.name} has {role} in {' and '.join(map(repr, found))}. Choose one with "
                f"--column {role}=NAME."
            )
        return next(iter(found), None)


def calendar(
    name: str, days: np.ndarray, period: str | None, choices: Choices
) -> tuple[np.ndarray, str, np.ndarray]:
    """The edges of the chosen periods, their kind, and each day's index: -1 if it is left out."""
    distinct = np.unique(days)
    is_stated, period = period is not None, period or periods.period_of(distinct)
    if period is None and periods.period_of(distinct + DAY) in periods.MONTHS_IN:
        period = str(periods.period_of(distinct + DAY))  # They are the last days of such periods.
        months = distinct.astype("datetime64[M]") - (periods.MONTHS_IN[period] - 1) * periods.MONTH
        distinct = months.astype("datetime64[D]")
    if period is None and len(distinct) == 1:
        raise InputError(f"{name} has one date alone, so the length of its period is unknown.")
    if period is None:
        closest = np.diff(distinct).argmin()
        raise InputError(
            f"The dates in {name} mark no regular periods, such as days, weeks or months: "
            f"{distinct[closest]} is followed by {distinct[closest + 1]}."
        )
    if period == "hour":
        step, is_stated = np.diff(distinct).min(), True
        check_size(1, (distinct[-1] - distinct[0]) // step)
        edges = np.arange(distinct[0], distinct[-1] + 2 * step, step)
    elif period in (*periods.DAYS_IN, *periods.PARTS_OF_A_MONTH, *periods.MONTHS_IN):
        distinct = distinct.astype("datetime64[D]")
        edges = periods.edges_over(distinct[0], distinct[-1], period)
    else:
        raise InputError(f"{name} has periods of {period}, which fit no calendar that can be read.")
    if (
        is_stated
        and period not in ("day", "month", *periods.PARTS_OF_A_MONTH)
        and len(astray := np.setdiff1d(distinct, edges))
    ):
        raise InputError(
            f"{name}: the {period} from {astray[0]} is out of step with that from {edges[0]}."
        )
    first = 0 if choices.start is None else np.searchsorted(edges[1:], choices.start, "right")
    stop = len(edges) - 1 if choices.end is None else np.searchsorted(edges[:-1], choices.end + DAY)
    if first >= stop:
        raise InputError(
            f"{name} covers {edges[0]} to {edges[-1] - DAY}, none of the dates chosen."
        )
    index = np.searchsorted(edges, days, "right") - 1
    return (
        edges[first : stop + 1],
        period,
        np.where((index >= first) & (index < stop), index - first, -1),
    )


def rows_in_box(
    name: str, count: int, positions: np.ndarray | None, choices: Choices
) -> np.ndarray:
    """The indices of the sites in the chosen box, or of all."""
    if choices.box is None:
        return np.arange(count)
    if positions is None:
        raise InputError(f"{name} gives no latitude and longitude for --box to choose by.")
    rows = np.flatnonzero(inside(choices.box, positions))
    if not len(rows):
        (south, west), (north, east) = np.nanmin(positions, 0), np.nanmax(positions, 0)
        raise InputError(
            f"No site of {name} is in the box. They span {south:g},{north:g},{west:g},{east:g}."
        )
    return rows


def blank(sites: int, edges: np.ndarray) -> np.ndarray:
    """Room for values by site and period, if that is within the limit."""
    check_size(sites, len(edges) - 1)
    return np.full((sites, len(edges) - 1), np.nan)
