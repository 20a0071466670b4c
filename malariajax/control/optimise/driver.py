"""The one loop that drives every method: iterate, check the integration, refine, and repeat.

A scenario starts on a coarse grid that is only just stable. After a few iterations, a first check
finds what an accurate grid would cost. If that is much more, the method stays on the coarse grid
until its residual is down to that grid's error. An error `e` in the gradient costs an optimum only
about `e²`, so little is then left to do on the fine grid, where both the residual and the
integration error are certified.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row, select
from malariajax.control.integrate import accuracy
from malariajax.control.integrate.accuracy import Detail
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.peaks import Peaks
from malariajax.control.integrate.scenario import Scenario, Steps
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Method, Point, tolerances_of, traits_of
from malariajax.control.optimise.objective_scale import Stakes
from malariajax.control.optimise.optimum import Limited, Optimum, Start
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ConstraintValues, Tables

# Statuses of a scenario that is still under way. A fresh one has yet to be evaluated on its grid.
_FRESH, _ITERATING, _SETTLED, _STUCK = -1, -2, -3, -4
# All lanes take their first check after this many iterations, so that none waits for another.
_FIRST_CHECK = 4
# A fine grid with this many times the steps is worth putting off.
_DEARER = 2
_MOST_CHECKS = 12
# A new grid aims at this share of the tolerance, so that one refinement is usually enough.
_AIM = 0.7
# Bounds further apart than this are as good as absent.
_WIDEST_RANGE = 1e3


class _Progress(NamedTuple):
    """Where a scenario stands."""

    status: Count
    point: Point
    method_state: PyTree
    gap: Scalar
    stakes: Stakes
    iterations: Count
    checks: Count
    """How many have been made, not counting one after which it stayed on the coarse grid."""
    coarse_tolerance: Scalar
    """The residual at which to leave the coarse grid: infinite until a check has set it."""
    history: Float[Array, "history 2"]

    @property
    def magnitude(self) -> Scalar:
        return self.stakes.magnitude(self.point.path, self.gap)

    @property
    def residual(self) -> Scalar:
        return self.gap / self.magnitude


class _Checked(NamedTuple):
    """The finer run of a scenario's latest schedule."""

    objective: Scalar
    states: Float[Array, "intervals+1 states"]
    detail: Detail
    error: Scalar
    constraint_values: ConstraintValues | None


class _Verdict(NamedTuple):
    """The parts of a scenario's progress that a check may change."""

    status: Count
    steps: Steps
    checks: Count
    coarse_tolerance: Scalar
    stakes: Stakes


def optimise(
    history: int,
    system: System,
    method: Method,
    data: tuple[Inputs, Start],
    wanted: Flag | bool = True,
) -> Optimum:
    """Solve one scenario if it is `wanted`, and record its first `history` iterations."""
    inputs, start = data
    scenario = Scenario.of(system, inputs, method.max_steps)

    def one_round(loop: tuple[_Progress, _Checked]) -> tuple[_Progress, _Checked]:
        is_busy = lambda progress: in_any_lane(_is_running(progress.status))
        progress = lax.while_loop(is_busy, lambda old: _iterate(method, scenario, old), loop[0])
        path = progress.point.path
        unchanged = _Verdict(
            progress.status, path.steps, progress.checks, progress.coarse_tolerance, progress.stakes
        )
        (status, steps, checks, coarse_tolerance, stakes), checked = select(
            progress.status < 0, _check(method, scenario, progress), (unchanged, loop[1])
        )
        point = progress.point._replace(path=path._replace(steps=steps))
        progress = progress._replace(status=status, point=point, checks=checks)
        return progress._replace(coarse_tolerance=coarse_tolerance, stakes=stakes), checked

    first = _begin(history, method, scenario, start, jnp.asarray(wanted))
    progress, checked = lax.while_loop(lambda s: in_any_lane(s[0].status < 0), one_round, first)
    path, slopes, curvature = progress.point
    states, controls = system.states.named, system.controls.named
    # A failed scenario has no schedule to offer, and its guess must not be taken for one.
    known = lambda a: jnp.where(jnp.isfinite(checked.objective), a, jnp.nan)
    limits = None
    if path.peaks is not None and checked.constraint_values is not None:
        tables = Tables.of(inputs.parameters)
        limits = Limited(
            path.peaks.constraint_values, checked.constraint_values, tables.price, tables.scale
        )
    return Optimum(
        checked.objective,
        controls(known(path.controls)),
        states(checked.states),
        states(known(slopes.costates)),
        system.outputs.named(checked.detail.outputs),
        controls(known(slopes.gradient)),
        controls(checked.detail.marginal_cost),
        controls(known(curvature)),
        path.steps,
        progress.status,
        progress.residual,
        checked.error,
        progress.iterations,
        progress.history,
        progress.magnitude,
        progress.stakes.greatest,
        jnp.int32(0),
        limits,
    )


