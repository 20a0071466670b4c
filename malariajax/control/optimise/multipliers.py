"""The update between two outer iterations of the augmented Lagrangian method.

For each constraint value `c ≤ limit` in the working set (Hestenes 1969, Powell 1969),

    multiplier ← max(multiplier + weight (c - limit), 0)
    weight = unit cost · penalty parameter / scale²

An equality's multiplier may take either sign. The multipliers tend to the shadow prices, and the
penalty parameter grows only while the violation falls slowly.

A *measure* is one limited quantity, and its *window* is the part of an interval in which the limit
holds. Its *constraint values* there are, in order: its value at the window's end, at its start, and
its peak over each third. The *working set* is those that have a penalty. The *unit cost* is the
size of the objective, and a limit's *scale* is its own size.

The arrays may have a first axis of scenarios that share one schedule. Those scenarios then have
one violation and one penalty parameter between them. The constants here are empirical.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, ScalarLike

from malariajax.control.batch.lanes import Flag
from malariajax.control.problem.named import Scalar
from malariajax.control.transforms.penalty import (
    AT_ENDS,
    VALUES_PER_WINDOW,
    ByMeasure,
    ConstraintValues,
    Tables,
)

WorkingSet = Bool[Array, "*scenarios intervals measures values"]
"""Which of the constraint values have a term in the augmented Lagrangian."""

FIRST_PENALTY = 1.0
"""At this penalty parameter, missing a limit by its whole size costs half the unit cost."""
HOPELESS_ELASTICITY = 1e6
"""Where 1% more room would save ten thousand times the cost, the constraints cannot be met."""

# The penalty parameter grows by this factor unless the violation has fallen by as much.
_PENALTY_GROWTH = 4
# A violation that is still above this share of the last one has stopped falling.
_STAGNANT_SHARE = 0.9
# The constraints are met once the violation is below the tolerance divided by this.
_SAFETY_FACTOR = 3
# A value joins the working set if it stands out by the tolerance divided by this.
_JOINING_FACTOR = 10


class State(NamedTuple):
    """What one update hands to the next, beside the multipliers."""

    working_set: WorkingSet
    penalty_parameter: Scalar
    violation: Scalar
    """The most by which a constraint was missed, as a share of its scale."""

    @classmethod
    def first(cls, tables: Tables, penalty_parameter: ScalarLike, violation: ScalarLike) -> "State":
        """Return the state before any update, with a stand-in for the last `violation`."""
        return cls(
            working_set=_first_working_set(tables),
            penalty_parameter=jnp.asarray(penalty_parameter),
            violation=jnp.asarray(violation),
        )

    def weights(self, unit_cost: ScalarLike, scale: ByMeasure) -> ConstraintValues:
        """Return the weight of each value's quadratic penalty: 0 outside the working set."""
        weight = unit_cost * self.penalty_parameter / scale**2
        return jnp.where(self.working_set, weight, 0)


class Update(NamedTuple):
    """What `update` returns."""

    state: State
    multipliers: ConstraintValues
    is_met: Flag
    """Whether the violation is within the tolerance, with room to spare."""
    is_hopeless: Flag
    """Whether the multipliers are huge while the violation has stopped falling."""


def update(
    old: State,
    tables: Tables,
    values: ConstraintValues,
    *,
    excess: ConstraintValues,
    scale: ByMeasure,
    unit_cost: ScalarLike,
    tolerance: ScalarLike,
    most_penalty: ScalarLike = np.inf,
) -> Update:
    """Return the next multipliers, working set and penalty parameter, and how the search stands.

    Args:
        old: The state that the last minimisation was run with.
        tables: The multipliers and weights that it was run with.
        values: The constraint values at its result, which move the multipliers.
        excess: How far each is above its limit, by the most accurate integration at hand.
        scale: The size of each limit.
        unit_cost: The size of the objective.
        tolerance: The violation that is allowed, as a share of `scale`.
        most_penalty: The penalty parameter is not raised above this.
    """
    multipliers = tables.next_multipliers(values)
    relative_excess = excess / scale
    violation = _violation(tables, relative_excess, multipliers)
    is_met = violation <= tolerance / _SAFETY_FACTOR

    # The relative change of the objective for a relative change of all the limits.
    elasticity = (jnp.abs(multipliers) * scale).sum() / unit_cost
    is_stagnant = violation > _STAGNANT_SHARE * old.violation
    is_hopeless = (elasticity > HOPELESS_ELASTICITY) & is_stagnant

    is_slow = ~is_met & (violation > old.violation / _PENALTY_GROWTH)
    growth = jnp.where(is_slow, _PENALTY_GROWTH, 1)
    state = State(
        working_set=_enlarged(old.working_set, relative_excess, tolerance),
        penalty_parameter=jnp.minimum(growth * old.penalty_parameter, most_penalty),
        violation=violation,
    )
    return Update(state=state, multipliers=multipliers, is_met=is_met, is_hopeless=is_hopeless)


def _violation(
    tables: Tables, relative_excess: ConstraintValues, multipliers: ConstraintValues
) -> Scalar:
    """Return the greatest relative violation of feasibility or of complementary slackness."""
    # Only an equality's multiplier has no lower bound of 0.
    is_equality = tables.least_multiplier < 0
    must_be_on_limit = (multipliers > 0) | is_equality
    return jnp.where(must_be_on_limit, jnp.abs(relative_excess), relative_excess).max()


def _first_working_set(tables: Tables) -> WorkingSet:
    """Return the values at the ends of each window, and any that has a first multiplier.

    The peaks within a window are left out at first: where a state runs level along its limit, its
    greatest value has a kink, while the values at the ends are smooth.
    """
    position = np.array(range(VALUES_PER_WINDOW), ndmin=tables.multiplier.ndim)
    # The first `AT_ENDS` values are at the window's ends. A window that `opens` and `closes` at the
    # same moment has only one end.
    has_two_ends = tables.opens < tables.closes
    is_at_an_end = (position == 0) | ((position < AT_ENDS) & has_two_ends)
    has_multiplier = tables.multiplier != 0
    has_limit = tables.limit != jnp.inf
    return (is_at_an_end | has_multiplier) & has_limit


def _enlarged(
    working_set: WorkingSet, relative_excess: ConstraintValues, tolerance: ScalarLike
) -> WorkingSet:
    """Add each window's greatest value, if it is above the limit and above all those in the set."""
    highest_in_set = jnp.where(working_set, relative_excess, 0).max(axis=-1, keepdims=True)
    is_greatest = relative_excess >= relative_excess.max(axis=-1, keepdims=True)
    threshold = jnp.maximum(highest_in_set, 0) + tolerance / _JOINING_FACTOR
    return working_set | (is_greatest & (relative_excess > threshold))
