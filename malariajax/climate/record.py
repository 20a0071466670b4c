"""Observed temperature and rain at a number of sites. Free of JAX until signals are asked for.

A *signal* is a parameter that a model calls with the time. A gap in the record is *short* if it is
of up to 5 days, 2 weeks or 2 months, by the record's period, and otherwise *long*. The *average
year* is a site's mean at each time of year.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float

from malariajax import text
from malariajax.climate import gaps, periods
from malariajax.climate.fit import SeasonalFit, fit_seasons
from malariajax.climate.periods import DAY, Date, as_date
from malariajax.climate.sites import find_sites
from malariajax.errors import InputError

if TYPE_CHECKING:
    from malariajax.control.problem.signal import Series

UNITS = {"temperature": "°C", "rain": "mm/day"}
MOST_VALUES = 100_000_000
"""The most values that one variable may have. In float64, that is 800 MB."""

_PERIODS_IN_A_YEAR = {"day": 365, "week": 52, "month": 12}
_REMEDY = "--fill average-year (in Python, with_average_year)"


@dataclass(frozen=True, eq=False)
class Climate:
    """Climate by site and period, as `read_climate` gives it and `Problem.with_climate` takes it.

    Attributes:
        sites: The sites' names.
        edges: The first day of each period, and then the day after the last.
        period: `day`, `week` or `month`.
        variables: `temperature` in °C and `rain` in mm a day, by site and period. NaN is a gap.
        aliases: Other names that `select` knows the sites by.
        positions: Each site's latitude and longitude, if the files give them.
        notes: How the files were understood, and what has been filled in.
    """

    sites: tuple[str, ...]
    edges: np.ndarray
    period: str
    variables: Mapping[str, Float[np.ndarray, "sites periods"]]
    aliases: Mapping[str, str] = field(default_factory=dict)
    positions: Float[np.ndarray, "sites 2"] | None = None
    notes: tuple[str, ...] = ()
    signal_names = tuple(UNITS)  # The parameters that a climate can drive.

    def __repr__(self) -> str:
        sites = text.count(len(self.sites), "site")
        length = text.count(len(self.edges) - 1, self.period)
        lines = [f"Climate of {sites}, {length} from {self.edges[0]}"]
        for name, values in self.variables.items():
            lines.append(f"{name} averages {gaps.mean_present(values):.3g} {UNITS[name]}")
        return "\n  ".join([*lines, *self.notes])

    def select(self, sites: str | Sequence[str]) -> Self:
        """The climate of only the named sites, in the order given.

        A latitude and longitude, such as `"8.5,-13.2"`, names the site nearest to that point.
        """
        wanted = [sites] if isinstance(sites, str) else sites
        rows = find_sites(wanted, self.sites, self.aliases, self.positions)
        return replace(
            self,
            sites=tuple(self.sites[row] for row in rows),
            variables={name: values[rows] for name, values in self.variables.items()},
            positions=None if self.positions is None else self.positions[rows],
        )

    def with_average_year(self, start: Date | None = None, end: Date | None = None) -> Self:
        """The climate with its gaps filled in, and extended to `start` and `end` if need be.

        A short gap is bridged by a line. Long gaps and the extensions get the site's mean for the
        time of year.
        """
        edges = self._edges_reaching(start, end)
        check_size(len(self.sites), len(edges))
        seasons = periods.seasons(edges, self.period)
        offset = np.searchsorted(edges, self.edges[0])
        on_record = slice(offset, offset + len(self.edges) - 1)
        short = gaps.LONGEST_SHORT_GAP[self.period]

        variables = {}
        added = 0
        for name, given in self.variables.items():
            average_year = gaps.by_season(
                given, seasons[on_record], _PERIODS_IN_A_YEAR[self.period]
            )
            # Lay the average year over every period, and then put the record's values on top.
            filled = gaps.bridged(average_year, short)[:, seasons]
            observed = gaps.bridged(given, short)
            is_long_gap = np.isnan(observed)
            filled[:, on_record] = np.where(is_long_gap, filled[:, on_record], observed)
            variables[name] = filled
            added += np.count_nonzero(~np.isnan(filled)) - np.count_nonzero(~np.isnan(given))

        notes = self.notes
        if added:
            note = f"{added:,} values were filled in, from the average year if the gap was long."
            notes += (note,)
        return replace(self, edges=edges, variables=variables, notes=notes)

    def _edges_reaching(self, start: Date | None, end: Date | None) -> np.ndarray:
        """The edges of the record's periods, continued each way until they cover these dates."""
        first_day = self.edges[0]
        last_day = self.edges[-1] - DAY
        if start is not None:
            first_day = min(as_date(start), first_day)
        if end is not None:
            last_day = max(as_date(end), last_day)
        if self.period == "week":  # Go back to the weekday on which the record's weeks start.
            days_into_week = (first_day - self.edges[0]).astype(int) % 7
            first_day -= days_into_week * DAY
        return periods.edges_over(first_day, last_day, self.period)

    def fit(self, harmonics: int = 2, trend: bool = False) -> SeasonalFit:
        """Fit each site's seasons, and perhaps a trend. The fit can drive a model at any date."""
        return fit_seasons(self.sites, self.edges, self.variables, harmonics, trend)

    def signals(self, start: Date | None = None, days: float = 0) -> dict[str, "Series"]:
        """Each variable as a function of days since midnight on `start`, by default the first day.

        A value stands at the middle of its period. Values are joined by straight lines, and held
        flat before the first and after the last. One site gives one scenario, not a batch.
        Raises if there is a long gap in the first `days` days.
        """
        from malariajax.control.problem.signal import Series

        origin = self.edges[0] if start is None else as_date(start)
        if days > 0 and self.edges[0] <= origin < self.edges[-1]:
            days_on_record = (self.edges[-1] - origin).astype(int)
            window(self, origin, min(days, days_on_record))  # This is only to raise on a long gap.

        middles = periods.middles(self.edges, origin)
        # The times of the record's two ends. A horizon that reaches outside them is refused.
        span = (self.edges[[0, -1]] - origin).astype(float)
        signals = {}
        for name, given in self.variables.items():
            values = gaps.bridged(given, gaps.LONGEST_SHORT_GAP[self.period])
            if len(self.sites) == 1:
                values = values[0]
            signals[name] = Series(middles, values, span)
        return signals


