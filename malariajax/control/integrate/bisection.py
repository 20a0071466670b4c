"""Bisection, to find where a condition stops holding."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from malariajax.control.batch.lanes import Count, Flag
from malariajax.control.problem.named import Scalar


class Bracket(NamedTuple):
    """Two points, at the first of which a condition holds, and at the second of which it fails."""

    low: Scalar
    high: Scalar


def bisect(holds: Callable[[Scalar], Flag], bracket: Bracket) -> Bracket:
    """`bracket`, narrowed to the precision of its floats around a point where `holds` changes."""

    def halve(_: Count, bracket: Bracket) -> Bracket:
        middle = (bracket.low + bracket.high) / 2
        holds_in_middle = holds(middle)
        return Bracket(
            low=jnp.where(holds_in_middle, middle, bracket.low),
            high=jnp.where(holds_in_middle, bracket.high, middle),
        )

    # Each halving settles one bit.
    mantissa_bits = jnp.finfo(bracket.low.dtype).nmant
    return lax.fori_loop(0, mantissa_bits, halve, bracket)
