"""Primitives that the compiler lowers by writing them in simpler ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jaxtyping import Array


def of(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The same computation in other primitives, if it needs that."""
    primitive = equation.primitive
    if primitive.name == "call_hi_primitive":  # JAX's own composite operations, from 0.11.
        function = getattr(primitive, "to_lojax", None)
    elif _unbatched(equation).name == "maybe_set":  # Equinox's update of a buffer in some lanes.
        function = primitive.impl
    else:
        function = _EXPANSIONS.get(primitive.name)
    if function is None:
        return None
    return jax.make_jaxpr(functools.partial(function, **equation.params))(*input_types(equation))


def _unbatched(equation: JaxprEqn) -> Primitive:
    """The equation's primitive, or the one that Equinox's `vprim` maps over an axis."""
    return equation.params["prim"] if equation.primitive.name == "vprim" else equation.primitive


def input_types(equation: JaxprEqn) -> list[jax.ShapeDtypeStruct]:
    """The shape and type of each of an equation's operands."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]


def _running(combine: Callable[[Array, Array], Array], x: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    if len(rows) < 2:
        return x

    def add_row(total: Array, row: Array) -> tuple[Array, Array]:
        total = combine(total, row)
        return total, total

    later = lax.scan(add_row, rows[0], rows[1:])[1]
    totals = jnp.moveaxis(jnp.concatenate([rows[:1], later]), 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def _in_total_order(compare: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Compare floats as sorting does, with -0 below 0 and NaN at the ends."""

    def rank(x: Array) -> Array:
        bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    return compare(rank(a), rank(b)) if jnp.issubdtype(a.dtype, jnp.floating) else compare(a, b)


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    return functools.reduce(lambda total, term: total * x + term, reversed(coefficients))


_EXPANSIONS: dict[str, Callable[..., Any]] = {
    "cumsum": functools.partial(_running, lax.add),
    "cumprod": functools.partial(_running, lax.mul),
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
    "cumlogsumexp": functools.partial(_running, jnp.logaddexp),
    "eq_to": functools.partial(_in_total_order, lax.eq),
    "le_to": functools.partial(_in_total_order, lax.le),
    "lt_to": functools.partial(_in_total_order, lax.lt),
    "polynomial": _polynomial,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x, **_: (1 - x) * (1 + x),
    "select_if_vmap": lambda condition, chosen, otherwise: jnp.where(condition, chosen, otherwise),
}