def window(climate: Climate, start: np.datetime64, days: float) -> Climate:
    """The part of a climate that a horizon of `days` days from `start` needs, with no gaps.

    Short gaps are bridged. It raises on a long one, or if the record does not cover the horizon.
    """
    _check_covers(climate, start, days)
    needed = _periods_needed(climate.edges, start, days)
    edges = climate.edges[needed.start : needed.stop + 1]

    variables = {}
    notes = climate.notes
    for name, values in climate.variables.items():
        filled = gaps.bridged(values, gaps.LONGEST_SHORT_GAP[climate.period])[:, needed]
        still_missing = np.argwhere(np.isnan(filled))
        if len(still_missing):
            site, period = still_missing[0]
            raise InputError(
                f"{climate.sites[site]} has a long gap in its {name} at {edges[period]}. "
                f"Choose other sites or dates or, if it has data for that time of year, {_REMEDY}."
            )
        variables[name] = filled
        added = np.count_nonzero(np.isnan(values[:, needed]))
        if added:
            notes += (f"{added:,} missing values of {name} were filled from their neighbours.",)
    return replace(climate, edges=edges, variables=variables, notes=notes)


def _check_covers(climate: Climate, start: np.datetime64, days: float) -> None:
    """Raise unless the record covers a horizon of `days` days from `start`."""
    first_edge = climate.edges[0]
    last_edge = climate.edges[-1]
    if start < first_edge or (last_edge - start).astype(int) < days:
        last_day = start + (int(np.ceil(days)) - 1) * DAY
        raise InputError(
            f"The climate covers {first_edge} to {last_edge - DAY}, but the horizon of {days:g} "
            f"days runs from {start} to {last_day}. Choose another --start, a shorter --horizon, "
            f"or {_REMEDY}."
        )


def _periods_needed(edges: np.ndarray, start: np.datetime64, days: float) -> slice:
    """The periods whose values a horizon of `days` days from `start` is interpolated between.

    Values stand at the middles of their periods. These run from the last middle at or before the
    horizon's start to the first at or after its end, within the record, and are at least two.
    """
    middles = periods.middles(edges, start)
    count = len(middles)
    if count < 2:
        raise InputError("A climate needs at least two periods to drive a model.")
    before_start = int(np.searchsorted(middles, 0, "right")) - 1
    after_end = int(np.searchsorted(middles, days))
    first = int(np.clip(before_start, 0, count - 2))
    last = int(np.clip(after_end, first + 1, count - 1))
    return slice(first, last + 1)


def window_with_spin_up(
    climate: Climate, start: np.datetime64, days: float, lead: float
) -> Climate:
    """The part of a climate that covers `days` days from `start`, and `lead` days before it.

    Raises unless the record itself covers the days from `start`. The average year may stand in
    over the lead, which is a model's spin-up.
    """
    without_lead = window(climate, start, days)
    if not lead:
        return without_lead

    lead_days = int(np.ceil(lead))
    lead_start = start - lead_days * DAY
    notes = without_lead.notes
    if lead_start < climate.edges[0]:
        notes += ("The spin-up begins before the record, so it uses the average year.",)
    with_lead = window(climate.with_average_year(lead_start), lead_start, days + lead_days)
    return replace(with_lead, notes=notes)


def check_size(sites: int, count: int) -> None:
    """Raise if a table of `sites` sites by `count` periods would be too large to hold."""
    if sites * count > MOST_VALUES:
        raise InputError(
            f"{sites:,} sites by {count:,} periods is over the limit of {MOST_VALUES:,} values. "
            "Choose fewer with --box or --site, or fewer dates."
        )
