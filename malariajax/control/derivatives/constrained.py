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
from malariajax.control.optimise.optimum import Optimum
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ConstraintValues, Tables

_STRENGTH, _ROUNDS = 1e4, 5


def tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: Inputs) -> Optimum:
    """How `optimum` and its prices change with the `inputs`."""
    unchanged, (moves, given) = linear.no_change(optimum), linear.perturbed(changes)
    if not given:
        return unchanged
    anchored = _anchored(expand(inputs, len(optimum.status)), optimum)
    objective = unconstrained.objective_tangent(job, moves, anchored, optimum, given)
    others, prices = _other_tangents(job, moves, anchored, optimum, given)
    limits = unchanged.limited._replace(prices=prices)
    return unchanged._replace(objective=objective, **others | {"limits": limits})


@jax.jit
@jax.vmap
def _anchored(inputs: Inputs, optimum: Optimum) -> Inputs:
    """Put each binding reading exactly on its limit, so that no weight moves the optimum."""
    tables, held = Tables.of(inputs.parameters), lax.stop_gradient(optimum)
    is_held = (held.limited.prices > 0) | (held.limited.prices < 0)
    is_equality = (tables.least_price < 0) & (tables.limit < jnp.inf)
    is_held |= is_equality & (jnp.arange(is_held.shape[-1]) == 0)[None, None]
    binds = is_held & (held.status == Status.CONVERGED.value)
    return tables._replace(
        least_price=jnp.full_like(tables.least_price, -jnp.inf),
        price=jnp.where(binds, optimum.limited.prices, 0),
        weight=jnp.where(binds, _STRENGTH * held.magnitude / held.limited.scale**2, 0),
        shift=jnp.where(binds, lax.stop_gradient(tables.limit) - held.limited.constraint_values, 0),
    ).into(inputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _other_tangents(
    job: Job, moves: Moves, inputs: Inputs, optimum: Optimum, given: list[Array]
) -> tuple[dict[str, PyTree], ConstraintValues]:
    """The method of multipliers again, on the linearised problem."""
    changes = linear.replaced(moves, jax.tree.map(jnp.zeros_like, inputs), given)
    tables, limit_change = Tables.of(inputs.parameters), Tables.of(changes.parameters).limit
    marked = jax.tree.structure(inputs).unflatten(moves).with_internal({"price": True})
    moves = tuple(jax.tree.leaves(marked))

    def again(price: ConstraintValues, _: None) -> tuple[ConstraintValues, dict[str, PyTree]]:
        moving = linear.chosen(moves, changes.with_internal({"price": price}))
        found = unconstrained.other_tangents(job, moves, inputs, optimum, moving)
        over = jnp.where(tables.weight > 0, found["limits"] - limit_change, 0)
        return price + tables.weight * over, found

    price, found = lax.scan(again, jnp.zeros_like(tables.price), length=_ROUNDS)
    return jax.tree.map(lambda rounds: rounds[-1], found), price
