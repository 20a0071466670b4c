"""Helpers that the rules of this package's JAX primitives share."""

from collections.abc import Iterable, Sequence
from typing import Any

from jax.core import ShapedArray
from jaxtyping import Array

Axes = Sequence[int | None]
"""For each operand of a primitive, the axis that `vmap` maps over, or `None` if there is none."""


def vmap_size(operands: Sequence[Array], axes: Axes) -> int:
    """The length of the axis that `vmap` maps over."""
    for operand, axis in zip(operands, axes, strict=True):
        if axis is not None:
            return operand.shape[axis]
    raise AssertionError("JAX calls a batching rule only if an operand is mapped over.")


def array_types(values: Iterable[Any]) -> tuple[ShapedArray, ...]:
    """The shape and dtype of each value, in the form in which a primitive declares its results."""
    return tuple(ShapedArray(value.shape, value.dtype) for value in values)


def stacked_types(size: int, values: Iterable[Any]) -> tuple[ShapedArray, ...]:
    """The shape and dtype of each value, with a new first axis of length `size`."""
    return tuple(ShapedArray((size, *value.shape), value.dtype) for value in values)
