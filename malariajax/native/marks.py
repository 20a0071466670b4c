"""Hints that a JAX program can give the compiler. Importing them does not load LLVM."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A jaxpr keeps the name of each jitted function, and the compiler knows a hint by that name.
UNROLLED = "unrolled_for_native_code"
UNSET = "unset_for_native_code"


def unrolled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return a function of small matrices, marked for the compiler to write out entry by entry.

    Inside it, a product with a zero that is known when compiling is zero, even if the other factor
    is NaN. A dense Jacobian then costs only what its structural nonzeros do. To XLA it is `jit`.
    """

    def marked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(*arguments, **keywords)

    marked.__name__ = UNROLLED
    marked.__qualname__ = UNROLLED
    return jax.jit(marked)


@functools.partial(jax.jit, static_argnums=(0, 1))
def unset_for_native_code(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array whose entries must be written before they are read. To XLA it is zeros.

    `lax.empty` would do here, but on a GPU it becomes a custom call.
    """
    return jnp.zeros(shape, dtype)
