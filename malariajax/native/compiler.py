"""From the jaxpr for one row to object code that runs it on every row of some arrays.

The compiled function, or *kernel*, runs `width` rows at once, each in one *lane* of a vector
register. A value is *varying* if each lane has its own, and *uniform* if all share one. The
*workspace* is the scratch memory that a thread needs. The *launch* is the array of integers that
tells the kernel each array's address and its *stride*, the entries from one row to the next.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr

import malariajax.native.rules  # noqa: F401  Registers the rules.
from malariajax.native import arrays, lowering, machine, runtime, scalars
from malariajax.native.arrays import SMALL, Value, View
from malariajax.native.elementary import c_library
from malariajax.native.indices import Position, Shape, index_sum, offset_of
from malariajax.native.inlining import program_from
from malariajax.native.ir import INDEX, Builder, Index, Scalar, Storage, lane_numbers
from malariajax.native.machine import Target
from malariajax.native.program import Program, Variable
from malariajax.native.render import render
from malariajax.native.runtime import Field
from malariajax.native.signature import ALIGNMENT, Compiled, RowType, Unsupported

# A large model gets fewer lanes, so that a thread's workspace stays within this.
_MOST_WORKSPACE_BYTES = 2**28
# Unless told, LLVM spills vectors across cache lines, and splits the widest in two.
_ATTRIBUTES = 'noinline nounwind alignstack=64 "stackrealign" "min-legal-vector-width"="512"'


def compile_jaxpr(jaxpr: ClosedJaxpr, uniform: Sequence[bool], target: Target) -> Compiled:
    """Return object code that computes what `vmap` of `jaxpr` would.

    Args:
        jaxpr: The computation for one row.
        uniform: For each of the first inputs, whether it is the same in every row.
        target: The processor, and the most lanes to use.

    Raises:
        Unsupported: If the jaxpr cannot be compiled, for whatever reason.
    """
    try:
        return _compile(program_from(jaxpr), uniform, target)
    except Unsupported:
        raise
    except Exception as error:  # A fault of the compiler need not stop its caller.
        raise Unsupported(f"this program, on which it failed with {error!r}") from error


def _compile(program: Program, uniform: Sequence[bool], target: Target) -> Compiled:
    """Join the program's LLVM text with that of the runtime, and have LLVM compile them."""
    text, workspace_bytes = _kernel_text(program, uniform, target.width)
    if workspace_bytes > _MOST_WORKSPACE_BYTES and target.width > 1:
        # Half the lanes need about half the workspace.
        halvings = math.ceil(math.log2(workspace_bytes / _MOST_WORKSPACE_BYTES))
        target = target._replace(width=max(target.width >> halvings, 1))
        text, workspace_bytes = _kernel_text(program, uniform, target.width)

    inputs = _row_types(program.inputs)
    outputs = _row_types(program.outputs)
    row_sizes = [math.prod(row.shape) for row in inputs + outputs]
    # After the kernel come the C functions that it may call, the code that shares its rows among
    # threads, the entry point for XLA, and the attributes of the functions marked `#0`.
    module = [
        text,
        c_library.declarations(target.width),
        runtime.launcher(target, workspace_bytes),
        runtime.handler(len(inputs), row_sizes),
        f"attributes #0 = {{ {_ATTRIBUTES} }}",
    ]
    return Compiled(
        code=machine.object_code("\n".join(module), target),
        width=target.width,
        workspace=workspace_bytes + ALIGNMENT,  # With room to move its start to a boundary.
        inputs=inputs,
        outputs=outputs,
    )


def _row_types(variables: Sequence[Variable]) -> tuple[RowType, ...]:
    return tuple(RowType(variable.shape, variable.dtype) for variable in variables)


