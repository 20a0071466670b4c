"""The augmented Lagrangian's cost on the states at the end of each interval.

For a value `c` that must not pass its limit, with `e = c - limit`, the cost is

    price e + weight e² / 2     where price + weight e > 0,     and else  -price² / (2 weight)

(Rockafellar 1973; Nocedal and Wright 2006, section 17.4). A constrained problem has the limits,
prices and weights among its internal values, with a row for each interval and a column for each
constrained measure of the states.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row
from malariajax.control.problem.named import Scalar
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Parameters, States

LIMIT, PRICE, WEIGHT = "limit", "price", "weight"

ByEdge = Float[Array, "*scenarios intervals measures"]


def excess(values: ByEdge, limit: ByEdge) -> ByEdge:
    """How far each value is above its limit; 0 where there is none."""
    return jnp.where(limit == jnp.inf, 0, values - limit)


def cost(values: ByEdge, limit: ByEdge, price: ByEdge, weight: ByEdge) -> ByEdge:
    """The cost of each value. Its slope is the price plus the weighted excess, or else 0."""
    over = excess(values, limit)
    slack = price + weight * over <= 0
    return jnp.where(slack, -price * (price / weight) / 2, over * (price + weight * over / 2))


def measure(system: System, states: Float[Array, "intervals+1 states"], p: Parameters) -> ByEdge:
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


def _tables(p: Parameters) -> list[ByEdge]:
    return [p.internal[name] for name in (LIMIT, PRICE, WEIGHT)]
