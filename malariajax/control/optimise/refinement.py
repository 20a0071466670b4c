"""The driver's check of the integration, after which a scenario ends or goes on with a new grid.

The schedule is run again with every step halved, which gives an estimate of the error. The
constants here are empirical.

A *grid* is the number of integration steps in each interval. The driver starts on a *coarse* one,
and the run on halved steps is the *fine run*. The *residual* is about how much better controls
could still save, as a share of the *objective scale*, the amount of cost that tolerances are
relative to.

A scenario comes to a check as `CHECK_DUE`, or as `STUCK` if its method can get no further. If it
does not end, it leaves as `ITERATING`, or as `FRESH` if it must be evaluated before its next step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from malariajax.control.batch.lanes import Count, Flag, row, select
from malariajax.control.integrate import accuracy
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Scenario, Steps
from malariajax.control.optimise.methods.base import Method, tolerances_of, traits_of
from malariajax.control.optimise.objective_scale import ObjectiveScale
from malariajax.control.optimise.optimum import first_that_holds
from malariajax.control.optimise.progress import (
    CHECK_DUE,
    FRESH,
    ITERATING,
    STUCK,
    FineRun,
    Progress,
    is_under_way,
)
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status

_MOST_CHECKS = 12
# A new grid aims at this share of the tolerance, so that one refinement is usually enough.
_TARGET_SHARE = 0.7
# If this many checks have not sufficed, every interval's steps grow by at least this factor.
_CHECKS_BEFORE_FORCED_GROWTH = 3
_FORCED_GROWTH = 1.5
# An accurate grid with this many times the coarse grid's steps is worth putting off.
_COSTLY_GROWTH = 2
# A move of the schedule that was found on one grid is good on the next if the residual is this many
# times the integration error, and no interval's steps are cut by more than this factor.
_RESIDUAL_CLEAR_OF_ERROR = 10
_MOST_COARSENING = 4
# A failure is put down to stiffness if the fastest rate times the interval's length is above this
# share of the steps that an interval may take.
_STIFF_SHARE = 0.1


class _Verdict(NamedTuple):
    """The parts of a scenario's progress that a check may change."""

    status: Count
    steps: Steps
    checks: Count
    """How many checks were made, not counting one after which it stayed on the coarse grid."""
    coarse_tolerance: Scalar
    """The residual at which to leave the coarse grid: infinite until a check has set it."""
    objective_scale: ObjectiveScale


def check(
    method: Method, scenario: Scenario, progress: Progress, last_fine_run: FineRun
) -> tuple[Progress, FineRun]:
    """Check the integration, and return the scenario's new progress with its run on halved steps.

    A scenario that has already ended keeps its progress and its `last_fine_run`.
    """
    path = progress.point.path
    fine_run, error, objective_scale = _run_on_halved_steps(method, scenario, progress)
    verdict = _verdict(method, scenario, progress._replace(objective_scale=objective_scale), error)

    # Selecting among only these parts spares copying the whole of the progress.
    unchanged = _Verdict(
        status=progress.status,
        steps=path.steps,
        checks=progress.checks,
        coarse_tolerance=progress.coarse_tolerance,
        objective_scale=progress.objective_scale,
    )
    was_under_way = is_under_way(progress.status)
    verdict = select(was_under_way, verdict, unchanged)
    new = progress._replace(
        status=verdict.status,
        point=progress.point._replace(path=path._replace(steps=verdict.steps)),
        checks=verdict.checks,
        coarse_tolerance=verdict.coarse_tolerance,
        objective_scale=verdict.objective_scale,
    )
    return new, select(was_under_way, fine_run, last_fine_run)


def _run_on_halved_steps(
    method: Method, scenario: Scenario, progress: Progress
) -> tuple[FineRun, accuracy.Error, ObjectiveScale]:
    """Return the fine run, its error by interval, and the objective scale as measured with it."""
    point = progress.point
    path = point.path
    is_finite = jnp.isfinite(path.objective)
    # A scenario that has failed or ended takes no steps, so that none in lockstep waits for it.
    steps = path.only_if(is_finite & is_under_way(progress.status)).steps
    fine, detail = accuracy.detailed_rollout(
        scenario, path.controls, steps, scenario.initial_state, halved=True
    )

    tolerances = tolerances_of(method)
    # Estimate afresh how far the controls can change the objective, which bounds its scale.
    objective_scale = progress.objective_scale.updated(
        scenario, point, detail.marginal_cost, progress.optimality_gap, tolerances
    )
    # The error's own scale also counts any cost that varies in time, even if no control changes it.
    error_scale = objective_scale.for_integration(
        scenario, point, detail.marginal_cost, progress.optimality_gap, tolerances
    )
    error = accuracy.estimate(scenario, path, fine, point.sensitivities.costates, error_scale)

    fine_run = FineRun(
        objective=fine.objective,
        states=fine.states,
        detail=detail,
        error=error.total,
        constraint_values=None if fine.peaks is None else fine.peaks.constraint_values,
    )
    fine_run = jax.tree.map(lambda values: jnp.where(is_finite, values, jnp.nan), fine_run)
    return fine_run, error, objective_scale


