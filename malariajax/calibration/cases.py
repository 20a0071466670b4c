"""Counts of cases by site and period. Free of JAX.

A *spin-up* is the time that a model runs before it is compared with any data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from malariajax import text
from malariajax.climate.sites import find_sites
from malariajax.errors import InputError

SPIN_UP = 730.0
"""The days that a model runs by default before the first count of cases: two years."""
SPIN_UP_WITHOUT_CASES = 3652.5
"""The days that a model runs by default when it is matched to one observation: ten years."""
LONGEST_SPIN_UP = 1e5
"""A spin-up of this many days, over 270 years, is taken for a mistake."""


@dataclass(frozen=True, eq=False)
class Cases:
    """What `read_cases` gives and `calibrate` takes.

    Attributes:
        sites: The sites' names.
        edges: The first day of each period, and then the day after the last.
        counts: By site and period. NaN is a gap, which the likelihood skips.
        aliases: Other names that `select` knows the sites by.
        notes: How the file was understood.
    """

    sites: tuple[str, ...]
    edges: np.ndarray
    counts: Float[np.ndarray, "sites periods"]
    aliases: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __post_init__(self):
        edges = np.asarray(self.edges).astype("datetime64[D]")
        counts = np.atleast_2d(np.asarray(self.counts, float))
        # The class is frozen, so its fields cannot be assigned in the usual way.
        object.__setattr__(self, "edges", edges)
        object.__setattr__(self, "counts", counts)

        shape = (len(self.sites), len(edges) - 1)
        if counts.shape != shape or np.any(counts < 0):
            raise InputError(f"counts must have shape {shape}, sites by periods, and none below 0.")

    def __repr__(self) -> str:
        total = np.nansum(self.counts)
        sites = text.count(len(self.sites), "site")
        periods = text.count(len(self.edges) - 1, "period")
        title = f"{total:,.0f} cases at {sites}, in {periods} from {self.edges[0]}"
        return "\n  ".join([title, *self.notes])

    def select(self, sites: str | Sequence[str]) -> Self:
        """The cases of only the named sites, in the order given."""
        wanted = [sites] if isinstance(sites, str) else sites
        rows = find_sites(wanted, self.sites, self.aliases)
        names = tuple(self.sites[row] for row in rows)
        return replace(self, sites=names, counts=self.counts[rows])


def sites_in_climate(cases: Cases, sites: Sequence[str], aliases: Mapping[str, str]) -> list[str]:
    """For each site of the cases, the one of a climate's `sites` that matches it by name or alias.

    A climate with one site serves them all.
    """
    if len(sites) == 1:
        return [sites[0]] * len(cases.sites)
    try:
        rows = find_sites(cases.sites, sites, aliases, wanted_aliases=cases.aliases)
    except InputError as error:
        raise InputError(f"The climate lacks a site of the cases. {error}") from None
    return [sites[row] for row in rows]
