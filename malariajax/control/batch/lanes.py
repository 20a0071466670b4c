"""What the code for one scenario needs to know of the others.

The solver is written for one scenario. A back end runs a group of them in lockstep, one in each
*lane*. A loop whose length differs between scenarios is quickest if every lane takes the same
number of iterations, so such a loop runs to the greatest count, and lanes that are done stand
still. No scenario's results may depend on how many such idle iterations there are.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from malariajax.native.marks import unset_for_native_code

Tree = TypeVar("Tree")
Flag = Bool[Array, ""]
"""One scenario's truth value, which is known only when the program runs."""
Count = Int[Array, ""]
"""One scenario's count or index, which is known only when the program runs."""


def in_any_lane(flag: Flag) -> Flag:
    """Whether `flag` holds for this scenario or any that runs beside it."""
    return unvmap_any(flag)


def most_in_any_lane(count: Count) -> Count:
    """The greatest `count` among this scenario and those that run beside it."""
    return unvmap_max(count)


def select(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """`chosen` if `flag` holds, and else `otherwise`. The two pytrees must match in every type."""
    return jax.tree.map(lambda a, b: lax.select(flag, a, b), chosen, otherwise)


def unset(like: Tree) -> Tree:
    """Arrays shaped `like` these, whose entries must be written before they are read.

    The native back end need not fill them. On XLA they are zeros.
    """

    def unset_array(leaf: Array) -> Array:
        return unset_for_native_code(leaf.shape, jnp.dtype(leaf.dtype))

    return jax.tree.map(unset_array, like)


def row(values: Array, index: ArrayLike) -> Array:
    """`values[index]`, for an index that is not negative. One too large gives the last row."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def with_row(values: Array, index: ArrayLike, new: Array) -> Array:
    """`values` with `new` in place of `row(values, index)`. Inside a loop, it copies nothing."""
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)
