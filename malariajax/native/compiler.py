"""From the jaxpr of one lane to object code that runs it on every row of some arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

import malariajax.native.rules  # noqa: F401  Registers the rules.
from malariajax.native import arrays, elementary, lowering, machine, runtime, scalars
from malariajax.native.arrays import SMALL, Position, Shape, Value, View
from malariajax.native.ir import INDEX, Builder, Index, Scalar, Storage, lane_numbers
from malariajax.native.machine import Target
from malariajax.native.program import Program
from malariajax.native.render import render
from malariajax.native.runtime import Field
from malariajax.native.signature import ALIGNMENT, Compiled, RowType, Unsupported

# A large model gets fewer lanes, so that a thread's workspace stays within this.
_MOST_WORKSPACE_BYTES = 2**28
# Unless told, LLVM spills vectors across cache lines, and splits the widest in two.
_ATTRIBUTES = 'noinline nounwind alignstack=64 "stackrealign" "min-legal-vector-width"="512"'


def compile_jaxpr(jaxpr: ClosedJaxpr, uniform: Sequence[bool], target: Target) -> Compiled:
    """Compile `jaxpr` as `vmap` would map it. The `uniform` inputs are the same for every row."""
    try:
        return _compile(Program(jaxpr), uniform, target)
    except Unsupported:
        raise
    except Exception as error:  # A fault of the compiler need not stop its caller.
        raise Unsupported(f"this program, on which it failed with {error!r}") from error


def _compile(program: Program, uniform: Sequence[bool], target: Target) -> Compiled:
    text, workspace = _kernel_text(program, uniform, target.width)
    if (excess := workspace / _MOST_WORKSPACE_BYTES) > 1 and target.width > 1:
        target = target._replace(width=max(target.width >> math.ceil(math.log2(excess)), 1))
        text, workspace = _kernel_text(program, uniform, target.width)
    inputs, outputs = (
        tuple(RowType(variable.shape, variable.dtype) for variable in side)
        for side in (program.inputs, program.outputs)
    )
    row_sizes = [math.prod(row.shape) for row in (*inputs, *outputs)]
    module = [
        text,
        elementary.library_text(target.width),
        runtime.launcher(target, workspace),
        runtime.handler(len(inputs), row_sizes),
        f"attributes #0 = {{ {_ATTRIBUTES} }}",
    ]
    code = machine.object_code("\n".join(module), target)
    return Compiled(code, target.width, workspace + ALIGNMENT, inputs, outputs)


def _kernel_text(program: Program, uniform: Sequence[bool], width: int) -> tuple[str, int]:
    builder, variables = Builder(width), (*program.inputs, *program.outputs)
    # Lanes beyond the last row repeat it, so they need no mask.
    rows = scalars.add(
        builder.given("%first", INDEX), builder.given(lane_numbers(width), INDEX, True)
    )
    rows = scalars.minimum(rows, builder.given("%last", INDEX))
    prologue, given = [], []
    for place, variable in enumerate(variables):
        storage = builder.allocate(variable.dtype, False, 0, "argument")
        prologue += [
            runtime.field_pointer(f"address{place}", Field.ARRAYS + place),
            runtime.field_pointer(f"stride{place}.p", Field.ARRAYS + len(variables) + place),
            f"{storage.name} = load ptr, ptr %address{place}",
            f"%stride{place} = load i64, ptr %stride{place}.p",
        ]
        start = scalars.multiply(rows, builder.given(f"%stride{place}", INDEX))
        is_uniform = place < len(uniform) and uniform[place]
        given.append(_Rows(builder, variable.shape, storage, 0 if is_uniform else start))

    count = len(program.inputs)
    with np.errstate(all="ignore"):  # Folding constants may overflow, as the kernel would.
        results = lowering.lower(builder, program, [rows.read() for rows in given[:count]])
        for output, result in zip(given[count:], results, strict=True):
            output.write(result)
    return render(builder, [output.storage for output in given[count:]], "\n".join(prologue))


class _Rows(NamedTuple):
    """One of the caller's arrays, in which each lane's row begins at `start`."""

    builder: Builder
    shape: Shape
    storage: Storage
    start: Index

    def offset(self, position: Position) -> Index:
        return scalars.index_sum(self.start, arrays.offset_of(position, self.shape))

    def read(self) -> Value:
        """The rows, copied so that the lanes of each entry lie side by side."""
        entry = lambda position: self.builder.load(self.storage, self.offset(position))
        rows = View(self.shape, self.storage.dtype, entry)
        rows.varying = isinstance(self.start, Scalar)
        if rows.size <= SMALL:
            return arrays.tabulated(rows)
        return arrays.stored(self.builder, rows) if rows.varying else rows

    def write(self, value: Value) -> None:
        for position in arrays.positions(self.builder, self.shape, [self.storage]):
            self.builder.store(self.storage, self.offset(position), value.get(position))
