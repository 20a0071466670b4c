"""The constraint values of a path, between the edges of intervals and between steps.

A *measure* is a number that a constraint limits within a *window* of each interval. The window is
covered by several *spans*, some of them single moments. A *constraint value* is the measure's
greatest value, its peak, over one span.

The *penalty* is the augmented Lagrangian's term for each constraint value. Scenarios run side by
side in lockstep, one in each *lane*.

Over a step, a measure is taken to be the cubic that has its values and its rates of change at both
ends (Hermite's). That is accurate to fourth order and has no corner between steps, so a peak's
height is a smooth function of the schedule wherever the peak lies.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row
from malariajax.control.integrate.hermite import Cubic, Endpoint
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.integrate.tape import Step, advance
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, Forcing, States
from malariajax.control.transforms.penalty import SPAN_ENDS, SPAN_STARTS, VALUES_PER_WINDOW, Tables

BySpan = Float[Array, "measures spans"]
"""A number for each constraint value of one interval."""
Result = TypeVar("Result")

_NO_STEP = -1


class Peaks(NamedTuple):
    """The constraint values of one interval, or with a first axis those of every interval.

    Attributes:
        constraint_values: Each measure's greatest value over each span.
        steps: The number of the step in which it had that value.
    """

    constraint_values: Float[Array, "*intervals measures spans"]
    steps: Int[Array, "*intervals measures spans"]

    @classmethod
    def none_yet(cls, scenario: Scenario, interval: Interval) -> "Peaks | None":
        """The peaks before an interval's first step, or `None` if there are no constraints."""
        if not scenario.system.constrained:
            return None
        tables = _penalty_tables(scenario, interval)
        shape = tables.multiplier.shape
        # Any value will raise a peak from minus infinity. A measure with no window stays at 0.
        has_window = tables.opens <= tables.closes
        lowest = jnp.broadcast_to(jnp.where(has_window, -jnp.inf, 0), shape)
        return cls(
            constraint_values=lowest.astype(tables.multiplier.dtype),
            steps=jnp.full(shape, _NO_STEP, jnp.int32),
        )

    def after_step(
        self,
        scenario: Scenario,
        interval: Interval,
        number: Count,
        step: Step,
        x_end: States,
        u: Controls,
    ) -> "Peaks":
        """The peaks once the step of this `number` has been taken, from `step.x` to `x_end`."""
        spans = _spans_in_step(scenario, interval, number)

        def raised_peaks() -> Peaks:
            """The peaks, each replaced by this step's greatest value if that is higher."""
            cubic = _measures_over_step(scenario, interval, number, step, x_end, u)
            in_step = cubic.greatest(spans.first, spans.last)
            # A NaN is kept too, so that a failure does not pass for a constraint that is met.
            is_higher = (in_step > self.constraint_values) | jnp.isnan(in_step)
            is_new_peak = spans.overlaps & is_higher
            return Peaks(
                constraint_values=jnp.where(is_new_peak, in_step, self.constraint_values),
                steps=jnp.where(is_new_peak, number, self.steps),
            )

        # A step outside every window, in every lane, need not evaluate the measures.
        return lax.cond(in_any_lane(spans.overlaps.any()), raised_peaks, lambda: self)


def penalty_in_step(
    scenario: Scenario,
    interval: Interval,
    number: Count,
    step: Step,
    u: Controls,
    peaks: Peaks,
    weights: BySpan | None = None,
) -> Scalar:
    """The penalty on the constraint values that, by the path's `peaks`, lie in this step.

    They are computed again from `step.x` and `u`, so that the penalty can be differentiated. If
    `weights` are given, the weighted sum of those values is added.
    """
    spans = _spans_in_step(scenario, interval, number)
    x_end, _ = advance(scenario, step, u)
    cubic = _measures_over_step(scenario, interval, number, step, x_end, u)
    constraint_values = cubic.greatest(spans.first, spans.last)

    penalties = _penalty_tables(scenario, interval).cost(constraint_values)
    if weights is not None:
        penalties = penalties + weights * constraint_values
    peaks_in_step = row(peaks.steps, interval.index) == number
    return jnp.where(peaks_in_step, penalties, 0).sum()


