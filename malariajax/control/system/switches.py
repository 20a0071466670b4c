"""The primitive operations that have several branches, and where each passes to the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from malariajax.control.system.tracing import COMPARISONS


class BranchPoint(NamedTuple):
    """Where an operation changes its branch."""

    position: Callable[..., Array]
    """A continuous function of the operands, which is 0 where the branch changes."""
    at_every_integer: bool = False
    """Whether the branch changes at every whole position, and not just at 0."""


def _position_in_clamp(low: Array, value: Array, high: Array) -> Array:
    """Positive between the limits, and negative beyond either."""
    return (value - low) * (high - value)


def _position_in_round(value: Array) -> Array:
    """Whole where `value` is halfway between two integers."""
    return value + 0.5


_WHERE_OPERANDS_MEET = BranchPoint(jnp.subtract)
_AT_ZERO = BranchPoint(jnp.asarray)
_AT_INTEGERS = BranchPoint(jnp.asarray, at_every_integer=True)

SWITCHES = {
    **dict.fromkeys(COMPARISONS, _WHERE_OPERANDS_MEET),
    "max": _WHERE_OPERANDS_MEET,
    "min": _WHERE_OPERANDS_MEET,
    "abs": _AT_ZERO,
    "sign": _AT_ZERO,
    "clamp": BranchPoint(_position_in_clamp),
    "floor": _AT_INTEGERS,
    "ceil": _AT_INTEGERS,
    "convert_element_type": _AT_INTEGERS,  # A cast to an integer truncates.
    "round": BranchPoint(_position_in_round, at_every_integer=True),
    "rem": BranchPoint(jnp.divide, at_every_integer=True),  # It wraps where the quotient is whole.
}
"""The switch of each such primitive, by its name."""
