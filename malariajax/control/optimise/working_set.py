"""Which of the constraints' readings are in use, and how far they are from their limits.

A peak within a window comes into use only once it stands above the window's ends. Where a state
runs level along its limit, its greatest value has a kink, while the ends' values are smooth.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from malariajax.control.batch.lanes import Count, row
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.problem.named import Scalar
from malariajax.control.transforms.penalty import (
    AT_ENDS,
    VALUES_PER_WINDOW,
    ByMeasure,
    ConstraintValues,
    Tables,
)

InUse = Bool[Array, "intervals measures readings"]


def first_in_use(tables: Tables) -> InUse:
    """Those at the windows' ends, and any that has a price."""
    order = np.arange(VALUES_PER_WINDOW).reshape(1, 1, -1)
    is_own = (order == 0) | (order < AT_ENDS) & (tables.opens < tables.closes)
    return (is_own | (tables.price != 0)) & (tables.limit != jnp.inf)


def now_in_use(in_use: InUse, relative: ConstraintValues, tolerance: Scalar) -> InUse:
    """Add each measure's greatest reading, if it is over the limit and over all those in use.

    `relative` is each reading's excess, as a share of its limit.
    """
    highest_in_use = jnp.where(in_use, relative, 0).max(axis=2, keepdims=True)
    is_greatest = relative >= relative.max(axis=2, keepdims=True)
    return in_use | is_greatest & (relative > jnp.maximum(highest_in_use, 0) + tolerance / 10)


def violation(tables: Tables, relative: ConstraintValues, prices: ConstraintValues) -> Scalar:
    """The greatest relative excess. A reading with a price must not be below its limit either."""
    is_held = (prices > 0) | (tables.least_price < 0)
    return jnp.where(is_held, jnp.abs(relative), relative).max()


def scale(
    scenario: Scenario, states: Float[Array, "intervals+1 states"], controls: Schedule
) -> ByMeasure:
    """The size of each limit; or for a limit of 0, the greatest size of what it limits."""
    system, limit = scenario.system, Tables.of(scenario.parameters).limit

    def sizes(index: Count) -> Array:
        interval, p = scenario.interval(index, scenario.pieces), scenario.parameters.during(index)
        ends = ((interval.start, row(states, index)), (interval.end, row(states, index + 1)))
        u = row(controls, index)
        first, last = (jnp.stack(system.measures(interval.inside(t), x, u, p)[1:]) for t, x in ends)
        return jnp.maximum(first, last)

    found = lax.map(sizes, jnp.arange(scenario.intervals, dtype=jnp.int32))[..., None]
    of_subject, of_moving_limit = found[:, 0].max(axis=0, keepdims=True), found[:, 1]
    size = jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0)
    size += jnp.minimum(of_moving_limit, of_subject)
    reachable = jnp.finfo(size.dtype).eps ** 0.6 * of_subject
    without_size = jnp.where(of_subject > 0, of_subject, 1)
    return jnp.where(size > 0, jnp.maximum(size, reachable), without_size)
