"""Derivatives of an optimum under constraints.

A limit that binds must stay binding, so its price moves too. With the penalty anchored on the
optimum, each round finds the response to the inputs and to the prices' change `dprice`, then sets

    dprice ← dprice + weight (dc - dlimit)

This is the method of multipliers on the linearised problem (Bertsekas 1982, "Constrained
Optimization and Lagrange Multiplier Methods", section 2.2).
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from malariajax.control.batch.job import Job, expand
from malariajax.control.derivatives import linear, unconstrained
from malariajax.control.derivatives.linear import Moves
from malariajax.control.optimise.driver import Optimum
from malariajax.control.optimise.multipliers import penalty_weights, with_tables
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms import penalty
from malariajax.control.transforms.penalty import LIMIT, PRICE, WEIGHT, ByEdge

_STRENGTH, _ROUNDS = 1e4, 5


def tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: Inputs) -> Optimum:
    """How `optimum` and its prices change with the `inputs`."""
    unchanged, (moves, given) = linear.no_change(optimum), linear.perturbed(changes)
    if not given:
        return unchanged
    anchored = _anchored(expand(inputs, len(optimum.status)), optimum)
    objective = unconstrained.objective_tangent(job, moves, anchored, optimum, given)
    others = _other_tangents(job, moves, anchored, optimum, given)
    return unchanged._replace(objective=objective, **others)


@jax.jit
@jax.vmap
def _anchored(inputs: Inputs, optimum: Optimum) -> Inputs:
    """Put each binding limit exactly on its value, so that no weight moves the optimum."""
    limit, held = inputs.parameters.internal[LIMIT], lax.stop_gradient(optimum)
    binds = (held.prices > 0) & (held.status == Status.CONVERGED.value)
    weight = penalty_weights(held, lax.stop_gradient(limit), _STRENGTH)
    tables = {
        LIMIT: jnp.where(binds, held.measured + (limit - lax.stop_gradient(limit)), jnp.inf),
        PRICE: jnp.where(binds, optimum.prices, 0),
        WEIGHT: jnp.where(binds, weight, 1),
    }
    return with_tables(inputs, tables)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _other_tangents(
    job: Job, moves: Moves, inputs: Inputs, optimum: Optimum, given: list[Array]
) -> dict[str, PyTree]:
    """The method of multipliers again, on the linearised problem."""
    system, tables = job.system, inputs.parameters.internal
    changes = linear.replaced(moves, jax.tree.map(jnp.zeros_like, inputs), given)
    marked = with_tables(jax.tree.structure(inputs).unflatten(moves), {PRICE: True})
    moves = tuple(jax.tree.leaves(marked))
    point = (jnp.nan_to_num(system.states.gather(optimum.states, 2)), inputs.parameters)
    measure = jax.vmap(functools.partial(penalty.measure, system))

    def again(price: ByEdge, _: None) -> tuple[ByEdge, dict[str, PyTree]]:
        moving = linear.chosen(moves, with_tables(changes, {PRICE: price}))
        found = unconstrained.other_tangents(job, moves, inputs, optimum, moving)
        along = (system.states.gather(found["states"], 2), changes.parameters)
        over = jax.jvp(measure, point, along)[1] - changes.parameters.internal[LIMIT]
        return price + jnp.where(tables[LIMIT] < jnp.inf, tables[WEIGHT] * over, 0), found

    price, found = lax.scan(again, jnp.zeros_like(tables[PRICE]), length=_ROUNDS)
    return jax.tree.map(lambda rounds: rounds[-1], found) | {"prices": price}
