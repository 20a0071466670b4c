"""Tools for derivative rules: a linear map with its transpose, and the leaves that move.

JAX gets reverse-mode derivatives by transposing forward-mode ones, which it cannot do through a
loop of unknown length. Stating both directions to `linear_map` gives a function both modes. JAX's
own `linear_call` does this too, but has no batching rule, which `jacfwd` and `jacrev` need.

A leaf of a pytree *moves* if it is being differentiated. Most of a problem's leaves do not, so the
rules pick out those that do, and spend nothing on the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.control.batch.primitive_rules import Axes, array_types, stacked_types, vmap_size

Moves = tuple[bool, ...]
"""For each leaf of a pytree, whether it is being differentiated."""


def nonzero_tangents(tangents: PyTree) -> tuple[Moves, list[Array]]:
    """Which leaves move, and their tangents, in a `custom_jvp` rule with `symbolic_zeros=True`."""
    leaves = jax.tree.leaves(tangents)
    moves = tuple(not isinstance(leaf, SymbolicZero) for leaf in leaves)
    return moves, moving_leaves(moves, leaves)


def nonzero_operand_tangents(tangents: Sequence[Any]) -> tuple[Moves, list[Array]]:
    """Which operands move, and their tangents, in the JVP rule of a primitive."""
    moves = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    nonzero = [tangent for tangent in tangents if not isinstance(tangent, ad.Zero)]
    return moves, nonzero


def moving_leaves(moves: Moves, tree: PyTree) -> list[Array]:
    """The leaves of `tree` that `moves` marks."""
    leaves = jax.tree.leaves(tree)
    return [leaf for leaf, is_marked in zip(leaves, moves, strict=True) if is_marked]


def with_moving_leaves(moves: Moves, tree: PyTree, values: Sequence[ArrayLike]) -> PyTree:
    """`tree` with `values`, in their order, in place of the leaves that `moves` marks."""
    old_leaves, structure = jax.tree.flatten(tree)
    replacements = iter(values)
    leaves = []
    for leaf, is_marked in zip(old_leaves, moves, strict=True):
        leaves.append(next(replacements) if is_marked else leaf)
    return structure.unflatten(leaves)


def partial_jvp(
    function: Callable[[PyTree], PyTree], moves: Moves, point: PyTree, tangents: list[Array]
) -> tuple[PyTree, PyTree]:
    """`function(point)` and its derivative along `tangents`, one for each leaf that moves."""

    def of_moving_leaves(moving: list[Array]) -> PyTree:
        return function(with_moving_leaves(moves, point, moving))

    return jax.jvp(of_moving_leaves, (moving_leaves(moves, point),), (tangents,))


def no_change(tree: PyTree) -> PyTree:
    """Tangents for `tree` that tell JAX, from a `custom_jvp` rule, that none of it moves."""

    def zero_tangent(leaf: Array) -> SymbolicZero:
        return SymbolicZero(jax.typeof(leaf).to_tangent_aval())

    return jax.tree.map(zero_tangent, tree)


_FlatMap = Callable[[list[Array], list[Array]], list[Array]]
"""From the leaves of a point and of a vector, to the leaves of a result that is linear in it."""


class _LinearMap(NamedTuple):
    """The parameter of the primitive, whose operands are a point's leaves and then a vector's."""

    forward: _FlatMap
    transpose: _FlatMap
    point_size: int
    """How many of the operands belong to the point."""
    result_types: tuple[ShapedArray, ...]


def linear_map(
    forward: Callable[[PyTree, PyTree], PyTree],
    backward: Callable[[PyTree, PyTree], PyTree],
    point: PyTree,
    tangent: PyTree,
    like: PyTree,
) -> PyTree:
    """`forward(point, tangent)`, as an operation that JAX can transpose.

    Args:
        forward: A function that is linear in its second argument.
        backward: Its transpose in that argument, called as `backward(point, cotangent)`.
        point: The values that the map depends on in any other way.
        tangent: The vector to apply the map to.
        like: A pytree with the shapes and dtypes of the result.
    """
    point_leaves, point_structure = jax.tree.flatten(point)
    tangent_leaves, tangent_structure = jax.tree.flatten(tangent)
    like_leaves, result_structure = jax.tree.flatten(like)

    def on_leaves(function: Callable[[PyTree, PyTree], PyTree], vector_structure: Any) -> _FlatMap:
        def flat(point: list[Array], vector: list[Array]) -> list[Array]:
            result = function(point_structure.unflatten(point), vector_structure.unflatten(vector))
            return jax.tree.leaves(result)

        return flat

    mapping = _LinearMap(
        forward=on_leaves(forward, tangent_structure),
        transpose=on_leaves(backward, result_structure),
        point_size=len(point_leaves),
        result_types=array_types(like_leaves),
    )
    results = _linear_primitive.bind(*point_leaves, *tangent_leaves, mapping=mapping)
    return result_structure.unflatten(results)


def _evaluate(*operands: Array, mapping: _LinearMap) -> list[Array]:
    """Apply the map. The operands are the leaves of its point, and then those of the vector."""
    point = list(operands[: mapping.point_size])
    vector = list(operands[mapping.point_size :])
    return [jnp.asarray(result) for result in mapping.forward(point, vector)]


def _result_types(*_: ShapedArray, mapping: _LinearMap) -> tuple[ShapedArray, ...]:
    return mapping.result_types


def _transpose_rule(
    cotangents: list[Array], *operands: Any, mapping: _LinearMap
) -> list[Array | None]:
    """The operands' cotangents, from the same primitive with its two directions swapped.

    JAX passes an *undefined primal*, which has only a type, for each operand whose cotangent it
    wants. It expects `None` for the others.
    """
    point = operands[: mapping.point_size]
    vector = operands[mapping.point_size :]
    vector_types = [leaf.aval if ad.is_undefined_primal(leaf) else leaf for leaf in vector]
    transposed = mapping._replace(
        forward=mapping.transpose,
        transpose=mapping.forward,
        result_types=array_types(vector_types),
    )
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    pulled_back = _linear_primitive.bind(*point, *cotangents, mapping=transposed)

    results: list[Array | None] = [None] * len(point)
    for leaf, cotangent in zip(vector, pulled_back, strict=True):
        results.append(cotangent if ad.is_undefined_primal(leaf) else None)
    return results


def _vmap_rule(
    operands: Sequence[Array], axes: Axes, *, mapping: _LinearMap
) -> tuple[list[Array], list[int]]:
    """Map both directions over a first axis, which every operand and result is given."""
    size = vmap_size(operands, axes)

    def mapped_axis_first(operand: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(operand, (size, *operand.shape))
        return jnp.moveaxis(operand, axis, 0)

    operands = list(map(mapped_axis_first, operands, axes))
    mapped = mapping._replace(
        forward=jax.vmap(mapping.forward),
        transpose=jax.vmap(mapping.transpose),
        result_types=stacked_types(size, mapping.result_types),
    )
    results = _linear_primitive.bind(*operands, mapping=mapped)
    return results, [0] * len(results)


def _jvp_rule(operands: Sequence[Array], tangents: Sequence[Any], *, mapping: _LinearMap) -> tuple:
    """Differentiate the map's own code. That gives second derivatives, in forward mode only."""

    def apply(*operands: Array) -> list[Array]:
        return _evaluate(*operands, mapping=mapping)

    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(apply, tuple(operands), tangents)


_linear_primitive = Primitive("malariajax_linear_map")
_linear_primitive.multiple_results = True
_linear_primitive.def_impl(_evaluate)
_linear_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_linear_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear_primitive] = _transpose_rule
ad.primitive_jvps[_linear_primitive] = _jvp_rule
batching.primitive_batchers[_linear_primitive] = _vmap_rule