def _verdict(
    method: Method, scenario: Scenario, progress: Progress, error: accuracy.Error
) -> _Verdict:
    """Decide whether a scenario ends; and if it goes on, with which steps."""
    tolerance, integration_tolerance = tolerances_of(method)
    old_steps = progress.point.path.steps
    residual = progress.residual
    is_accurate = error.total <= integration_tolerance
    is_optimal = residual <= tolerance
    target = _TARGET_SHARE * integration_tolerance
    # The fewest steps in each interval that should bring the error down to the target.
    refined = accuracy.refined_steps(
        scenario, old_steps, error, target, _least_growth(progress.checks)
    )

    status = _status(method, scenario, progress, refined, is_accurate, is_optimal)
    goes_on = status == FRESH
    can_iterate = goes_on & (progress.iterations < method.max_iterations)
    can_iterate &= progress.status == CHECK_DUE

    # At the first check, put off a costly grid for as long as the coarse one has more to give.
    is_on_coarse_grid = progress.checks == 0
    is_first_check = is_on_coarse_grid & jnp.isinf(progress.coarse_tolerance)
    is_costly = refined.sum() >= _COSTLY_GROWTH * old_steps.sum()
    has_more_to_give = ~is_optimal & (residual > error.total)
    stays_coarse = can_iterate & is_first_check & is_costly & has_more_to_give
    # On leaving the coarse grid, take the new one even if the old is accurate: it may be cheaper.
    takes_new_grid = goes_on & ~stays_coarse & (~is_accurate | is_on_coarse_grid)
    steps = jnp.where(takes_new_grid, refined, old_steps)

    # The path need not be evaluated afresh if there is much more to gain than the grid changes.
    has_much_to_gain = (residual > _RESIDUAL_CLEAR_OF_ERROR * error.total) & ~is_optimal
    is_similar_grid = (_MOST_COARSENING * steps >= old_steps).all()
    can_step_across = has_much_to_gain & is_similar_grid & traits_of(method).steps_onto_new_grids
    is_still_valid = (steps == old_steps).all() | can_step_across
    return _Verdict(
        status=jnp.where(can_iterate & is_still_valid, ITERATING, status),
        steps=steps,
        checks=progress.checks + ~stays_coarse,
        coarse_tolerance=error.total,
        objective_scale=progress.objective_scale,
    )


def _least_growth(checks: Count) -> Scalar:
    """Return the least factor by which the next grid multiplies each interval's steps.

    The first new grid may be coarser in places. Later ones only grow, and in the end everywhere.
    """
    after_the_first = jnp.where(checks < _CHECKS_BEFORE_FORCED_GROWTH, 1.0, _FORCED_GROWTH)
    return jnp.where(checks == 0, 0.0, after_the_first)


def _status(
    method: Method,
    scenario: Scenario,
    progress: Progress,
    refined: Steps,
    is_accurate: Flag,
    is_optimal: Flag,
) -> Count:
    """Return the `Status` that a scenario ends with at this check, or `FRESH` if it goes on."""
    path = progress.point.path
    has_blown_up = ~jnp.isfinite(path.objective)
    is_last_check = progress.checks + 1 >= _MOST_CHECKS
    is_at_most_steps = (progress.checks > 0) & (refined == path.steps).all()
    cannot_refine = is_last_check | is_at_most_steps
    # A gradient that is not finite may yet be mended by a finer grid.
    has_bad_gradient = (is_accurate | cannot_refine) & ~jnp.isfinite(progress.residual)
    # A method that is stuck at one of the first two checks gets another try.
    stays_stuck = (progress.status == STUCK) & (progress.checks > 1)
    return first_that_holds(
        [
            (has_blown_up & _is_too_stiff(scenario, path), Status.TOO_STIFF),
            (has_blown_up | has_bad_gradient, Status.NOT_FINITE),
            (is_accurate & is_optimal, Status.CONVERGED),
            (~is_accurate & cannot_refine, Status.INACCURATE),
            (~is_accurate, FRESH),
            (progress.iterations >= method.max_iterations, Status.OUT_OF_ITERATIONS),
            (is_last_check | stays_stuck, traits_of(method).stuck_status),
        ],
        otherwise=FRESH,
    )


def _is_too_stiff(scenario: Scenario, path: Path) -> Flag:
    """Return whether the rates were finite but fast at the start of the interval that failed."""
    system = scenario.system
    p = scenario.parameters
    # The first interval whose cost is NaN. The last of the costs is the terminal one.
    failed = jnp.isnan(path.costs[:-1]).argmax()
    interval = scenario.interval(failed, path.steps)
    x = row(path.states, failed)
    u = row(path.controls, failed)
    forcing = system.forcing(interval.start, p)  # All that depends on time alone.
    # `during` tells the equations which interval they are in.
    fastest_rate = system.fastest_rate(forcing, x, u, p.during(failed))
    stiffness = fastest_rate * (interval.end - interval.start)
    return jnp.isfinite(stiffness) & (stiffness > _STIFF_SHARE * scenario.most_steps)
