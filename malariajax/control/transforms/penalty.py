"""The augmented Lagrangian's penalty on the constraints.

A *measure* is one number that must not exceed its limit within a *window* of each interval. Each
window gives five *constraint values*: the measure at the window's end and at its start, and its
maximum over each third. For a constraint value `c`, with `e = c - limit`, the penalty is

    multiplier e + weight e² / 2     where multiplier + weight e > 0
    -multiplier² / (2 weight)        elsewhere

(Rockafellar 1973; Nocedal and Wright 2006, section 17.4). The `weight` is the penalty parameter in
the constraint's own units. An equality always has the first form. A constrained problem holds the
tables for this among its *internal values*: arrays that travel with the user's parameters.

Only the constraint values in the *working set*, which the solver chooses, have a penalty.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row
from malariajax.control.system.inputs import Inputs, Parameters

ByMeasure = Float[Array, "*scenarios intervals measures 1"]
ConstraintValues = Float[Array, "*scenarios intervals measures values"]

# Each constraint value is the measure's maximum over a span of the window. These are where the
# spans begin and end, as shares of the window. The first two are single points: its end and start.
SPAN_STARTS = np.array([1, 0, 0, 1 / 3, 2 / 3])
SPAN_ENDS = np.array([1, 0, 1 / 3, 2 / 3, 1])
VALUES_PER_WINDOW = len(SPAN_STARTS)
AT_ENDS = 2
"""How many of a window's constraint values, counting from the first, are taken at its ends."""


class Tables(NamedTuple):
    """All that the penalty depends on, for each interval and measure.

    Attributes:
        limit: The greatest value allowed. It is infinite where the constraint does not apply.
        opens: Where the window begins, as a share of the interval.
        closes: Where the window ends. It is less than `opens` in an interval without a window.
        least_multiplier: The multiplier's lower bound: 0, or minus infinity for an equality.
        scale: The size of the limit. Tolerances are relative to it.
        multiplier: The Lagrange multiplier.
        weight: The penalty parameter. It is 0 for a constraint value outside the working set.
        shift: A correction for the integration error, which is added to a constraint value before
            it is compared with the limit.
    """

    limit: ByMeasure
    opens: ByMeasure
    closes: ByMeasure
    least_multiplier: ByMeasure
    scale: ByMeasure
    multiplier: ConstraintValues
    weight: ConstraintValues
    shift: ConstraintValues

    @classmethod
    def of(cls, p: Parameters) -> "Tables":
        """The tables that a constrained problem's parameters hold."""
        return cls.from_internal(p.internal)

    @classmethod
    def from_internal(cls, internal: Mapping[str, Any]) -> "Tables":
        """The tables among a problem's internal values, where each has its field's name."""
        return cls(*(internal[name] for name in cls._fields))

    def into(self, inputs: Inputs) -> Inputs:
        """`inputs` with these tables in place of its own."""
        return inputs.with_internal(self._asdict())

    def during(self, index: Count) -> "Tables":
        """Each table's row for the interval with this index."""
        return jax.tree.map(lambda table: row(table, index), self)

    def excess(self, values: ConstraintValues, xp: ModuleType = jnp) -> ConstraintValues:
        """How far each constraint value is above its limit, or 0 where it has no limit.

        `xp` is the array module to compute with. NumPy compiles nothing, so it suits results.
        """
        has_no_limit = self.limit == np.inf
        return xp.where(has_no_limit, 0, values + self.shift - self.limit)

    def next_multipliers(self, values: ConstraintValues) -> ConstraintValues:
        """The updated multipliers, max(multiplier + weight excess, least_multiplier).

        They are also the penalty's derivatives with respect to the constraint values.
        """
        unclipped = self.multiplier + self.weight * self.excess(values)
        updated = jnp.maximum(unclipped, self.least_multiplier)
        in_working_set = self.weight > 0
        return jnp.where(in_working_set, updated, 0)

    def cost(self, values: ConstraintValues) -> ConstraintValues:
        """The penalty on each constraint value, by the formula at the top of this file."""
        excess = self.excess(values)
        in_working_set = self.weight > 0
        multiplier = self.multiplier
        weight = jnp.where(in_working_set, self.weight, 1)  # The 1 avoids a division by 0.
        # An inactive constraint is so far within its limit that its next multiplier is 0.
        is_inactive = multiplier + weight * excess <= self.least_multiplier
        if_inactive = -multiplier * (multiplier / weight) / 2
        if_active = excess * (multiplier + weight * excess / 2)
        penalty = jnp.where(is_inactive, if_inactive, if_active)
        return jnp.where(in_working_set, penalty, 0)
