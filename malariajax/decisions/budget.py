"""A limit on the spend, in all or by year."""

import equinox as eqx

from malariajax.climate.periods import year_length
from malariajax.control.problem.arrays import Numbers
from malariajax.control.problem.statement import Problem
from malariajax.control.transforms.limits import (
    SPEND,
    Period,
    SpendLimit,
    Subject,
    check_subject,
    name_of,
)


class Budget(SpendLimit):
    """A limit on what is spent: money, or a stock such as doses of vaccine.

    Args:
        amount: One number, or one a scenario. A yearly budget may have one a year, or shape
            (scenarios, years or 1).
        yearly: Whether the limit is on each year from the start: 365.25 days, unless the problem's
            `quantities` give `time` another unit. An interval that spans two years is shared
            between them by its time in each. What it spends at once at its start, in a jump, counts
            in the year that it starts.
        of: The rate whose integral is limited: the name of an output, a control or a state, or a
            function of `(t, x, u, p)`. An array is summed. By default it is the output `spend`, or
            without that what the controls add to the cost.
        name: Its key in `shadow_prices`. By default like `budget` or `doses_yearly_budget`.
    """

    yearly: bool = eqx.field(static=True)
    label: str | None = eqx.field(static=True)

    def __init__(
        self, amount: Numbers, yearly: bool = False, *, of: Subject = SPEND, name: str | None = None
    ):
        check_subject("Budget", of)
        self.amount = amount
        self.yearly = yearly
        self.of = of
        self.label = name

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`, like `budget` or `doses_yearly_budget`."""
        subject = "" if self.of == SPEND else name_of(self.of)
        period = "yearly" if self.yearly else ""
        words = [subject, period, "budget"]
        return self.label or "_".join(word for word in words if word)

    def _period(self, problem: Problem) -> Period | None:
        """A year in the problem's unit of time, or `None` if the budget is not yearly."""
        if not self.yearly:
            return None
        return Period("year", year_length(problem.quantities))
