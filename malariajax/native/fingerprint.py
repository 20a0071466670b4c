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

# Primitives whose derivative is a hand-written rule.
_WITH_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")
# Values that their `repr` describes, even if they have an `__array__`, as NumPy's float64 does.
_PLAIN = (str, bytes, bool, int, float, complex, type(None), enum.Enum, np.dtype, type)

Tokens = Iterator[str | bytes]
"""A description of something, in pieces that are hashed one after another."""


def fingerprint(jaxpr: ClosedJaxpr, derivatives: int = 0) -> str:
    """Return a hash of every equation and constant, in hexadecimal.

    It also covers any hand-written derivative, up to the order `derivatives`.
    """
    digest = hashlib.sha256()
    for token in _describe_jaxpr(jaxpr, derivatives):
        digest.update(token if isinstance(token, bytes) else token.encode())
        digest.update(b"\0")  # So that "ab", "c" differs from "a", "bc".
    return digest.hexdigest()


def _describe_jaxpr(closed: ClosedJaxpr | Jaxpr, derivatives: int) -> Tokens:
    """Describe a jaxpr's inputs, constants, equations and outputs."""
    jaxpr: Any = getattr(closed, "jaxpr", closed)
    # Variables are numbered as they appear, since JAX's names for them differ between processes.
    numbers: dict[Any, int] = {}

    def describe_atoms(atoms: Any) -> Tokens:
        """Describe a list of variables and literals."""
        for atom in atoms:
            dtype = getattr(atom.aval, "dtype", "")
            shape = getattr(atom.aval, "shape", "")
            yield f"{dtype}{shape}"
            if isinstance(atom, Literal):
                yield from _describe(atom.val, derivatives=0)
            else:
                yield str(numbers.setdefault(atom, len(numbers)))
        yield ";"

    yield from describe_atoms([*jaxpr.constvars, *jaxpr.invars])
    yield from _describe(getattr(closed, "consts", ()), derivatives=0)
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from describe_atoms(equation.invars)
        yield from describe_atoms(equation.outvars)
        yield from _describe_parameters(equation, derivatives)
    yield from describe_atoms(jaxpr.outvars)


def _describe_parameters(equation: JaxprEqn, derivatives: int) -> Tokens:
    """Describe an equation's parameters, and its hand-written derivatives up to that order."""
    if equation.primitive.name not in _WITH_OWN_DERIVATIVE:
        yield from _describe(sorted(equation.params.items()), derivatives)
        return
    # A `call_hi_primitive` holds no jaxpr, so it is first written in simpler primitives.
    function = equation.params.get("call_jaxpr") or expansions.expand(equation)
    yield from _describe(function, derivatives=0)
    if not derivatives:
        return
    # The derivative's rule is a Python function, which only tracing can look into.
    vjp = _traced_vjp(equation)
    if vjp:
        yield from _describe_jaxpr(vjp, derivatives - 1)


def _traced_vjp(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The jaxpr of the equation's reverse-mode derivative in its float operands, if it has one."""
    types = expansions.input_types(equation)
    equation_alone = jax.make_jaxpr(lambda *operands: _apply(equation, operands))(*types)
    # The first operands are values that the function closed over, which its rule does not cover.
    closed_over = equation.params.get("num_consts", 0)
    differentiable = [
        number for number in range(closed_over, len(types)) if _is_float(types[number])
    ]
    if not differentiable:
        return None

    def vjp(*operands: Any) -> Any:
        """Pull cotangents back through the equation, to its differentiable operands."""

        def float_results(*varied: Any) -> list[Any]:
            """The equation's float results, with `varied` as its differentiable operands."""
            arguments = list(operands)
            for number, value in zip(differentiable, varied, strict=True):
                arguments[number] = value
            results = jaxpr_as_fun(equation_alone)(*arguments)
            return [result for result in results if _is_float(result)]

        primals = [operands[number] for number in differentiable]
        results, pull_back = jax.vjp(float_results, *primals)
        return pull_back(results)  # Any cotangents of the right types will do.

    try:
        return jax.make_jaxpr(vjp)(*types)
    except Exception:  # A rule that cannot be traced cannot have shaped compiled code.
        return None


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _apply(equation: JaxprEqn, operands: Any) -> Any:
    """Apply an equation's primitive, with its parameters, to other operands."""
    params = equation.primitive.get_bind_params(equation.params)
    return equation.primitive.bind(*operands, **params)


def _describe(value: Any, derivatives: int) -> Tokens:
    """Describe a constant or a parameter. Any jaxpr in it has its `derivatives` described too."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield from _describe_jaxpr(value, derivatives)
    elif isinstance(value, tuple | list):
        yield "("
        for entry in value:
            yield from _describe(entry, derivatives)
        yield ")"
    elif isinstance(value, Tracer):  # Its value reaches compiled code as an argument.
        yield "traced"
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _describe(jax.random.key_data(value), derivatives=0)
    elif hasattr(value, "__array__") and not isinstance(value, _PLAIN):
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield array.tobytes()
    else:
        # A text with an address in it matches nothing in the cache, which is slow but safe.
        yield repr(value)
