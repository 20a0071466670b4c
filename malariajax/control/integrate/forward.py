"""The forward pass: states and costs under a schedule, by fixed steps within each interval.

    x' = f(t, x, u_k)        cost_k = ∫ L(t, x, u_k) dt        for t_k ≤ t ≤ t_{k+1}

Any jump comes first. An interval whose steps turn out to be unstable is crossed again with more.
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
from malariajax.control.integrate.peaks import Peaks
from malariajax.control.integrate.scenario import Interval, Scenario, Schedule, Steps
from malariajax.control.integrate.tape import Forcings, Step, Tape, advance, march
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States
from malariajax.control.transforms.penalty import Tables
from malariajax.native.marks import unset_for_native_code

# Step length times the fastest rate. RK4 is stable up to 2.78. A grid is made with room to
# spare, so that small changes to the schedule leave it, and so the objective's form, alone.
_PLANNED_STIFFNESS = 2.0
_TOLERATED_STIFFNESS = 2.6
_MOST_GROWTH = 4
# A trial schedule that needs this many times the steps of the last one is not worth following.
_MOST_GROWTH_IN_A_TRIAL = 16


class Path(NamedTuple):
    """A schedule and what follows from it.

    Attributes:
        controls: The schedule.
        states: The states on each edge.
        objective: The total cost, or NaN if the integration failed.
        costs: The cost of each interval, then the terminal cost.
        steps: How many steps each interval took.
        peaks: Under constraints, the readings of what they limit.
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


class _Pass(NamedTuple):
    """How far a forward pass has come."""

    interval: Count
    """The one to cross next."""
    x: States
    sound: Flag
    """Whether all intervals so far were crossed stably."""
    recorded: Count
    """How many steps are on the tape."""
    path: Path
    tape: Tape


class _Crossing(NamedTuple):
    """How far the steps of one interval have come."""

    x: States
    cost: Scalar
    stiffness: Scalar
    """The greatest product of a step's length and the fastest rate."""
    tape: Tape
    peaks: Peaks | None


def rollout(
    scenario: Scenario, controls: Schedule, steps: Steps, replan: Flag, move: Move | None = None
) -> tuple[Path, Tape]:
    """Integrate, giving more steps to any interval where those planned would be unstable.

    Args:
        scenario: The problem.
        controls: The schedule, which is clipped to the bounds.
        steps: The planned steps for each interval. With none, the scenario is skipped.
        replan: Whether to make the grid anew, with room to spare.
        move: A change to make to the schedule on the way.
    """
    limit = jnp.where(replan, _PLANNED_STIFFNESS, _TOLERATED_STIFFNESS)

    def cross(at: _Pass) -> _Pass:
        index, path = at.interval, at.path
        u = _controls_for(scenario, index, at.x, controls, move)
        interval = scenario.interval(index, path.steps)
        interval = interval._replace(steps=jnp.where(at.sound, interval.steps, 0))
        count = most_in_any_lane(interval.steps)
        crossed = _cross(scenario.during(index), interval, count, u, at)

        most = jnp.minimum(_MOST_GROWTH_IN_A_TRIAL * row(steps, index), scenario.most_steps)
        more = _stable_steps(interval.steps, crossed.stiffness, row(scenario.step_multiple, index))
        more = jnp.minimum(more, jnp.where(replan, scenario.most_steps, most))
        stable = (interval.steps > 0) & (crossed.stiffness <= limit)
        grows = ~stable & (more > interval.steps)
        again = in_any_lane(grows)
        path = path._replace(
            controls=with_row(path.controls, index, u),
            states=with_row(path.states, index + 1, crossed.x),
            costs=with_row(path.costs, index, jnp.where(stable, crossed.cost, jnp.nan)),
            steps=with_row(path.steps, index, jnp.where(grows, more, interval.steps)),
            peaks=jax.tree.map(lambda a, new: with_row(a, index, new), path.peaks, crossed.peaks),
        )
        tape = crossed.tape._replace(starts=with_row(crossed.tape.starts, index, at.recorded))
        recorded = jnp.minimum(at.recorded + count, len(tape.steps.length))
        onward = (index + 1, crossed.x, stable, recorded)
        index, x, sound, recorded = select(again, (index, at.x, at.sound, at.recorded), onward)
        return _Pass(index, x, sound, recorded, path, tape)

    blank = unset_path(scenario)
    path = blank._replace(states=with_row(blank.states, 0, scenario.initial_state), steps=steps)
    zero = jnp.int32(0)
    first = _Pass(zero, scenario.initial_state, steps[0] > 0, zero, path, Tape.blank(scenario))
    last = lax.while_loop(lambda at: at.interval < scenario.intervals, cross, first)
    return with_final_costs(scenario, last.path), last.tape


