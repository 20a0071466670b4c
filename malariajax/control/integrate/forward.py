"""The forward pass: states and costs under a schedule, by fixed steps within each interval.

    x' = f(t, x, u_k)        cost_k = ∫ L(t, x, u_k) dt        for t_k ≤ t ≤ t_{k+1}

Any jump comes first. An interval whose steps turn out to be unstable is crossed again with more.
A step's *stiffness* is its length times the fastest rate in the equations.

The controls are constant within each *interval*, whose ends are its *edges*. A *jump* is an instant
change of the states at an interval's start. A *grid* is the number of integration steps in each
interval. The *tape* is the forward pass's record of its steps, for the backward pass to read. The
*forcing* is all in the equations that depends on time alone. Scenarios run side by side in
lockstep, one in each *lane*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import (
    Count,
    Flag,
    in_any_lane,
    most_in_any_lane,
    row,
    select,
    unset,
    with_row,
)
from malariajax.control.integrate.interval import Interval
from malariajax.control.integrate.peaks import Peaks
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.integrate.tape import Forcings, Step, Tape, advance, march
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States
from malariajax.control.transforms.penalty import Tables
from malariajax.native.marks import unset_for_native_code

# RK4 is stable up to a stiffness of 2.78. A new grid aims well below what is tolerated later, so
# that small changes to the schedule do not change the grid, and with it the discretised objective.
_TARGET_STIFFNESS = 2.0
_TOLERATED_STIFFNESS = 2.6
# The most that an interval's steps are multiplied by at once, since the stiffness that unstable
# steps show can be far too great. The factor is empirical.
_MOST_GROWTH = 4
# A trial schedule that needs this many times the steps of the last one is not worth following.
# The factor is empirical.
_MOST_GROWTH_IN_A_TRIAL = 16


class Path(NamedTuple):
    """A schedule and what follows from it.

    Attributes:
        controls: The schedule.
        states: The states on each edge.
        objective: The total cost, or NaN if the integration failed.
        costs: The cost of each interval, then the terminal cost.
        steps: How many steps each interval took.
        peaks: Under constraints, the *constraint values*: each limited quantity at the ends of the
            time that its limit holds in an interval, and its peaks between them.
    """

    controls: Schedule
    states: Float[Array, "intervals+1 states"]
    objective: Scalar
    costs: Float[Array, " intervals+1"]
    steps: Steps
    peaks: Peaks | None = None

    def magnitude(self) -> Scalar:
        """The size of the objective before any of its parts cancel."""
        return jnp.abs(self.costs).sum()

    def only_if(self, wanted: Flag) -> "Path":
        """The path with no steps unless it is `wanted`, so that no other scenario waits for it."""
        return self._replace(steps=jnp.where(wanted, self.steps, 0))


class Feedback(NamedTuple):
    """A change of the controls by `gains (new states - states)` on each interval's first edge."""

    gains: Float[Array, "intervals controls states"]
    states: Float[Array, "intervals+1 states"]


class Move(NamedTuple):
    """A change of a schedule by `size * change`, and by any feedback. A size of 0 makes none."""

    size: Scalar
    change: Schedule
    feedback: Feedback | None = None


class _Position(NamedTuple):
    """Where a forward pass stands.

    Attributes:
        index: The interval to cross next.
        x: The states on its first edge.
        is_stable: Whether all the intervals before it were crossed stably.
        tape_place: The place on the tape for its first step.
    """

    index: Count  # pyright: ignore[reportIncompatibleMethodOverride]
    x: States
    is_stable: Flag
    tape_place: Count


class _Pass(NamedTuple):
    """A forward pass, with its path and tape filled in up to its position."""

    position: _Position
    path: Path
    tape: Tape


class _Crossing(NamedTuple):
    """How far the steps of one interval have come."""

    x: States
    cost: Scalar
    stiffness: Scalar
    """The greatest of any step so far."""
    tape: Tape
    peaks: Peaks | None


