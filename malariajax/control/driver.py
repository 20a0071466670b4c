"""The one loop that drives every method: iterate, check the integration, refine, and repeat."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from malariajax.control import accuracy, optimality, penalty, pool
from malariajax.control.accuracy import Detail
from malariajax.control.adjoint import Slopes
from malariajax.control.batching import Plan
from malariajax.control.forward import Chunk, Path, Schedule, fastest_rate
from malariajax.control.lanes import lanewise, select
from malariajax.control.methods.base import Mask, Method, Point, only
from malariajax.control.status import Status
from malariajax.control.system import Inputs

# Statuses of scenarios that are still under way.
_FRESH, _ITERATING, _SETTLED, _STUCK = -1, -2, -3, -4
# The first grid is only stable, not accurate, so it is left as soon as the schedule has its shape.
_ROUGH_TOLERANCE = 3e-2
_MOST_CHECKS = 12


class Progress(NamedTuple):
    """Where a scenario stands. All that it needs is here, so its neighbours cannot affect it."""

    status: Int[Array, " lanes"]
    point: Point
    residual: Float[Array, " lanes"]
    least_magnitude: Float[Array, " lanes"]
    """Stands in for the objective's size where the optimum costs nothing."""
    iterations: Int[Array, " lanes"]
    checks: Int[Array, " lanes"]
    history: Float[Array, "history 2 lanes"]


class Checked(NamedTuple):
    """The finer run of a scenario's latest schedule."""

    objective: Float[Array, " lanes"]
    states: Float[Array, "intervals+1 states lanes"]
    detail: Detail
    error: Float[Array, " lanes"]


class Optimum(NamedTuple):
    """The results, with scenarios on the first axis. The dictionaries are by name."""

    objective: Array
    controls: dict[str, Array]
    states: dict[str, Array]
    costates: dict[str, Array]
    outputs: dict[str, Array]
    gradient: dict[str, Array]
    marginal_cost: dict[str, Array]
    curvature: dict[str, Array]
    steps: Array
    status: Array
    residual: Array
    integration_error: Array
    iterations: Array
    history: Array
    measured: Any = None
    """Under constraints, the limited values on the steps that were optimised."""
    prices: Any = None
    """Under constraints, the multipliers."""


class Start(NamedTuple):
    """Where to begin."""

    controls: Float[Array, "scenarios intervals controls"]
    """NaN where the user gave no guess."""
    share: Float[Array, "scenarios intervals controls"]
    """Where there is no guess, how far to stand from the lower bound towards the upper."""
    steps: Int[Array, "scenarios intervals"] | None = None
    """Those that an earlier solve found accurate, or 0."""


def optimise(
    history: int,
    plan: Plan,
    method: Method,
    data: tuple[Inputs, Start],
    real: Bool[Array, " scenarios"],
) -> Optimum:
    """Solve the `real` scenarios of a block, and record the first `history` iterations."""
    inputs, start = data

    def chunk_of(inputs: Inputs) -> Chunk:
        return Chunk.of(plan.system, inputs, method.max_steps, plan.fused)

    def iterate(lanes: tuple, mask: Mask) -> tuple[Progress, PyTree]:
        inputs, (progress, state) = lanes
        return _iterate(method, chunk_of(inputs), progress, state, mask)

    def check(lanes: tuple, mask: Mask) -> tuple:
        return _check(method, chunk_of(lanes[0][0]), lanes[0][1], mask)

    def iterate_all(running: tuple[Progress, PyTree]) -> tuple[Progress, PyTree]:
        progress = running[0]
        effort = progress.point.path.steps.sum(axis=1)
        return pool.visit(
            iterate, inputs, running, _is_running(progress.status), effort, plan.width
        )

    def one_round(loop: tuple) -> tuple:
        progress, state = lax.while_loop(
            lambda running: _is_running(running[0].status).any(), iterate_all, loop[:2]
        )
        path, due = progress.point.path, progress.status < 0
        results = (progress.status, path.steps, loop[2])
        status, steps, checked = pool.visit(
            check, (inputs, progress), results, due, path.steps.sum(axis=1), plan.width
        )
        point = progress.point._replace(path=path._replace(steps=steps))
        progress = progress._replace(status=status, point=point, checks=progress.checks + due)
        return progress, state, checked

    everyone = chunk_of(pool.to_lanes(inputs))
    progress, checked = _begin(history, everyone, pool.to_lanes(start), real)
    loop = pool.from_lanes((progress, method._init(everyone, progress.point), checked))
    progress, _, checked = lax.while_loop(lambda s: (s[0].status < 0).any(), one_round, loop)
    path, slopes, curvature = progress.point
    states, controls = plan.system.states.named, plan.system.controls.named
    # A failed scenario has no schedule to offer, and its guess must not be taken for one.
    known = lambda a: jnp.where(jnp.isfinite(checked.objective)[:, None, None], a, jnp.nan)
    measured = None
    if plan.system.constrained:
        measured = penalty.measure(plan.system, path.states, inputs.parameters)
    return Optimum(
        checked.objective,
        controls(known(path.controls)),
        states(checked.states),
        states(known(slopes.costates)),
        plan.system.outputs.named(checked.detail.outputs),
        controls(known(slopes.gradient)),
        controls(checked.detail.marginal_cost),
        controls(known(curvature)),
        path.steps,
        progress.status,
        progress.residual,
        checked.error,
        progress.iterations,
        progress.history,
        measured,
        measured,
    )


