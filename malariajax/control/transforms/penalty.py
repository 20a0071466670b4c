"""The augmented Lagrangian's cost on what the constraints limit.

A *measure* is one number that must not pass its limit within a *window* of each interval. It is
read in five ways: at each end of the window, and at its greatest in each third. For a reading `c`,
with `e = c - limit`, the cost is

    price e + weight e² / 2     where price + weight e > 0,     and else  -price² / (2 weight)

(Rockafellar 1973; Nocedal and Wright 2006, section 17.4). An equality always has the first form.
A constrained problem holds the tables for this among its internal values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row
from malariajax.control.system.inputs import Inputs, Parameters

ByMeasure = Float[Array, "*scenarios intervals measures 1"]
ConstraintValues = Float[Array, "*scenarios intervals measures readings"]

FIRSTS, LASTS = np.array([1, 0, 0, 1 / 3, 2 / 3]), np.array([1, 0, 1 / 3, 2 / 3, 1])
"""Where each reading begins and ends, as a share of the window."""
VALUES_PER_WINDOW, AT_ENDS = len(FIRSTS), 2


class Tables(NamedTuple):
    """All that the penalty depends on.

    Attributes:
        limit: Infinite where there is none.
        opens: Where the window begins, as a share of the interval.
        closes: Where it ends. Before `opens` if there is no window.
        least_price: 0, or for an equality minus infinity.
        scale: The size of the limit, of which tolerances are a share.
        price: The multiplier.
        weight: 0 for a reading that is not yet in use.
        shift: What is added to a reading before it is compared with the limit.
    """

    limit: ByMeasure
    opens: ByMeasure
    closes: ByMeasure
    least_price: ByMeasure
    scale: ByMeasure
    price: ConstraintValues
    weight: ConstraintValues
    shift: ConstraintValues

    @classmethod
    def of(cls, p: Parameters) -> "Tables":
        """Those among a constrained problem's parameters."""
        return cls(*(p.internal[name] for name in cls._fields))

    def into(self, inputs: Inputs) -> Inputs:
        """`inputs` with these tables in place of its own."""
        return inputs.with_internal(self._asdict())

    def during(self, index: Count) -> "Tables":
        """The rows of one interval."""
        return jax.tree.map(lambda table: row(table, index), self)

    def excess(self, readings: ConstraintValues) -> ConstraintValues:
        """How far each reading is above its limit; 0 where there is none."""
        return jnp.where(self.limit == jnp.inf, 0, readings + self.shift - self.limit)

    def next_prices(self, readings: ConstraintValues) -> ConstraintValues:
        """The cost's derivative in each reading, which is also its next price."""
        pressed = jnp.maximum(self.price + self.weight * self.excess(readings), self.least_price)
        return jnp.where(self.weight > 0, pressed, 0)

    def cost(self, readings: ConstraintValues) -> ConstraintValues:
        """The cost of each reading."""
        over, is_used = self.excess(readings), self.weight > 0
        price, weight = self.price, jnp.where(is_used, self.weight, 1)
        is_slack = price + weight * over <= self.least_price
        costs = jnp.where(
            is_slack, -price * (price / weight) / 2, over * (price + weight * over / 2)
        )
        return jnp.where(is_used, costs, 0)
