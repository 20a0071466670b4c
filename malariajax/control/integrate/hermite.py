"""Hermite's cubic over one step, and its greatest value."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# A curvature of fewer than this many rounding errors of the value is taken to be none. The figure
# is empirical.
_LEAST_CURVATURE = 64
# Stands for the place of a local maximum where there is none. It lies outside the step.
_NOWHERE = -1


class Endpoint(NamedTuple):
    """A function's value at one end of a step, and its derivative in the share of the step."""

    value: Array
    derivative: Array


class Cubic(NamedTuple):
    """The polynomial `a + b s + c s² + d s³`, where `s` runs from 0 to 1 over a step."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def through(cls, start: Endpoint, end: Endpoint) -> "Cubic":
        """The cubic that has these values and derivatives at `s = 0` and at `s = 1`."""
        rise = end.value - start.value
        return cls(
            a=start.value,
            b=start.derivative,
            c=3 * rise - 2 * start.derivative - end.derivative,
            d=start.derivative + end.derivative - 2 * rise,
        )

    def at(self, s: Array) -> Array:
        """The cubic's value at `s`."""
        a, b, c, d = self
        return a + s * (b + s * (c + s * d))

    def greatest(self, first: Array, last: Array) -> Array:
        """The cubic's greatest value for `s` from `first` to `last`, both within 0 to 1."""
        top, has_top = self._local_maximum()
        at_first = self.at(first)
        at_last = self.at(last)
        at_ends = jnp.where(at_first > at_last, at_first, at_last)
        at_top = self.at(top)
        top_is_greatest = has_top & (top > first) & (top < last) & (at_top >= at_ends)
        return jnp.where(top_is_greatest, at_top, at_ends)

    def _local_maximum(self) -> tuple[Array, Array]:
        """The `s` of the cubic's local maximum, and whether it has one within the step."""
        # The derivative b + 2 c s + 3 d s² falls through 0 at the maximum. That root has two forms,
        # and the sign of c says which is free of cancellation. Either can divide by 0, so they
        # are not differentiated.
        a, b, c, d = lax.stop_gradient(self)
        half_curvature = jnp.sqrt(jnp.maximum(c**2 - 3 * b * d, 0))
        top = jnp.where(c <= 0, b / (half_curvature - c), -(c + half_curvature) / (3 * d))

        # A curvature that is only rounding would give the maximum a huge second derivative.
        is_curved = half_curvature > _LEAST_CURVATURE * jnp.finfo(a.dtype).eps * jnp.abs(a)
        top = jnp.where(is_curved & (top > 0) & (top < 1), top, _NOWHERE)
        has_top = top > 0

        # One of Newton's steps leaves the root where it is, and gives it its derivative.
        derivative = self.b + top * (2 * self.c + 3 * self.d * top)
        second_derivative = 2 * self.c + 6 * self.d * top
        newton_step = jnp.where(has_top, derivative, 0) / jnp.where(has_top, second_derivative, 1)
        return top - newton_step, has_top
