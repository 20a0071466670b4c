"""Cutting pieces out of a traced function."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

Atom = Var | Literal


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if isinstance(atom, Var)]


def type_of(variable: Var) -> jax.ShapeDtypeStruct:
    """The shape and type of a variable's values."""
    aval: Any = variable.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def dependants(jaxpr: Jaxpr, sources: Iterable[Var]) -> set[Var]:
    """`sources` and everything computed from them."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(variables(equation.invars)):
            reached.update(equation.outvars)
    return reached


def needed(
    jaxpr: Jaxpr, wanted: Iterable[Atom], known: Iterable[Var] = ()
) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations that compute `wanted` from `known`, and the variables that they touch."""
    known, touched, equations = set(known), set(variables(wanted)), []
    for equation in reversed(jaxpr.eqns):
        if any(out in touched and out not in known for out in equation.outvars):
            equations.append(equation)
            touched.update(variables(equation.invars))
    return equations[::-1], touched


def inner_constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """The arrays that the functions called within `jaxpr` close over."""
    for inner in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if isinstance(inner, ClosedJaxpr):
            yield from (*inner.consts, *inner_constants(inner.jaxpr))
        elif isinstance(inner, Jaxpr):
            yield from inner_constants(inner)


def evaluate(jaxpr: Jaxpr, wanted: Sequence[Atom], known: dict[Var, Array]) -> list[Array]:
    """Compute `wanted` from the values in `known`, running only the equations that it takes."""
    equations, touched = needed(jaxpr, wanted, known)
    computed = {out for equation in equations for out in equation.outvars}
    inputs = [var for var in known if var in touched and var not in computed]
    piece = Jaxpr((), inputs, wanted, equations, debug_info=jaxpr.debug_info.with_unknown_names())
    return eval_jaxpr(piece, (), *(known[var] for var in inputs))
