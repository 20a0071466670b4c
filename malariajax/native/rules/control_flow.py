"""Loops and branches.

Where a test differs between lanes, the kernel goes on while any lane needs it to. A mask says
which lanes take part, and every store to what the loop carries leaves the others as they were
(Pharr and Mark 2012, "ispc: a SPMD compiler for high-performance CPU programming").
"""

import contextlib
import math
from collections.abc import Sequence

from malariajax.native import arrays, scalars
from malariajax.native.arrays import Buffer, Entries, Value
from malariajax.native.ir import BOOL, Builder, Index, Scalar
from malariajax.native.lowering import Site, lower, rule
from malariajax.native.program import Variable
from malariajax.native.rules.shapes import row_of
from malariajax.native.scalars import index_product, index_sum

_MOST_IN_REGISTERS = 16
_LONGEST_UNROLLED_SCAN = 16


def _new_slot(builder: Builder, variable: Variable, varying: bool) -> Buffer:
    size = math.prod(variable.shape)
    place = "registers" if size <= _MOST_IN_REGISTERS else "workspace"
    return Buffer(builder, variable.shape, builder.allocate(variable.dtype, varying, size, place))


def _carry_in(
    site: Site, first: Sequence[Value], varying: Sequence[int], others: Sequence[Value]
) -> list[Buffer]:
    """A slot for each array that a loop carries, holding its first value."""
    slots = []
    for place, (value, variable) in enumerate(zip(first, site.equation.outputs, strict=False)):
        if value.size <= _MOST_IN_REGISTERS:
            slots.append(_new_slot(site.builder, variable, bool(varying[place])))
            slots[-1].fill(value)
        else:
            rest = [*others, *first[:place], *first[place + 1 :]]
            slots.append(site.take(value, bool(varying[place]), rest))
    return slots


def _read(slots: Sequence[Buffer]) -> list[Value]:
    """What the slots hold now."""
    current = [slot.successor() for slot in slots]
    return [arrays.tabulated(b) if b.storage.place == "registers" else b for b in current]


def _adopted(slot: Buffer, value: Value) -> bool:
    """Try to let `value` have been made in the memory of `slot`, which nothing else has used."""
    if not isinstance(value, Buffer):
        return False
    source, target = value.storage, slot.storage
    is_own = source.home is slot.builder.scope and not source.frozen and source.part_of is None
    fits = source.varying == target.varying and target.place == "workspace"
    if not (is_own and fits and target.guard is None):
        return False
    source.part_of = target
    target.stores += source.stores
    return True


def _write(
    site: Site, slots: Sequence[Buffer], values: Sequence[Value], unread: Sequence[Buffer] = ()
) -> None:
    """Give every slot its new value, though those values may read any slot but the `unread`."""
    pending: dict[Buffer, Value] = {}
    for slot, value in zip(slots, values, strict=True):
        is_in_place = isinstance(value, Buffer) and value.storage is slot.storage
        if not is_in_place and not (slot in unread and _adopted(slot, value)):
            pending[slot] = arrays.tabulated(value) if site.is_small(value.shape) else value

    def blockers(slot: Buffer) -> list[Buffer]:
        """The slots whose new values must be computed before this one is overwritten."""
        readers = [
            (other, v.reads[slot.storage])
            for other, v in pending.items()
            if slot.storage in v.reads
        ]
        return [other for other, aligned in readers if other is not slot or not aligned]

    while pending:
        slot = min(pending, key=lambda slot: len(blockers(slot)))
        for other in blockers(slot):
            pending[other] = arrays.stored(site.builder, pending[other])
        slot.fill(pending.pop(slot))
        slot.successor()


def _in_each_turn(site: Site, values: Sequence[Value]) -> list[Value]:
    """`values` in forms that a loop or branch can read without computing them again."""
    return [arrays.reusable(site.builder, value) for value in values]


def _taking_part(builder: Builder) -> Scalar:
    return builder.mask or builder.constant(1, BOOL)


