"""The one loop that drives every method: iterate, check the integration, refine, and repeat.

A scenario starts on a coarse grid that is only just stable. After a few iterations, a first check
finds what an accurate grid would cost. If that is much more, the method stays on the coarse grid
until its residual is down to that grid's error. An error `e` in the gradient costs an optimum only
about `e²`, so little is then left to do on the fine grid, where both the residual and the
integration error are certified.

A *grid* is the number of integration steps in each interval. The *optimality gap* estimates what
better controls could still save, and the *residual* is that gap as a share of the objective's size.
A *check* integrates the schedule again on halved steps (the *fine run*), and then ends the scenario
or lets it go on, perhaps on a new grid. Scenarios run side by side in lockstep, one in each *lane*.

Until it ends, a scenario's status is `FRESH` (not yet evaluated on its grid), `ITERATING`,
`CHECK_DUE`, or `STUCK` (the method can get no further, and a check is due).
"""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, select
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise import optimality, refinement
from malariajax.control.optimise.methods.base import Method, tolerances_of
from malariajax.control.optimise.optimum import ConstraintState, Optimum, Start, first_that_holds
from malariajax.control.optimise.progress import (
    CHECK_DUE,
    FRESH,
    ITERATING,
    STUCK,
    FineRun,
    Progress,
    first_progress,
    is_under_way,
    unknown_fine_run,
)
from malariajax.control.problem.named import Scalar
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import Tables

# All lanes take their first check after this many iterations, so that none waits for another.
_ITERATIONS_BEFORE_FIRST_CHECK = 4


def optimise(
    history: int,
    system: System,
    method: Method,
    data: tuple[Inputs, Start],
    wanted: Flag | bool = True,
) -> Optimum:
    """Return one scenario's optimum within its bounds, if the scenario is `wanted`.

    The first `history` iterations are recorded. Any constraints count only by the augmented
    Lagrangian's penalty, with its multipliers as they are in the inputs.
    """
    inputs, start = data
    scenario = Scenario.of(system, inputs, method.max_steps)
    iterate = functools.partial(_iterate, method, scenario)

    def any_iterating(progress: Progress) -> Flag:
        return in_any_lane(_is_iterating(progress.status))

    def any_under_way(loop: tuple[Progress, FineRun]) -> Flag:
        progress, _ = loop
        return in_any_lane(is_under_way(progress.status))

    def iterate_and_check(loop: tuple[Progress, FineRun]) -> tuple[Progress, FineRun]:
        progress, fine_run = loop
        progress = lax.while_loop(any_iterating, iterate, progress)
        return refinement.check(method, scenario, progress, fine_run)

    progress = first_progress(history, method, scenario, start, jnp.asarray(wanted))
    fine_run = unknown_fine_run(scenario, progress.point)
    progress, fine_run = lax.while_loop(any_under_way, iterate_and_check, (progress, fine_run))
    return _result(scenario, progress, fine_run)


def _is_iterating(status: Count) -> Flag:
    return (status == FRESH) | (status == ITERATING)


def _iterate(method: Method, scenario: Scenario, old: Progress) -> Progress:
    """Take one step of the method. A scenario that has stopped stays as it was."""
    is_iterating = _is_iterating(old.status)
    # A fresh schedule is only evaluated, which does not count as an iteration.
    fresh = old.status != ITERATING
    iterations = old.iterations + ~fresh
    # A scenario that has stopped is given no integration steps, so that no other lane waits for it.
    point = old.point._replace(path=old.point.path.only_if(is_iterating))
    point, method_state, is_stuck = method.step(scenario, point, old.method_state, fresh)

    optimality_gap = jnp.abs(
        optimality.gap(scenario, point.controls, point.gradient, point.curvature)
    )
    new = old._replace(
        point=point,
        method_state=method_state,
        optimality_gap=optimality_gap,
        # The first path's objective is noted, as one measure of the objective's size.
        objective_scale=old.objective_scale.with_guess(point.path),
        iterations=iterations,
    )
    residual = new.residual
    status = first_that_holds(
        [
            (_is_check_due(method, new, residual), CHECK_DUE),
            (is_stuck & ~fresh, STUCK),
        ],
        otherwise=ITERATING,
    )

    # The history has a row for each iteration. Beyond its length, nothing is recorded.
    is_this_row = jnp.arange(len(old.history))[:, None] == iterations
    record = jnp.stack([point.objective, residual])
    history = jnp.where(is_this_row, record[None], old.history)
    return select(is_iterating, new._replace(status=status, history=history), old)


def _is_check_due(method: Method, progress: Progress, residual: Scalar) -> Flag:
    """Return whether to pause the iterations and check the integration."""
    is_optimal = residual <= tolerances_of(method).tolerance
    is_out_of_iterations = progress.iterations >= method.max_iterations
    has_failed = ~jnp.isfinite(residual + progress.point.objective)

    # The coarse tolerance is the residual at which to leave the coarse grid. Until the first check
    # it is infinite, and only the iterations count. A check that stays on that grid is not counted.
    is_on_coarse_grid = progress.checks == 0
    has_coarse_tolerance = jnp.isfinite(progress.coarse_tolerance)
    has_warmed_up = progress.iterations >= _ITERATIONS_BEFORE_FIRST_CHECK
    may_leave = is_on_coarse_grid & (has_coarse_tolerance | has_warmed_up)
    is_done_with_coarse_grid = may_leave & (residual <= progress.coarse_tolerance)
    return is_optimal | is_out_of_iterations | is_done_with_coarse_grid | has_failed


def _result(scenario: Scenario, progress: Progress, fine_run: FineRun) -> Optimum:
    """Gather the results by name. The objective, states and outputs are those of the fine run."""

    def nan_if_failed(values: Array) -> Array:
        # A failed scenario has no schedule to offer, and its guess must not be taken for one.
        return jnp.where(jnp.isfinite(fine_run.objective), values, jnp.nan)

    system = scenario.system
    path, sensitivities, curvature = progress.point
    limits = None
    # Under constraints, report the limited quantities on both grids, and the multipliers used.
    if path.peaks is not None and fine_run.constraint_values is not None:
        tables = Tables.of(scenario.parameters)
        limits = ConstraintState(
            constraint_values=path.peaks.constraint_values,
            finer=fine_run.constraint_values,
            multipliers=tables.multiplier,
            scale=tables.scale,
        )
    return Optimum(
        objective=fine_run.objective,
        controls=system.controls.named(nan_if_failed(path.controls)),
        states=system.states.named(fine_run.states),
        costates=system.states.named(nan_if_failed(sensitivities.costates)),
        outputs=system.outputs.named(fine_run.detail.outputs),
        gradient=system.controls.named(nan_if_failed(sensitivities.gradient)),
        marginal_cost=system.controls.named(fine_run.detail.marginal_cost),
        curvature=system.controls.named(nan_if_failed(curvature)),
        steps=path.steps,
        status=progress.status,
        residual=progress.residual,
        integration_error=fine_run.error,
        iterations=progress.iterations,
        history=progress.history,
        objective_scale=progress.scale,
        greatest_change=progress.objective_scale.greatest_change,
        tried=jnp.int32(0),  # No remedy, such as a restart, has been tried at this level.
        limits=limits,
    )
