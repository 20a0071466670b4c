"""Derivatives in any mix of modes, through a loop of unknown length.

JAX's loop has forward mode only, and Equinox's checkpointed one reverse mode only. But second
derivatives are symmetric: the gradient in x of w·f'(x)t is the derivative along t of f'(x)ᵀw. So
every mix can be computed by forward passes over at most one reverse pass.

A primitive holds the function `f` with its *pullback* (x, w) → f'(x)ᵀw. Differentiating or
transposing the primitive gives the same primitive again, holding another such pair. Throughout,
`x` stands for the arguments, `t` for their tangents and `w` for the results' cotangents.

An argument *moves* if it is being differentiated. A `Moves` has a flag for each argument.
`moving_leaves(flags, x)` picks out the flagged ones, and `with_moving_leaves(flags, x, values)`
puts `values` in their places.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from malariajax.control.batch.primitive_rules import Axes, array_types, stacked_types, vmap_size
from malariajax.control.derivatives.linear import (
    Moves,
    moving_leaves,
    nonzero_operand_tangents,
    partial_jvp,
    with_moving_leaves,
)

Arrays = list[Array]


class _Function(NamedTuple):
    """A function of arrays and its pullback, both of which forward mode can differentiate.

    Attributes:
        value: x → f(x).
        pullback: (wanted, x, w) → f'(x)ᵀw, for the arguments that `wanted` marks.
        result_types: The shapes and dtypes of f(x).
    """

    value: Callable[[Arrays], Arrays]
    pullback: Callable[[Moves, Arrays, Arrays], Arrays]
    result_types: tuple[ShapedArray, ...]


def in_any_mode(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The result of `function`, with derivatives of any order in any mix of modes.

    It is called as `function(*arguments, reverse)`. Its loops must allow reverse mode if `reverse`
    is true, and forward mode if not.
    """
    leaves, structure = jax.tree.flatten(arguments)
    result_shapes = jax.eval_shape(lambda: function(*arguments, False))
    shapes, result_structure = jax.tree.flatten(result_shapes)

    def value(x: Arrays, reverse: bool = False) -> Arrays:
        result = function(*structure.unflatten(x), reverse)
        return jax.tree.leaves(result)

    def pullback(wanted: Moves, x: Arrays, w: Arrays) -> Arrays:
        """f'(x)ᵀw for the `wanted` arguments, by a reverse pass through `function`."""

        def of_wanted_arguments(values: Arrays) -> Arrays:
            return value(with_moving_leaves(wanted, x, values), reverse=True)

        _, pull_back = jax.vjp(of_wanted_arguments, moving_leaves(wanted, x))
        (cotangents,) = pull_back(w)
        return cotangents

    flat_function = _Function(value, pullback, array_types(shapes))
    results = _loop_primitive.bind(*leaves, function=flat_function)
    return result_structure.unflatten(results)


def _directional_derivative(
    function: Callable[[Arrays], Arrays], moves: Moves, x: Arrays, t: Arrays
) -> Arrays:
    """The derivative of `function` at `x` along `t`, the tangents of the arguments that move."""
    _, derivative = partial_jvp(function, moves, x, t)
    return derivative


def _hessian_vector_product(
    f: _Function, moves: Moves, wanted: Moves, x: Arrays, t: Arrays, w: Arrays
) -> Arrays:
    """The gradient of w·f'(x)t in the `wanted` arguments. `t` is for those that `moves` marks."""
    if not any(wanted):
        return []

    def gradient(x: Arrays) -> Arrays:
        return f.pullback(wanted, x, w)

    # The Hessian of w·f is symmetric, so forward mode over the pullback gives the same product.
    return _directional_derivative(gradient, moves, x, t)


def _jvp_of(f: _Function, moves: Moves) -> _Function:
    """The function (x, t) → f'(x)t, where `t` holds the tangents of the arguments that move."""
    x_count = len(moves)

    def value(x_and_t: Arrays) -> Arrays:
        x = x_and_t[:x_count]
        t = x_and_t[x_count:]
        return _directional_derivative(f.value, moves, x, t)

    def pullback(wanted: Moves, x_and_t: Arrays, w: Arrays) -> Arrays:
        """The gradient of w·f'(x)t in the `wanted` entries of x, and then in those of t."""
        x = x_and_t[:x_count]
        t = x_and_t[x_count:]
        wanted_x = wanted[:x_count]
        wanted_t = wanted[x_count:]

        # The cotangent of t is f'(x)ᵀw. To ask `f` for it, mark the arguments that the wanted
        # tangents belong to.
        none_marked = (False,) * x_count
        owners = with_moving_leaves(moves, none_marked, wanted_t)
        t_cotangents = f.pullback(owners, x, w) if any(owners) else []
        x_cotangents = _hessian_vector_product(f, moves, wanted_x, x, t, w)
        return x_cotangents + t_cotangents

    return _Function(value, pullback, f.result_types)


