"""A limit on the spend, in all or by year."""

import equinox as eqx

from malariajax.climate.periods import year_length
from malariajax.control.problem.statement import Problem
from malariajax.control.transforms.constraints import SpendLimit


class Budget(SpendLimit):
    """A limit on the problem's `spend`, or without that output on what the controls cost.

    Args:
        amount: One number, or one a scenario. A yearly budget may have one a year, or shape
            (scenarios, years or 1).
        yearly: Whether the limit is on each year from the start: 365.25 days, unless the problem's
            `quantities` give `time` another unit. An interval that spans two years is shared
            between them by its time in each.
    """

    yearly: bool = eqx.field(default=False, static=True)

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`."""
        return "yearly_budget" if self.yearly else "budget"

    def _period(self, problem: Problem) -> tuple[str, float] | None:
        return ("year", year_length(problem.quantities)) if self.yearly else None