def _is_running(status: Array) -> Array:
    return (status == _FRESH) | (status == _ITERATING)


def _begin(history: int, chunk: Chunk, start: Start, real: Mask) -> tuple[Progress, Checked]:
    """Each scenario's first schedule, with NaN for all that is not yet known."""
    lower, upper = chunk.lower, chunk.upper
    # Towards a bound that is absent or very far, start near 0 instead.
    between = jnp.where(
        upper - lower < 1e3, lower + start.share * (upper - lower), 0.9 - start.share
    )
    controls = chunk.clip(jnp.where(jnp.isnan(start.controls), between, start.controls))
    intervals, _, lanes = controls.shape

    def unknown(*shape: int) -> Array:
        return jnp.full((*shape, lanes), jnp.nan, controls.dtype)

    states, schedule = (
        unknown(intervals + 1, chunk.system.states.size),
        unknown(*controls.shape[:2]),
    )
    steps = jnp.minimum(chunk.step_multiple, chunk.most_steps[None])
    checks = jnp.zeros(lanes, jnp.int32)
    if start.steps is not None:
        steps, checks = jnp.maximum(steps, start.steps), jnp.minimum(start.steps[0], 1)
    path = Path(controls, states, unknown(), unknown(intervals + 1), steps)
    usable = real & (lower <= upper).all(axis=(0, 1))
    status = jnp.where(usable, _FRESH, Status.CROSSED_BOUNDS.value).astype(jnp.int32)
    point, none = Point(path, Slopes(schedule, states), schedule), jnp.zeros_like(status)
    progress = Progress(status, point, unknown(), unknown(), none, checks, unknown(history, 2))
    detail = Detail(unknown(intervals, chunk.system.outputs.size), schedule)
    return progress, Checked(unknown(), states, detail, unknown())


def _iterate(
    method: Method, chunk: Chunk, progress: Progress, state: PyTree, mask: Mask
) -> tuple[Progress, PyTree]:
    """Iterate until half of the lanes have stopped, when it pays to regroup."""

    def once(loop: tuple[Progress, PyTree]) -> tuple[Progress, PyTree]:
        old, state = loop
        active, fresh = mask & _is_running(old.status), old.status == _FRESH
        point, new_state, stuck = method._iterate(chunk, old.point, state, active, fresh)
        path, iterations = point.path, old.iterations + ~fresh

        magnitude, precision = path.magnitude(), jnp.finfo(path.objective.dtype)
        least = jnp.maximum(magnitude * precision.eps**0.75, precision.tiny)
        least = jnp.where(jnp.isnan(old.least_magnitude), least, old.least_magnitude)
        gap = optimality.gap(chunk, path.controls, point.slopes.gradient, point.curvature)
        residual = jnp.abs(gap) / jnp.maximum(magnitude, least)

        tolerance = jnp.maximum(method.tolerance, jnp.where(old.checks == 0, _ROUGH_TOLERANCE, 0))  # type: ignore
        settled = (residual <= tolerance) | (iterations >= method.max_iterations)
        status = jnp.select(
            [settled | ~jnp.isfinite(residual + path.objective), stuck & ~fresh],
            [_SETTLED, _STUCK],
            _ITERATING,
        ).astype(jnp.int32)
        now = jnp.arange(len(old.history))[:, None, None] == iterations[None, None]
        history = jnp.where(now, jnp.stack([path.objective, residual])[None], old.history)
        new = Progress(status, None, residual, least, iterations, old.checks, history)  # type: ignore
        return select(active, new, old._replace(point=None))._replace(point=point), new_state

    def busy(loop: tuple[Progress, PyTree]) -> Bool[Array, ""]:
        running = _is_running(loop[0].status)
        # A failed lane would not fail in the same way if it were evaluated again.
        failed = mask & ~running & ~jnp.isfinite(loop[0].point.path.objective)
        return (2 * (mask & running).sum() > mask.sum()) & ~failed.any()

    point = progress.point._replace(path=only(mask, progress.point.path))
    return lax.while_loop(busy, once, (progress._replace(point=point), state))


