"""The method of multipliers (Hestenes 1969, Powell 1969): a loop of solves around the driver.

Each round minimises the cost plus the `penalty` on every reading `c ≤ limit`, and then sets

    price ← max(price + weight (c - limit), 0)

The weights grow only while the violation falls slowly. The prices tend to the shadow prices.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, select
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise import driver, minimum_checks, working_set
from malariajax.control.optimise.methods.base import Method, tolerances_of
from malariajax.control.optimise.optimum import RUNNING, Optimum, Start, blank, within_reach_of
from malariajax.control.optimise.working_set import InUse
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import Tables

_MOST_ROUNDS = 60
# Strengths are weights in units of the cost over the squared limit.
FIRST_PENALTY, _STRONG_ENOUGH_TO_HOLD, _MOST_STRENGTH = 1.0, 1e4, 1e10
# The strength grows by this factor unless the violation has fallen by as much.
GROWTH = 4
# A round is solved to this share of the last violation, and never more roughly than this.
_SHARE_OF_VIOLATION, _ROUGHEST = 1e-3, 1e-4
# Where 1% more room would save ten thousand times the cost, the constraints cannot be met.
HOPELESS_ELASTICITY = 1e6


class _Round(NamedTuple):
    """Where a scenario stands after a round. Round 0 only evaluates the guess."""

    number: Count
    best: Optimum
    strength: Scalar
    violation: Scalar
    """The greatest, as a share of its limit."""
    in_use: InUse
    unit_cost: Scalar
    """The cost that the weights are in units of."""


def optimise(
    history: int, system: System, method: Method, data: tuple[Inputs, Start], wanted: Flag
) -> Optimum:
    """Like `driver.optimise`, within the problem's limits."""
    (inputs, start), one = data, jnp.ones_like(tolerances_of(method).tolerance)
    given, scenario = Tables.of(inputs.parameters), Scenario.of(system, inputs)
    solve = jax.jit(functools.partial(driver.optimise, history, system))  # So it is traced once.
    steps = jnp.zeros(scenario.intervals, jnp.int32) if start.steps is None else start.steps
    first_start = Start(start.controls, start.share, steps, 0 * one)

    def again(old: _Round) -> _Round:
        best, tables = old.best, _tables_for(old, given)
        onward = Start(
            system.controls.gather(best.controls, 1), start.share, best.steps, best.stake
        )
        begin, running = select(old.number == 0, first_start, onward), best.status == RUNNING
        new = solve(_method_for(old, method), (tables.into(inputs), begin), running)
        # Rounds that fail across a jump would go on failing, on ever finer steps.
        has_failed = running & (old.number > 0) & (new.status != Status.CONVERGED.value)
        new = minimum_checks.unless_it_crosses_a_jump(scenario, new, has_failed)
        return select(running, _judged(scenario, method, old, tables, new), old)

    strength = FIRST_PENALTY * one if start.strength is None else start.strength
    nothing = blank(solve, method, (inputs, first_start), wanted)
    first = _Round(jnp.int32(0), nothing, strength, one, working_set.first_in_use(given), one)
    is_busy = lambda at: in_any_lane(at.best.status == RUNNING)
    best = lax.while_loop(is_busy, again, first).best
    is_priced = (best.status != Status.INFEASIBLE.value) & jnp.isfinite(best.objective)
    prices = jnp.where(is_priced, best.limited.prices, jnp.nan)
    return best._replace(limits=best.limited._replace(prices=prices))


def _method_for(last: _Round, method: Method) -> Method:
    """The settings of the next round. Far from the limits, a rough solve will do."""
    tolerance, integration_tolerance = tolerances_of(method)
    rough = jnp.minimum(_SHARE_OF_VIOLATION * last.violation, _ROUGHEST)
    rough = jnp.where(last.number <= 1, _ROUGHEST, rough)
    rough = jnp.maximum(rough, 200 * jnp.finfo(tolerance.dtype).eps)
    return dataclasses.replace(
        within_reach_of(last.best, method, last.number > 0),
        tolerance=jnp.maximum(1e-3 * tolerance, rough),
        integration_tolerance=jnp.maximum(1e-2 * integration_tolerance, rough),
        max_iterations=jnp.where(last.number == 0, 0, method.max_iterations),
    )


