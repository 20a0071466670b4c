"""Stepping through an interval, and keeping the steps on a *tape* for the backward pass.

How many steps a pass takes is not known when compiling. The tape has room for the usual number.
An interval that does not fit is integrated again from its first edge when the backward pass
reaches it, a *segment* of steps at a time into the tape's *scratch room*. So memory does not grow
with the number of steps.

The *forcing* is all that depends on time alone, such as the climate's effect on the rates. RK4
reads it at the start, middle and end of each step.

The controls are constant within each *interval*, whose ends are its *edges*. A *break* is a time at
which the equations change abruptly, and breaks cut an interval into *pieces*. A *jump* is an
instant change of the states at an interval's start. Scenarios run side by side in lockstep, one in
each *lane*.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from malariajax.control.batch.lanes import Count, Flag, most_in_any_lane, row, unset, with_row
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, Forcing, States

Carried = TypeVar("Carried")
Forcings = tuple[Forcing, Forcing, Forcing]
"""The forcing at the start, middle and end of a step."""

# The tape keeps this many steps for each interval, and at least this many in all. More room costs
# memory, and less costs time; the sizes are empirical.
_KEPT_STEPS_PER_INTERVAL = 8
_LEAST_KEPT_STEPS = 800
# The steps in a segment. It is a power of two, so that a bit mask gives a step's place in it.
_SEGMENT = 256


class Step(NamedTuple):
    """What the backward pass needs to know of one step."""

    forcings: Forcings
    length: Scalar
    x: States
    """The states at the step's start."""


