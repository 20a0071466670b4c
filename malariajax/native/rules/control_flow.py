"""Loops and branches.

The compiled function, or *kernel*, runs several rows of a batch at once, each in one *lane* of a
vector register. A value is *varying* if it can differ between lanes.

Where a test differs between lanes, the kernel goes on while any lane needs it to. A mask says
which lanes take part, and every store to what the loop carries leaves the others as they were
(Pharr and Mark 2012, "ispc: a SPMD compiler for high-performance CPU programming").

To *lower* a primitive is to emit its instructions, and a `Context` holds its equation. A *slot* is
the memory that holds one array that a loop carries, or one result of a `cond`. `Entries` is an
array held as separate scalars. An equation is `unrolled` if it comes from a function marked to be
written out entry by entry.

`builder.loop`, `count` and `branch` wrap what is emitted inside them, and a loop is told the
`storage`, or memory, that it may change. `read_slots` gives the arrays that slots hold at that
point, and `write_slots` replaces them. `lower` may overwrite the storage that is `carried`.
"""

import contextlib
from collections.abc import Sequence

from malariajax.native import arrays, scalars
from malariajax.native.arrays import Buffer, Entries, Value
from malariajax.native.indices import clamped_index, index_product, index_sum
from malariajax.native.ir import BOOL, Builder, Index, Scalar
from malariajax.native.lowering import Context, lower, rule
from malariajax.native.program import Equation, LoopOperands, Variable
from malariajax.native.rules.shapes import inserting_index, row_of
from malariajax.native.rules.slots import carry_slots, new_slot, read_slots, write_slots

# In a function marked `unrolled`, a scan no longer than this has no loop. It is empirical.
_LONGEST_UNROLLED_SCAN = 16


def _varying_results(context: Context, operands: Sequence[Value]) -> list[bool]:
    """For each result of the equation, whether it can differ between lanes."""
    # `propagate` gives each result the union of the flags of the operands that can affect it.
    marks = context.equation.propagate([operand.varying for operand in operands])
    return [bool(mark) for mark in marks]


def _reusable(builder: Builder, values: Sequence[Value]) -> list[Value]:
    """`values` in forms that a loop or branch can read without computing them again."""
    return [arrays.reusable(builder, value) for value in values]


def _active_lanes(builder: Builder) -> Scalar:
    """Whether each lane takes part at this point: the mask, or true if there is none."""
    return builder.mask or builder.constant(True, BOOL)


@rule("while")
def _while(context: Context, *operands: Value) -> list[Value]:
    """Lower `lax.while_loop`, which goes on until the test has failed in every lane.

    Its results are the carried arrays, each lane's as they were when its own test failed.
    """
    builder = context.builder
    test, body = context.equation.bodies
    loop = context.equation.loop_operands(operands)
    varying = _varying_results(context, operands)
    test_constants = _reusable(builder, loop.test_constants)
    constants = _reusable(builder, loop.constants)
    # If the test can differ between lanes, they leave the loop at different times and need masks.
    varying_test_inputs = [value.varying for value in test_constants] + varying
    (needs_mask,) = test.propagate(varying_test_inputs)

    # The slots start with the first values, and take no memory that the constants read.
    slots = carry_slots(context, loop.carried, varying, test_constants + constants)
    storages = [slot.storage for slot in slots]
    still_looping = builder.allocate(BOOL, varying=True, size=1, place="registers")
    builder.store(still_looping, 0, _active_lanes(builder))

    with builder.loop([*storages, still_looping]), contextlib.ExitStack() as masks:
        carried = read_slots(slots)
        if needs_mask:  # The test is for the lanes that passed the last one.
            masks.enter_context(builder.masked(builder.load(still_looping, 0)))
        (test_result,) = lower(builder, test, test_constants + carried)
        goes_on = test_result.get(())
        if needs_mask:  # The body is for the lanes that pass this one too.
            goes_on = scalars.and_(goes_on, _active_lanes(builder))
            builder.store(still_looping, 0, goes_on)
            masks.enter_context(builder.masked(goes_on, guarded=storages))
        builder.exit_unless(scalars.across_lanes("or", goes_on))  # Whether any lane goes on.
        results = lower(builder, body, constants + carried, carried=storages)
        write_slots(context, slots, results, unread=_unread_slots(context.equation, slots))
    return read_slots(slots)


def _unread_slots(loop: Equation, slots: Sequence[Buffer]) -> list[Buffer]:
    """The slots of a `while` that neither its test nor its body reads.

    The body can compute such a slot's new value straight into it, which saves a copy.
    """
    test, body = loop.bodies
    # Each takes its own constants first, and then what is carried.
    test_inputs = test.inputs[loop.params["cond_nconsts"] :]
    body_inputs = body.inputs[loop.params["body_nconsts"] :]
    return [
        slot
        for slot, in_test, in_body in zip(slots, test_inputs, body_inputs, strict=True)
        if not in_test.uses and not in_body.uses
    ]


