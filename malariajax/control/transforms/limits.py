"""The constraints as a user states them.

A *signal*, such as a `Series`, is a parameter that varies in time. An *output* is an amount that a
problem totals over time, such as spend. A constraint's *shadow price* is what one more unit of its
limit would save.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import ArrayLike

from malariajax.control.problem.arrays import Numbers
from malariajax.control.problem.named import Measure, Named, Rate, Scalar
from malariajax.control.problem.parts import TimeBound
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.signatures import IN_TIME, MEASURE, RATE, form_of
from malariajax.control.problem.statement import Problem
from malariajax.errors import InputError

SPEND = "spend"
"""The name of the output that a budget limits by default."""

Subject = str | Measure | Rate
"""What is limited: a name, or a function of `(x, p)` or of `(t, x, u, p)`."""
Level = Numbers | Signal | Callable[[Scalar, Named], ArrayLike]
"""The value of a limit: numbers, a signal, or a function of `(t, p)`."""


class Period(NamedTuple):
    """A span of time, such as a year, after which a budget starts afresh."""

    name: str
    length: float
    """In the problem's unit of time."""


def name_of(subject: Subject) -> str:
    """The name of what is limited, or an empty string if that is an anonymous function."""
    name = subject if isinstance(subject, str) else getattr(subject, "__name__", "")
    return "" if name == "<lambda>" else name


def check_subject(kind: str, subject: Subject) -> None:
    """Raise unless `subject` is a name, or a function of `(x, p)` or of `(t, x, u, p)`.

    `kind` is the constraint's class, such as `Ceiling`, for the message.
    """
    if not isinstance(subject, str):
        form_of(f"What a {kind} limits, if it is not a name,", subject, MEASURE, RATE)


class Limit(eqx.Module):
    """The base of `Ceiling`, `Floor` and `Equality`: a path or terminal constraint.

    `Ceiling` describes the arguments. `label` holds the `name` that was given, if any.
    """

    of: Subject = eqx.field(static=True)
    limit: Numbers | Signal | TimeBound
    start: float = eqx.field(static=True)
    end: float = eqx.field(static=True)
    final: bool = eqx.field(static=True)
    label: str | None = eqx.field(static=True)

    _sign: ClassVar[int] = 1
    """Multiplying both sides by this puts the constraint in the form `value ≤ limit`."""

    def __init__(
        self,
        of: Subject,
        limit: Level,
        start: float = -math.inf,
        *,
        end: float = math.inf,
        final: bool = False,
        name: str | None = None,
    ):
        kind = type(self).__name__
        check_subject(kind, of)
        self.of = of
        self.limit = _checked_level(kind, limit)
        try:
            self.start = float(start)
            self.end = float(end)
        except (TypeError, ValueError):
            raise InputError(f"A {kind}'s start and end must each be one known number.") from None
        if not self.start <= self.end:
            raise InputError(f"A {kind} cannot start at {start:g} and end at {end:g}.")
        if final and (math.isfinite(self.start) or math.isfinite(self.end)):
            raise InputError(f"A {kind} that is final takes no start or end.")
        self.final = bool(final)
        self.label = name

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`, like `I_h_ceiling`."""
        when = "final" if self.final else ""
        kind = type(self).__name__.lower()
        words = [when, name_of(self.of), kind]
        return self.label or "_".join(word for word in words if word)


def _checked_level(kind: str, level: Any) -> Numbers | Signal | TimeBound:
    """A limit as it is stored: a function of `(t, p)` is wrapped, and the rest is unchanged.

    The wrapper, `TimeBound`, makes the function static, so that JAX does not take it for an array.
    """
    if not callable(level) or isinstance(level, Signal):
        return level
    advice = " Put what depends on the states into the first argument."
    form_of(f"A {kind}'s limit, if it moves,", level, IN_TIME, advice=advice)
    function: Any = level
    return TimeBound(function)


class Ceiling(Limit):
    """An upper limit that holds at every moment, between the intervals' edges too.

    Args:
        of: The name of a state, a control or an output's rate; an entry such as `I[0]`; or a
            function of `(x, p)`, such as `prevalence`, or of `(t, x, u, p)`. If that is an array,
            each entry is limited.
        limit: One number, or one a scenario; or with shape (scenarios or 1, intervals), one for
            each interval. For an array, its shape comes last. Or a `Series`, or a function of
            `(t, p)`.
        start: It holds from this time on.
        end: It holds until this time.
        final: Whether it holds only at the final time.
        name: Its key in `shadow_prices`. By default like `I_h_ceiling` or `final_I_h_ceiling`.
    """


class Floor(Limit):
    """A lower limit that holds at every moment. Its arguments are those of `Ceiling`."""

    _sign: ClassVar[int] = -1


class Equality(Limit):
    """A value that must be met: if `final` at the final time, or else at each interval's end.

    Controls are constant within an interval, so one on them alone holds throughout every interval
    that reaches into its window. With `start` and `end` alike, it holds at that one time. Its
    arguments are those of `Ceiling`.
    """


class SpendLimit(eqx.Module):
    """A limit on the integral of a rate: over the horizon, or in each of its equal periods.

    It is the base of the budgets. `of` is the rate, and `amount` the most that its integral may be.
    """

    amount: Numbers
    of: Subject = eqx.field(default=SPEND, static=True, kw_only=True)

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`."""
        return "budget"

    def _period(self, problem: Problem) -> Period | None:
        """The period that the amount is for, or `None` if it is for the whole horizon."""
        return None


class PricedLimit(SpendLimit):
    """A limit on the spend, with a guess at its shadow price from which the multiplier starts."""

    price: Numbers = 0.0


class FreeHorizon(eqx.Module):
    """Lets `solve` choose the final time within a range. The intervals stretch with it.

    The search starts from the problem's own horizon, and the result is `solution.horizon`.

    Args:
        shortest: The earliest final time: one number, or one a scenario.
        longest: The latest final time: one number, or one a scenario.
    """

    shortest: Numbers
    longest: Numbers

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`."""
        return "horizon"


Constraint = Limit | SpendLimit | FreeHorizon


def sign_of(limit: Limit) -> int:
    """The factor that puts a constraint in the form `value ≤ limit`: -1 for a floor, else 1."""
    return limit._sign


def period_of(limit: SpendLimit, problem: Problem) -> Period | None:
    """The period that a budget's amount is for, or `None` if it is for the whole horizon."""
    return limit._period(problem)
