"""A hint that a JAX program can give the compiler. Importing it does not load LLVM."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments, Result = ParamSpec("Arguments"), TypeVar("Result")

UNROLLED = "unrolled_for_native_code"


def unrolled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function of small matrices for the compiler to write out entry by entry.

    Inside it, a product with a zero that is known when compiling is zero, even if the other factor
    is NaN. A dense Jacobian then costs only what its structural nonzeros do. To XLA it is `jit`.
    """

    def marked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return function(*arguments, **keywords)

    marked.__name__ = marked.__qualname__ = UNROLLED
    return jax.jit(marked)
