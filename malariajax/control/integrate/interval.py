"""One interval of a schedule, and the times of its Runge-Kutta steps.

The controls are constant within each *interval*, whose ends are its *edges*. A *break* is a time at
which the equations change abruptly, and breaks cut an interval into *pieces*. A *signal* is a
parameter that varies in time, and has a *corner* at each point of its data. Scenarios run side by
side in lockstep, one in each *lane*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from malariajax.control.batch.lanes import Count, select
from malariajax.control.problem.named import Scalar

# How far rounding may move a time, in units of eps times the size of the times. An interval's edge
# is given. A break is found by bisection on a computed condition, and so is less sharp. Both
# figures are empirical.
_ROUNDING_OF_AN_EDGE = 4
_ROUNDING_OF_A_BREAK = 16


class _EqualSteps(NamedTuple):
    """A sequence of steps of one length."""

    start: Scalar
    steps_before: ArrayLike
    """How many of the interval's steps come before these."""
    length: Scalar


class Interval(NamedTuple):
    """One interval of the schedule, or one piece of it between breaks, divided into steps.

    The steps are equal, unless a signal has a corner within the interval. A step's edge is then put
    on the corner, since a step across it would have only second order, and they are equal on each
    side of it.

    Attributes:
        index: The interval's place in the schedule.
        start: The time of its first edge.
        end: The time of its last edge.
        steps: How many steps it is divided into.
        corner: The time of the next corner, if any signal has corners.
        steps_before_corner: How many of the steps come before the corner, or 0 to ignore it.
        break_margin: For a piece between breaks, the wider `rounding_margin` that they need.
    """

    index: Count  # pyright: ignore[reportIncompatibleMethodOverride]
    start: Scalar
    end: Scalar
    steps: Count
    corner: Scalar | None = None
    steps_before_corner: Count | None = None
    break_margin: Scalar | None = None

    def rounding_margin(self) -> Scalar:
        """A span of time that is only just more than the rounding error of the edges."""
        if self.break_margin is not None:
            return self.break_margin
        eps = jnp.finfo(self.start.dtype).eps
        size = jnp.maximum(abs(self.start), abs(self.end))
        return _ROUNDING_OF_AN_EDGE * eps * size

    def exact_time(self, position: ArrayLike) -> Scalar:
        """The time after `position` steps, which need not be whole. It stops at the last edge."""
        position = jnp.minimum(position, self.steps)
        equal = self._equal_steps_at(position)
        return equal.start + (position - equal.steps_before) * equal.length

    def time(self, position: ArrayLike) -> Scalar:
        """The time after `position` steps, kept just inside the edges for the equations to read."""
        return self.inside(self.exact_time(position))

    def inside(self, time: Scalar) -> Scalar:
        """`time`, kept a rounding margin inside the edges, and with its own derivative.

        If the equations are discontinuous on an edge, they are then read on this interval's side.
        """
        margin = self.rounding_margin()
        clamped = lax.clamp(self.start + margin, time, self.end - margin)
        return time + lax.stop_gradient(clamped - time)

    def step_length(self, number: Count) -> Scalar:
        """The length of a step. Beyond the last it is 0, so the scenario waits for other lanes."""
        is_taken = number < self.steps
        return jnp.where(is_taken, self._equal_steps_at(number).length, 0)

    def halved(self) -> "Interval":
        """The same interval with each step cut in two."""
        halved = self._replace(steps=2 * self.steps)
        if self.steps_before_corner is None:
            return halved
        return halved._replace(steps_before_corner=2 * self.steps_before_corner)

    def _equal_steps_at(self, position: Array) -> _EqualSteps:
        """The equal steps that hold `position`: all of them, or those on its side of the corner."""
        if self.corner is None or self.steps_before_corner is None:
            length = (self.end - self.start) / jnp.maximum(self.steps, 1)
            return _EqualSteps(self.start, 0, length)

        before = self.steps_before_corner
        # An ignored corner is moved to the start, so that every step comes after it.
        corner = jnp.where(before > 0, self.corner, self.start)
        is_early = position < before
        early_length = (corner - self.start) / jnp.maximum(before, 1)
        late_length = (self.end - corner) / jnp.maximum(self.steps - before, 1)
        # `0 * before` is a 0 of the same type as `before`, as `select` requires.
        early = _EqualSteps(self.start, 0 * before, early_length)
        late = _EqualSteps(corner, before, late_length)
        return select(is_early, early, late)


def margin_at_breaks(times: Float[Array, " intervals+1"]) -> Scalar:
    """How far rounding may move the time of a break, anywhere in intervals with these edges."""
    eps = jnp.finfo(times.dtype).eps
    size = jnp.abs(times).max()
    return lax.stop_gradient(_ROUNDING_OF_A_BREAK * eps * size)