@rule("while")
def _while(site: Site, *operands: Value) -> list[Value]:
    builder, (test, body) = site.builder, site.equation.bodies
    tested, (fixed, _) = site.params["cond_nconsts"], site.equation.counts()
    varying = site.equation.influence([value.varying for value in operands])
    given = _in_each_turn(site, operands[:fixed])
    diverges = test.influence([*(value.varying for value in given[:tested]), *varying])[0]
    slots = _carry_in(site, operands[fixed:], varying, given)
    storages = [slot.storage for slot in slots]
    still_in = builder.allocate(BOOL, True, 1, "registers")
    builder.store(still_in, 0, _taking_part(builder))

    with builder.loop([*storages, still_in]), contextlib.ExitStack() as masks:
        carried = _read(slots)
        if diverges:
            masks.enter_context(builder.masked(builder.load(still_in, 0)))
        goes_on = lower(builder, test, [*given[:tested], *carried])[0].get(())
        if diverges:
            goes_on = scalars.both(goes_on, _taking_part(builder))
            builder.store(still_in, 0, goes_on)
            masks.enter_context(builder.masked(goes_on, storages))
        builder.exit_unless(scalars.across_lanes("or", goes_on))
        results = lower(builder, body, [*given[tested:], *carried], storages)
        uses = zip(test.inputs[tested:], body.inputs[fixed - tested :], strict=True)
        unread = [slot for slot, (a, b) in zip(slots, uses, strict=True) if not a.uses + b.uses]
        _write(site, slots, results, unread)
    return _read(slots)


@rule("scan")
def _scan(site: Site, *operands: Value) -> list[Value]:
    builder, (body,), length = site.builder, site.equation.bodies, int(site.params["length"])
    (fixed, count), outputs = site.equation.counts(), site.equation.outputs
    given, first = _in_each_turn(site, operands[:fixed]), operands[fixed : fixed + count]
    sequences = operands[fixed + count :]

    def rows_at(index: Index) -> list[Value]:
        rows = [row_of(sequence, index) for sequence in sequences]
        return [
            arrays.tabulated(r) if site.is_small(r.shape) else arrays.reusable(builder, r)
            for r in rows
        ]

    is_short = site.equation.unrolled and length <= _LONGEST_UNROLLED_SCAN
    if not length or (is_short and all(site.is_small(v.shape) for v in (*operands, *outputs))):
        return _written_out(site, given, first, sequences)

    varying = site.equation.influence([value.varying for value in operands])
    slots = _carry_in(site, first, varying, [*given, *sequences])
    collected = [
        Buffer.blank(builder, variable.shape, variable.dtype, bool(flag))
        for variable, flag in zip(outputs[count:], varying[count:], strict=True)
    ]
    storages = [slot.storage for slot in slots]
    with builder.count(length, [*storages, *(buffer.storage for buffer in collected)]) as turn:
        index = index_sum(index_product(turn, -1), length - 1) if site.params["reverse"] else turn
        results = lower(builder, body, [*given, *_read(slots), *rows_at(index)], storages)
        for buffer, row in zip(collected, results[count:], strict=True):
            buffer.fill(row, lambda position: (index, *position))
        _write(site, slots, results[:count])
    return [*_read(slots), *collected]


def _written_out(
    site: Site, given: Sequence[Value], first: Sequence[Value], sequences: Sequence[Value]
) -> list[Value]:
    """A scan with no loop, so that its counter is a constant in each turn."""
    length, count, carried = int(site.params["length"]), len(first), list(first)
    rows: dict[int, list[Entries]] = {}
    for index in range(length)[:: -1 if site.params["reverse"] else 1]:
        # Tables cannot be overwritten, so the body cannot spoil what its caller still needs.
        inputs = [*given, *carried, *(row_of(sequence, index) for sequence in sequences)]
        results = lower(site.builder, site.equation.bodies[0], list(map(arrays.tabulated, inputs)))
        carried, rows[index] = results[:count], list(map(arrays.tabulated, results[count:]))
    stacked = [
        Entries(
            v.shape, v.dtype, [entry for i in range(length) for entry in rows[i][place].entries]
        )
        for place, v in enumerate(site.equation.outputs[count:])
    ]
    return [*carried, *stacked]


@rule("cond")
def _cond(site: Site, which: Value, *operands: Value) -> list[Value]:
    builder, branches = site.builder, site.equation.bodies
    varying = site.equation.influence([value.varying for value in (which, *operands)])
    choice = builder.index(scalars.clamped_index(which.get(()), len(branches) - 1)[0])
    given = _in_each_turn(site, operands)
    slots = [
        _new_slot(builder, v, bool(f)) for v, f in zip(site.equation.outputs, varying, strict=True)
    ]
    for slot in slots:
        if slot.storage.place == "registers":  # To LLVM, a register never written is poison.
            for position in arrays.every_position(slot.shape):
                slot.put(position, builder.constant(0, slot.dtype))
    for number, branch in enumerate(branches):
        chosen = scalars.compare("eq", choice, builder.index(number))
        with contextlib.ExitStack() as inside:
            if chosen.varying:
                chosen = scalars.both(chosen, _taking_part(builder))
                inside.enter_context(builder.masked(chosen, [slot.storage for slot in slots]))
            inside.enter_context(builder.branch(scalars.across_lanes("or", chosen)))
            _write(site, slots, lower(builder, branch, given))
    return _read(slots)
