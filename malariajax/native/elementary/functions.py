"""The table of elementary functions, by the names of JAX's primitives."""

import functools
from collections.abc import Callable

from malariajax.native.casts import convert
from malariajax.native.elementary import c_library, exponential, logarithm, power, trigonometric
from malariajax.native.elementary.real import Real
from malariajax.native.ir import FLOAT64, Scalar

_INLINE: dict[str, Callable[..., Real]] = {
    "exp": exponential.exp,
    "expm1": exponential.expm1,
    "tanh": exponential.tanh,
    "logistic": exponential.logistic,
    "log": logarithm.log,
    "log2": logarithm.log2,
    "log1p": logarithm.log1p,
    "pow": power.power,
    "sin": functools.partial(trigonometric.evaluate, "sin"),
    "cos": functools.partial(trigonometric.evaluate, "cos"),
    "tan": functools.partial(trigonometric.evaluate, "tan"),
}


def evaluate(name: str, *arguments: Scalar) -> Scalar:
    """Return the function `name` of the arguments, computed in float64 and given their type.

    This emits the instructions for it: inline code if there is any, and else a call of the C
    library. A `Scalar` stands for a number in the compiled code, and a `Real` wraps a float64 one.
    """
    reals = [Real(convert(argument, FLOAT64)) for argument in arguments]
    result = _INLINE[name](*reals) if name in _INLINE else c_library.call(name, *reals)
    return convert(result.scalar, arguments[0].dtype)


FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    name: functools.partial(evaluate, name) for name in (*c_library.ARGUMENT_COUNTS, *_INLINE)
}