def _check(method: Method, chunk: Chunk, progress: Progress, mask: Mask) -> tuple:
    """Run the schedule on halved steps, then end the scenario or send it round again."""
    path, slopes, _ = progress.point
    finite = jnp.isfinite(path.objective)
    steps = jnp.where((mask & finite)[None], 2 * path.steps, 0)
    fine, detail = accuracy.detailed_rollout(chunk, path.controls, steps, chunk.initial_state)
    magnitude = jnp.maximum(path.magnitude(), progress.least_magnitude)
    error, parts, of_states = accuracy.estimate(path, fine, slopes.costates, magnitude)
    checked = Checked(fine.objective, fine.states, detail, error)
    checked = select(finite, checked, jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), checked))

    accurate, optimal = error <= method.integration_tolerance, progress.residual <= method.tolerance  # type: ignore
    # The first new grid may be coarser in places. Later ones only grow, in the end everywhere.
    least_growth = jnp.select([progress.checks == 0, progress.checks < 3], [0.0, 1.0], 1.5)
    target = 0.7 * jnp.asarray(method.integration_tolerance)
    refined = accuracy.replan(chunk, path.steps, parts, of_states, target, least_growth)
    last_chance = progress.checks + 1 >= _MOST_CHECKS
    exhausted = last_chance | ((progress.checks > 0) & (refined == path.steps).all(axis=0))
    outcomes = {
        Status.TOO_STIFF.value: ~finite & _is_too_stiff(chunk, path),
        Status.NOT_FINITE.value: ~finite
        | ((accurate | exhausted) & ~jnp.isfinite(progress.residual)),
        Status.CONVERGED.value: accurate & optimal,
        Status.INACCURATE.value: ~accurate & exhausted,
        _FRESH: ~accurate,
        Status.OUT_OF_ITERATIONS.value: progress.iterations >= method.max_iterations,
        method._stuck_status.value: last_chance
        | ((progress.status == _STUCK) & (progress.checks > 1)),
    }
    status = jnp.select(list(outcomes.values()), list(outcomes), _FRESH).astype(jnp.int32)
    regrid = (status == _FRESH) & (~accurate | (progress.checks == 0))
    steps = select(regrid, refined, path.steps)
    # The path need not be evaluated afresh if there is much more to gain than the grid changes.
    similar = (progress.residual > 10 * error) & ~optimal & (4 * steps >= path.steps).all(axis=0)
    usable = (steps == path.steps).all(axis=0) | (similar & method._steps_onto_new_grids)
    carries_on = (status == _FRESH) & (progress.status == _SETTLED) & usable
    carries_on &= progress.iterations < method.max_iterations
    return jnp.where(carries_on, _ITERATING, status), steps, checked


def _is_too_stiff(chunk: Chunk, path: Path) -> Mask:
    """Whether the rates were finite but fast at the start of the interval that was lost."""
    system = chunk.system

    def stiffness(
        index: Array, times: Array, states: Array, controls: Schedule, p: PyTree
    ) -> Array:
        x, u = system.states.split(states[index]), system.controls.split(controls[index])
        rate = fastest_rate(system, system.forcing(times[index], p), x, u, p)
        return rate * (times[index + 1] - times[index])

    lost = jnp.isnan(path.costs[:-1]).argmax(axis=0)
    value = lanewise(stiffness)(lost, chunk.times, path.states, path.controls, chunk.parameters)
    return jnp.isfinite(value) & (value > 0.1 * chunk.most_steps)
