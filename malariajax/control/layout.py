"""Named arrays, laid end to end in one flat vector."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.arrays import namespace
from malariajax.control.problem import Shape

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
        """Cut `flat` along `axis` into the named arrays."""
        parts, start, axis = [], 0, axis % flat.ndim
        for shape in self.shapes:
            piece = flat[(slice(None),) * axis + (slice(start, start + math.prod(shape)),)]
            parts.append(piece.reshape(flat.shape[:axis] + shape + flat.shape[axis + 1 :]))
            start += math.prod(shape)
        return tuple(parts)

    def join(self, parts: Sequence[Any], axis: int = 0) -> Array:
        """The inverse of `split`, where `axis` counts from the front."""
        return namespace(parts).concatenate(
            [
                part.reshape((*part.shape[:axis], math.prod(s), *part.shape[axis + len(s) :]))
                for part, s in zip(parts, self.shapes, strict=True)
            ],
            axis=axis,
        )

    def gather(self, named: Mapping[str, Any], axis: int) -> Array:
        """The inverse of `named`, where `axis` counts from the front."""
        return self.join([named[name] for name in self.names], axis)

    def ordered(self, named: Mapping[str, Any]) -> dict[str, Any]:
        """`named` in this layout's order, which JAX loses by sorting dictionaries."""
        return {name: named[name] for name in self.names}

    def named(self, flat: Any) -> dict[str, Array]:
        """Cut the last axis of `flat` into a dictionary."""
        return dict(zip(self.names, self.split(flat, -1), strict=True))

    def read(self, table: Float[Array, "rows size lanes"], index: Array) -> Parts:
        """One row of `table`, cut into the named arrays. A single row stands for every index."""
        lanes = table.shape[-1]
        return tuple(
            lax.dynamic_slice(
                table, corner, (1, math.prod(shape), lanes), allow_negative_indices=False
            ).reshape(*shape, lanes)
            for corner, shape in self._corners(index if len(table) > 1 else 0)
        )

    def write(self, table: Float[Array, "rows size lanes"], index: Array, parts: Parts) -> Array:
        """The inverse of `read`. Inside a loop it copies nothing, as `join` would."""
        for (corner, _), part in zip(self._corners(index), parts, strict=True):
            block = part.reshape(1, -1, table.shape[-1])
            table = lax.dynamic_update_slice(table, block, corner, allow_negative_indices=False)
        return table

    def _corners(self, index: Array | int) -> Iterator[tuple[list[Array], Shape]]:
        start = 0
        for shape in self.shapes:
            yield [jnp.asarray(place, jnp.int32) for place in (index, start, 0)], shape
            start += math.prod(shape)


def entries_of(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, str]:
    """From each entry's label, like `I[0]`, to the name of its array."""
    return {
        f"{name}{list(index) or ''}": name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    }