def rollout(
    scenario: Scenario, controls: Schedule, steps: Steps, new_grid: Flag, move: Move | None = None
) -> tuple[Path, Tape]:
    """Integrate a schedule, with more steps in any interval where those given would be unstable.

    Args:
        scenario: The problem.
        controls: The schedule, which is clipped to the bounds.
        steps: The steps to try in each interval. With none, the scenario is skipped.
        new_grid: Whether to add steps until each interval is stable with room to spare. If not,
            this is a *trial* of a schedule on an existing grid, which grows only where it must.
        move: A change to make to the schedule on the way.

    Returns:
        The path, whose objective is NaN if an interval stayed unstable, and the tape of its steps.
    """
    stiffness_limit = jnp.where(new_grid, _TARGET_STIFFNESS, _TOLERATED_STIFFNESS)

    def has_intervals_left(so_far: _Pass) -> Flag:
        return so_far.position.index < scenario.intervals

    def try_interval(so_far: _Pass) -> _Pass:
        """Cross the next interval, and move on; or stay, to cross it again with more steps."""
        here, path, tape = so_far
        index = here.index
        u = _controls_in(scenario, index, here.x, controls, move)
        interval = scenario.interval(index, path.steps)
        # After a failure the scenario takes no more steps, so that no other lane waits for it.
        interval = interval._replace(steps=jnp.where(here.is_stable, interval.steps, 0))
        count = most_in_any_lane(interval.steps)
        # `during` tells the equations which interval they are in.
        crossed = _cross(scenario.during(index), interval, count, u, here, tape)

        is_stable = (interval.steps > 0) & (crossed.stiffness <= stiffness_limit)
        new_steps = _steps_for_stability(scenario, interval, crossed.stiffness)
        new_steps = jnp.minimum(new_steps, _most_steps(scenario, row(steps, index), new_grid))
        gets_more_steps = ~is_stable & (new_steps > interval.steps)
        new_steps = jnp.where(gets_more_steps, new_steps, interval.steps)

        # The NaN stays in the path only if the interval is not crossed again.
        crossed = crossed._replace(cost=jnp.where(is_stable, crossed.cost, jnp.nan))
        path = _with_interval(path, index, u, new_steps, crossed)
        # Note where the interval's steps begin on the tape, so that the backward pass finds them.
        starts = with_row(crossed.tape.starts, index, here.tape_place)
        tape = crossed.tape._replace(starts=starts)

        # The lanes stay in one interval, so all cross it again if any gets more steps.
        tape_place = jnp.minimum(here.tape_place + count, tape.size)
        onward = _Position(index + 1, crossed.x, is_stable, tape_place)
        position = select(in_any_lane(gets_more_steps), here, onward)
        return _Pass(position, path, tape)

    last = lax.while_loop(has_intervals_left, try_interval, _start_of_pass(scenario, steps))
    return with_final_costs(scenario, last.path), last.tape


def unset_path(scenario: Scenario) -> Path:
    """A path of the right shapes, whose entries must be written before they are read."""
    system = scenario.system
    edges = len(scenario.times)

    def unset_floats(*shape: int) -> Array:
        return unset_for_native_code(shape, scenario.times.dtype)

    peaks = None
    if system.constrained:
        # There is a multiplier for each constraint value, so their table has the right shape.
        multipliers = Tables.of(scenario.parameters).multiplier
        peaks = unset(Peaks(constraint_values=multipliers, steps=multipliers.astype(jnp.int32)))
    return Path(
        controls=unset_floats(edges - 1, system.controls.size),
        states=unset_floats(edges, system.states.size),
        objective=unset_floats(),
        costs=unset_floats(edges),
        steps=unset(scenario.step_multiple),  # Any array with an integer for each interval will do.
        peaks=peaks,
    )


def with_final_costs(scenario: Scenario, path: Path) -> Path:
    """`path` with the terminal cost and any penalties among its costs, and with their sum."""
    terminal_cost = scenario.system.terminal_cost(path.states[-1], scenario.parameters)
    costs = with_row(path.costs, scenario.intervals, terminal_cost)
    if path.peaks is not None:
        # The augmented Lagrangian's terms, by interval, limited quantity and constraint value.
        penalties = Tables.of(scenario.parameters).cost(path.peaks.constraint_values)
        by_interval = penalties.sum(axis=(1, 2))
        costs += jnp.append(by_interval, 0)  # The terminal cost has no penalty.
    return path._replace(objective=costs.sum(), costs=costs)


