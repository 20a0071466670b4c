"""Solving one scenario under constraints: the outer loop of the augmented Lagrangian method.

Each outer iteration has the driver minimise the objective plus the terms of `transforms.penalty`,
and then makes the update of `multipliers`. Outer iteration 0 only evaluates the guess, to learn
the sizes of the objective and of the constraints. The constants here are empirical.

The *driver* is the solver that knows only bounds, and each call of it is an *inner solve*. The
penalty's `Tables` are among its inputs: by interval and limited quantity, the `limit` and its size
(`scale`); and for each *constraint value* (that quantity at a moment, or at a peak) a `multiplier`,
a quadratic `weight`, and a `shift` that is added to it. A result's `limited` holds the constraint
values on the optimised steps, and as `finer` on halved ones.

The *violation* is the most by which a constraint is missed, as a share of its scale. The *working
set* is the constraint values that have a penalty. The *residual* measures how far an inner solve is
from optimal. Scenarios run side by side in lockstep, one in each *lane*.

`gather(named, 1)` joins a result's named arrays into one, with a row for each interval or edge.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, select
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise import driver, minimum_checks, multipliers
from malariajax.control.optimise.constraint_scale import constraint_scale
from malariajax.control.optimise.methods.base import Method, tolerances_of
from malariajax.control.optimise.optimum import (
    RUNNING,
    TIGHTEST_TOLERANCE_IN_EPS,
    Optimum,
    Start,
    first_that_holds,
    placeholder,
    with_step_limit,
)
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ByMeasure, Tables

_MOST_OUTER_ITERATIONS = 60
# The penalty parameter stops growing here, since the inner problem's conditioning worsens with it.
_MOST_PENALTY = 1e10

# An inner solve's tolerances are this share of the last violation, and never looser than this.
_SHARE_OF_VIOLATION = 1e-3
_LOOSEST_TOLERANCE = 1e-4
# Nor are they tighter than these shares of the method's own two tolerances.
_TIGHTEST_SHARE = 1e-3
_TIGHTEST_INTEGRATION_SHARE = 1e-2

# An inner solve has run away if it misses a limit by this share of its size, while the objective
# has fallen by this many unit costs.
_RUNAWAY_VIOLATION = 0.5
_RUNAWAY_FALL = 10
# It is then repeated with this many times the penalty parameter, if that is still below this.
_PENALTY_GROWTH_AFTER_RUNAWAY = 10
_MOST_PENALTY_TO_REPEAT = 1e4


class _Outer(NamedTuple):
    """Where a scenario stands between outer iterations."""

    iteration: Count
    """The number of the next outer iteration."""
    latest: Optimum
    """The last result, with its objective free of penalties and its multipliers updated."""
    state: multipliers.State
    """The working set, the penalty parameter and the last violation."""
    unit_cost: Scalar
    """The size of the objective, which the penalty weights are in proportion to."""


def optimise(
    history: int, system: System, method: Method, data: tuple[Inputs, Start], wanted: Flag
) -> Optimum:
    """Return one scenario's optimum within its constraints, if the scenario is `wanted`.

    The first `history` iterations of the last inner solve are recorded.
    """
    inputs, start = data
    scenario = Scenario.of(system, inputs)
    stated = Tables.of(inputs.parameters)
    # With `jit` the driver is traced once, for both the placeholder and the loop.
    solve = jax.jit(functools.partial(driver.optimise, history, system))

    one = jnp.ones_like(tolerances_of(method).tolerance)
    steps = start.steps
    if steps is None:
        steps = jnp.zeros(scenario.intervals, jnp.int32)
    # Steps of 0 leave their number to the driver. `greatest_change` is the most that the controls
    # have been seen to change the objective, and is handed from one solve to the next.
    first_start = Start(start.controls, start.share, steps=steps, greatest_change=0 * one)

    def outer_iteration(old: _Outer) -> _Outer:
        """Run one inner solve from where the last ended, and update the multipliers."""
        is_running = old.latest.status == RUNNING
        warm_start = Start(
            controls=system.controls.gather(old.latest.controls, 1),
            share=start.share,
            steps=old.latest.steps,
            greatest_change=old.latest.greatest_change,
        )
        inner_start = select(old.iteration == 0, first_start, warm_start)
        tables = _inner_tables(old, stated)
        inner = solve(_inner_method(old, method), (tables.into(inputs), inner_start), is_running)
        # Solves that fail across a discontinuity of the rates would go on failing, on ever finer
        # steps. Such a one is given the status `CROSSES_A_JUMP`, which ends the loop.
        has_failed = is_running & (old.iteration > 0) & (inner.status != Status.CONVERGED.value)
        inner = minimum_checks.flag_discontinuity(scenario, inner, has_failed)
        new = _after_inner_solve(scenario, method, old, tables, inner)
        return select(is_running, new, old)

    def any_running(outer: _Outer) -> Flag:
        return in_any_lane(outer.latest.status == RUNNING)

    penalty_parameter = start.penalty_parameter
    if penalty_parameter is None:
        penalty_parameter = multipliers.FIRST_PENALTY * one
    # The placeholder is a result of zeros, with the status `RUNNING` if the scenario is wanted.
    first = _Outer(
        iteration=jnp.int32(0),
        latest=placeholder(solve, method, (inputs, first_start), wanted),
        state=multipliers.State.first(stated, penalty_parameter, violation=one),
        unit_cost=one,
    )
    last = lax.while_loop(any_running, outer_iteration, first)
    return _without_meaningless_prices(last.latest)


def _inner_method(outer: _Outer, method: Method) -> Method:
    """Return the settings of the next inner solve. Far from the limits, a rough one will do."""
    tolerance, integration_tolerance = tolerances_of(method)
    rough = jnp.minimum(_SHARE_OF_VIOLATION * outer.state.violation, _LOOSEST_TOLERANCE)
    # The guess's violation says nothing of how near the optimum is.
    rough = jnp.where(outer.iteration <= 1, _LOOSEST_TOLERANCE, rough)
    rough = jnp.maximum(rough, TIGHTEST_TOLERANCE_IN_EPS * jnp.finfo(tolerance.dtype).eps)
    tightest = _TIGHTEST_SHARE * tolerance
    tightest_integration = _TIGHTEST_INTEGRATION_SHARE * integration_tolerance
    return dataclasses.replace(
        # After the guess, the integration steps are limited to a multiple of the last solve's.
        with_step_limit(method, outer.latest, outer.iteration > 0),
        tolerance=jnp.maximum(tightest, rough),
        integration_tolerance=jnp.maximum(tightest_integration, rough),
        max_iterations=jnp.where(outer.iteration == 0, 0, method.max_iterations),
    )


def _inner_tables(outer: _Outer, stated: Tables) -> Tables:
    """Return the penalty's tables for the next inner solve, given those that the problem states.

    The guess is evaluated with no penalty. The first minimisation has the stated multipliers.
    """
    last = outer.latest.limited
    is_guess = outer.iteration == 0
    has_minimised = outer.iteration > 1
    weights = outer.state.weights(outer.unit_cost, last.scale)
    # The limits must hold on the halved steps, so make room for what halving adds to the values.
    added_by_halving = last.finer - last.constraint_values
    return stated._replace(
        scale=jnp.where(is_guess, 1, last.scale),
        limit=jnp.where(is_guess, jnp.inf, stated.limit),
        multiplier=jnp.where(has_minimised, last.multipliers, stated.multiplier),
        weight=jnp.where(is_guess, 0, weights),
        shift=jnp.where(has_minimised, added_by_halving, 0),
    )


def _after_inner_solve(
    scenario: Scenario, method: Method, old: _Outer, tables: Tables, inner: Optimum
) -> _Outer:
    """Return where a scenario stands once the inner solve with `tables` has given `inner`."""
    is_guess = old.iteration == 0
    limits = inner.limited
    scale = _next_scale(scenario, tables.scale, inner, is_guess)
    # The inner objective is that of the halved steps, so their penalty is what is taken off.
    objective = inner.objective - tables.cost(limits.finer).sum()
    # Meeting the constraints may cost far more than the guess did.
    rise = objective - old.latest.objective
    unit_cost = jnp.where(is_guess, _first_unit_cost(inner), jnp.fmax(old.unit_cost, rise))

    # The violation's fall can be judged only between two minimisations, so until there have been
    # two, the penalty parameter may not grow.
    most_penalty = jnp.where(old.iteration > 1, _MOST_PENALTY, old.state.penalty_parameter)
    update = multipliers.update(
        old.state,
        tables,
        limits.constraint_values,
        excess=Tables.of(scenario.parameters).excess(limits.finer),
        scale=scale,
        unit_cost=unit_cost,
        tolerance=tolerances_of(method).tolerance,
        most_penalty=most_penalty,
    )
    # The guess's peaks say nothing of where the optimum's will be.
    working_set = jnp.where(is_guess, old.state.working_set, update.state.working_set)

    latest = inner._replace(
        objective=objective,
        status=_status(method, old, inner, update),
        iterations=old.latest.iterations + inner.iterations,
        limits=limits._replace(multipliers=update.multipliers, scale=scale),
    )
    new = _Outer(
        iteration=old.iteration + 1,
        latest=latest,
        state=update.state._replace(working_set=working_set),
        unit_cost=unit_cost,
    )
    return _undone_if_runaway(old, new, inner.status)


def _next_scale(
    scenario: Scenario, old_scale: ByMeasure, inner: Optimum, is_guess: Flag
) -> ByMeasure:
    """Return the constraints' scales at the result of an inner solve.

    A limit of 0 takes its scale from the quantity that it limits. If all of that quantity is
    being squeezed towards 0, the scale would shrink with the violation, and the growing weights
    would overshoot the multiplier. Such a scale is not allowed to shrink.
    """
    system = scenario.system
    states = system.states.gather(inner.states, 1)
    controls = system.controls.gather(inner.controls, 1)
    scale = constraint_scale(scenario, states, controls)

    has_zero_limit = Tables.of(scenario.parameters).limit == 0
    # A quantity is being squeezed if its greatest excess over 0 is more than half of its scale.
    excess = jnp.where(has_zero_limit, inner.limited.finer, 0)
    greatest_excess = excess.max(axis=(0, 2), keepdims=True)
    is_squeezed = (greatest_excess > scale / 2) & has_zero_limit
    return jnp.where(is_squeezed & ~is_guess, jnp.maximum(scale, old_scale), scale)


def _first_unit_cost(guess: Optimum) -> Scalar:
    """Return the objective scale at the guess; or if that costs 0, what a change would cost.

    The objective scale is the amount of cost that the driver's relative tolerances are shares of.
    """
    size = jnp.where(guess.objective != 0, guess.objective_scale, guess.greatest_change)
    return jnp.where(size > jnp.finfo(size.dtype).tiny, size, 1)


def _status(method: Method, old: _Outer, inner: Optimum, update: multipliers.Update) -> Count:
    """Return how the scenario ends after this outer iteration, or `RUNNING` if it goes on.

    The `update` `is_met` if the violation is well within the tolerance, and `is_hopeless` if the
    multipliers are huge while the violation has stopped falling.
    """
    tolerance, integration_tolerance = tolerances_of(method)
    is_minimisation = old.iteration > 0
    is_met = is_minimisation & update.is_met
    is_optimal = inner.residual <= tolerance
    is_accurate = inner.integration_error <= integration_tolerance
    has_nan = jnp.isnan(update.state.violation) | (is_minimisation & jnp.isnan(inner.residual))
    # If the constraints held twice running and the method still fails, new multipliers won't help.
    was_met = (old.iteration > 1) & (old.state.violation <= tolerance)
    method_has_failed = is_met & was_met & (inner.status != Status.CONVERGED.value)
    return first_that_holds(
        [
            (~jnp.isfinite(inner.objective), inner.status),
            (inner.status == Status.CROSSES_A_JUMP.value, inner.status),
            (has_nan, Status.NOT_FINITE),
            (is_met & is_optimal & is_accurate, Status.CONVERGED),
            (method_has_failed, inner.status),
            (update.is_hopeless & ~is_met, Status.INFEASIBLE),
            (old.iteration >= _MOST_OUTER_ITERATIONS, Status.CONSTRAINTS_UNMET),
        ],
        otherwise=RUNNING,
    )


def _undone_if_runaway(old: _Outer, new: _Outer, inner_status: Count) -> _Outer:
    """Return `new`; or if its inner solve ran away, `old` with a greater penalty parameter.

    A weak penalty may not hold an objective that falls without end. If the result is not finite,
    the integration steps may not have suited the new schedule either, so they are doubled.
    """
    violation = new.state.violation
    rise = new.latest.objective - old.latest.objective
    has_plunged = (violation > old.state.violation) & (rise < -_RUNAWAY_FALL * new.unit_cost)
    is_inaccurate = inner_status == Status.INACCURATE.value
    has_strayed = (violation > _RUNAWAY_VIOLATION) & (has_plunged | is_inaccurate)
    has_blown_up = ~jnp.isfinite(new.latest.objective + violation)

    penalty_parameter = old.state.penalty_parameter
    may_repeat = (old.iteration > 0) & (penalty_parameter < _MOST_PENALTY_TO_REPEAT)
    steps = jnp.where(has_blown_up, 2 * old.latest.steps, old.latest.steps)
    firmer = _PENALTY_GROWTH_AFTER_RUNAWAY * penalty_parameter
    undone = old._replace(
        latest=old.latest._replace(steps=steps),
        state=old.state._replace(penalty_parameter=firmer),
    )
    return select((has_blown_up | has_strayed) & may_repeat, undone, new)


def _without_meaningless_prices(result: Optimum) -> Optimum:
    """Return `result`, with NaN for its multipliers if it is infeasible or has no objective.

    The multipliers are reported as shadow prices, which such a result does not have.
    """
    has_prices = (result.status != Status.INFEASIBLE.value) & jnp.isfinite(result.objective)
    prices = jnp.where(has_prices, result.limited.multipliers, jnp.nan)
    return result._replace(limits=result.limited._replace(multipliers=prices))
