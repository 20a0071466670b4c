"""A hash of what a jaxpr computes, which is the same in every process."""

import enum
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from malariajax.native import expansions

_WITH_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")
_PLAIN = (str, bytes, bool, int, float, complex, type(None), enum.Enum, np.dtype, type)


def fingerprint(jaxpr: ClosedJaxpr, derivatives: int = 0) -> str:
    """Hash every equation and constant, and any hand-written derivative up to that order."""
    found = hashlib.sha256()
    for word in _describe_jaxpr(jaxpr, derivatives):
        found.update(word if isinstance(word, bytes) else word.encode())
        found.update(b"\0")
    return found.hexdigest()


def _describe_jaxpr(closed: ClosedJaxpr | Jaxpr, derivatives: int) -> Iterator[str | bytes]:
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def describe(atoms: Any) -> Iterator[str | bytes]:
        for atom in atoms:
            yield f"{getattr(atom.aval, 'dtype', '')}{getattr(atom.aval, 'shape', '')}"
            if isinstance(atom, Literal):
                yield from _describe(atom.val, 0)
            else:
                yield str(numbers.setdefault(atom, len(numbers)))
        yield ";"

    yield from describe([*jaxpr.constvars, *jaxpr.invars])
    yield from _describe(getattr(closed, "consts", ()), 0)
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from describe(equation.invars)
        yield from describe(equation.outvars)
        yield from _describe_operation(equation, derivatives)
    yield from describe(jaxpr.outvars)


def _describe_operation(equation: JaxprEqn, derivatives: int) -> Iterator[str | bytes]:
    if equation.primitive.name not in _WITH_OWN_DERIVATIVE:
        yield from _describe(sorted(equation.params.items()), derivatives)
        return
    # The rules are Python functions, which only tracing can look into.
    yield from _describe(equation.params.get("call_jaxpr") or expansions.of(equation), 0)
    if derivatives and (pull_back := _pull_back(equation)):
        yield from _describe_jaxpr(pull_back, derivatives - 1)


def _pull_back(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The equation's reverse-mode derivative in each operand that it has one in."""
    types = expansions.input_types(equation)
    alone = jax.make_jaxpr(lambda *operands: _bind(equation, operands))(*types)
    fixed = equation.params.get("num_consts", 0)
    moving = [
        n for n, t in enumerate(types) if n >= fixed and jnp.issubdtype(t.dtype, jnp.floating)
    ]

    def slopes(*operands: Any) -> Any:
        def floats(*moved: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            results = jaxpr_as_fun(alone)(*given.values())
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.floating)]

        results, back = jax.vjp(floats, *(operands[place] for place in moving))
        return back(results)

    try:
        return jax.make_jaxpr(slopes)(*types) if moving else None
    except Exception:  # A rule that cannot be traced cannot have shaped a kernel.
        return None


def _bind(equation: JaxprEqn, operands: Any) -> Any:
    params = equation.primitive.get_bind_params(equation.params)
    return equation.primitive.bind(*operands, **params)


def _describe(value: Any, derivatives: int) -> Iterator[str | bytes]:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _describe_jaxpr(value, derivatives)
    elif isinstance(value, tuple | list):
        yield "("
        for entry in value:
            yield from _describe(entry, derivatives)
        yield ")"
    elif isinstance(value, Tracer):  # It reaches a kernel as an argument.
        yield "traced"
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _describe(jax.random.key_data(value), 0)
    elif hasattr(value, "__array__") and not isinstance(value, _PLAIN):
        array = np.asarray(value)
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    else:
        # A text with an address in it matches nothing in the cache, which is slow but safe.
        yield repr(value)
