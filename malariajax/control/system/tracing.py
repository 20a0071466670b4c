"""A traced function of `(t, x, u, parameters)`, and cutting pieces out of it."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from malariajax.control.problem.arrays import is_traced
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts

Atom = Var | Literal
Read = Callable[[Atom], Array]
Rule = Callable[[JaxprEqn, Read], Sequence[Array] | None]
"""Other values for an equation's results, given the values so far; or `None` to leave it."""

COMPARISONS = {"lt", "le", "gt", "ge"}
STEPWISE = COMPARISONS | {"floor", "ceil", "round", "sign"}
"""The primitives whose results change only in steps."""
JUMPING = STEPWISE | {"rem"}
"""Those whose results can jump."""

_LONGEST_UNROLLED = 200


class Trace:
    """A jaxpr, with its variables arranged as the function's arguments and results were."""

    def __init__(self, closed: ClosedJaxpr, inputs: PyTree, results: PyTree):
        self.closed, self.jaxpr, self.results = closed, closed.jaxpr, results
        self.t, self.x, self.u, self.parameters = self._inputs = inputs
        self._leaves = jax.tree.leaves(self.parameters)
        given = zip(self.jaxpr.constvars, closed.consts, strict=True)
        self.constants = {variable: value for variable, value in given if not is_traced(value)}
        self.moving = dependants(self.jaxpr, (*self.x, *self.u))
        """What depends on the states or the controls."""
        self.timed = dependants(self.jaxpr, (self.t,)) - self.moving
        """What depends on the time, but on neither of those."""

    @classmethod
    def of(cls, function: Callable[..., PyTree], types: tuple) -> tuple["Trace", list[Array]]:
        """Trace a function. Traced values that it closes over are returned, to be passed in."""
        closed, results = jax.make_jaxpr(function, return_shape=True)(*types)
        closed = _with_own_constants(closed)
        t, x, u, p = jax.tree.structure(types).unflatten(closed.jaxpr.invars)
        given = zip(closed.jaxpr.constvars, closed.consts, strict=True)
        captured = {variable: value for variable, value in given if is_traced(value)}
        p = p._replace(unnamed=[*jax.tree.leaves(p.unnamed), *captured])
        results = jax.tree.structure(results).unflatten(closed.jaxpr.outvars)
        return cls(closed, (t, x, u, p), results), list(captured.values())

    @property
    def types(self) -> tuple:
        """The shape and type of each argument."""
        return jax.tree.map(type_of, self._inputs)

    def evaluate(
        self,
        wanted: PyTree,
        p: Parameters,
        t: Array | None = None,
        x: Parts | None = None,
        u: Parts | None = None,
        known: dict[Var, Array] | None = None,
    ) -> PyTree:
        """The values of a pytree of atoms, running only the equations that it takes."""
        known = self._known(t, x, u, p) | (known or {})
        atoms, structure = jax.tree.flatten(wanted)
        equations, touched = needed(self.jaxpr, atoms, known)
        computed = {out for equation in equations for out in equation.outvars}
        inputs = [var for var in known if var in touched and var not in computed]
        debug_info = self.jaxpr.debug_info.with_unknown_names()
        piece = Jaxpr((), inputs, atoms, equations, debug_info=debug_info)
        values = eval_jaxpr(piece, (), *(known[var] for var in inputs))
        return structure.unflatten(map(jnp.asarray, values))

    def forcing(self, wanted: PyTree) -> list[Var]:
        """The values of time alone that `wanted` needs, where they meet the states or controls."""
        atoms = jax.tree.leaves(wanted)
        equations = needed(self.jaxpr, atoms)[0]
        used = [v for e in equations if not self.moving.isdisjoint(e.outvars) for v in e.invars]
        return [v for v in dict.fromkeys(variables(used + atoms)) if v in self.timed]

    def moves_through(self, primitives: set[str]) -> bool:
        """Whether a state or a control meets any of these."""
        moving = (e for e in self.jaxpr.eqns if not self.moving.isdisjoint(e.outvars))
        return any(not primitives.isdisjoint(operations(equation)) for equation in moving)

    def rewritten(self, rule: Rule, more: Callable[[], dict[str, PyTree]] = dict) -> "Trace":
        """This function under `rule`, with the results that `more` gives after it has run."""

        def function(*arguments: PyTree) -> dict[str, PyTree]:
            read = _interpret(self.jaxpr, self._known(*arguments), rule)
            return jax.tree.map(lambda atom: jnp.asarray(read(atom)), self.results) | more()

        return Trace.of(function, self.types)[0]

    @functools.cached_property
    def flattened(self) -> "Trace":
        """The same function with the calls in it, such as `jnp.where`, written out."""
        return self.rewritten(_inline)

    def _known(
        self, t: Array | None, x: Parts | None, u: Parts | None, p: Parameters
    ) -> dict[Var, Array]:
        known = self.constants | dict(zip(self._leaves, jax.tree.leaves(p), strict=True))
        for names, values in (((self.t,), None if t is None else (t,)), (self.x, x), (self.u, u)):
            known.update(() if values is None else zip(names, values, strict=True))
        return known