def _start_of_pass(scenario: Scenario, steps: Steps) -> _Pass:
    """A forward pass on the first edge. With no steps to take, it counts as having failed."""
    path = unset_path(scenario)
    states = with_row(path.states, 0, scenario.initial_state)
    position = _Position(
        index=jnp.int32(0),
        x=scenario.initial_state,
        is_stable=steps[0] > 0,
        tape_place=jnp.int32(0),
    )
    return _Pass(position, path._replace(states=states, steps=steps), Tape.blank(scenario))


def _controls_in(
    scenario: Scenario, index: Count, x: States, schedule: Schedule, move: Move | None
) -> Controls:
    """The controls of an interval that starts from `x`: after any move, and within the bounds."""
    u = row(schedule, index)
    if move is not None:
        moved = u + move.size * row(move.change, index)
        if move.feedback is not None:
            gains = row(move.feedback.gains, index)
            departure = x - row(move.feedback.states, index)
            moved += jnp.matmul(gains, departure, precision="highest")
        # A size of 0 switches the feedback off too.
        u = lax.select(move.size > 0, moved, u)
    return lax.clamp(row(scenario.lower, index), u, row(scenario.upper, index))


def _cross(
    scenario: Scenario, interval: Interval, count: Count, u: Controls, here: _Position, tape: Tape
) -> _Crossing:
    """Take an interval's jump and then `count` steps from `here`, and record them on the tape."""

    def take_step(
        number: Count, forcings: Forcings, length: Scalar, so_far: _Crossing
    ) -> _Crossing:
        """Record one step and take it, keeping track of the stiffness and the peaks."""
        step = Step(forcings, length, so_far.x)
        tape = so_far.tape.write(here.tape_place + number, step)
        x, cost = advance(scenario, step, u)

        _, _, forcing_at_end = forcings
        fastest_rate = scenario.system.fastest_rate(forcing_at_end, x, u, scenario.parameters)
        stiffness = length * fastest_rate
        # A step that blew up counts as stiff enough to ask for the greatest growth of the steps.
        is_finite = jnp.isfinite(x.sum() + cost + stiffness)
        stiffness = jnp.where(is_finite, stiffness, _MOST_GROWTH * _TARGET_STIFFNESS)

        peaks = so_far.peaks
        if peaks is not None:
            peaks = peaks.after_step(scenario, interval, number, step, x, u)
        return _Crossing(
            x=x,
            cost=so_far.cost + cost,
            stiffness=jnp.maximum(so_far.stiffness, stiffness),
            tape=tape,
            peaks=peaks,
        )

    x, jump_cost = scenario.jump(interval, here.x, u)
    after_jump = _Crossing(
        x=x,
        cost=jump_cost,
        stiffness=jnp.zeros_like(jump_cost),
        tape=tape,
        peaks=Peaks.none_yet(scenario, interval),
    )
    # `march` applies `take_step` to each of the interval's steps in turn.
    return march(scenario, interval, count, take_step, after_jump)


def _steps_for_stability(scenario: Scenario, interval: Interval, stiffness: Scalar) -> Count:
    """The steps that would bring an interval from this `stiffness` to the target, or towards it."""
    growth = jnp.minimum(stiffness / _TARGET_STIFFNESS, _MOST_GROWTH)
    # The scenario requires an interval's steps to be a multiple of this.
    multiple = row(scenario.step_multiple, interval.index)
    multiples = jnp.ceil(interval.steps * growth / multiple)
    return multiples.astype(jnp.int32) * multiple


def _most_steps(scenario: Scenario, first_steps: Count, is_new_grid: Flag) -> Count:
    """The most steps that an interval may grow to in one pass, from its `first_steps`."""
    most_in_a_trial = jnp.minimum(_MOST_GROWTH_IN_A_TRIAL * first_steps, scenario.most_steps)
    return jnp.where(is_new_grid, scenario.most_steps, most_in_a_trial)


def _with_interval(path: Path, index: Count, u: Controls, steps: Count, crossed: _Crossing) -> Path:
    """`path` with the controls, steps and results of the interval at `index` filled in."""

    def with_entry(table: Array, entry: Array) -> Array:
        return with_row(table, index, entry)

    return path._replace(
        controls=with_entry(path.controls, u),
        states=with_row(path.states, index + 1, crossed.x),
        costs=with_entry(path.costs, crossed.cost),
        steps=with_entry(path.steps, steps),
        peaks=jax.tree.map(with_entry, path.peaks, crossed.peaks),
    )
