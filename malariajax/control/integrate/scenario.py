"""One scenario as the integrators and methods see it: flat vectors, interval by interval.

The controls are constant within each *interval*, whose ends are its *edges*. A *break* is a time at
which the equations change abruptly, and breaks cut an interval into *pieces*. A *signal* is a
parameter that varies in time, such as rain. It has a *corner* at each point of its data, and its
*spacing* is the mean time between them. A *jump* is an instant change of the states at an
interval's start.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from malariajax.control.batch.lanes import Count, row
from malariajax.control.integrate.interval import Interval, margin_at_breaks
from malariajax.control.problem.named import Scalar
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Controls, Inputs, Parameters, States, Timing

Schedule = Float[Array, "intervals controls"]
"""The controls' levels in every interval."""
Steps = Int[Array, " intervals"]
"""How many steps each interval is integrated in."""

# The values below are empirical.
# An interval may be longer than a whole number of a signal's spacings by this share of one, before
# it needs a further step.
_SPACING_SLACK = 0.1
# A corner that is within this many steps of an interval's edge does too little harm to get its own.
_NEAREST_CORNER = 0.1
# A corner that is within this share of an interval from its end lies on the end, but for rounding.
_CORNER_ON_THE_EDGE = 1e-4
# A break's time has derivatives in the parameters if a test of the time, such as `t > p.start`,
# changes its result within this many rounding margins of it.
_MARGINS_TO_A_SWITCH = 4


