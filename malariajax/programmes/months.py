"""A programme's time: the lengths of its months and years, and the span of a plan. Free of JAX."""

from typing import NamedTuple

import numpy as np

from malariajax.climate.periods import Date, as_date
from malariajax.errors import InputError

YEAR = 365.0
"""In days, as in the packages that the model follows."""
MONTH = YEAR / 12

# Far beyond any plan. A larger number is more likely months, or a date.
_MOST_YEARS = 30
# In months, so that 0.33 years is taken as four.
_ROUNDING = 0.05


class Span(NamedTuple):
    """The months of a plan, and those after it whose outcomes count too.

    `first` is the plan's first month. `months` and `follow_up` are both numbers of months.
    """

    first: np.datetime64
    months: int
    follow_up: int = 0

    @classmethod
    def of(cls, start: Date, years: float, follow_up: float = 0) -> "Span":
        """The span from a date, with the plan's length and the follow-up's in years."""
        day = as_date(start)
        first = day.astype("datetime64[M]")
        if day != first:
            raise InputError(
                f"Rounds are monthly, so start must be the first of a month, not {day}."
            )
        return cls(
            first,
            months=whole_months("years", years, fewest=1),
            follow_up=whole_months("follow-up", follow_up, fewest=0),
        )

    @property
    def counted(self) -> int:
        """How many months' outcomes are summed."""
        return self.months + self.follow_up

    @property
    def years(self) -> int:
        """How many years the plan reaches into, counted from its start."""
        return (self.months + 11) // 12

    @property
    def month_of_year(self) -> int:
        """The calendar month that the plan starts in, with January as 0."""
        return int(self.first.astype(int) % 12)

    def dates(self, count: int) -> np.ndarray:
        """The first `count` months from the start, as NumPy's dates."""
        return self.first + np.arange(count).astype("timedelta64[M]")

    def month(self, date: Date) -> int:
        """The number of the month that a date is in, with the plan's first as 0."""
        month = as_date(date).astype("datetime64[M]")
        return int((month - self.first).astype(int))

    def __str__(self) -> str:
        return f"{self.first} to {self.dates(self.months)[-1]}"


def whole_months(name: str, years: float, fewest: int) -> int:
    """A number of years in months. Raises, with its `name`, unless they are whole and in range."""
    is_in_range = fewest / 12 <= years <= _MOST_YEARS
    if not is_in_range or abs(12 * years - round(12 * years)) > _ROUNDING:
        raise InputError(
            f"{name} must be whole months, and at most {_MOST_YEARS} years, not {years:g}."
        )
    return round(12 * years)
