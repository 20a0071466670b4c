"""The forward pass: states and costs under a schedule, by equal steps within each interval."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from malariajax.control import penalty, rk4
from malariajax.control.lanes import kernel, lanewise, row, spread, total, with_row
from malariajax.control.layout import Layout, Parts
from malariajax.control.system import Inputs, System

Schedule = Float[Array, "intervals controls lanes"]
Steps = Int[Array, "intervals lanes"]

# Step length times the fastest rate. RK4 is stable up to 2.78. A grid is made with room to
# spare, so that small changes to the schedule leave it, and so the objective's form, alone.
_PLANNED_STIFFNESS = 2.0
_TOLERATED_STIFFNESS = 2.6


class Chunk(eqx.Module):
    """The scenarios that are being worked on together, one in each lane."""

    system: System = eqx.field(static=True)
    fused: bool = eqx.field(static=True)
    parameters: PyTree
    times: Float[Array, "intervals+1 lanes"]
    initial_state: Float[Array, "states lanes"]
    lower: Float[Array, "#intervals controls lanes"]
    upper: Float[Array, "#intervals controls lanes"]
    step_multiple: Steps
    """Step counts are multiples of this, which puts the corners of daily data on step edges."""
    most_steps: Int[Array, " lanes"]
    """The most steps that one interval may take."""

    @classmethod
    def of(cls, system: System, inputs: Inputs, max_steps: Any, fused: bool) -> "Chunk":
        """Lay out inputs whose last axis is the lanes."""
        lower, upper = lanewise(system.bounds)(inputs)
        lengths = jnp.diff(inputs.times, axis=0)
        per_step = spread(lanewise(system.longest_step)(inputs), lengths)
        multiple = jnp.maximum(jnp.ceil(lengths / per_step - 0.1), 1).astype(jnp.int32)
        start = lanewise(system.initial_state)(inputs)
        most = jnp.full(lengths.shape[1], jnp.maximum(max_steps // len(lengths), 2), jnp.int32)
        return cls(
            system, fused, inputs.parameters, inputs.times, start, lower, upper, multiple, most
        )

    def map(self, function: Callable[..., Any], *args: PyTree) -> Any:
        """Apply `function(*args, parameters)`, written for one scenario, to every lane."""
        return (kernel if self.fused else lanewise)(function)(*args, self.parameters)

    def interval(self, index: Array, steps: Steps) -> "Interval":
        """One of the intervals."""
        return Interval(row(self.times, index), row(self.times, index + 1), row(steps, index))

    def clip(self, controls: Schedule) -> Schedule:
        """The nearest schedule within the bounds."""
        return jnp.clip(controls, self.lower, self.upper)


class Path(NamedTuple):
    """A schedule and what follows from it."""

    controls: Schedule
    states: Float[Array, "intervals+1 states lanes"]
    objective: Float[Array, " lanes"]
    costs: Float[Array, "intervals+1 lanes"]
    """The cost of each interval, then the terminal cost."""
    steps: Steps

    def magnitude(self) -> Float[Array, " lanes"]:
        """The size of the objective before any of its parts cancel."""
        return total(jnp.abs(self.costs))


class Interval(NamedTuple):
    """One interval of the schedule, divided into steps. Lanes with fewer steps idle at its end."""

    start: Float[Array, " lanes"]
    end: Float[Array, " lanes"]
    steps: Int[Array, " lanes"]

    def time(self, position: Array) -> Float[Array, " lanes"]:
        """The time after `position` steps.

        The interval's own edges are taken a hair inside it, so that a forcing which jumps on an
        edge is seen from the right side.
        """
        hair = 4 * jnp.finfo(self.start.dtype).eps * jnp.maximum(abs(self.start), abs(self.end))
        time = self.start + jnp.minimum(position, self.steps) * self._length()
        return time + lax.stop_gradient(jnp.clip(time, self.start + hair, self.end - hair) - time)

    def step_length(self, index: Array) -> Float[Array, " lanes"]:
        """The length of a step: 0 in lanes that have finished."""
        return jnp.where(index < self.steps, self._length(), 0)

    def _length(self) -> Float[Array, " lanes"]:
        return (self.end - self.start) / jnp.maximum(self.steps, 1)


def advance(
    system: System, forcings: tuple[Parts, ...], length: Array, x: Parts, u: Parts, p: PyTree
) -> tuple[Parts, Array]:
    """One scenario's step: the new state and the cost on the way."""
    start = (x, jnp.zeros_like(length))
    return rk4.step(lambda f, y: system.rates(f, y[0], u, p), forcings, length, start)


