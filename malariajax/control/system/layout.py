"""Named arrays, laid end to end in one flat vector."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array

from malariajax.control.problem.arrays import AnyArray, is_traced, namespace
from malariajax.control.problem.parts import Shape

Parts = tuple[Array, ...]
"""The values of several named quantities, in their layout's order."""


class Layout(NamedTuple):
    """Where each of several named arrays lies in one flat vector."""

    names: tuple[str, ...]
    shapes: tuple[Shape, ...]

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(map(math.prod, self.shapes))

    def split(self, flat: Any, axis: int = 0) -> Parts:
        """The arrays that lie along `axis` of `flat`, each with its shape in place of that axis."""
        sizes = [math.prod(shape) for shape in self.shapes]
        axis %= flat.ndim
        if is_traced(flat) and sizes:
            # The derivative of `split` is one `concatenate`, where slices would each need a `pad`.
            pieces = lax.split(flat, sizes, axis)
        else:
            earlier_axes = (slice(None),) * axis
            spans = pairwise(accumulate(sizes, initial=0))
            pieces = [flat[*earlier_axes, start:end] for start, end in spans]
        before = flat.shape[:axis]
        after = flat.shape[axis + 1 :]
        return tuple(
            piece.reshape(before + shape + after)
            for piece, shape in zip(pieces, self.shapes, strict=True)
        )

    def join(self, parts: Sequence[AnyArray], axis: int = 0) -> Array:
        """The arrays laid end to end along `axis`, which must not be negative. Undoes `split`."""
        flat_parts = []
        for part, shape in zip(parts, self.shapes, strict=True):
            before = part.shape[:axis]
            after = part.shape[axis + len(shape) :]
            flat_parts.append(part.reshape((*before, math.prod(shape), *after)))
        return namespace(parts).concatenate(flat_parts, axis=axis)

    def gather(self, named: Mapping[str, Any], axis: int) -> Array:
        """A dictionary's arrays laid end to end along `axis`, which must not be negative."""
        return self.join([named[name] for name in self.names], axis)

    def ordered(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """`named` in this layout's order, which JAX loses by sorting dictionaries."""
        return {name: named[name] for name in self.names}

    def named(self, flat: AnyArray) -> dict[str, Array]:
        """The arrays that lie along the last axis of `flat`, by name."""
        return dict(zip(self.names, self.split(flat, -1), strict=True))


def entries_of(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, str]:
    """A dictionary from each entry's label, like `I[0]`, to the name of its array."""
    entries = {}
    for name, shape in shapes.items():
        for index in np.ndindex(shape):
            label = f"{name}{list(index)}" if index else name
            entries[label] = name
    return entries