class Scenario(eqx.Module):
    """The equations and numbers of one scenario.

    Attributes:
        system: The equations.
        parameters: What the functions of `system` take as their last argument.
        times: The edges of the intervals.
        initial_state: The states at the first edge.
        lower: The controls' lower bounds: a row for each interval, or one for all.
        upper: The controls' upper bounds, in the same shape.
        step_multiple: Each interval's steps are a multiple of this, so that none is longer than
            the spacing of a signal's data, and so that its pieces have as many each.
        most_steps: The most steps that one interval may take.
        corners: The first corner of a signal after each interval's start, if any signal has them.
        timing: If the variation in time was examined: the times of the `breaks`; `firsts`, how many
            of them come before each edge; and the fewest `steps` in each piece of each interval.
        breaks_move: Whether the times of the breaks have derivatives in the parameters.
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
    timing: Timing | None
    breaks_move: bool = eqx.field(default=False, static=True)

    @classmethod
    def of(cls, system: System, inputs: Inputs, max_steps: ArrayLike = 0) -> "Scenario":
        """The scenario with these inputs. `max_steps` is shared evenly among the intervals."""
        lengths = jnp.diff(inputs.times)
        initial_state = system.initial_state(inputs)

        # No step may skip a signal's data, so an interval has a step for each of their spacings.
        spacings = lengths / system.longest_step(inputs)
        step_multiple = jnp.maximum(jnp.ceil(spacings - _SPACING_SLACK), 1).astype(jnp.int32)
        even_share = jnp.asarray(max_steps) // len(lengths)
        most_steps = jnp.maximum(even_share, 2).astype(jnp.int32)

        timing = inputs.timing
        if timing is not None:
            pieces = _piece_counts(timing)
            step_multiple = _rounded_up(step_multiple, pieces)
            # Whatever `max_steps` is, allow the steps that the variation in time needs, with room
            # to round them up to a multiple.
            needed = pieces * timing.steps + step_multiple
            most_steps = jnp.maximum(most_steps, needed.max())

        # Where there are breaks, it is they that divide the intervals.
        corners = None if _can_have_breaks(timing) else system.next_corners(inputs)
        lower, upper = system.bounds(inputs)
        return cls(
            system=system,
            parameters=inputs.parameters,
            times=inputs.times,
            initial_state=initial_state,
            lower=lower,
            upper=upper,
            step_multiple=step_multiple,
            most_steps=most_steps,
            corners=corners,
            timing=timing,
        )

    def during(self, index: Count) -> "Scenario":
        """The scenario with parameters that tell the equations which interval they are in.

        Some equations need the `index`, as to pick a row of a table. If none does, nothing changes.
        """
        return self.with_parameters(self.parameters.during(index))

    def with_parameters(self, p: Parameters) -> "Scenario":
        """The scenario with other parameters."""
        if p is self.parameters:
            return self
        return dataclasses.replace(self, parameters=p)

    def with_moving_breaks(self) -> "Scenario":
        """The scenario with breaks whose times have derivatives in the parameters."""
        return dataclasses.replace(self, breaks_move=True)

    @property
    def has_breaks(self) -> bool:
        """Whether the equations are of a form that can change abruptly in time."""
        return _can_have_breaks(self.timing)

    @property
    def pieces(self) -> Int[Array, " intervals"]:
        """How many pieces the breaks cut each interval into."""
        if self.timing is None:
            return jnp.ones_like(self.step_multiple)
        return _piece_counts(self.timing)

    @property
    def intervals(self) -> int:
        """How many intervals a schedule has."""
        return len(self.step_multiple)

    @property
    def fewest_steps(self) -> Steps:
        """The fewest steps in each interval that see all of the equations' variation in time."""
        fewest = self.step_multiple
        if self.timing is not None:
            fewest = _rounded_up(self.pieces * self.timing.steps, self.step_multiple)
        if self.corners is None:
            return fewest
        # An interval with a corner needs a step on each side of it.
        latest_corners = self.times[1:] - _CORNER_ON_THE_EDGE * jnp.diff(self.times)
        has_corner = self.corners < latest_corners
        return jnp.maximum(fewest, 1 + has_corner.astype(jnp.int32))

    def interval(self, index: Count, steps: Steps) -> Interval:
        """The interval at `index`, divided into its entry of `steps`.

        If a signal has one corner well within it, the nearest edge of a step is moved onto that.
        """
        start = row(self.times, index)
        end = row(self.times, index + 1)
        count = row(steps, index)
        interval = Interval(index, start, end, count)
        if self.corners is None:
            return interval

        corner = row(self.corners, index)
        # Where the corner would fall among equal steps.
        position = count * (corner - start) / (end - start)
        is_inside = (position > _NEAREST_CORNER) & (position < count - _NEAREST_CORNER)
        # An interval that spans several of the signal's spacings has several corners.
        is_only_corner = row(self.step_multiple, index) == 1
        nearest_step_edge = jnp.round(position).astype(count.dtype)
        steps_before = jnp.clip(nearest_step_edge, 1, count - 1)
        steps_before = jnp.where(is_inside & is_only_corner, steps_before, 0)
        return interval._replace(corner=corner, steps_before_corner=steps_before)

    def piece(self, interval: Interval, number: Count) -> tuple[Interval, Count]:
        """The piece between breaks that holds the step `number`, and the step's number within it.

        The interval's steps are shared equally among its pieces. With no breaks, it is one piece.
        """
        timing = self.timing
        if timing is None or not self.has_breaks:
            return interval, number
        earlier_breaks = row(timing.firsts, interval.index)
        margin = margin_at_breaks(self.times)
        own_breaks = row(timing.firsts, interval.index + 1) - earlier_breaks
        steps_per_piece = lax.div(interval.steps, own_breaks + 1)
        # `place` numbers the pieces from 0. A step beyond the last, which only waits for scenarios
        # that run in lockstep with this one, falls in the last piece.
        place = lax.div(number, jnp.maximum(steps_per_piece, 1))
        place = jnp.minimum(place, own_breaks)

        def break_before(place: Count) -> Scalar:
            """The time of the break that opens the piece at `place`, which is not the first."""
            time = row(timing.breaks, jnp.maximum(earlier_breaks + place - 1, 0))
            time = lax.stop_gradient(jnp.clip(time, interval.start, interval.end))
            clock = self.system.clock
            if self.breaks_move and clock is not None:
                # The same time, but with its derivatives in the parameters.
                return clock.following(time, self.parameters, _MARGINS_TO_A_SWITCH * margin)
            return time

        start = jnp.where(place > 0, break_before(place), interval.start)
        end = jnp.where(place < own_breaks, break_before(place + 1), interval.end)
        piece = Interval(interval.index, start, end, steps_per_piece, break_margin=margin)
        return piece, number - place * steps_per_piece

    def jump(self, interval: Interval, x: States, u: Controls) -> tuple[States, Scalar]:
        """The states just after an interval's start, and the cost of the jump to them."""
        if not self.system.jumps:
            return x, jnp.zeros_like(interval.start)
        # Just off the edge, so that the equations read the time as this interval's.
        t = interval.inside(interval.start)
        return self.system.jump(t, x, u, self.parameters)

    def clip(self, controls: Schedule) -> Schedule:
        """The nearest schedule within the bounds."""
        return jnp.clip(controls, self.lower, self.upper)


def _can_have_breaks(timing: Timing | None) -> bool:
    """Whether `timing` has room for breaks, as it does if the equations can change abruptly."""
    return timing is not None and len(timing.breaks) > 0


def _piece_counts(timing: Timing) -> Int[Array, " intervals"]:
    """How many pieces each interval has: one more than the breaks between its edges."""
    return jnp.diff(timing.firsts) + 1


def _rounded_up(counts: Steps, multiples: Steps) -> Steps:
    """Each count, rounded up to a multiple of its entry of `multiples`."""
    return multiples * ((counts + multiples - 1) // multiples)