def _is_running(status: Count) -> Flag:
    return (status == _FRESH) | (status == _ITERATING)


def _begin(
    history: int, method: Method, scenario: Scenario, start: Start, wanted: Flag
) -> tuple[_Progress, _Checked]:
    """The first schedule, with NaN for all that is not yet known."""
    lower, upper, system = scenario.lower, scenario.upper, scenario.system
    # Towards a bound that is absent or very far, start near 0 instead.
    is_bounded = upper - lower < _WIDEST_RANGE
    near_zero = jnp.where(start.share < 0.9, 3, 30) * (0.9 - start.share)
    between = jnp.where(is_bounded, lower + start.share * (upper - lower), near_zero)
    controls = scenario.clip(jnp.where(jnp.isnan(start.controls), between, start.controls))
    intervals, unknown = len(controls), lambda *shape: jnp.full(shape, jnp.nan, controls.dtype)
    states, schedule = unknown(intervals + 1, system.states.size), unknown(*controls.shape)

    steps, zero = jnp.minimum(scenario.fewest_steps, scenario.most_steps), jnp.int32(0)
    checks = zero
    if start.steps is not None:
        steps, checks = jnp.maximum(steps, start.steps), jnp.minimum(start.steps[0], 1)
    readings = unknown(*Tables.of(scenario.parameters).price.shape) if system.constrained else None
    peaks = None if readings is None else Peaks(readings, jnp.zeros(readings.shape, jnp.int32))
    path = Path(controls, states, unknown(), unknown(intervals + 1), steps, peaks)
    stakes = Stakes.unknown(path.objective)
    stakes = stakes if start.stake is None else stakes._replace(greatest=start.stake)
    point = Point(path, Sensitivities(schedule, states), schedule)
    usable = wanted & (lower <= upper).all()
    status = jnp.where(usable, _FRESH, Status.CROSSED_BOUNDS.value).astype(jnp.int32)
    leave_at = jnp.asarray(jnp.inf, controls.dtype)
    state = jax.tree.map(jnp.asarray, method.init(scenario, point))
    progress = _Progress(
        status, point, state, unknown(), stakes, zero, checks, leave_at, unknown(history, 2)
    )
    detail = Detail(unknown(intervals, system.outputs.size), schedule)
    return progress, _Checked(unknown(), states, detail, unknown(), readings)


def _iterate(method: Method, scenario: Scenario, old: _Progress) -> _Progress:
    """One iteration. A scenario that has stopped takes no steps, and stays as it was."""
    running, fresh = _is_running(old.status), old.status != _ITERATING
    point = old.point._replace(path=old.point.path.only_if(running))
    point, state, stuck = method.step(scenario, point, old.method_state, fresh)
    path, iterations = point.path, old.iterations + ~fresh

    gap = jnp.abs(
        optimality.gap(scenario, path.controls, point.sensitivities.gradient, point.curvature)
    )
    stakes = old.stakes.beginning_at(path)
    residual = gap / stakes.magnitude(path, gap)

    may_leave = old.checks == 0
    may_leave &= jnp.isfinite(old.coarse_tolerance) | (iterations >= _FIRST_CHECK)
    settled = (residual <= tolerances_of(method).tolerance) | (iterations >= method.max_iterations)
    settled |= may_leave & (residual <= old.coarse_tolerance)
    settled |= ~jnp.isfinite(residual + path.objective)
    status = first_that_holds([(settled, _SETTLED), (stuck & ~fresh, _STUCK)], _ITERATING)
    now = jnp.arange(len(old.history))[:, None] == iterations
    history = jnp.where(now, jnp.stack([path.objective, residual])[None], old.history)
    new = _Progress(
        status, point, state, gap, stakes, iterations, old.checks, old.coarse_tolerance, history
    )
    return select(running, new, old)