def _vjp_of(f: _Function, moves: Moves, result_types: tuple[ShapedArray, ...]) -> _Function:
    """The function (x, w) → f'(x)ᵀw, which gives the cotangents of the arguments that move."""
    x_count = len(moves)

    def value(x_and_w: Arrays) -> Arrays:
        x = x_and_w[:x_count]
        w = x_and_w[x_count:]
        return f.pullback(moves, x, w)

    def pullback(wanted: Moves, x_and_w: Arrays, t: Arrays) -> Arrays:
        """The gradient of w·f'(x)t in the `wanted` entries of x, and then in those of w.

        The cotangent of this function's result has the form of a tangent of x, and so is `t`.
        """
        x = x_and_w[:x_count]
        w = x_and_w[x_count:]
        wanted_x = wanted[:x_count]
        wanted_w = wanted[x_count:]

        # The cotangent of w is f'(x)t, which takes no reverse pass.
        w_cotangents = []
        if any(wanted_w):
            w_cotangents = moving_leaves(wanted_w, _directional_derivative(f.value, moves, x, t))
        x_cotangents = _hessian_vector_product(f, moves, wanted_x, x, t, w)
        return x_cotangents + w_cotangents

    return _Function(value, pullback, result_types)


def _evaluate(*x: Array, function: _Function) -> Arrays:
    return function.value(list(x))


def _result_types(*_: ShapedArray, function: _Function) -> tuple[ShapedArray, ...]:
    return function.result_types


def _jvp_rule(x: Arrays, tangents: Arrays, *, function: _Function) -> tuple[Arrays, Arrays]:
    """f(x) and f'(x)t. Each is a primitive of its own, so JAX can transpose the second alone."""
    moves, t = nonzero_operand_tangents(tangents)  # Those that JAX knows to be 0 are left out.
    result_tangents = _loop_primitive.bind(*x, *t, function=_jvp_of(function, moves))
    results = _loop_primitive.bind(*x, function=function)
    return results, result_tangents


def _transpose_rule(cotangents: Arrays, *operands: Any, function: _Function) -> list[Array | None]:
    """The cotangents of the operands that the function is linear in, and `None` for the others.

    JAX passes an *undefined primal*, which has only a type, for each of the linear operands.
    """
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(operands)
    are_linear = tuple(map(ad.is_undefined_primal, operands))

    # The pullback to a linear operand is the same at any value of it, so take it at 0.
    x = []
    for operand, is_linear in zip(operands, are_linear, strict=True):
        x.append(jnp.zeros(operand.aval.shape, operand.aval.dtype) if is_linear else operand)

    transposed = _vjp_of(function, are_linear, array_types(moving_leaves(are_linear, x)))
    w = map(ad.instantiate_zeros, cotangents)
    pulled_back = iter(_loop_primitive.bind(*x, *w, function=transposed))
    return [next(pulled_back) if is_linear else None for is_linear in are_linear]


def _vmap_rule(operands: Arrays, axes: Axes, *, function: _Function) -> tuple[Arrays, list[int]]:
    """Map the function and its pullback over a first axis, and keep them in one primitive.

    `axes` has each operand's mapped axis, or `None` if all rows share it. Returns the results and
    the mapped axis of each, which is 0.
    """
    size = vmap_size(operands, axes)
    x = []
    for operand, axis in zip(operands, axes, strict=True):
        x.append(operand if axis is None else jnp.moveaxis(operand, axis, 0))
    x_axes = [None if axis is None else 0 for axis in axes]
    are_shared = [axis is None for axis in axes]

    def pullback(wanted: Moves, x: Arrays, w: Arrays) -> Arrays:
        def of_one_row(x: Arrays, w: Arrays) -> Arrays:
            return function.pullback(wanted, x, w)

        by_row = jax.vmap(of_one_row, in_axes=(x_axes, 0))(x, w)
        # An argument that all rows share gets the sum of their cotangents.
        cotangents = []
        for cotangent, is_shared in zip(by_row, moving_leaves(wanted, are_shared), strict=True):
            cotangents.append(cotangent.sum(axis=0) if is_shared else cotangent)
        return cotangents

    mapped = _Function(
        value=jax.vmap(function.value, in_axes=(x_axes,)),
        pullback=pullback,
        result_types=stacked_types(size, function.result_types),
    )
    results = _loop_primitive.bind(*x, function=mapped)
    return results, [0] * len(results)


_loop_primitive = Primitive("malariajax_loop")
_loop_primitive.multiple_results = True
_loop_primitive.def_impl(_evaluate)
_loop_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_loop_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_loop_primitive] = _jvp_rule
ad.primitive_transposes[_loop_primitive] = _transpose_rule
batching.primitive_batchers[_loop_primitive] = _vmap_rule