def march(
    chunk: Chunk,
    interval: Interval,
    count: Array,
    step: Callable[[Array, tuple[Parts, ...], Array, Any], Any],
    carried: PyTree,
) -> Any:
    """Fold `step(index, forcings, length, carried)` over an interval's first `count` steps."""

    def forcing(interval: Interval, position: Array, p: PyTree) -> Parts:
        return chunk.system.forcing(interval.time(position), p)

    def ahead(interval: Interval, index: Array, p: PyTree) -> tuple:
        later = (forcing(interval, index + 0.5, p), forcing(interval, index + 1, p))
        return later, interval.step_length(index)

    def body(index: Array, loop: tuple[Parts, PyTree]) -> tuple[Parts, PyTree]:
        position = jnp.full_like(interval.start, index)
        (middle, end), length = chunk.map(ahead, interval, position)
        return end, step(index, (loop[0], middle, end), length, loop[1])

    first = chunk.map(forcing, interval, jnp.zeros_like(interval.start))
    return lax.fori_loop(jnp.int32(0), count, body, (first, carried))[1]


class Move(NamedTuple):
    """A step from a schedule to `controls + size change + gains (new states - states)`."""

    size: Float[Array, " lanes"]
    """Where it is 0, the schedule stays exactly as it is."""
    change: Schedule
    feedback: tuple[Float[Array, "intervals controls*states lanes"], Array] | None = None
    """The gains, and the states that they refer to."""


def rollout(
    chunk: Chunk,
    controls: Schedule,
    steps: Steps,
    replan: Bool[Array, " lanes"],
    move: Move | None = None,
) -> Path:
    """Integrate, giving more steps to any interval where those planned would be unstable.

    Args:
        chunk: The scenarios.
        controls: The schedule, which is clipped to the bounds.
        steps: The planned steps for each interval. A lane with none is skipped.
        replan: Lanes whose grid should be given room to spare.
        move: A change to make to the schedule on the way.
    """
    system, (intervals, lanes) = chunk.system, steps.shape

    def cross(index: Array, loop: tuple[Parts, Array, Path]) -> tuple[Parts, Array, Path]:
        x, sound, path = loop
        u = _decide(chunk, index, x, controls, move)
        interval = chunk.interval(index, steps)
        interval = interval._replace(steps=jnp.where(sound, interval.steps, 0))
        multiple = row(chunk.step_multiple, index)
        x, cost, taken, sound = _cross_stably(chunk, interval, multiple, replan, x, u)
        path = path._replace(
            controls=system.controls.write(path.controls, index, u),
            states=system.states.write(path.states, index + 1, x),
            costs=with_row(path.costs, index, jnp.where(sound, cost, jnp.nan)),
            steps=with_row(path.steps, index, taken),
        )
        return x, sound, path

    start, costs = chunk.initial_state, jnp.zeros((intervals + 1, lanes), controls.dtype)
    states = jnp.broadcast_to(start, (intervals + 1, *start.shape))
    path = Path(jnp.zeros_like(controls), states, costs[0], costs, steps)
    first = (system.states.split(start), steps[0] > 0, path)
    path = lax.fori_loop(jnp.int32(0), intervals, cross, first)[2]
    return with_final_costs(chunk, path)


def with_final_costs(chunk: Chunk, path: Path) -> Path:
    """Add the costs that fall on the states at the edges, and sum up."""
    terminal = lanewise(chunk.system.terminal_cost)(path.states[-1], chunk.parameters)
    costs = path.costs.at[-1].set(terminal)
    if chunk.system.constrained:
        costs = costs.at[:-1].add(penalty.on_edges(chunk.system, path.states, chunk.parameters))
    return path._replace(objective=total(costs), costs=costs)


def gain_layout(system: System) -> Layout:
    """Where the gain of each control on each state lies."""
    pairs = itertools.product(zip(*system.controls, strict=True), zip(*system.states, strict=True))
    return Layout(*zip(*[(f"{u[0]}/{x[0]}", u[1] + x[1]) for u, x in pairs], strict=True))


