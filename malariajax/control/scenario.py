"""One scenario as the integrators and methods see it: flat vectors, on a grid of intervals."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from malariajax.control.lanes import Count, row
from malariajax.control.system import Inputs, Parameters, Scalar, System

Schedule = Float[Array, "intervals controls"]
Steps = Int[Array, " intervals"]
"""How many equal steps each interval is integrated in."""


class Interval(NamedTuple):
    """One interval of the schedule, divided into equal steps."""

    start: Scalar
    end: Scalar
    steps: Count

    def time(self, position: ArrayLike) -> Scalar:
        """The time after `position` steps.

        The interval's own edges are taken a hair inside it, so that a forcing which jumps on an
        edge is seen from the right side.
        """
        hair = 4 * jnp.finfo(self.start.dtype).eps * jnp.maximum(abs(self.start), abs(self.end))
        time = self.start + jnp.minimum(position, self.steps) * self._length()
        return time + lax.stop_gradient(lax.clamp(self.start + hair, time, self.end - hair) - time)

    def step_length(self, index: Count) -> Scalar:
        """The length of a step, or 0 beyond the last, where this scenario waits for others."""
        return jnp.where(index < self.steps, self._length(), 0)

    def _length(self) -> Scalar:
        return (self.end - self.start) / jnp.maximum(self.steps, 1)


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
    """

    system: System = eqx.field(static=True)
    parameters: Parameters
    times: Float[Array, " intervals+1"]
    initial_state: Float[Array, " states"]
    lower: Float[Array, "#intervals controls"]
    upper: Float[Array, "#intervals controls"]
    step_multiple: Steps
    most_steps: Count

    @classmethod
    def of(cls, system: System, inputs: Inputs, max_steps: ArrayLike = 0) -> "Scenario":
        """Lay out one scenario's inputs. `max_steps` is shared evenly among the intervals."""
        lengths, start = jnp.diff(inputs.times), system.initial_state(inputs)
        multiple = jnp.maximum(jnp.ceil(lengths / system.longest_step(inputs) - 0.1), 1)
        most = jnp.maximum(jnp.asarray(max_steps) // len(lengths), 2)
        counts = (multiple.astype(jnp.int32), most.astype(jnp.int32))
        return cls(system, inputs.parameters, inputs.times, start, *system.bounds(inputs), *counts)

    @property
    def intervals(self) -> int:
        """How many intervals a schedule has."""
        return len(self.step_multiple)

    def interval(self, index: Count, steps: Steps) -> Interval:
        """One of the intervals, with its entry of `steps`."""
        return Interval(row(self.times, index), row(self.times, index + 1), row(steps, index))

    def clip(self, controls: Schedule) -> Schedule:
        """The nearest schedule within the bounds."""
        return jnp.clip(controls, self.lower, self.upper)
