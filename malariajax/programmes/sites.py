"""What a programme knows of its sites, and the rounds that it gives them. Free of JAX."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

SiteArrays = dict[str, np.ndarray]
"""Arrays with an entry for each site, by name."""
Rounds = dict[str, Float[np.ndarray, "sites months"]]
"""The coverage at each site in each month, by product."""


@dataclass(frozen=True)
class Sites:
    """A row for each site.

    Attributes:
        names: As given. Some may repeat.
        qualifiers: Texts such as the country, by heading.
        labels: The names, with a qualifier added to those that repeat.
        values: `prevalence`, the Fourier terms of the seasons, and any parameters. NaN is a value
            that was left out.
        notes: How the table was understood.
    """

    names: np.ndarray
    qualifiers: SiteArrays
    labels: np.ndarray
    values: SiteArrays
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.names)

    def part(self, rows: np.ndarray) -> Self:
        """Only the sites at these rows."""
        return replace(
            self,
            names=self.names[rows],
            qualifiers=rows_of(self.qualifiers, rows),
            labels=self.labels[rows],
            values=rows_of(self.values, rows),
        )


def rows_of(columns: SiteArrays, rows: np.ndarray) -> SiteArrays:
    """The same rows of every column."""
    return {name: column[rows] for name, column in columns.items()}
