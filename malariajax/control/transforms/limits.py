"""The constraints as a user states them."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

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

Subject = str | Measure | Rate
"""What is limited: a name, or a function of `(x, p)` or of `(t, x, u, p)`."""
Level = Numbers | Signal | Callable[[Scalar, Named], ArrayLike]


def name_of(subject: Subject) -> str:
    """A subject's name, or an empty text if it has none."""
    name = subject if isinstance(subject, str) else getattr(subject, "__name__", "<lambda>")
    return "" if name == "<lambda>" else name


def check_subject(kind: str, subject: Subject) -> None:
    """Raise unless it is a name, or a function in one of the two forms."""
    if not isinstance(subject, str):
        form_of(f"What a {kind} limits, if it is not a name,", subject, MEASURE, RATE)


class Limit(eqx.Module):
    """What `Ceiling`, `Floor` and `Equality` share."""

    of: Subject = eqx.field(static=True)
    limit: Numbers | Signal | TimeBound
    start: float = eqx.field(static=True)
    end: float = eqx.field(static=True)
    final: bool = eqx.field(static=True)
    label: str | None = eqx.field(static=True)

    _sign: ClassVar[int] = 1
    """The factor on the value and the limit that makes it a ceiling."""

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
        given: Any = limit
        if callable(limit) and not isinstance(limit, Signal):
            advice = " Put what depends on the states into the first argument."
            form_of(f"A {kind}'s limit, if it moves,", limit, IN_TIME, advice=advice)
            given = TimeBound(given)
        try:
            self.start, self.end = float(start), float(end)
        except (TypeError, ValueError):
            raise InputError(f"A {kind}'s start and end must each be one known number.") from None
        if not self.start <= self.end:
            raise InputError(f"A {kind} cannot start at {start:g} and end at {end:g}.")
        if final and (math.isfinite(self.start) or math.isfinite(self.end)):
            raise InputError(f"A {kind} that is final takes no start or end.")
        self.of, self.limit, self.final, self.label = of, given, bool(final), name

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`, like `I_h_ceiling`."""
        words = ["final" if self.final else "", name_of(self.of), type(self).__name__.lower()]
        return self.label or "_".join(word for word in words if word)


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
    """A limit on the integral of a rate: over the horizon, or in each of its equal periods."""

    amount: Numbers
    of: Subject = eqx.field(default=SPEND, static=True, kw_only=True)

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`."""
        return "budget"

    def _period(self, problem: Problem) -> tuple[str, float] | None:
        """The name and length of the period that it holds for, if that is not the horizon."""
        return None


class PricedLimit(SpendLimit):
    """A limit on the spend, with a guess at its shadow price."""

    price: Numbers = 0.0


class FreeHorizon(eqx.Module):
    """Lets `solve` choose the final time within a range. The intervals stretch with it.

    The search starts from the problem's own horizon, and the result is `solution.horizon`.

    Args:
        shortest: The earliest final time: one number, or one a scenario.
        longest: The latest, likewise.
    """

    shortest: Numbers
    longest: Numbers

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`."""
        return "horizon"


Constraint = Limit | SpendLimit | FreeHorizon


def sign_of(limit: Limit) -> int:
    """The factor on a constraint's value and limit that makes it a ceiling: 1 or -1."""
    return limit._sign


def period_of(limit: SpendLimit, problem: Problem) -> tuple[str, float] | None:
    """The name and length of the period that a budget holds for, or `None` for the horizon."""
    return limit._period(problem)
