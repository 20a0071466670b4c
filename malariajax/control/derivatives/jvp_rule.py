"""A JVP rule that survives `scan`.

When JAX prepares a `scan` or a `lax.map` for reverse mode, it replaces each `custom_jvp` in it by
its body, and the rule is lost to the next derivative. A Hessian would then differentiate a solver's
iterations, which is slow and wrong, or take a root for a constant. So the body is wrapped in one
primitive, which JAX leaves whole, and whose own derivative calls the rule again:

    @jax.custom_jvp
    def f(x):
        return as_body_of(f, body, x)
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from malariajax.control.batch.primitive_rules import Axes, array_types, stacked_types, vmap_size
from malariajax.control.derivatives.linear import (
    moving_leaves,
    nonzero_operand_tangents,
    partial_jvp,
    with_moving_leaves,
)


class _Function(NamedTuple):
    """One function from the primitive's operands to its results, in two forms."""

    body: Callable[..., list[Array]]
    """The form that is evaluated."""
    with_rule: Callable[..., list[Array]]
    """The form that is differentiated: the `custom_jvp` function."""
    result_types: tuple[ShapedArray, ...]


def as_body_of(
    with_rule: Callable[..., PyTree], body: Callable[..., PyTree], *given: PyTree
) -> PyTree:
    """`body(*given)`, in a form that JAX can differentiate only by the rule of `with_rule`.

    Args:
        with_rule: The `custom_jvp` function whose whole body this call is.
        body: The function that computes the value.
        given: The arguments of both.
    """
    are_traced = tuple(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(given))
    if not any(are_traced):
        return body(*given)

    # The traced leaves become the primitive's operands, and the functions below close over the
    # rest. The primitive outlives this trace, so zeros stand in for the tracers in what they hold.
    # `moving_leaves` picks out the leaves that the flags mark; `with_moving_leaves` replaces them.
    operands = moving_leaves(are_traced, given)
    constants = with_moving_leaves(are_traced, given, [0] * len(operands))

    def body_of_operands(*operands: Array) -> PyTree:
        arguments = with_moving_leaves(are_traced, constants, operands)
        return body(*arguments)

    def with_rule_of_operands(*operands: Array) -> list[Array]:
        arguments = with_moving_leaves(are_traced, constants, operands)
        return jax.tree.leaves(with_rule(*arguments))

    body_jaxpr, result_shapes = jax.make_jaxpr(body_of_operands, return_shape=True)(*operands)
    shapes, result_structure = jax.tree.flatten(result_shapes)
    function = _Function(
        body=jaxpr_as_fun(body_jaxpr),
        with_rule=with_rule_of_operands,
        result_types=array_types(shapes),
    )
    # No rule reads `body_jaxpr`. It is a parameter because JAX looks through a primitive's jaxprs
    # for the devices that a program is to run on.
    results = _body_primitive.bind(*operands, function=function, body_jaxpr=body_jaxpr)
    return result_structure.unflatten(results)


def _evaluate(*operands: Array, function: _Function, body_jaxpr: ClosedJaxpr) -> list[Array]:
    """The primitive's value, which is the body's."""
    return [jnp.asarray(result) for result in function.body(*operands)]


def _result_types(
    *_: ShapedArray, function: _Function, body_jaxpr: ClosedJaxpr
) -> tuple[ShapedArray, ...]:
    return function.result_types


def _vmap_rule(
    operands: Sequence[Array], axes: Axes, *, function: _Function, body_jaxpr: ClosedJaxpr
) -> tuple[list[Array], list[int]]:
    """Map both forms of the function, and keep them in one primitive."""
    size = vmap_size(operands, axes)
    mapped = _Function(
        body=jax.vmap(function.body, in_axes=tuple(axes)),
        with_rule=jax.vmap(function.with_rule, in_axes=tuple(axes)),
        result_types=stacked_types(size, function.result_types),
    )
    results = _body_primitive.bind(*operands, function=mapped, body_jaxpr=body_jaxpr)
    return results, [0] * len(results)


def _jvp_rule(
    operands: Sequence[Array],
    tangents: Sequence[Any],
    *,
    function: _Function,
    body_jaxpr: ClosedJaxpr,
) -> tuple[list[Array], list[Array]]:
    """The results and their tangents, by the rule of the `custom_jvp` function."""

    def with_rule(operands: Sequence[Array]) -> list[Array]:
        return function.with_rule(*operands)

    # Differentiate only in the operands whose tangents are not symbolic zeros.
    moves, nonzero_tangents = nonzero_operand_tangents(tangents)
    return partial_jvp(with_rule, moves, operands, nonzero_tangents)


_body_primitive = Primitive("malariajax_with_its_rule")
_body_primitive.multiple_results = True
_body_primitive.def_impl(_evaluate)
_body_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_body_primitive, mlir.lower_fun(_evaluate, multiple_results=True))
batching.primitive_batchers[_body_primitive] = _vmap_rule
ad.primitive_jvps[_body_primitive] = _jvp_rule