def _with_own_constants(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Copy the NumPy constants, which JAX shares with arrays that the user may yet change."""
    constants = [
        value.copy() if isinstance(value, np.ndarray) else value for value in closed.consts
    ]
    return ClosedJaxpr(closed.jaxpr, constants)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if isinstance(atom, Var)]


def type_of(atom: Atom) -> jax.ShapeDtypeStruct:
    """The shape and type of an atom's values."""
    aval: Any = atom.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def is_float(atom: Atom) -> bool:
    """Whether an atom's values are real numbers."""
    return jnp.issubdtype(type_of(atom).dtype, jnp.floating)


def in_one_vector(like: Array, values: Iterable[Array]) -> Array:
    """Arrays side by side, in the type of a number."""
    return jnp.concatenate([like[None][:0], *(jnp.ravel(v).astype(like.dtype) for v in values)])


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


def operations(equation: JaxprEqn) -> Iterator[str]:
    """The name of an equation's primitive, or those of the primitives within it."""
    inner = [getattr(each, "jaxpr", each) for each in _inner_jaxprs([equation])]
    if not inner:
        yield equation.primitive.name
    for jaxpr in inner:
        for each in jaxpr.eqns:
            yield from operations(each)


def inner_constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """The arrays that the functions called within `jaxpr` close over."""
    for inner in _inner_jaxprs(jaxpr.eqns):
        yield from getattr(inner, "consts", ())
        yield from inner_constants(getattr(inner, "jaxpr", inner))


def _inner_jaxprs(equations: Iterable[JaxprEqn]) -> list[Any]:
    settings = jax.tree.leaves([equation.params for equation in equations])
    return [each for each in settings if isinstance(each, ClosedJaxpr | Jaxpr)]


def _interpret(jaxpr: Jaxpr, known: dict[Var, Array], rule: Rule) -> Read:
    def read(atom: Atom) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = rule(equation, read)
        if results is None:
            inputs = list(dict.fromkeys(variables(equation.invars)))
            debug_info = jaxpr.debug_info.with_unknown_names()
            alone = Jaxpr((), inputs, equation.outvars, [equation], debug_info=debug_info)
            results = eval_jaxpr(alone, (), *map(read, inputs))
        known.update(zip(equation.outvars, results, strict=True))
    return read


def _inline(equation: JaxprEqn, read: Read) -> list[Array] | None:
    name = equation.primitive.name
    if name == "scan" and 0 < equation.params["length"] <= _LONGEST_UNROLLED:
        has_switch = not JUMPING.isdisjoint(operations(equation))
        return _unrolled(equation, read) if has_switch else None
    # `relu` has a derivative of its own only to choose its slope at 0.
    is_relu = name == "custom_jvp_call" and list(operations(equation)) == ["max"]
    if name not in ("jit", "pjit", "closed_call") and not is_relu:
        return None
    return _called(equation, list(map(read, equation.invars)))


def _unrolled(equation: JaxprEqn, read: Read) -> list[Array]:
    """A loop written out, so that its switches can be watched."""
    settings, values = equation.params, list(map(read, equation.invars))
    fixed, count = settings["num_consts"], settings["num_carry"]
    carried, outputs, order = values[fixed : fixed + count], [], -1 if settings["reverse"] else 1
    for index in range(settings["length"])[::order]:
        rows = [jnp.asarray(each)[index] for each in values[fixed + count :]]
        results = _called(equation, [*values[:fixed], *carried, *rows])
        carried, outputs = results[:count], [*outputs, results[count:]]
    return [*carried, *map(jnp.stack, zip(*outputs[::order], strict=True))]


def _called(equation: JaxprEqn, arguments: list[Array]) -> list[Array]:
    (closed,) = _inner_jaxprs([equation])
    jaxpr, values = closed.jaxpr, (*closed.consts, *arguments)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), values, strict=True))
    return list(map(_interpret(jaxpr, known, _inline), jaxpr.outvars))
