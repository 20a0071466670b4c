"""Reading the constrained measures between the edges of intervals, and between steps.

Over a step, a measure is taken to be the cubic that has its values and its rates of change at both
ends (Hermite's). That is accurate to fourth order and has no corner between steps, so a peak's
height is a smooth function of the schedule wherever the peak lies.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row
from malariajax.control.integrate.scenario import Interval, Scenario
from malariajax.control.integrate.tape import Step, advance
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States
from malariajax.control.transforms.penalty import FIRSTS, LASTS, VALUES_PER_WINDOW, Tables

Readings = Float[Array, "measures readings"]
Result = TypeVar("Result")


class Peaks(NamedTuple):
    """Each reading, and the step in which it was taken: by interval, or in one."""

    constraint_values: Float[Array, "*intervals measures readings"]
    steps: Int[Array, "*intervals measures readings"]

    @classmethod
    def none_yet(cls, scenario: Scenario, interval: Interval) -> "Peaks | None":
        """Before an interval's first step. A measure without a window there reads 0."""
        if not scenario.system.constrained:
            return None
        tables = _tables(scenario, interval)
        shape, is_read = tables.price.shape, tables.opens <= tables.closes
        unread = jnp.broadcast_to(jnp.where(is_read, -jnp.inf, 0), shape)
        return cls(unread.astype(tables.price.dtype), jnp.full(shape, -1, jnp.int32))

    def after(
        self,
        scenario: Scenario,
        interval: Interval,
        number: Count,
        step: Step,
        end: States,
        u: Controls,
    ) -> "Peaks":
        """The peaks once a step has been taken, from `step.x` to the states `end`."""
        first, last, is_met = _stretches(scenario, interval, number)

        def raised() -> Peaks:
            new = _greatest(_cubic(scenario, interval, number, step, end, u), first, last)
            is_higher = is_met & ((new > self.constraint_values) | jnp.isnan(new))
            steps = jnp.where(is_higher, number, self.steps)
            return Peaks(jnp.where(is_higher, new, self.constraint_values), steps)

        return lax.cond(in_any_lane(is_met.any()), raised, lambda: self)


def charge(
    scenario: Scenario,
    interval: Interval,
    number: Count,
    step: Step,
    u: Controls,
    peaks: Peaks,
    prices: Readings | None = None,
) -> Scalar:
    """The penalty on the readings that were taken in this step, plus any further `prices`."""
    first, last, _ = _stretches(scenario, interval, number)
    cubic = _cubic(scenario, interval, number, step, advance(scenario, step, u)[0], u)
    readings = _greatest(cubic, first, last)
    costs = _tables(scenario, interval).cost(readings)
    costs = costs if prices is None else costs + prices * readings
    return jnp.where(row(peaks.steps, interval.index) == number, costs, 0).sum()


def if_charged(
    scenario: Scenario,
    interval: Interval,
    number: Count,
    peaks: Peaks,
    change: Callable[[Result], Result],
    value: Result,
) -> Result:
    """`change(value)` if the step's charge has a slope, and else `value`, which takes no time."""
    readings, steps = (row(table, interval.index) for table in peaks)
    is_pressed = _tables(scenario, interval).next_prices(readings) != 0
    is_charged: Flag = (is_pressed & (steps == number)).any()

    def changed(value: Result) -> Result:
        return jax.tree.map(lambda a, b: jnp.where(is_charged, a, b), change(value), value)

    return lax.cond(in_any_lane(is_charged), changed, lambda value: value, value)


def _tables(scenario: Scenario, interval: Interval) -> Tables:
    return Tables.of(scenario.parameters).during(interval.index)


def _stretches(
    scenario: Scenario, interval: Interval, number: Count
) -> tuple[Readings, Readings, Bool[Array, "measures readings"]]:
    """Where in a step each reading begins and ends, from 0 to 1, and whether it meets the step."""
    tables, (piece, local) = _tables(scenario, interval), scenario.piece(interval, number)
    begins, length = piece.exact_time(local), piece.step_length(local)
    duration, width = interval.end - interval.start, tables.closes - tables.opens

    def place(shares: Array) -> Array:
        share = tables.opens + width * jnp.asarray(shares, width.dtype).reshape(
            1, VALUES_PER_WINDOW
        )
        return (interval.start + duration * share - begins) / jnp.where(length > 0, length, 1)

    first, last = place(FIRSTS), place(LASTS)  # pyright: ignore[reportArgumentType]
    rounding = 2 * piece.hair() / jnp.where(length > 0, length, 1)
    is_met = (length > 0) & (width >= 0) & (first <= 1 + rounding) & (last >= -rounding)
    inside = lambda place: jnp.where(place <= 0, 0, jnp.where(place >= 1, 1, place))
    return inside(first), inside(last), is_met


def _cubic(
    scenario: Scenario, interval: Interval, number: Count, step: Step, end: States, u: Controls
) -> tuple[Array, Array, Array, Array]:
    """Each measure's coefficients, from the constant up, in a time that runs from 0 to 1."""
    system, p, (piece, local) = (
        scenario.system,
        scenario.parameters,
        scenario.piece(interval, number),
    )

    def at(side: int, x: States) -> tuple[Array, Array]:
        t = piece.time(local.astype(x.dtype) + side)
        slopes = system.rates(step.forcings[2 * side], x, u, p)[0]
        measures = lambda t, x: system.measures(t, x, u, p)[0]
        value, speed = jax.jvp(measures, (t, x), (jnp.ones_like(t), slopes))
        return value[:, None], step.length * speed[:, None]

    (before, leaving), (after, arriving) = at(0, step.x), at(1, end)
    rise = after - before
    return before, leaving, 3 * rise - 2 * leaving - arriving, leaving + arriving - 2 * rise


def _greatest(cubic: tuple[Array, Array, Array, Array], first: Array, last: Array) -> Readings:
    a, b, c, d = cubic
    value = lambda s: a + s * (b + s * (c + s * d))
    held_a, held_b, held_c, held_d = lax.stop_gradient(cubic)
    root = jnp.sqrt(jnp.maximum(held_c**2 - 3 * held_b * held_d, 0))
    top = jnp.where(held_c <= 0, held_b / (root - held_c), -(held_c + root) / (3 * held_d))
    # A bend that is only rounding would give the peak a huge second derivative.
    is_bent = root > 64 * jnp.finfo(a.dtype).eps * jnp.abs(held_a)
    top = jnp.where(is_bent & (top > 0) & (top < 1), top, -1)
    has_top = top > 0
    # One of Newton's steps leaves the top where it is, and gives it its derivative.
    top -= jnp.where(has_top, b + top * (2 * c + 3 * d * top), 0) / jnp.where(
        has_top, 2 * c + 6 * d * top, 1
    )
    at_ends = jnp.where(value(first) > value(last), value(first), value(last))
    is_top = has_top & (top > first) & (top < last) & (value(top) >= at_ends)
    return jnp.where(is_top, value(top), at_ends)
