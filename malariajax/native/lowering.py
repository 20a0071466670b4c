"""Lowering a program, equation by equation, and deciding when a buffer may be updated in place.

An equation may overwrite an operand's buffer only if the program being lowered owns it and no
other array that is still needed reads it. A program owns the buffers that it made, and those that
its loop carries. `Buffer.get` and `Builder.store` check both rules again, so that a mistake here
stops the compiler and cannot give a wrong kernel.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from malariajax.native import arrays
from malariajax.native.arrays import SMALL, Buffer, Entries, Position, Shape, Unset, Value, View
from malariajax.native.ir import Builder, Scalar, Storage
from malariajax.native.program import Equation, Program, Variable
from malariajax.native.signature import Unsupported

_SMALL_IF_UNROLLED = 400
# A longer chain of views would overflow Python's stack.
_DEEPEST_VIEW = 24


@dataclass
class Site:
    """What a rule needs to lower one equation."""

    builder: Builder
    equation: Equation
    needed: dict[Variable, Value]
    """The arrays that later equations use."""
    carried: Collection[Storage]

    @property
    def params(self) -> dict[str, Any]:
        """The primitive's parameters."""
        return self.equation.params

    @property
    def shape(self) -> Shape:
        """The shape of the first result."""
        return self.equation.outputs[0].shape

    @property
    def dtype(self) -> np.dtype:
        """The type of the first result."""
        return self.equation.outputs[0].dtype

    def is_small(self, shape: Shape) -> bool:
        """Whether to write out an array of this shape entry by entry."""
        return math.prod(shape) <= (_SMALL_IF_UNROLLED if self.equation.unrolled else SMALL)

    def view(self, entry: Callable[[Position], Scalar], *sources: Value, work: int = 0) -> View:
        """The first result, as a function of its position."""
        return View(self.shape, self.dtype, entry, sources, work)

    def take(self, value: Value, varying: bool, others: Sequence[Value]) -> Buffer:
        """A buffer with `value` that may be overwritten while the `others` are still read."""
        if isinstance(value, Buffer) and value.varying == varying:
            storage = value.storage
            owned = storage in self.carried or storage.home is self.builder.scope
            readers = {name: v for name, v in self.needed.items() if storage in v.reads}
            if (
                owned
                and not storage.frozen
                and not any(storage in other.reads for other in others)
                and sum(reader.size for reader in readers.values()) < value.size
            ):
                for name, reader in readers.items():  # Copying these is the lesser work.
                    self.needed[name] = arrays.stored(self.builder, reader)
                return value.successor()
        return arrays.stored(self.builder, value, varying)


Rule = Callable[..., Value | Sequence[Value]]
RULES: dict[str, Rule] = {}
"""By primitive. Each takes a `Site` and the operands. The package `rules` fills this in."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register the decorated function as the rule for these primitives."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def lower(
    builder: Builder, program: Program, inputs: Sequence[Value], carried: Collection[Storage] = ()
) -> list[Value]:
    """Build `program` at the builder's present place, and return its results."""
    needed = {name: value for name, value in zip(program.inputs, inputs, strict=True) if name.uses}

    def read(variable: Variable) -> Value:
        if variable.constant is None:
            return needed[variable]
        return arrays.constant(builder, variable.constant)

    for equation in program.equations:
        if equation.name not in RULES:
            raise Unsupported(equation.name)
        operands = [read(variable) for variable in equation.inputs]
        for variable in equation.last_uses:
            needed.pop(variable, None)
        site = Site(builder, equation, needed, carried)
        results = RULES[equation.name](site, *operands)
        results = [results] if isinstance(results, Value) else results
        for variable, value in zip(equation.outputs, results, strict=True):
            assert (value.shape, value.dtype) == (variable.shape, variable.dtype), equation.name
            if variable.uses:
                needed[variable] = _settled(site, value, variable.uses)
    return [read(variable) for variable in program.outputs]


def _settled(site: Site, value: Value, uses: int) -> Value:
    """`value` in the form that suits its size and the number of its uses."""
    if not isinstance(value, View) or (isinstance(value, Unset) and value.size):
        return value
    if site.is_small(value.shape):
        return arrays.tabulated(value)
    if (uses > 1 and value.cost > 1) or value.depth > _DEEPEST_VIEW:
        return arrays.stored(site.builder, value)
    return value


def single(entry: Scalar) -> Entries:
    """An array of no dimensions."""
    return Entries((), entry.dtype, [entry])