def _decide(chunk: Chunk, index: Array, x: Parts, schedule: Schedule, move: Move | None) -> Parts:
    """The controls for one interval."""
    states, controls = chunk.system.states, chunk.system.controls

    def decide(x: Parts, u: Parts, lower: Parts, upper: Parts, move: Any, _: PyTree) -> Parts:
        if move is not None:
            size, change, feedback = move
            moved = [level + size * step for level, step in zip(u, change, strict=True)]
            for place, gain in enumerate(feedback[0] if feedback else ()):
                control, state = divmod(place, len(x))
                moved[control] += _inner(gain, x[state] - feedback[1][state])
            u = tuple(jnp.where(size > 0, new, old) for new, old in zip(moved, u, strict=True))
        return jax.tree.map(jnp.clip, u, lower, upper)

    here = None
    if move is not None:
        feedback = move.feedback and (
            gain_layout(chunk.system).read(move.feedback[0], index),
            states.read(move.feedback[1], index),
        )
        here = (move.size, controls.read(move.change, index), feedback)
    levels = (controls.read(table, index) for table in (schedule, chunk.lower, chunk.upper))
    return chunk.map(decide, x, *levels, here)


def _inner(a: Array, b: Array) -> Array:
    """The sum of `a * b` over the axes of `b`, which are the last of `a`."""
    return jnp.tensordot(a, b, b.ndim, precision="highest") if b.ndim else a * b


def _cross_stably(
    chunk: Chunk, interval: Interval, multiple: Array, replan: Array, start: Parts, u: Parts
) -> tuple[Parts, Array, Array, Array]:
    """Cross one interval, again with more steps for as long as the crossing is unstable.

    Returns the final state, the cost, the steps taken, and the lanes that got across.
    """
    system, zeros = chunk.system, jnp.zeros_like(interval.start)
    limit = jnp.where(replan, _PLANNED_STIFFNESS, _TOLERATED_STIFFNESS)

    def watched_step(forcings: tuple, length: Array, carried: tuple, u: Parts, p: PyTree) -> tuple:
        x, cost = advance(system, forcings, length, carried[0], u, p)
        stiffness = length * fastest_rate(system, forcings[2], x, u, p)
        everything = sum((part.sum() if part.ndim else part for part in x), cost)
        stiffness = jnp.where(
            jnp.isfinite(everything + stiffness), stiffness, 4 * _PLANNED_STIFFNESS
        )
        return x, carried[1] + cost, jnp.where(stiffness > carried[2], stiffness, carried[2])

    def more_steps(steps: Array, stiffness: Array) -> Array:
        # A trial schedule that needs far more steps than the last one is not worth following.
        most = jnp.where(
            replan, chunk.most_steps, jnp.minimum(16 * interval.steps, chunk.most_steps)
        )
        growth = jnp.minimum(stiffness / _PLANNED_STIFFNESS, 4)
        more = jnp.minimum(jnp.ceil(steps * growth / multiple).astype(jnp.int32) * multiple, most)
        return jnp.where(stiffness > limit, more, steps)

    def attempt(loop: tuple) -> tuple:
        steps = loop[1]
        step = lambda _, *args: chunk.map(watched_step, *args, u)
        result = march(
            chunk, interval._replace(steps=steps), steps.max(), step, (start, zeros, zeros)
        )
        more = more_steps(steps, result[2])
        return (more > steps).any(), more, result

    _, steps, (end, cost, stiffness) = lax.while_loop(
        lambda loop: loop[0], attempt, (True, interval.steps, (start, zeros, zeros))
    )
    return end, cost, steps, (steps > 0) & (stiffness <= limit)


def fastest_rate(system: System, forcing: Parts, x: Parts, u: Parts, p: PyTree) -> Array:
    """`largest_diagonal` of a system's dynamics."""
    return largest_diagonal(lambda x: system.rates(forcing, x, u, p)[0], x)


def largest_diagonal(slopes: Callable[[Parts], Parts], x: Parts) -> Array:
    """The largest diagonal entry of the Jacobian: a guide to stiffness that ignores units.

    An array state is probed in one go, with alternating signs so that exchange between its
    entries counts rather than cancels.
    """
    fastest = jnp.zeros(())
    for index, part in enumerate(x):

        def slope(part: Array, index: int = index) -> Array:
            return slopes((*x[:index], part, *x[index + 1 :]))[index]

        signs = (1 - 2 * (np.indices(part.shape).sum(axis=0) % 2)).astype(part.dtype)
        rate = jnp.abs(jax.jvp(slope, (part,), (signs,))[1])
        rate = rate.max() if rate.ndim else rate
        fastest = jnp.where(fastest > rate, fastest, rate)  # Cheaper than `maximum` on the CPU.
    return fastest