def _check(method: Method, scenario: Scenario, progress: _Progress) -> tuple[_Verdict, _Checked]:
    """Run the schedule on halved steps, then end the scenario or send it round again."""
    (path, slopes, _), limits = progress.point, tolerances_of(method)
    finite, checks = jnp.isfinite(path.objective), progress.checks
    steps = path.only_if(finite & (progress.status < 0)).steps
    fine, detail = accuracy.detailed_rollout(
        scenario, path.controls, steps, scenario.initial_state, halved=True
    )
    stakes, magnitude = progress.stakes.measured(
        scenario, progress.point, detail.marginal_cost, progress.gap, limits
    )
    progress = progress._replace(stakes=stakes)
    error = accuracy.estimate(scenario, path, fine, slopes.costates, magnitude)
    readings = fine.peaks and fine.peaks.constraint_values
    checked = _Checked(fine.objective, fine.states, detail, error.total, readings)
    checked = jax.tree.map(lambda a: jnp.where(finite, a, jnp.nan), checked)

    accurate = error.total <= limits.integration_tolerance
    optimal = progress.residual <= limits.tolerance
    # The first new grid may be coarser in places. Later ones only grow, in the end everywhere.
    least_growth = jnp.where(checks == 0, 0.0, jnp.where(checks < 3, 1.0, 1.5))
    target = _AIM * limits.integration_tolerance
    refined = accuracy.replan(scenario, path.steps, error, target, least_growth)
    last_chance = checks + 1 >= _MOST_CHECKS
    exhausted = last_chance | ((checks > 0) & (refined == path.steps).all())
    outcomes = [
        (~finite & _is_too_stiff(scenario, path), Status.TOO_STIFF),
        (~finite | ((accurate | exhausted) & ~jnp.isfinite(progress.residual)), Status.NOT_FINITE),
        (accurate & optimal, Status.CONVERGED),
        (~accurate & exhausted, Status.INACCURATE),
        (~accurate, _FRESH),
        (progress.iterations >= method.max_iterations, Status.OUT_OF_ITERATIONS),
        (
            last_chance | ((progress.status == _STUCK) & (checks > 1)),
            traits_of(method).stuck_status,
        ),
    ]
    status = first_that_holds(outcomes, _FRESH)
    going_on = (status == _FRESH) & (progress.iterations < method.max_iterations)
    is_first = (checks == 0) & jnp.isinf(progress.coarse_tolerance) & (progress.status == _SETTLED)
    is_dear = refined.sum() >= _DEARER * path.steps.sum()
    stays_coarse = going_on & is_first & is_dear & ~optimal & (progress.residual > error.total)
    regrids = (status == _FRESH) & ~stays_coarse & (~accurate | (checks == 0))
    steps = jnp.where(regrids, refined, path.steps)
    # The path need not be evaluated afresh if there is much more to gain than the grid changes.
    similar = (progress.residual > 10 * error.total) & ~optimal & (4 * steps >= path.steps).all()
    usable = (steps == path.steps).all() | (similar & traits_of(method).steps_onto_new_grids)
    status = jnp.where(going_on & (progress.status == _SETTLED) & usable, _ITERATING, status)
    return _Verdict(status, steps, checks + ~stays_coarse, error.total, stakes), checked


def first_that_holds(outcomes: list[tuple[Flag, ArrayLike]], otherwise: int) -> Count:
    """The status beside the first flag that is set."""
    status = np.int32(otherwise)
    for holds, outcome in reversed(outcomes):
        status = lax.select(
            holds, np.int32(outcome) if isinstance(outcome, int) else outcome, status
        )
    return jnp.asarray(status)


def _is_too_stiff(scenario: Scenario, path: Path) -> Flag:
    """Whether the rates were finite but fast at the start of the interval that was lost."""
    system, p, lost = scenario.system, scenario.parameters, jnp.isnan(path.costs[:-1]).argmax()
    _, start, end, *_ = scenario.interval(lost, path.steps)
    x, u = row(path.states, lost), row(path.controls, lost)
    stiffness = system.fastest_rate(system.forcing(start, p), x, u, p.during(lost)) * (end - start)
    return jnp.isfinite(stiffness) & (stiffness > 0.1 * scenario.most_steps)
