"""The scale of each constraint: the amount that its violation is a share of.

A *measure* is one number that a constraint limits, and its *subject* is the quantity that is
limited. `states` has a row for each *edge*: the start of each interval, and the horizon.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import States
from malariajax.control.transforms.penalty import ByMeasure, Tables

# A scale is at least eps to this power (4e-10 in float64) times the size of what is limited, so
# that rounding does not put a tiny limit out of reach. The power is empirical.
_LEAST_SCALE_POWER = 0.6


def constraint_scale(
    scenario: Scenario, states: Float[Array, "intervals+1 states"], controls: Schedule
) -> ByMeasure:
    """Return the size of each limit; or for a limit of 0, the greatest size of what it limits.

    The axes are (intervals, measures, 1). An absent limit, which is infinite, counts as 0.
    """
    subject_sizes, moving_limit_sizes = _sizes_by_interval(scenario, states, controls)
    subject_size = subject_sizes.max(axis=0, keepdims=True)

    # A limit that moves in time is subtracted from its subject, and is 0 in the tables. So its size
    # is added here, up to that of the subject.
    limit = Tables.of(scenario.parameters).limit
    limit_size = jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0)
    limit_size += jnp.minimum(moving_limit_sizes, subject_size)

    least_scale = jnp.finfo(limit_size.dtype).eps ** _LEAST_SCALE_POWER * subject_size
    for_zero_limit = jnp.where(subject_size > 0, subject_size, 1)
    return jnp.where(limit_size > 0, jnp.maximum(limit_size, least_scale), for_zero_limit)


def _sizes_by_interval(
    scenario: Scenario, states: Float[Array, "intervals+1 states"], controls: Schedule
) -> tuple[ByMeasure, ByMeasure]:
    """Return the sizes of the limited quantities, and of any limits that move in time.

    In each interval, a size is the greater of those on the interval's two edges.
    """

    def in_interval(index: Count) -> Float[Array, "2 measures"]:
        # Only the interval's edges are read, so any number of steps will do.
        interval = scenario.interval(index, scenario.pieces)
        p = scenario.parameters.during(index)  # Tells the equations which interval they are in.
        u = row(controls, index)

        def sizes_at(t: Scalar, x: States) -> Float[Array, "2 measures"]:
            """Return the sizes of the subjects and of the moving limits, just inside an edge."""
            _, subjects, moving_limits = scenario.system.measures(interval.inside(t), x, u, p)
            return jnp.stack([subjects, moving_limits])

        at_start = sizes_at(interval.start, row(states, index))
        at_end = sizes_at(interval.end, row(states, index + 1))
        return jnp.maximum(at_start, at_end)

    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    sizes = lax.map(in_interval, indices)[..., None]
    return sizes[:, 0], sizes[:, 1]