def _tables_for(last: _Round, given: Tables) -> Tables:
    """The penalty of the next round."""
    found, is_opening, is_early = last.best.limited, last.number == 0, last.number <= 1
    weight = last.unit_cost * last.strength / found.scale**2
    return given._replace(
        scale=jnp.where(is_opening, 1, found.scale),
        limit=jnp.where(is_opening, jnp.inf, given.limit),
        price=jnp.where(is_early, given.price, found.prices),
        weight=jnp.where(last.in_use & ~is_opening, weight, 0),
        # The limits make room for what the finer run adds.
        shift=jnp.where(is_early, 0, found.finer - found.constraint_values),
    )


def _judged(
    scenario: Scenario, method: Method, old: _Round, tables: Tables, new: Optimum
) -> _Round:
    """Where a scenario stands once a round with these `tables` has given `new`."""
    (tolerance, integration_tolerance), given = (
        tolerances_of(method),
        Tables.of(scenario.parameters),
    )
    is_opening, found, system = old.number == 0, new.limited, scenario.system
    states, controls = system.states.gather(new.states, 1), system.controls.gather(new.controls, 1)
    scale = working_set.scale(scenario, states, controls)
    # If all of a subject is squeezed towards a limit of 0, its size is no more than its violation.
    # Weights in those units would overshoot the price.
    excess = jnp.where(given.limit == 0, found.finer, 0)
    is_squeezed = (excess.max(axis=(0, 2), keepdims=True) > scale / 2) & (given.limit == 0)
    scale = jnp.where(is_squeezed & ~is_opening, jnp.maximum(scale, tables.scale), scale)
    prices, relative = (
        tables.next_prices(found.constraint_values),
        given.excess(found.finer) / scale,
    )
    objective = new.objective - tables.cost(found.finer).sum()
    rise = objective - old.best.objective
    unit_cost = jnp.where(is_opening, _unit_cost(new), jnp.fmax(old.unit_cost, rise))

    violation = working_set.violation(given, relative, prices)
    is_met, was_met = ~is_opening & (violation <= tolerance / 3), old.violation <= tolerance
    is_solved = (new.residual <= tolerance) & (new.integration_error <= integration_tolerance)
    has_failed = ~is_opening & (new.status != Status.CONVERGED.value)
    elasticity = (jnp.abs(prices) * scale).sum() / unit_cost
    is_hopeless = (elasticity > HOPELESS_ELASTICITY) & (violation > 0.9 * old.violation)
    status = driver.first_that_holds(
        [
            (~jnp.isfinite(new.objective), new.status),
            (new.status == Status.CROSSES_A_JUMP.value, new.status),
            (jnp.isnan(violation) | ~is_opening & jnp.isnan(new.residual), Status.NOT_FINITE),
            (is_met & is_solved, Status.CONVERGED),
            (is_met & was_met & has_failed & (old.number > 1), new.status),
            (is_hopeless & ~is_met, Status.INFEASIBLE),
            (old.number >= _MOST_ROUNDS, Status.CONSTRAINTS_UNMET),
        ],
        RUNNING,
    )
    best = new._replace(
        objective=objective,
        status=status,
        iterations=old.best.iterations + new.iterations,
        limits=found._replace(prices=prices, scale=scale),
    )
    is_slow = (old.number > 1) & ~is_met & (violation > old.violation / GROWTH)
    strength = jnp.minimum(jnp.where(is_slow, GROWTH, 1) * old.strength, _MOST_STRENGTH)
    in_use = jnp.where(
        is_opening, old.in_use, working_set.now_in_use(old.in_use, relative, tolerance)
    )
    after = _Round(old.number + 1, best, strength, violation, in_use, unit_cost)

    # A weak penalty may not hold a cost that falls without end, and steps that suited the last
    # schedule may not suit this one. Such a round is undone, and tried with more of each.
    is_far = violation > 0.5
    has_fallen = (violation > old.violation) & (rise < -10 * unit_cost)
    is_lost = ~jnp.isfinite(objective + violation)
    ran_away = is_lost | is_far & (has_fallen | (new.status == Status.INACCURATE.value))
    ran_away &= ~is_opening & (old.strength < _STRONG_ENOUGH_TO_HOLD)
    steps = jnp.where(is_lost, 2 * old.best.steps, old.best.steps)
    undone = old._replace(strength=10 * old.strength, best=old.best._replace(steps=steps))
    return select(ran_away, undone, after)


def _unit_cost(guess: Optimum) -> Scalar:
    """The size of the cost at the guess; or if that is nothing, what a change would cost."""
    size = jnp.where(guess.objective != 0, guess.magnitude, guess.stake)
    return jnp.where(size > jnp.finfo(size.dtype).tiny, size, 1)