def unset_path(scenario: Scenario) -> Path:
    """Room for a path."""
    edges, system, dtype = len(scenario.times), scenario.system, scenario.times.dtype
    shapes = [(edges - 1, system.controls.size), (edges, system.states.size), (), (edges,)]
    controls, states, objective, costs = (unset_for_native_code(s, dtype) for s in shapes)
    peaks = None
    if system.constrained:
        table = Tables.of(scenario.parameters).price
        peaks = unset(Peaks(table, table.astype(jnp.int32)))
    return Path(controls, states, objective, costs, unset(scenario.step_multiple), peaks)


def with_final_costs(scenario: Scenario, path: Path) -> Path:
    """Add the terminal cost and any penalty, and sum up."""
    terminal = scenario.system.terminal_cost(path.states[-1], scenario.parameters)
    costs = with_row(path.costs, scenario.intervals, terminal)
    if path.peaks is not None:
        penalties = Tables.of(scenario.parameters).cost(path.peaks.constraint_values)
        costs += jnp.append(penalties.sum(axis=(1, 2)), 0)
    return path._replace(objective=costs.sum(), costs=costs)


def _controls_for(
    scenario: Scenario, index: Count, x: States, schedule: Schedule, move: Move | None
) -> Controls:
    u = row(schedule, index)
    if move is not None:
        moved = u + move.size * row(move.change, index)
        if move.feedback is not None:
            gains, reference = (row(table, index) for table in move.feedback)
            moved += jnp.matmul(gains, x - reference, precision="highest")
        u = lax.select(move.size > 0, moved, u)
    return lax.clamp(row(scenario.lower, index), u, row(scenario.upper, index))


def _cross(
    scenario: Scenario, interval: Interval, count: Count, u: Controls, at: _Pass
) -> _Crossing:
    def take(number: Count, forcings: Forcings, length: Scalar, so_far: _Crossing) -> _Crossing:
        step = Step(forcings, length, so_far.x)
        tape = so_far.tape.write(at.recorded + number, step)
        x, cost = advance(scenario, step, u)
        stiffness = length * scenario.system.fastest_rate(forcings[2], x, u, scenario.parameters)
        is_finite = jnp.isfinite(x.sum() + cost + stiffness)
        stiffness = jnp.where(is_finite, stiffness, _MOST_GROWTH * _PLANNED_STIFFNESS)
        peaks = so_far.peaks and so_far.peaks.after(scenario, interval, number, step, x, u)
        return _Crossing(
            x, so_far.cost + cost, jnp.maximum(so_far.stiffness, stiffness), tape, peaks
        )

    x, cost = scenario.jump(interval, at.x, u)
    first = _Crossing(x, cost, jnp.zeros_like(cost), at.tape, Peaks.none_yet(scenario, interval))
    return march(scenario, interval, count, take, first)


def _stable_steps(steps: Count, stiffness: Scalar, multiple: Count) -> Count:
    growth = jnp.minimum(stiffness / _PLANNED_STIFFNESS, _MOST_GROWTH)
    return jnp.ceil(steps * growth / multiple).astype(jnp.int32) * multiple
