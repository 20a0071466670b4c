"""Observed temperature and rain at a number of sites. Free of JAX until signals are asked for."""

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

_SEASONS = {"day": 365, "week": 52, "month": 12}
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
    signal_names = tuple(UNITS)

    def __repr__(self) -> str:
        span = f"{text.count(len(self.edges) - 1, self.period)} from {self.edges[0]}"
        means = (
            f"{n} averages {gaps.mean_present(v):.3g} {UNITS[n]}" for n, v in self.variables.items()
        )
        return "\n  ".join(
            [f"Climate of {text.count(len(self.sites), 'site')}, {span}", *means, *self.notes]
        )

    def select(self, sites: str | Sequence[str]) -> Self:
        """Only the named sites, in the order given. `"8.5,-13.2"` names the nearest to a point."""
        wanted = [sites] if isinstance(sites, str) else sites
        rows = find_sites(wanted, self.sites, self.aliases, self.positions)
        return replace(
            self,
            sites=tuple(self.sites[row] for row in rows),
            variables={name: values[rows] for name, values in self.variables.items()},
            positions=None if self.positions is None else self.positions[rows],
        )

    def with_average_year(self, start: Date | None = None, end: Date | None = None) -> Self:
        """Fill long gaps with the site's mean for the time of year, reaching out to these dates."""
        first = self.edges[0] if start is None else min(as_date(start), self.edges[0])
        last = self.edges[-1] - DAY if end is None else max(as_date(end), self.edges[-1] - DAY)
        if self.period == "week":
            first -= (first - self.edges[0]).astype(int) % 7
        edges = periods.edges_over(first, last, self.period)
        check_size(len(self.sites), len(edges))
        seasons, offset = periods.seasons(edges, self.period), np.searchsorted(edges, self.edges[0])
        own, variables, count = slice(offset, offset + len(self.edges) - 1), {}, 0
        for name, given in self.variables.items():
            year = gaps.by_season(given, seasons[own], _SEASONS[self.period])
            values = gaps.bridged(given, gaps.SHORT[self.period])
            variables[name] = filled = gaps.bridged(year, gaps.SHORT[self.period])[:, seasons]
            filled[:, own] = np.where(np.isnan(values), filled[:, own], values)
            count += int((~np.isnan(filled)).sum() - (~np.isnan(given)).sum())
        note = (
            (f"{count:,} values were filled in, from the average year if the gap was long.",)
            if count
            else ()
        )
        return replace(self, edges=edges, variables=variables, notes=self.notes + note)

    def fit(self, harmonics: int = 2, trend: bool = False) -> SeasonalFit:
        """Fit each site's seasons, and perhaps a trend. The fit can drive a model at any date."""
        return fit_seasons(self.sites, self.edges, self.variables, harmonics, trend)

    def signals(self, start: Date | None = None, days: float = 0) -> dict[str, "Series"]:
        """Each variable as a function of days since midnight on `start`, by default the first day.

        A value stands at the middle of its period. One site gives one scenario, not a batch.
        Raises if there is a long gap in the first `days` days.
        """
        from malariajax.control.problem.signal import Series

        origin, variables = self.edges[0] if start is None else as_date(start), {}
        if days > 0 and self.edges[0] <= origin < self.edges[-1]:
            window(self, origin, min(days, (self.edges[-1] - origin).astype(int)))
        for name, values in self.variables.items():
            values = gaps.bridged(values, gaps.SHORT[self.period])
            variables[name] = values[0] if len(self.sites) == 1 else values
        middles, span = periods.middles(self.edges, origin), self.edges[[0, -1]] - origin
        return {name: Series(middles, v, span.astype(float)) for name, v in variables.items()}


def window(climate: Climate, start: np.datetime64, days: float) -> Climate:
    """What `days` days from `start` draw on, with short gaps filled. Raises on long ones."""
    edges = climate.edges
    if start < edges[0] or (edges[-1] - start).astype(int) < days:
        raise InputError(
            f"The climate covers {edges[0]} to {edges[-1] - DAY}, but the horizon of {days:g} days "
            f"runs from {start} to {start + (int(np.ceil(days)) - 1) * DAY}. "
            "Choose another --start, a "
            f"shorter --horizon, or {_REMEDY}."
        )
    middles = periods.middles(edges, start)
    if len(middles) < 2:
        raise InputError("A climate needs at least two periods to drive a model.")
    first = min(max(int(np.searchsorted(middles, 0, "right")) - 1, 0), len(middles) - 2)
    stop = max(min(int(np.searchsorted(middles, days)) + 1, len(middles)), first + 2)
    variables, notes = {}, climate.notes
    for name, values in climate.variables.items():
        variables[name] = filled = gaps.bridged(values, gaps.SHORT[climate.period])[:, first:stop]
        for site, place in np.argwhere(np.isnan(filled))[:1]:
            raise InputError(
                f"{climate.sites[site]} has a long gap in its {name} at {edges[first + place]}. "
                f"Choose other sites or dates or, if it has data for that time of year, {_REMEDY}."
            )
        if count := int(np.isnan(values[:, first:stop]).sum()):
            notes += (f"{count:,} missing values of {name} were filled from their neighbours.",)
    return replace(climate, edges=edges[first : stop + 1], variables=variables, notes=notes)


def covering(climate: Climate, start: np.datetime64, days: float, lead: float) -> Climate:
    """Like `window`, and `lead` days earlier too, for which the average year may stand in."""
    if not lead:
        return window(climate, start, days)
    notes, early = window(climate, start, days).notes, start - int(np.ceil(lead)) * DAY
    if early < climate.edges[0]:
        notes += ("The spin-up begins before the record, so it uses the average year.",)
    longer = window(climate.with_average_year(early), early, days + int(np.ceil(lead)))
    return replace(longer, notes=notes)


def check_size(sites: int, count: int) -> None:
    """Raise if so many sites and periods would be too many to hold."""
    if sites * count > MOST_VALUES:
        raise InputError(
            f"{sites:,} sites by {count:,} periods is over the limit of {MOST_VALUES:,} values. "
            "Choose fewer with --box or --site, or fewer dates."
        )
