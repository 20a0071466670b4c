"""The augmented Lagrangian's cost on the states at the end of each interval.

A constrained problem has three tables among its parameters, with a row for each interval and a
column for each constrained measure of the states.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row
from malariajax.control.system.equations import Parameters, Scalar, States, System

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


def measure(system: System, states: Float[Array, "intervals+1 states"], p: Parameters) -> Table:
    """The constrained values on each interval's last edge."""
    return lax.map(lambda x: system.measures(x, p), states[1:])


def on_edges(
    system: System, states: Float[Array, "intervals+1 states"], p: Parameters
) -> Float[Array, " intervals"]:
    """The cost on each interval's last edge."""
    return cost(measure(system, states, p), *_tables(p)).sum(axis=1)


def on_edge(system: System, index: Count, p: Parameters) -> Callable[[States], Scalar]:
    """The cost on one interval's last edge, as a function of the states there."""
    return lambda x: cost(system.measures(x, p), *(row(a, index) for a in _tables(p))).sum()


def _tables(p: Parameters) -> list[Table]:
    return [p[0][name] for name in (LIMIT, PRICE, WEIGHT)]
