"""The method of multipliers (Hestenes 1969, Powell 1969): a loop of solves around the driver.

Each round minimises the cost plus the `penalty` on every limited value `c ≤ limit`, and then sets

    price ← max(price + weight (c - limit), 0)

The weights grow only while the violation falls slowly. The prices tend to the shadow prices.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, PyTree

from malariajax.control.batch.lanes import Count, in_any_lane, select
from malariajax.control.optimise import driver
from malariajax.control.optimise.driver import Optimum, Start
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms import penalty
from malariajax.control.transforms.penalty import LIMIT, PRICE, WEIGHT, ByEdge

_MOST_ROUNDS, _RUNNING = 30, -1
# Strengths are weights in units of the cost over the squared limit.
_FIRST_STRENGTH, _MOST_STRENGTH = 10.0, 1e10
# Where 1% more room would save ten thousand times the cost, the constraints cannot be met.
HOPELESS_ELASTICITY = 1e6


class _Round(NamedTuple):
    """Where a scenario stands after a round."""

    best: Optimum
    strength: Scalar
    violation: Scalar
    shift: ByEdge
    """What the finer run adds to each measure. The limits make room for it."""


def optimise(history: int, system: System, method: Method, data: tuple[Inputs, Start]) -> Optimum:
    """Like `driver.optimise`, within the problem's limits."""
    (inputs, start), (tolerance, integration_tolerance) = data, method._limits
    limit, first_prices = (inputs.parameters.internal[name] for name in (LIMIT, PRICE))
    solve = jax.jit(functools.partial(driver.optimise, history, system))  # So it is traced once.
    rounding = 200 * jnp.finfo(limit.dtype).eps

    def inner_method(opening: ArrayLike) -> Method:
        return dataclasses.replace(
            method,
            tolerance=jnp.maximum(1e-3 * tolerance, rounding),
            integration_tolerance=jnp.where(
                opening, 1, jnp.maximum(1e-2 * integration_tolerance, rounding)
            ),
            max_iterations=jnp.where(opening, 0, method.max_iterations),
        )

    def again(loop: tuple[Count, _Round]) -> tuple[Count, _Round]:
        rounds, old = loop
        # Round 0 only evaluates the guess, for the size of the cost.
        opening, running = rounds == 0, old.best.status == _RUNNING
        tables = {
            LIMIT: jnp.where(opening, jnp.inf, limit - old.shift),
            PRICE: jnp.where(rounds == 1, first_prices, old.best.prices),
            WEIGHT: penalty_weights(old.best, limit, old.strength),
        }
        controls = jnp.where(opening, start.controls, system.controls.gather(old.best.controls, 1))
        begin = Start(controls, start.share, jnp.where(rounds <= 1, 0, old.best.steps))
        new = solve(inner_method(opening), (with_tables(inputs, tables), begin), running)

        values = penalty.measure(system, system.states.gather(new.states, 1), inputs.parameters)
        extra = penalty.cost(values, *tables.values()).sum()
        over = penalty.excess(new.measured, tables[LIMIT])
        prices = jnp.maximum(tables[PRICE] + tables[WEIGHT] * over, 0)
        iterations = old.best.iterations + new.iterations
        new = new._replace(objective=new.objective - extra, prices=prices, iterations=iterations)

        scale = _scale(new, limit)
        relative = penalty.excess(values, limit) / scale
        # A value with a price must be on its limit.
        violation = jnp.where(prices > 0, jnp.abs(relative), relative).max()
        optimal, accurate = (
            new.residual <= tolerance,
            new.integration_error <= integration_tolerance,
        )
        met = ~opening & (violation <= tolerance / 3)
        elasticity = (prices * scale).sum() / _magnitude(new)
        hopeless = (elasticity > HOPELESS_ELASTICITY) & (violation > 0.9 * old.violation)
        status = driver.first_that_holds(
            [
                (~jnp.isfinite(new.objective), new.status),
                (jnp.isnan(limit).any(), Status.NOT_FINITE),
                (met & optimal & accurate, Status.CONVERGED),
                (met & ((old.violation <= tolerance) | ~accurate), new.status),
                (hopeless & ~met & (relative > 0).any(), Status.INFEASIBLE),
                (rounds >= _MOST_ROUNDS, Status.CONSTRAINTS_UNMET),
            ],
            _RUNNING,
        )
        slow = (rounds > 1) & ~met & (violation > 0.1 * old.violation)
        after = _Round(
            new._replace(status=status),
            jnp.minimum(jnp.where(slow, 10, 1) * old.strength, _MOST_STRENGTH),
            jnp.where(opening, jnp.inf, violation),
            jnp.where(opening, 0, values - new.measured),
        )
        return rounds + 1, select(running, after, old)

    begin = start._replace(steps=jnp.zeros(len(limit), jnp.int32))
    shapes = jax.eval_shape(solve, inner_method(True), (inputs, begin), jnp.asarray(True))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    blank, one = blank._replace(status=jnp.int32(_RUNNING)), jnp.ones_like(blank.objective)
    first = (jnp.int32(0), _Round(blank, _FIRST_STRENGTH * one, jnp.inf * one, 0 * first_prices))
    best = lax.while_loop(lambda s: in_any_lane(s[1].best.status == _RUNNING), again, first)[1].best
    priced = (best.status != Status.INFEASIBLE.value) & jnp.isfinite(best.objective)
    return best._replace(prices=jnp.where(priced, best.prices, jnp.nan))


def with_tables(inputs: Inputs, tables: dict[str, PyTree]) -> Inputs:
    """`inputs` with these of the penalty's tables in place of its own."""
    p = inputs.parameters
    return inputs._replace(parameters=p._replace(internal=p.internal | tables))


def _magnitude(optimum: Optimum) -> Scalar:
    return jnp.where(jnp.abs(optimum.objective) > 0, jnp.abs(optimum.objective), 1)


def _scale(optimum: Optimum, limit: ByEdge) -> ByEdge:
    """The size of each limit; or, for a limit of 0, that of all the measures or 1."""
    size = jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0).max(axis=0, keepdims=True)
    fallback = jnp.maximum(jnp.abs(optimum.measured).max(), 1)
    return jnp.broadcast_to(jnp.where(size > 0, size, fallback), limit.shape)


def penalty_weights(optimum: Optimum, limit: ByEdge, strength: ArrayLike) -> ByEdge:
    """The weights of a given strength, in units of the cost over each squared limit."""
    return _magnitude(optimum) * strength / _scale(optimum, limit) ** 2
