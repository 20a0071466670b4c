"""The augmented Lagrangian's cost on the states at the end of each interval.

A constrained problem has three tables among its parameters, with a row for each interval and a
column for each constrained measure of the states.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from malariajax.control.lanes import lanewise
from malariajax.control.system import System

LIMIT, PRICE, WEIGHT = "_limit", "_price", "_weight"

Table = Float[Array, "*scenarios intervals measures"]


def excess(values: Table, limit: Table) -> Table:
    """How far each value is above its limit; 0 where there is none."""
    return jnp.where(limit == jnp.inf, 0, values - limit)


def cost(values: Table, limit: Table, price: Table, weight: Table) -> Table:
    """The cost of each value. Its slope is the price plus the weighted excess, or else 0."""
    over = excess(values, limit)
    slack = price + weight * over <= 0
    return jnp.where(slack, -price * (price / weight) / 2, over * (price + weight * over / 2))


def measure(system: System, states: Float[Array, "scenarios edges states"], p: PyTree) -> Table:
    """The constrained values of a batch."""
    return jax.vmap(jax.vmap(system.measures, (0, None)))(states[:, 1:], p)


def on_edges(
    system: System,
    states: Float[Array, "intervals+1 states lanes"],
    parameters: PyTree,
    derivative: Callable[[Callable], Callable] = lambda function: function,
) -> Float[Array, "intervals ... lanes"]:
    """The cost at the end of each interval, or a `derivative` of it in the states."""

    def one_lane(states: Array, p: PyTree) -> Array:
        def one_edge(x: Array, *rows: Any) -> Array:
            return cost(system.measures(x, p), *rows).sum()

        tables = (p[0][name] for name in (LIMIT, PRICE, WEIGHT))
        return jax.vmap(derivative(one_edge))(states[1:], *tables)

    return lanewise(one_lane)(states, parameters)
