"""The method of multipliers (Hestenes 1969, Powell 1969): a loop of solves around the driver."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from malariajax.control import derivatives, driver, linear, penalty
from malariajax.control.batching import Job, Plan
from malariajax.control.driver import Optimum, Start
from malariajax.control.methods.base import Method
from malariajax.control.penalty import LIMIT, PRICE, WEIGHT, Table
from malariajax.control.status import Status
from malariajax.control.system import Inputs

_MOST_ROUNDS, _RUNNING = 30, -1
# Strengths are weights in units of the cost over the squared limit.
_FIRST_STRENGTH, _MOST_STRENGTH, _STRENGTH_FOR_SLOPES = 10.0, 1e10, 1e4
# Where 1% more room would save ten thousand times the cost, the constraints cannot be met.
HOPELESS_ELASTICITY = 1e6
_ROUNDS_FOR_SLOPES = 5


class _Round(NamedTuple):
    rounds: Int[Array, ""]
    best: Optimum
    strength: Float[Array, " scenarios"]
    violation: Float[Array, " scenarios"]
    shift: Table
    """What the finer run adds to each measure. The limits make room for it."""


def optimise(
    history: int,
    plan: Plan,
    method: Method,
    data: tuple[Inputs, Start],
    real: Bool[Array, " scenarios"],
) -> Optimum:
    """Like `driver.optimise`, within the problem's limits."""
    (inputs, start), system = data, plan.system
    limit, first_prices = (inputs.parameters[0][name] for name in (LIMIT, PRICE))
    solve = jax.jit(functools.partial(driver.optimise, history, plan))  # So it is traced once.
    rounding = 200 * jnp.finfo(limit.dtype).eps

    def again(old: _Round) -> _Round:
        # Round 0 only evaluates the guess, for the size of the cost.
        opening, running = old.rounds == 0, old.best.status == _RUNNING
        inner = dataclasses.replace(
            method,
            tolerance=jnp.maximum(1e-3 * method.tolerance, rounding),  # type: ignore
            integration_tolerance=jnp.where(
                opening,
                1,
                jnp.maximum(1e-2 * method.integration_tolerance, rounding),  # type: ignore
            ),
            max_iterations=jnp.where(opening, 0, method.max_iterations),
        )
        tables = {
            LIMIT: jnp.where(opening, jnp.inf, limit - old.shift),
            PRICE: jnp.where(old.rounds == 1, first_prices, old.best.prices),
            WEIGHT: _weights(old.best, limit, old.strength),
        }
        controls = jnp.where(opening, start.controls, system.controls.gather(old.best.controls, 2))
        begin = Start(controls, start.share, jnp.where(old.rounds <= 1, 0, old.best.steps))
        new = solve(inner, (_with_tables(inputs, tables), begin), running)

        values = penalty.measure(system, system.states.gather(new.states, 2), inputs.parameters)
        extra = penalty.cost(values, *tables.values()).sum(axis=(1, 2))
        over = penalty.excess(new.measured, tables[LIMIT])
        prices = jnp.maximum(tables[PRICE] + tables[WEIGHT] * over, 0)
        iterations = old.best.iterations + new.iterations
        new = new._replace(objective=new.objective - extra, prices=prices, iterations=iterations)

        scale = _scale(new, limit)
        relative = penalty.excess(values, limit) / scale
        # A value with a price must be on its limit.
        violation = jnp.where(prices > 0, jnp.abs(relative), relative).max(axis=(1, 2))
        optimal = new.residual <= method.tolerance
        accurate = new.integration_error <= method.integration_tolerance
        met = ~opening & (violation <= method.tolerance / 3)  # type: ignore
        elasticity = (prices * scale).sum(axis=(1, 2)) / _magnitude(new)
        hopeless = (elasticity > HOPELESS_ELASTICITY) & (violation > 0.9 * old.violation)
        outcomes = [
            (~jnp.isfinite(new.objective), new.status),
            (jnp.isnan(limit).any(axis=(1, 2)), Status.NOT_FINITE.value),
            (met & optimal & accurate, Status.CONVERGED.value),
            (met & ((old.violation <= method.tolerance) | ~accurate), new.status),  # type: ignore
            (hopeless & ~met & (relative > 0).any(axis=(1, 2)), Status.INFEASIBLE.value),
            (jnp.full_like(met, old.rounds >= _MOST_ROUNDS), Status.CONSTRAINTS_UNMET.value),
        ]
        status = jnp.select(*map(list, zip(*outcomes, strict=True)), _RUNNING).astype(jnp.int32)  # type: ignore
        slow = (old.rounds > 1) & ~met & (violation > 0.1 * old.violation)
        strength = jnp.minimum(jnp.where(slow, 10, 1) * old.strength, _MOST_STRENGTH)
        shift = jnp.where(old.rounds > 0, values - new.measured, 0)
        after = (
            new._replace(status=status),
            strength,
            jnp.where(opening, jnp.inf, violation),
            shift,
        )
        keep = lambda a, b: jnp.where(running.reshape(-1, *[1] * (a.ndim - 1)), a, b)
        return _Round(old.rounds + 1, *jax.tree.map(keep, after, tuple(old[1:])))

    no_steps = jnp.zeros(limit.shape[:2], jnp.int32)
    typed = jax.tree.map(lambda a: jnp.asarray(a, limit.dtype), method)
    shapes = jax.eval_shape(solve, typed, (inputs, start._replace(steps=no_steps)), real)
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    blank = blank._replace(status=jnp.where(real, _RUNNING, 0).astype(jnp.int32))
    ones = jnp.ones_like(blank.objective)
    first = _Round(jnp.int32(0), blank, _FIRST_STRENGTH * ones, jnp.inf * ones, 0 * first_prices)
    best = lax.while_loop(lambda r: (r.best.status == _RUNNING).any(), again, first).best
    priced = (best.status != Status.INFEASIBLE.value) & jnp.isfinite(best.objective)
    return best._replace(prices=jnp.where(priced[:, None, None], best.prices, jnp.nan))


def tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: Inputs) -> Optimum:
    """Like `derivatives.tangent`, with the prices moving so that binding limits stay binding."""
    unchanged, (moves, given) = linear.no_change(optimum), linear.perturbed(changes)
    if not given:
        return unchanged
    anchored = _anchored(inputs, optimum)
    objective = derivatives.objective_tangent(job._replace(options=moves), anchored, optimum, given)
    others = _other_tangents(job._replace(options=moves), anchored, optimum, given)
    return unchanged._replace(objective=objective, **others)


@jax.jit
def _anchored(inputs: Inputs, optimum: Optimum) -> Inputs:
    """Put each binding limit exactly on its value, so that no weight moves the optimum."""
    limit, held = inputs.parameters[0][LIMIT], lax.stop_gradient(optimum)
    binds = (held.prices > 0) & (held.status == Status.CONVERGED.value)[:, None, None]
    weight = _weights(held, lax.stop_gradient(limit), _STRENGTH_FOR_SLOPES)
    tables = {
        LIMIT: jnp.where(binds, held.measured + (limit - lax.stop_gradient(limit)), jnp.inf),
        PRICE: jnp.where(binds, optimum.prices, 0),
        WEIGHT: jnp.where(binds, weight, 1),
    }
    return _with_tables(inputs, tables)


@functools.partial(jax.jit, static_argnums=0)
def _other_tangents(job: Job, inputs: Inputs, optimum: Optimum, given: list[Array]) -> dict:
    """The method of multipliers again, on the linearised problem."""
    system, tables = job.system, inputs.parameters[0]
    changes = linear.replaced(job.options, jax.tree.map(jnp.zeros_like, inputs), given)  # type: ignore
    marked = _with_tables(jax.tree.structure(inputs).unflatten(job.options), {PRICE: True})
    moves = tuple(jax.tree.leaves(marked))
    point = (jnp.nan_to_num(system.states.gather(optimum.states, 2)), inputs.parameters)

    def again(price: Table, _: None) -> tuple[Table, dict]:
        moving = linear.chosen(moves, _with_tables(changes, {PRICE: price}))
        found = derivatives.other_tangents(job._replace(options=moves), inputs, optimum, moving)
        along = (system.states.gather(found["states"], 2), changes.parameters)
        over = jax.jvp(functools.partial(penalty.measure, system), point, along)[1]
        over -= changes.parameters[0][LIMIT]
        return price + jnp.where(tables[LIMIT] < jnp.inf, tables[WEIGHT] * over, 0), found

    price, found = lax.scan(again, jnp.zeros_like(tables[PRICE]), length=_ROUNDS_FOR_SLOPES)
    return jax.tree.map(lambda rounds: rounds[-1], found) | {"prices": price}


def _with_tables(inputs: Inputs, tables: dict[str, PyTree]) -> Inputs:
    named, rest = inputs.parameters
    return inputs._replace(parameters=(named | tables, rest))


def _magnitude(optimum: Optimum) -> Float[Array, " scenarios"]:
    return jnp.where(jnp.abs(optimum.objective) > 0, jnp.abs(optimum.objective), 1)


def _scale(optimum: Optimum, limit: Table) -> Table:
    """The size of each limit; or, for a limit of 0, that of all the measures or 1."""
    size = jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0).max(axis=1, keepdims=True)
    largest = jnp.abs(optimum.measured).max(axis=(1, 2), keepdims=True)
    return jnp.broadcast_to(jnp.where(size > 0, size, jnp.maximum(largest, 1)), limit.shape)


def _weights(optimum: Optimum, limit: Table, strength: Any) -> Table:
    return (strength * _magnitude(optimum))[:, None, None] / _scale(optimum, limit) ** 2