class Tape(NamedTuple):
    """Steps in the order that they were taken, and after them scratch room for one segment."""

    steps: Step
    """Each array has a row for each place on the tape."""
    starts: Int[Array, " intervals"]
    """The place of each interval's first step."""

    @classmethod
    def blank(cls, scenario: Scenario, keeps_steps: bool = True) -> "Tape":
        """A tape with nothing on it yet. Unless it `keeps_steps`, it has only the scratch room."""
        size = _SEGMENT
        if keeps_steps:
            size += max(_KEPT_STEPS_PER_INTERVAL * scenario.intervals, _LEAST_KEPT_STEPS)

        def column_type(entry: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((size, *entry.shape), entry.dtype)

        # `unset` gives arrays of the right shapes, whose entries mean nothing until written.
        forcing = unset(scenario.system.forcing_types)
        example = Step(
            forcings=(forcing, forcing, forcing),
            length=scenario.times[0],
            x=scenario.initial_state,
        )
        steps = unset(jax.tree.map(column_type, example))
        # Every interval starts beyond the end, which marks it as not kept.
        starts = jnp.full(scenario.intervals, size, jnp.int32)
        return cls(steps, starts)

    @property
    def size(self) -> int:
        """How many places the tape has, with those of the scratch room."""
        return len(self.steps.length)

    def write(self, place: Count, step: Step) -> "Tape":
        """The tape with `step` recorded. A place beyond the end lands in the scratch room."""

        def with_entry(column: Array, entry: Array) -> Array:
            return with_row(column, place, entry)

        return self._replace(steps=jax.tree.map(with_entry, self.steps, step))

    def read(self, place: Count) -> Step:
        """The step that is recorded at `place`."""
        return jax.tree.map(lambda column: row(column, place), self.steps)


def step_of(scenario: Scenario, interval: Interval, number: Count, x: States) -> Step:
    """The interval's step of this `number`, which starts from the states `x`."""
    # Steps are timed within their piece: `piece.time(k)` is the time after k of its steps.
    piece, number_in_piece = scenario.piece(interval, number)

    def forcing_at(share_of_step: float) -> Forcing:
        time = piece.time(number_in_piece.astype(x.dtype) + share_of_step)
        return scenario.system.forcing(time, scenario.parameters)

    forcings = (forcing_at(0), forcing_at(0.5), forcing_at(1))
    return Step(forcings, piece.step_length(number_in_piece), x)


def march(
    scenario: Scenario,
    interval: Interval,
    count: Count,
    take_step: Callable[[Count, Forcings, Scalar, Carried], Carried],
    carried: Carried,
) -> Carried:
    """Loop over an interval's first `count` steps, and return the last value of `carried`.

    Each step sets `carried = take_step(number, forcings, length, carried)`. Steps beyond the
    interval's own, which are taken while other lanes finish, have a length of 0.
    """

    def step_with_new_forcings(number: Count, carried: Carried) -> Carried:
        # Only the step's forcings and length are wanted, so any states will do.
        step = step_of(scenario, interval, number, scenario.initial_state)
        return take_step(number, step.forcings, step.length, carried)

    if scenario.has_breaks:
        # At a break, a step does not begin with the forcing that the last one ended with.
        return lax.fori_loop(jnp.int32(0), count, step_with_new_forcings, carried)

    def forcing_at(position: Array | float) -> Forcing:
        time = interval.time(jnp.asarray(position, interval.start.dtype))
        return scenario.system.forcing(time, scenario.parameters)

    def step_from_last_forcing(
        number: Count, loop: tuple[Forcing, Carried]
    ) -> tuple[Forcing, Carried]:
        """Take a step that starts with the last one's final forcing, and hand on its own."""
        at_start, carried = loop
        at_middle = forcing_at(number + 0.5)
        at_end = forcing_at(number + 1)
        forcings = (at_start, at_middle, at_end)
        carried = take_step(number, forcings, interval.step_length(number), carried)
        return at_end, carried

    start = (forcing_at(0.0), carried)
    _, carried = lax.fori_loop(jnp.int32(0), count, step_from_last_forcing, start)
    return carried


def advance(scenario: Scenario, step: Step, u: Controls) -> tuple[States, Scalar]:
    """The states after one RK4 step under the controls `u`, and the cost that the step adds."""
    # Imported here, so that a cached kernel runs without loading diffrax.
    from malariajax.control.integrate import rk4

    def right_hand_side(forcing: Forcing, y: tuple[States, Scalar]) -> tuple[States, Scalar]:
        x, _ = y
        return scenario.system.rates(forcing, x, u, scenario.parameters)

    no_cost = jnp.zeros_like(step.length)
    return rk4.step(right_hand_side, step.forcings, step.length, (step.x, no_cost))


def rewind(
    scenario: Scenario,
    tape: Tape,
    interval: Interval,
    x: States,
    u: Controls,
    step_back: Callable[[Count, Step, Carried], Carried],
    carried: Carried,
) -> tuple[Tape, Carried]:
    """Loop over an interval's steps, last first, with `carried = step_back(number, step, carried)`.

    `x` holds the states on the interval's first edge, before any jump. If the tape did not keep
    the steps, they are integrated again from there, once for each segment.

    Returns:
        The tape, whose scratch room may have been written on, and the last value of `carried`.
    """
    x, _ = scenario.jump(interval, x, u)
    scratch_start = tape.size - _SEGMENT
    first_place = row(tape.starts, interval.index)
    count = most_in_any_lane(interval.steps)
    is_kept = first_place + count <= scratch_start

    def place_of(number: Count) -> Count:
        """Where the interval's step of this `number` is on the tape."""
        # The scratch room is a ring, so it ends up holding the latest steps that were written.
        place_in_ring = scratch_start + (number & (_SEGMENT - 1))
        return jnp.where(is_kept, first_place + number, place_in_ring)

    def record_again(number: Count, loop: tuple[States, Tape]) -> tuple[States, Tape]:
        """Take one step forwards again, and write it in the scratch room."""
        x, tape = loop
        step = step_of(scenario, interval, number, x)
        x, _ = advance(scenario, step, u)
        return x, tape.write(place_of(number), step)

    def has_steps_left(loop: tuple[Count, Tape, Carried]) -> Flag:
        steps_left, _, _ = loop
        return steps_left > 0

    def rewind_segment(loop: tuple[Count, Tape, Carried]) -> tuple[Count, Tape, Carried]:
        """Go back over the last segment of the steps that are left, or over all if all are kept."""
        steps_left, tape, carried = loop
        to_record = jnp.where(is_kept, 0, steps_left)
        _, tape = lax.fori_loop(jnp.int32(0), to_record, record_again, (x, tape))
        on_tape = jnp.where(is_kept, steps_left, jnp.minimum(steps_left, _SEGMENT))

        def go_back(done: Count, carried: Carried) -> Carried:
            number = steps_left - 1 - done
            return step_back(number, tape.read(place_of(number)), carried)

        carried = lax.fori_loop(jnp.int32(0), on_tape, go_back, carried)
        return steps_left - on_tape, tape, carried

    _, tape, carried = lax.while_loop(has_steps_left, rewind_segment, (count, tape, carried))
    return tape, carried
