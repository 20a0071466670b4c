"""One scenario as the integrators and methods see it: flat vectors, on a grid of intervals."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from malariajax.control.batch.lanes import Count, row, select
from malariajax.control.problem.named import Scalar
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs, Parameters

Schedule = Float[Array, "intervals controls"]
Steps = Int[Array, " intervals"]
"""How many steps each interval is integrated in."""

# A corner that is within this many steps of an interval's edge does too little harm to get its own.
_NEAREST_CORNER = 0.1
_ROUNDING = 1e-4


class Interval(NamedTuple):
    """One interval of the schedule, divided into steps.

    The steps are equal, unless a signal has a corner within the interval. A step's edge is then put
    on the corner, since a step across it would have only second order, and they are equal on each
    side of it.
    """

    start: Scalar
    end: Scalar
    steps: Count
    corner: Scalar | None = None
    before_corner: Count | None = None
    """How many of the steps come before the corner, or 0 to ignore it."""

    def time(self, position: ArrayLike) -> Scalar:
        """The time after `position` steps.

        The interval's own edges are taken a hair inside it, so that a forcing which jumps on an
        edge is seen from the right side.
        """
        hair = 4 * jnp.finfo(self.start.dtype).eps * jnp.maximum(abs(self.start), abs(self.end))
        position = jnp.minimum(position, self.steps)
        origin, skipped, length = self._side(position)
        time = origin + (position - skipped) * length
        return time + lax.stop_gradient(lax.clamp(self.start + hair, time, self.end - hair) - time)

    def step_length(self, index: Count) -> Scalar:
        """The length of a step, or 0 beyond the last, where this scenario waits for others."""
        return jnp.where(index < self.steps, self._side(index)[2], 0)

    def halved(self) -> "Interval":
        """The same interval with each step cut in two."""
        before = None if self.before_corner is None else 2 * self.before_corner
        return self._replace(steps=2 * self.steps, before_corner=before)

    def _side(self, position: Array) -> tuple[Scalar, ArrayLike, Scalar]:
        """The first time, first position and step length of the equal steps at `position`."""
        if self.corner is None or self.before_corner is None:
            return self.start, 0, (self.end - self.start) / jnp.maximum(self.steps, 1)
        before = self.before_corner
        corner, is_early = jnp.where(before > 0, self.corner, self.start), position < before
        early = (corner - self.start) / jnp.maximum(before, 1)
        late = (self.end - corner) / jnp.maximum(self.steps - before, 1)
        return select(is_early, (self.start, 0 * before, early), (corner, before, late))


class Scenario(eqx.Module):
    """The equations and numbers of one scenario.

    Attributes:
        system: The equations.
        parameters: What `system` takes as its last argument.
        times: The edges of the intervals.
        initial_state: The states at the first edge.
        lower: The controls' lower bounds: a row for each interval, or one for all.
        upper: Their upper bounds, likewise.
        step_multiple: Each interval's steps are a multiple of this, so that none is longer than
            the spacing of a signal's data.
        most_steps: The most steps that one interval may take.
        corners: The first corner of a signal after each interval's start, if any signal has them.
    """

    system: System = eqx.field(static=True)
    parameters: Parameters
    times: Float[Array, " intervals+1"]
    initial_state: Float[Array, " states"]
    lower: Float[Array, "#intervals controls"]
    upper: Float[Array, "#intervals controls"]
    step_multiple: Steps
    most_steps: Count
    corners: Float[Array, " intervals"] | None

    @classmethod
    def of(cls, system: System, inputs: Inputs, max_steps: ArrayLike = 0) -> "Scenario":
        """Lay out one scenario's inputs. `max_steps` is shared evenly among the intervals."""
        lengths, start = jnp.diff(inputs.times), system.initial_state(inputs)
        multiple = jnp.maximum(jnp.ceil(lengths / system.longest_step(inputs) - 0.1), 1)
        most = jnp.maximum(jnp.asarray(max_steps) // len(lengths), 2)
        counts = (multiple.astype(jnp.int32), most.astype(jnp.int32))
        return cls(
            system,
            inputs.parameters,
            inputs.times,
            start,
            *system.bounds(inputs),
            *counts,
            system.next_corners(inputs),
        )

    @property
    def intervals(self) -> int:
        """How many intervals a schedule has."""
        return len(self.step_multiple)

    @property
    def fewest_steps(self) -> Steps:
        """For each interval. One with a corner needs a step on each side of it."""
        if self.corners is None:
            return self.step_multiple
        has_corner = self.corners < self.times[1:] - _ROUNDING * jnp.diff(self.times)
        return jnp.maximum(self.step_multiple, 1 + has_corner.astype(jnp.int32))

    def interval(self, index: Count, steps: Steps) -> Interval:
        """One of the intervals, with its entry of `steps`."""
        start, end, count = row(self.times, index), row(self.times, index + 1), row(steps, index)
        if self.corners is None:
            return Interval(start, end, count)
        corner = row(self.corners, index)
        position = count * (corner - start) / (end - start)
        is_inside = (position > _NEAREST_CORNER) & (position < count - _NEAREST_CORNER)
        is_alone = row(self.step_multiple, index) == 1
        before = jnp.clip(jnp.round(position).astype(count.dtype), 1, count - 1)
        return Interval(start, end, count, corner, jnp.where(is_inside & is_alone, before, 0))

    def clip(self, controls: Schedule) -> Schedule:
        """The nearest schedule within the bounds."""
        return jnp.clip(controls, self.lower, self.upper)
