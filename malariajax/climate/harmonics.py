"""A seasonal signal: a mean, a trend and a few harmonics.

A *signal* is a parameter that a model calls with the time. Each of its fields must be a vector in
one scenario, so a single number is kept with a last axis of length 1.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats
from malariajax.control.problem.signal import EVENLY_SAMPLED, Signal
from malariajax.errors import InputError

# For angles up to π/4, the first term after these is below float64's rounding error.
_TAYLOR_TERMS = 9


class Harmonics(Signal):
    """`mean + trend t + Σ cosines[k-1] cos(2πkt/period) + sines[k-1] sin(2πkt/period)`.

    Each argument may have a first axis of scenarios.

    Args:
        mean: The level at time 0, without the seasons.
        cosines: The amplitude of each harmonic's cosine, starting from the first.
        sines: The amplitude of each harmonic's sine.
        period: The length of the year.
        trend: The change of the level per unit of time.
    """

    mean: Float[AnyArray, "*scenarios 1"]
    cosines: Float[AnyArray, "*scenarios harmonics"]
    sines: Float[AnyArray, "*scenarios harmonics"]
    period: Float[AnyArray, "*scenarios 1"]
    trend: Float[AnyArray, "*scenarios 1"]

    def __init__(
        self,
        mean: Numbers,
        cosines: Numbers = (),
        sines: Numbers = (),
        period: Numbers = 365.25,
        trend: Numbers = 0.0,
    ):
        self.mean = as_floats("mean", mean)[..., None]
        self.period = as_floats("period", period)[..., None]
        self.trend = as_floats("trend", trend)[..., None]
        self.cosines = as_floats("cosines", cosines)
        self.sines = as_floats("sines", sines)
        have_same_length = self.cosines.shape[-1:] == self.sines.shape[-1:]
        if self.cosines.ndim == 0 or not have_same_length:
            raise InputError("cosines and sines must be lists of the same length.")

    # The scope tells the integrator that steps no longer than `spacing` see all of this signal.
    @jax.named_scope(EVENLY_SAMPLED)
    def __call__(self, t: ArrayLike) -> Float[Array, ""]:
        """The value at time `t`, for one scenario."""
        turns = jnp.asarray(t) * (1 / self.period[0])
        first_cos, first_sin = _cos_and_sin(turns)
        value = self.mean[0] + self.trend[0] * t
        cos = first_cos
        sin = first_sin
        for k in range(len(self.cosines)):
            value += self.cosines[k] * cos + self.sines[k] * sin
            # The formulas for a sum of angles give the next harmonic.
            next_cos = cos * first_cos - sin * first_sin
            sin = sin * first_cos + cos * first_sin
            cos = next_cos
        return jnp.asarray(value)

    def spacing(self) -> ArrayLike:
        """The longest step that an integration may take: a quarter of the shortest wave."""
        harmonics = len(self.cosines)
        if not harmonics:
            return math.inf
        return self.period[0] / (4 * harmonics)


def _cos_and_sin(turns: Array) -> tuple[Array, Array]:
    """The cosine and sine of 2π × `turns`, to rounding error.

    XLA does not vectorise `cos` on the CPU, where it would cost more than the rest of a model.
    This takes Taylor series at a quarter of the reduced angle, and doubles that angle twice.
    """
    from_nearest_turn = turns - jnp.floor(turns + 0.5)
    quarter_angle = from_nearest_turn * (math.pi / 2)
    square = quarter_angle * quarter_angle

    # Horner's rule, in the square of the angle.
    cos = 0.0
    sin = 0.0
    for k in reversed(range(_TAYLOR_TERMS)):
        sign = (-1) ** k
        cos = cos * square + sign / math.factorial(2 * k)
        sin = sin * square + sign / math.factorial(2 * k + 1)
    sin *= quarter_angle

    for _ in range(2):
        doubled_cos = (cos - sin) * (cos + sin)
        sin = 2 * sin * cos
        cos = doubled_cos
    return cos, sin  # pyright: ignore[reportReturnType]