def _kernel_text(program: Program, uniform: Sequence[bool], width: int) -> tuple[str, int]:
    """The LLVM function that runs `program` on `width` rows, and its bytes of workspace."""
    builder = Builder(width)
    arguments = _arguments(builder, [*program.inputs, *program.outputs], uniform)
    inputs = arguments[: len(program.inputs)]
    outputs = arguments[len(program.inputs) :]
    with np.errstate(all="ignore"):  # Folding constants may overflow, as the kernel would.
        values = [argument.read() for argument in inputs]
        results = lowering.lower(builder, program, values)  # This emits its instructions.
        for output, result in zip(outputs, results, strict=True):
            output.write(result)
    output_storages = [output.storage for output in outputs]
    # The text keeps only the instructions that the outputs depend on.
    return render(builder, output_storages, _prologue(arguments))


class _Argument(NamedTuple):
    """One of the caller's arrays, an input or an output, of which each lane has one row."""

    builder: Builder
    shape: Shape
    """The shape of a row."""
    storage: Storage
    row_start: Index
    """The offset at which each lane's row begins. It is 0 if all lanes share a row."""

    def offset(self, position: Position) -> Index:
        """The offset in the whole array of `position` in each lane's row."""
        return index_sum(self.row_start, offset_of(position, self.shape))

    def load(self, position: Position) -> Scalar:
        """The entry at `position` in each lane's row."""
        return self.builder.load(self.storage, self.offset(position))

    def read(self) -> Value:
        """The lanes' rows as one array of the kernel.

        A small one is loaded at once as separate scalars. A large one is copied to the workspace,
        unless all lanes share it, and then it is read where it lies.
        """
        rows = View(self.shape, self.storage.dtype, self.load)
        rows.varying = isinstance(self.row_start, Scalar)
        if rows.size <= SMALL:
            return arrays.as_entries(rows)
        if rows.varying:
            # In the copy the lanes of each entry lie side by side, and need no gather to be read.
            return arrays.copy_to_buffer(self.builder, rows)
        return rows

    def write(self, value: Value) -> None:
        """Store each lane's `value` in its row."""
        for position in arrays.loop_over(self.builder, self.shape, [self.storage]):
            self.builder.store(self.storage, self.offset(position), value.get(position))


def _arguments(
    builder: Builder, variables: Sequence[Variable], uniform: Sequence[bool]
) -> list[_Argument]:
    """The caller's array for each variable. `uniform` marks those that have one row for all."""
    # The kernel is called with `%first`, the row of its first lane, and the batch's `%last` row.
    # `given` wraps the LLVM text of a value that the kernel has from its start.
    first_row = builder.given("%first", INDEX)
    last_row = builder.given("%last", INDEX)
    lanes = builder.given(lane_numbers(builder.width), INDEX, varying=True)
    # Lanes beyond the last row repeat it, so they need no mask.
    rows = scalars.minimum(scalars.add(first_row, lanes), last_row)

    arguments = []
    for number, variable in enumerate(variables):
        # The caller owns this memory, so it needs no size. Its rows lie one after another, not lane
        # by lane, so it is not varying: the offsets into it are.
        storage = builder.allocate(variable.dtype, varying=False, size=0, place="argument")
        stride = builder.given(f"%stride{number}", INDEX)  # The prologue loads it.
        row_start = scalars.multiply(rows, stride)
        if number < len(uniform) and uniform[number]:
            row_start = 0
        arguments.append(_Argument(builder, variable.shape, storage, row_start))
    return arguments


def _prologue(arguments: Sequence[_Argument]) -> str:
    """The kernel's first instructions, which load each array's address and stride."""
    # The launch lists all the addresses, and then all the strides.
    first_stride = Field.ARRAYS + len(arguments)
    lines = []
    for number, argument in enumerate(arguments):
        lines += [
            runtime.field_pointer(f"address{number}", Field.ARRAYS + number),
            runtime.field_pointer(f"stride{number}.p", first_stride + number),
            f"{argument.storage.name} = load ptr, ptr %address{number}",
            f"%stride{number} = load i64, ptr %stride{number}.p",
        ]
    return "\n".join(lines)
