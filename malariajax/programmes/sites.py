"""What a programme knows of its sites, and the rounds that it gives them. Free of JAX."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from malariajax.climate.periods import Date, as_date
from malariajax.errors import InputError

_MOST_YEARS = 30


@dataclass(frozen=True)
class Sites:
    """A row for each site.

    Attributes:
        names: As given. Some may repeat.
        qualifiers: Texts such as the country, by heading.
        labels: The names, with a qualifier added to those that repeat.
        values: `prevalence`, the seasons and any parameters. NaN is a value that was left out.
        notes: How the table was understood.
    """

    names: np.ndarray
    qualifiers: dict[str, np.ndarray]
    labels: np.ndarray
    values: dict[str, np.ndarray]
    notes: tuple[str, ...] = field(default=())

    def __len__(self) -> int:
        return len(self.names)

    def part(self, rows: np.ndarray) -> Self:
        """Only these sites."""
        cut = lambda columns: {name: column[rows] for name, column in columns.items()}
        texts = {"names": self.names[rows], "labels": self.labels[rows]}
        return replace(self, **texts, qualifiers=cut(self.qualifiers), values=cut(self.values))


class Span(NamedTuple):
    """The months of a plan, and those after it whose outcomes count too."""

    first: np.datetime64
    months: int
    follow_up: int = 0

    @classmethod
    def of(cls, start: Date, years: float, follow_up: float = 0) -> "Span":
        """From a date and numbers of years."""
        day = as_date(start)
        if day != day.astype("datetime64[M]"):
            raise InputError(
                f"Rounds are monthly, so start must be the first of a month, not {day}."
            )
        for name, value, least in (("years", years, 1 / 12), ("follow-up", follow_up, 0)):
            if not least <= value <= _MOST_YEARS or abs(12 * value - round(12 * value)) > 0.05:
                raise InputError(
                    f"{name} must be whole months, and at most {_MOST_YEARS} years, not {value:g}."
                )
        return cls(day.astype("datetime64[M]"), round(12 * years), round(12 * follow_up))

    @property
    def counted(self) -> int:
        """How many months' outcomes are summed."""
        return self.months + self.follow_up

    @property
    def month_of_year(self) -> int:
        """Of the first, with January as 0."""
        return int(self.first.astype(int) % 12)

    def dates(self, count: int) -> np.ndarray:
        """So many months from the first."""
        return self.first + np.arange(count).astype("timedelta64[M]")

    def month(self, date: Date) -> int:
        """How many months after the first a date is."""
        return int((as_date(date).astype("datetime64[M]") - self.first).astype(int))

    def __str__(self) -> str:
        return f"{self.first} to {self.dates(self.months)[-1]}"


Rounds = dict[str, Float[np.ndarray, "sites months"]]
"""Coverages by product."""
