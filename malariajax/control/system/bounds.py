"""The controls' bounds in each interval, from numbers or from functions of time.

`inputs` holds one scenario's numbers, and `trace` its traced functions. A bound that is a function
of `(t, p)` is a `TimeBound` in the first, and is evaluated from the second.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.problem.named import Scalar
from malariajax.control.problem.parts import TimeBound
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.layout import Layout
from malariajax.control.system.tracing import Trace

# A side's index in a pair of bounds.
_LOWER = 0
_UPPER = 1
# A function is sampled at least this often, so that whatever lasts 1/2,000 of the horizon is seen.
_SAMPLES_OVER_THE_HORIZON = 2048
# The first and last samples lie this share of an interval inside it, so that a discontinuity on an
# edge binds only the interval to which it belongs.
_INSET = 1e-3


def interval_bounds(trace: Trace, controls: Layout, inputs: Inputs) -> tuple[Array, Array]:
    """The lower and upper bounds, of shape (intervals, controls), or one row if none varies.

    Both are 0 for a control that is not in use.
    """
    sides = [side for pair in inputs.bounds.values() for side in pair]
    any_varies = any(isinstance(side, TimeBound) for side in sides)
    rows = len(inputs.times) - 1 if any_varies else 1

    def of_all_controls(side: int) -> Array:
        """One side's bounds, with all controls' entries end to end in each row."""
        parts = []
        for name, shape in zip(controls.names, controls.shapes, strict=True):
            bound = inputs.bounds[name][side]
            if isinstance(bound, TimeBound):
                bound = _tightest_in_each_interval(trace, inputs, name, side)
            bound = jnp.broadcast_to(bound, (rows, *shape))
            parts.append(jnp.where(inputs.in_use[name] > 0, bound, 0))
        return controls.join(parts, axis=1)

    return of_all_controls(_LOWER), of_all_controls(_UPPER)


def _tightest_in_each_interval(
    trace: Trace, inputs: Inputs, name: str, side: int
) -> Float[Array, "intervals ..."]:
    """One side of a control's bounds that is a function of time, at its tightest over samples."""
    times = inputs.times
    intervals = len(times) - 1
    # The count is odd, so that the middle of the interval is a sample.
    count = 2 * math.ceil(_SAMPLES_OVER_THE_HORIZON / intervals / 2) + 1
    shares = np.linspace(_INSET, 1 - _INSET, count, dtype=times.dtype)
    tightest = jnp.min if side == _UPPER else jnp.max

    def bound_at(t: Scalar) -> Array:
        return trace.evaluate(trace.results["bounds"][name][side], inputs.parameters, t)

    def over_interval(interval: tuple[Scalar, Scalar]) -> Array:
        start, length = interval
        samples = jax.vmap(bound_at)(start + length * shares)
        return tightest(samples, axis=0)

    return lax.map(over_interval, (times[:-1], jnp.diff(times)))
