"""A jaxpr made ready to lower: calls inlined, dead equations dropped, and lifetimes known."""

import contextlib
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from malariajax.native import expansions
from malariajax.native.arrays import SMALL, Shape
from malariajax.native.ir import LLVM_TYPES
from malariajax.native.marks import UNROLLED, UNSET
from malariajax.native.signature import Unsupported

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_IDENTITIES = {"copy", "stop_gradient", "optimization_barrier", "name", "stage", "nonbatchable"}
_IDENTITIES |= {"nondifferentiable_backward", "device_put"}
_BODIES = {"while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}
COLLECTIVES = ("unvmap_any", "unvmap_all", "unvmap_max")
"""Equinox's reductions over the lanes, whose results are uniform."""


@dataclass(eq=False, slots=True)
class Variable:
    """An array that a program takes, computes, or has as a constant."""

    shape: Shape
    dtype: np.dtype
    constant: np.ndarray | None = None
    uses: int = 0


@dataclass(eq=False, slots=True)
class Equation:
    """One primitive operation."""

    name: str
    params: dict[str, Any]
    inputs: list[Variable]
    outputs: list[Variable]
    unrolled: bool
    has_effects: bool
    bodies: list["Program"] = field(default_factory=list)
    """A loop's test and body, or the branches of a `cond`."""
    last_uses: list[Variable] = field(default_factory=list)

    def counts(self) -> tuple[int, int]:
        """How many constants and carried arrays a loop takes."""
        if self.name == "while":
            return len(self.inputs) - len(self.outputs), len(self.outputs)
        if "num_consts" in self.params:
            return self.params["num_consts"], self.params["num_carry"]
        constants, carried, _ = self.params["ft_in"].unpack()  # From JAX 0.11.
        return len(constants), len(carried)

    def influence(self, marks: Sequence[int]) -> list[int]:
        """For each output, the union of the bit sets `marks` of the inputs that can affect it."""
        if not self.bodies:
            return [0 if self.name in COLLECTIVES else _union(marks)] * len(self.outputs)
        if self.name == "cond":
            by_branch = [branch.influence(marks[1:]) for branch in self.bodies]
            return [marks[0] | _union(each) for each in zip(*by_branch, strict=True)]
        fixed, count = self.counts()
        carried = list(marks[fixed : fixed + count])
        while True:
            if self.name == "while":
                tested = self.params["cond_nconsts"]
                test = self.bodies[0].influence([*marks[:tested], *carried])[0]
                after = [
                    test | m for m in self.bodies[1].influence([*marks[tested:fixed], *carried])
                ]
            else:
                after = self.bodies[0].influence(
                    [*marks[:fixed], *carried, *marks[fixed + count :]]
                )
            grown = [old | new for old, new in zip(carried, after, strict=False)]
            if grown == carried:
                return carried + after[count:]
            carried = grown


class Program:
    """The equations of a kernel, or of the body of a loop or branch."""

    def __init__(self, jaxpr: ClosedJaxpr, is_unrolled: bool = False):
        self.inputs = [_variable(atom.aval) for atom in jaxpr.jaxpr.invars]
        self.equations: list[Equation] = []
        self._seen: dict[tuple, list[Variable]] = {}
        self.outputs = self._inline(jaxpr, self.inputs, is_unrolled)
        self._prune()
        for equation in self.equations:
            params = equation.params
            bodies = [params[key] for key in _BODIES.get(equation.name, ())]
            bodies += params["branches"] if equation.name == "cond" else []
            equation.bodies = [Program(body, equation.unrolled) for body in bodies]

    def influence(self, marks: Sequence[int]) -> list[int]:
        """For each output, the union of the bit sets `marks` of the inputs that can affect it."""
        return [_union([marks[place] for place in places]) for places in self._sources]

    @functools.cached_property
    def _sources(self) -> list[list[int]]:
        marks = {variable: 1 << place for place, variable in enumerate(self.inputs)}
        for equation in self.equations:
            found = equation.influence([marks.get(variable, 0) for variable in equation.inputs])
            marks.update(zip(equation.outputs, found, strict=True))
        places = range(len(self.inputs))
        return [[p for p in places if marks.get(out, 0) >> p & 1] for out in self.outputs]

    def _inline(
        self, closed: ClosedJaxpr | Jaxpr, inputs: Sequence[Variable], is_unrolled: bool
    ) -> list[Variable]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for atom, value in zip(jaxpr.constvars, constants, strict=True):
            known[atom] = _variable(atom.aval, value)

        def read(atom: Any) -> Variable:
            return _variable(atom.aval, atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._add(equation, [read(atom) for atom in equation.invars], is_unrolled)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, source: JaxprEqn, inputs: list[Variable], is_unrolled: bool) -> list[Variable]:
        name, params = source.primitive.name, source.params
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS and params.get("name") == UNSET and not inputs:
            name, params = "empty", {}
        if name in _CALLS:
            called = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            return self._inline(called, inputs, is_unrolled or params.get("name") == UNROLLED)
        if name == "cond" and params.get("branches_platforms"):
            return self._inline(_branch_for_cpu(params), inputs[1:], is_unrolled)
        if expansion := expansions.of(source):
            return self._inline(expansion, inputs, is_unrolled)
        outputs = [_variable(atom.aval) for atom in source.outvars]
        # Repeated work on small arrays is merged later, entry by entry.
        if len(outputs) == 1 and math.prod(outputs[0].shape) > SMALL and not source.effects:
            operands = [
                v if v.constant is None or v.shape else v.constant.tobytes() for v in inputs
            ]
            with contextlib.suppress(TypeError):  # Some parameters cannot be hashed.
                types = [(variable.shape, variable.dtype) for variable in (*inputs, *outputs)]
                key = (name, is_unrolled, *operands, *types, *params.items())
                if (earlier := self._seen.setdefault(key, outputs)) is not outputs:
                    return earlier
        effects = bool(source.effects)
        self.equations.append(Equation(name, params, inputs, outputs, is_unrolled, effects))
        return outputs

    def _prune(self) -> None:
        """Keep the equations that matter, and count the uses of each variable."""
        for variable in self.outputs:
            variable.uses += 1
        kept = []
        for equation in reversed(self.equations):
            if equation.has_effects or any(output.uses for output in equation.outputs):
                kept.append(equation)
                for variable in dict.fromkeys(equation.inputs):
                    if not variable.uses:
                        equation.last_uses.append(variable)
                    variable.uses += 1
        self.equations = kept[::-1]


def _variable(aval: Any, value: Any = None) -> Variable:
    dtype = getattr(aval, "dtype", None)
    if dtype == jax.dtypes.float0:  # The tangent of an integer, which holds nothing.
        return Variable(aval.shape, np.dtype(bool), np.zeros(aval.shape, bool))
    if not isinstance(dtype, np.dtype) or dtype not in LLVM_TYPES:
        raise Unsupported(f"values of type {aval if dtype is None else dtype}")
    return Variable(aval.shape, dtype, None if value is None else np.asarray(value, dtype))


def _branch_for_cpu(params: dict[str, Any]) -> ClosedJaxpr:
    for platforms, branch in zip(params["branches_platforms"], params["branches"], strict=True):
        if platforms is None or "cpu" in platforms:
            return branch
    raise Unsupported("platform_dependent")


def _union(marks: Sequence[int]) -> int:
    total = 0
    for mark in marks:
        total |= mark
    return total
