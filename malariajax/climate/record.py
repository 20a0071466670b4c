"""Observed temperature and rain at a number of sites. Free of JAX until signals are asked for."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Float

from malariajax.errors import InputError, require_known

if TYPE_CHECKING:
    from malariajax.control.signal import Series

Date = str | datetime.date | np.datetime64


def as_date(value: Date) -> np.datetime64:
    """A calendar day, from an ISO date such as 2014-01-01."""
    try:
        day = datetime.date.fromisoformat(value.strip()) if isinstance(value, str) else value
        return np.datetime64(day).astype("datetime64[D]")
    except (TypeError, ValueError):
        raise InputError(f"{value!r} is not a date. Write it like 2014-01-31.") from None


@dataclass(frozen=True, eq=False)
class Climate:
    """Climate by site and period, as `read_climate` gives it and `Problem.with_climate` takes it.

    Attributes:
        sites: The sites' names.
        edges: The first day of each period, and then the day after the last.
        variables: `temperature` in °C and `rain` in mm a day, by site and period. NaN is a gap.
        aliases: Other names that `select` knows the sites by.
    """

    sites: tuple[str, ...]
    edges: np.ndarray
    variables: Mapping[str, Float[np.ndarray, "sites periods"]]
    aliases: Mapping[str, str] = field(default_factory=dict)

    def index_of(self, site: str) -> int:
        """The position of a site, named by any of its names in any letter case."""
        names = {**self.aliases, **{name: name for name in self.sites}}
        if site not in names:
            site = next((name for name in names if name.casefold() == site.casefold()), site)
        require_known("site", site, names)
        return self.sites.index(names[site])

    def select(self, sites: str | Sequence[str]) -> Self:
        """Only the named sites, in the order given."""
        rows = [self.index_of(site) for site in ([sites] if isinstance(sites, str) else sites)]
        kept = tuple(self.sites[row] for row in rows)
        return replace(
            self,
            sites=kept,
            variables={name: values[rows] for name, values in self.variables.items()},
            aliases={alias: site for alias, site in self.aliases.items() if site in kept},
        )

    def window(self, start: Date, days: float) -> Self:
        """Only the periods that `days` days from `start` draw on. Raises if any is missing."""
        offsets = self._days_from(start)
        if offsets[0] > 0 or offsets[-1] < days:
            day = as_date(start)
            raise InputError(
                f"The climate covers {self.edges[0]} to {self.edges[-1] - 1}, but the horizon of "
                f"{days:g} days runs from {day} to {day + int(np.ceil(days)) - 1}. Choose another "
                "--start or a shorter --horizon."
            )
        middles = (offsets[:-1] + offsets[1:]) / 2
        first = min(max(int(np.searchsorted(middles, 0, "right")) - 1, 0), len(middles) - 2)
        stop = max(min(int(np.searchsorted(middles, days)) + 1, len(middles)), first + 2)
        variables = {name: values[:, first:stop] for name, values in self.variables.items()}
        for name, values in variables.items():
            for site, period in np.argwhere(np.isnan(values))[:1]:
                raise InputError(
                    f"The climate has no {name} for {self.sites[site]} on "
                    f"{self.edges[first + period]}. Fill the gap, or choose other sites or dates."
                )
        return replace(self, edges=self.edges[first : stop + 1], variables=variables)

    def signals(self, start: Date | None = None) -> dict[str, "Series"]:
        """Each variable as a function of days since midnight on `start`, by default the first day.

        A value stands at the middle of its period. One site gives one scenario, not a batch.
        """
        from malariajax.control.signal import Series

        offsets = self._days_from(self.edges[0] if start is None else start)
        middles, span = (offsets[:-1] + offsets[1:]) / 2, (offsets[0], offsets[-1])
        return {
            name: Series(middles, values[0] if len(self.sites) == 1 else values, span)
            for name, values in self.variables.items()
        }

    def _days_from(self, start: Date) -> np.ndarray:
        return (self.edges - as_date(start)).astype(float)