def if_penalised(
    scenario: Scenario,
    interval: Interval,
    number: Count,
    peaks: Peaks,
    change: Callable[[Result], Result],
    value: Result,
) -> Result:
    """`change(value)` if a penalty with a derivative arises in this step, and else `value`.

    Few steps hold such a peak, and the others do not evaluate `change` unless another lane must.
    """
    constraint_values = row(peaks.constraint_values, interval.index)
    peak_steps = row(peaks.steps, interval.index)
    # The next multipliers are the penalty's derivatives in the constraint values.
    derivatives = _penalty_tables(scenario, interval).next_multipliers(constraint_values)
    is_penalised: Flag = ((derivatives != 0) & (peak_steps == number)).any()

    def changed_in_this_lane(value: Result) -> Result:
        def new_if_penalised(new: Array, old: Array) -> Array:
            return jnp.where(is_penalised, new, old)

        return jax.tree.map(new_if_penalised, change(value), value)

    return lax.cond(in_any_lane(is_penalised), changed_in_this_lane, lambda value: value, value)


def _penalty_tables(scenario: Scenario, interval: Interval) -> Tables:
    """The limits, windows, multipliers and penalty parameters of one interval.

    A window `opens` and `closes` at shares of the interval, and closes before it opens if there
    is none. `multiplier` has an entry for each constraint value, and `cost` gives the penalties.
    """
    return Tables.of(scenario.parameters).during(interval.index)


class _Spans(NamedTuple):
    """The part of one step that each constraint value's span covers.

    Attributes:
        first: Where that part begins, from 0 at the step's start to 1 at its end.
        last: Where it ends.
        overlaps: Whether the span meets the step at all.
    """

    first: BySpan
    last: BySpan
    overlaps: Bool[Array, "measures spans"]


def _spans_in_step(scenario: Scenario, interval: Interval, number: Count) -> _Spans:
    """Where the span of each constraint value lies within the interval's step of this `number`."""
    tables = _penalty_tables(scenario, interval)
    # Steps are timed within their piece: a part of the interval with no abrupt change in time.
    piece, number_in_piece = scenario.piece(interval, number)
    step_start = piece.exact_time(number_in_piece)
    step_length = piece.step_length(number_in_piece)
    interval_length = interval.end - interval.start
    # As a share of the interval. It is negative if the measure has no window there.
    window_width = tables.closes - tables.opens

    def in_steps(duration: Array) -> Array:
        return duration / jnp.where(step_length > 0, step_length, 1)

    def share_of_step(shares_of_window: np.ndarray) -> BySpan:
        """Where these shares of the window lie, from 0 at the step's start to 1 at its end."""
        shares = jnp.asarray(shares_of_window, window_width.dtype).reshape(1, VALUES_PER_WINDOW)
        share_of_interval = tables.opens + window_width * shares
        time = interval.start + interval_length * share_of_interval
        return in_steps(time - step_start)

    # These constants tell where each span begins and ends, as shares of its window.
    first = share_of_step(SPAN_STARTS)
    last = share_of_step(SPAN_ENDS)
    # A span that only touches the step's end must not be lost to rounding.
    rounding = in_steps(2 * piece.rounding_margin())
    both_exist = (step_length > 0) & (window_width >= 0)
    overlaps = both_exist & (first <= 1 + rounding) & (last >= -rounding)
    return _Spans(_clipped_to_step(first), _clipped_to_step(last), overlaps)


def _clipped_to_step(share: BySpan) -> BySpan:
    """`share` within 0 to 1. On those ends it has no derivative, where `clip` would leave half."""
    at_most_one = jnp.where(share >= 1, 1, share)
    return jnp.where(share <= 0, 0, at_most_one)


def _measures_over_step(
    scenario: Scenario, interval: Interval, number: Count, step: Step, x_end: States, u: Controls
) -> Cubic:
    """Hermite's cubic for each measure, over the step from `step.x` to `x_end`."""
    system = scenario.system
    p = scenario.parameters
    piece, number_in_piece = scenario.piece(interval, number)

    def measures(t: Scalar, x: States) -> Float[Array, " measures"]:
        values, *_ = system.measures(t, x, u, p)  # The rest are sizes, for scaling the limits.
        return values

    def endpoint(share_of_step: int, forcing: Forcing, x: States) -> Endpoint:
        """The measures and their derivatives at the step's start (share 0) or end (1)."""
        t = piece.time(number_in_piece.astype(x.dtype) + share_of_step)
        derivatives, _ = system.rates(forcing, x, u, p)
        # A measure changes with the time itself, and with the states.
        value, rate = jax.jvp(measures, (t, x), (jnp.ones_like(t), derivatives))
        # The new axis is that of the spans.
        return Endpoint(value[:, None], step.length * rate[:, None])

    # The forcing is all in the equations that depends on time alone. The middle one is not needed.
    forcing_at_start, _, forcing_at_end = step.forcings
    start = endpoint(0, forcing_at_start, step.x)
    end = endpoint(1, forcing_at_end, x_end)
    return Cubic.through(start, end)
