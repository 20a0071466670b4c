"""Running one scenario's arithmetic on many at once.

Inside the optimiser every array has a last axis of *lanes*, one scenario in each, so that the
innermost loop of every operation is a vector instruction over scenarios.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Bool, Float, PyTree

from malariajax.control import tracing

Tree = TypeVar("Tree")

_MOST_UNROLLED = 8


def lanewise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` over the last axis of its arguments."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `lanewise`, but with the scalar arithmetic in one loop. Not differentiable.

    On the CPU, XLA gives each output of an elementwise function a loop of its own, which repeats
    the work that outputs share. The exception is the combining function of a reduction, which
    may have many outputs. So the arithmetic becomes the combiner of a reduction over a dummy
    axis, and ignores the running value. Whatever involves arrays is mapped as usual, beforehand.
    """

    def fused(*args: PyTree) -> PyTree:
        one_lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), args)
        traced, results = jax.make_jaxpr(function, return_shape=True)(*one_lane)
        jaxpr = traced.jaxpr
        constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))

        equations, _ = tracing.needed(jaxpr, jaxpr.outvars)
        on_arrays = [var for e in equations if not _is_scalar(e) for var in e.outvars]
        early = {*jaxpr.invars, *on_arrays, *(set(constants) | tracing.needed(jaxpr, on_arrays)[1])}
        late = list(dict.fromkeys(v for v in tracing.variables(jaxpr.outvars) if v not in early))
        touched = tracing.needed(jaxpr, late, early)[1]
        inputs = [
            v
            for v in (*jaxpr.invars, *(v for e in equations for v in e.outvars))
            if v in early and v in touched
        ]
        inputs += [v for v in constants if v in touched]
        if not inputs:
            late = []
        others = [atom for atom in jaxpr.outvars if not any(atom is var for var in late)]

        def prepare(*leaves: Array) -> list[Array]:
            known = constants | dict(zip(jaxpr.invars, leaves, strict=True))
            return tracing.evaluate(jaxpr, inputs + others, known)

        def arithmetic(*values: Array) -> list[Array]:
            return tracing.evaluate(jaxpr, late, dict(zip(inputs, values, strict=True)))

        ready = lanewise(prepare)(*jax.tree.leaves(args))
        outputs = _one_loop(arithmetic, ready[: len(inputs)], [v.aval.dtype for v in late])  # type: ignore
        found = dict(zip(map(id, late + others), outputs + ready[len(inputs) :], strict=True))
        return jax.tree.structure(results).unflatten(found[id(atom)] for atom in jaxpr.outvars)

    return fused


def _one_loop(
    function: Callable[..., list[Array]], inputs: list[Array], dtypes: list
) -> list[Array]:
    """Map a function of scalars as a reduction, which has as many outputs as inputs."""
    if not dtypes:
        return []
    dtype, count = jnp.result_type(float), max(len(inputs), len(dtypes))

    def combine(_: list[Array], values: list[Array]) -> list[Array]:
        outputs = function(*(v.astype(a.dtype) for v, a in zip(values, inputs, strict=False)))
        return [jnp.asarray(v, dtype) for v in outputs + [0] * (count - len(outputs))]

    padded = inputs + inputs[:1] * (count - len(inputs))
    operands = [lax.broadcast_in_dim(a.astype(dtype), (len(a), 2), (0,)) for a in padded]
    outputs = lax.reduce(operands, [dtype.type(0)] * count, combine, (1,))
    # StableHLO takes exponential time to prune a reduction's unused outputs, so use them all.
    outputs = lax.optimization_barrier(outputs)
    return [output.astype(wanted) for output, wanted in zip(outputs, dtypes, strict=False)]


def _is_scalar(equation: JaxprEqn) -> bool:
    inner = [e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns]
    return (
        equation.primitive.name not in ("while", "scan", "cond", "pure_callback")
        and all(atom.aval.shape == () for atom in (*equation.invars, *equation.outvars))  # type: ignore
        and all(map(_is_scalar, inner))
    )


def select(mask: Bool[Array, " lanes"], chosen: Tree, otherwise: Tree) -> Tree:
    """Take each lane of each array from `chosen` where `mask` is set."""
    return jax.tree.map(lambda a, b: jnp.where(spread(mask, a), a, b), chosen, otherwise)


def spread(values: Array, like: Array) -> Array:
    """Broadcast `values` along the leading axes of `like`."""
    return jnp.broadcast_to(values, like.shape)


def total(values: Float[Array, "*rest lanes"]) -> Float[Array, " lanes"]:
    """Sum each lane. Row by row, because XLA's own reduction would stride across the lanes."""
    return _fold(jnp.add, values)


def largest(values: Float[Array, "*rest lanes"]) -> Float[Array, " lanes"]:
    """The greatest entry of each lane."""
    return _fold(jnp.maximum, values)


def over_intervals(values: Float[Array, "intervals size lanes"]) -> Float[Array, "1 size lanes"]:
    """Sum along the first axis alone."""
    return _fold_rows(jnp.add, values)[None]


def _fold(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    if values.ndim == 3 and values.shape[1] <= _MOST_UNROLLED:
        # XLA fuses this with whatever makes `values`, which then never goes to memory whole.
        values = functools.reduce(combine, [values[:, k] for k in range(values.shape[1])])
    return _fold_rows(combine, values.reshape(-1, values.shape[-1]))


def _fold_rows(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    if jax.default_backend() != "cpu":
        return rows.sum(axis=0) if combine is jnp.add else rows.max(axis=0)
    return lax.fori_loop(1, len(rows), lambda i, so_far: combine(so_far, row(rows, i)), rows[0])


def row(values: Array, index: Array) -> Array:
    """`values[index]` for an index known to be in range."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def with_row(values: Array, index: Array, new: Array) -> Array:
    """`values` with `new` at an index known to be in range. Inside a loop, it copies nothing."""
    return lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)