@rule("scan")
def _scan(context: Context, *operands: Value) -> list[Value]:
    """Lower `lax.scan`. Its results are the last carried arrays, then the stacked outputs."""
    equation = context.equation
    length = int(context.params["length"])
    loop = equation.loop_operands(operands)
    loop = loop._replace(constants=_reusable(context.builder, loop.constants))
    is_short = equation.unrolled and length <= _LONGEST_UNROLLED_SCAN
    all_small = all(context.is_small(array.shape) for array in (*operands, *equation.outputs))
    # The loop of `builder.count` runs at least once, so a scan of length 0 cannot use it.
    if length == 0 or (is_short and all_small):
        return _unrolled_scan(context, loop, length)
    return _looped_scan(context, loop, length, _varying_results(context, operands))


def _looped_scan(
    context: Context, loop: LoopOperands[Value], length: int, varying: Sequence[bool]
) -> list[Value]:
    """A scan as a counted loop. `varying` says which of its results differ between lanes."""
    builder = context.builder
    (body,) = context.equation.bodies
    # The slots start with the first values, and take no memory that the other operands read.
    slots = carry_slots(context, loop.carried, varying, [*loop.constants, *loop.sequences])
    carried_count = len(slots)
    stacked = []
    for number in range(carried_count, len(varying)):
        output = context.equation.outputs[number]
        stacked.append(Buffer.blank(builder, output.shape, output.dtype, varying[number]))

    slot_storages = [slot.storage for slot in slots]
    stacked_storages = [buffer.storage for buffer in stacked]
    with builder.count(length, writes=slot_storages + stacked_storages) as iteration:
        index: Index = iteration
        if context.params["reverse"]:  # Row length - 1 - iteration.
            index = index_sum(index_product(iteration, -1), length - 1)
        carried = read_slots(slots)
        rows = [_reusable_row(context, sequence, index) for sequence in loop.sequences]
        results = lower(builder, body, [*loop.constants, *carried, *rows], carried=slot_storages)
        # The outputs may read the slots, so they are stored before the slots change.
        for buffer, row in zip(stacked, results[carried_count:], strict=True):
            buffer.fill(row, inserting_index(axis=0, index=index))
        write_slots(context, slots, results[:carried_count])
    return [*read_slots(slots), *stacked]


def _reusable_row(context: Context, sequence: Value, index: Index) -> Value:
    """One row of a scanned array, in a form that the body can read many times."""
    row = row_of(sequence, index)
    if context.is_small(row.shape):
        return arrays.as_entries(row)
    return arrays.reusable(context.builder, row)


def _unrolled_scan(context: Context, loop: LoopOperands[Value], length: int) -> list[Value]:
    """A scan with no loop: a copy of the body for each iteration, in which the index is known."""
    (body,) = context.equation.bodies
    carried = loop.carried
    carried_count = len(carried)
    order = reversed(range(length)) if context.params["reverse"] else range(length)
    outputs_at: dict[int, list[Entries]] = {}
    for index in order:
        rows = [row_of(sequence, index) for sequence in loop.sequences]
        # Separate scalars cannot be overwritten, so the body cannot spoil what is needed later.
        inputs = [arrays.as_entries(value) for value in (*loop.constants, *carried, *rows)]
        results = lower(context.builder, body, inputs)
        carried = results[:carried_count]
        outputs_at[index] = [arrays.as_entries(value) for value in results[carried_count:]]

    stacked = []
    for number, output in enumerate(context.equation.outputs[carried_count:]):
        entries = []
        for index in range(length):
            entries += outputs_at[index][number].entries
        stacked.append(Entries(output.shape, output.dtype, entries))
    return [*carried, *stacked]


@rule("cond")
def _cond(context: Context, which: Value, *operands: Value) -> list[Value]:
    """Lower `lax.cond` and `lax.switch`. A branch runs if any lane has chosen it.

    `which` is the number of the branch, and is moved into range if it lies outside.
    """
    builder = context.builder
    branches = context.equation.bodies
    varying = _varying_results(context, [which, *operands])
    clamped = clamped_index(which.get(()), highest=len(branches) - 1)
    choice = builder.index(clamped.nearest)
    inputs = _reusable(builder, operands)
    slots = _result_slots(builder, context.equation.outputs, varying)
    storages = [slot.storage for slot in slots]
    for number, branch in enumerate(branches):
        is_chosen = scalars.compare("eq", choice, builder.index(number))
        with contextlib.ExitStack() as scopes:
            if is_chosen.varying:  # Only the lanes that chose the branch take its results.
                is_chosen = scalars.and_(is_chosen, _active_lanes(builder))
                scopes.enter_context(builder.masked(is_chosen, guarded=storages))
            scopes.enter_context(builder.branch(scalars.across_lanes("or", is_chosen)))
            write_slots(context, slots, lower(builder, branch, inputs))
    return read_slots(slots)


def _result_slots(
    builder: Builder, outputs: Sequence[Variable], varying: Sequence[bool]
) -> list[Buffer]:
    """A slot for each result of a `cond`."""
    slots = [
        new_slot(builder, output, is_varying)
        for output, is_varying in zip(outputs, varying, strict=True)
    ]
    # A masked store reads the old contents, and to LLVM a register never written is undefined.
    for slot in slots:
        if slot.in_registers:
            zero = builder.constant(0, slot.dtype)
            for position in arrays.every_position(slot.shape):
                slot.put(position, zero)
    return slots
