"""From a builder's statements to the text of an LLVM function.

A *statement* is an instruction (a `Scalar`) or a loop or branch (a `Scope`) with statements of its
own. It is *live* if some result needs it, and the others are left out. A load or store has the
memory that it touches as its `storage`, and the offset there as its first operand.

The *workspace* is scratch memory, of which each thread has its own copy. A *buffer* is a storage in
it, and buffers whose lives do not overlap share their place.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from malariajax.native import schedule
from malariajax.native.ir import Builder, Scalar, Scope, Storage
from malariajax.native.signature import ALIGNMENT


def render(builder: Builder, results: Sequence[Storage], prologue: str) -> tuple[str, int]:
    """Return the text of the function `@lanes`, and the bytes of workspace that it needs.

    The function begins with `prologue`, and keeps only the statements that `results` depend on.
    It takes the list of the caller's arrays, the first row to compute, the batch's last row, and
    the thread's workspace.
    """
    _mark_live(results)
    schedule.reorder(builder.root)  # This drops the statements that are not live, too.
    offsets, workspace = _place_buffers(builder)
    constants = []
    lines = [prologue]
    for storage in builder.storages:
        if not storage.live:
            continue
        if storage.place == "constant":
            escaped = "\\" + storage.content.hex("\\")  # LLVM writes a byte as \XX.
            data = f'[{len(storage.content)} x i8] c"{escaped}"'
            constants.append(f"{storage.name} = internal constant {data}, align 8")
        elif storage.place == "registers":
            entry = builder.type_of(storage.dtype, storage.varying)
            lines.append(f"{storage.name} = alloca [{storage.size} x {entry}]")
        elif storage.place == "workspace":
            offset = offsets[_owner(storage)]
            lines.append(f"{storage.name} = getelementptr inbounds i8, ptr %space, i64 {offset}")
    _write_scope(builder.root, lines)
    head = "define internal void @lanes(ptr %launch, i64 %first, i64 %last, ptr noalias %space) #0"
    return "\n".join([*constants, head + " {", *lines, "ret void", "}"]), workspace


def _mark_live(results: Sequence[Storage]) -> None:
    """Mark as live each statement, scope and storage that `results` depend on."""
    pending: list[Scalar] = []
    needed: set[tuple[Storage, np.generic | None]] = set()

    def need(storage: Storage, offset: np.generic | None = None) -> None:
        """Queue the stores that a load may see: all but those known to be at another offset.

        An offset is `None` if it is not known when compiling.
        """
        if (storage, offset) in needed:
            return
        needed.add((storage, offset))
        storage.live = True
        for store in storage.stores:
            if offset is None or store.operands[0].constant in (None, offset):
                pending.append(store)

    for storage in results:
        need(storage)
    while pending:
        statement = pending.pop()
        if statement.live:
            continue
        statement.live = True
        pending.extend(statement.operands)
        if statement.storage is not None and statement.is_store:
            statement.storage.live = True
        elif statement.storage is not None:
            need(statement.storage, statement.operands[0].constant)
        # A statement also needs the tests of the loops and branches around it.
        scope = statement.scope
        while scope is not None and not scope.live:
            scope.live = True
            if scope.condition is not None:
                pending.append(scope.condition)
            scope = scope.parent


def _owner(storage: Storage) -> Storage:
    """The storage whose memory this one uses, which is usually itself."""
    return storage if storage.part_of is None else _owner(storage.part_of)


def _place_buffers(builder: Builder) -> tuple[dict[Storage, int], int]:
    """Each buffer's offset in the workspace, and the size of the workspace, in bytes.

    The largest goes first, and each takes the lowest range that is free for all of its life.
    """
    lives = _lives(builder.root)

    def bytes_of(storage: Storage) -> int:
        """Its size. A varying storage has a copy for each lane, or row that is run at once."""
        lanes = builder.width if storage.varying else 1
        return storage.size * storage.dtype.itemsize * lanes

    placed: list[tuple[int, int, Storage]] = []  # The start and end of each, in bytes.
    for storage in sorted(lives, key=bytes_of, reverse=True):
        born, dies = lives[storage]
        size = math.ceil(bytes_of(storage) / ALIGNMENT) * ALIGNMENT
        taken = []
        for low, high, other in placed:
            other_born, other_dies = lives[other]
            if other_born <= dies and born <= other_dies:
                taken.append((low, high))
        start = 0
        for low, high in sorted(taken):
            if start + size <= low:
                break
            start = max(start, high)
        placed.append((start, start + size, storage))
    offsets = {storage: start for start, _, storage in placed}
    workspace = max((end for _, end, _ in placed), default=0)
    return offsets, workspace


def _lives(root: Scope) -> dict[Storage, tuple[int, int]]:
    """When each buffer is first and last touched, on a clock that counts statements.

    A buffer's `home` is the scope that allocated it. If it is touched in a loop or branch inside
    that scope, it lives through all of that loop or branch.
    """
    lives: dict[Storage, tuple[int, int]] = {}
    clock = 0

    def visit(scope: Scope) -> Iterator[Storage]:
        """Record the lives of the scope's own buffers, and yield the outer ones that it touches."""
        nonlocal clock
        for statement in scope.statements:
            clock += 1
            begins = clock
            if isinstance(statement, Scope):
                touched = dict.fromkeys(visit(statement))
            else:
                touched = [_owner(statement.storage)] if statement.storage else []
            for storage in touched:
                if storage.place != "workspace":
                    continue
                if storage.home is scope:
                    born = lives[storage][0] if storage in lives else begins
                    lives[storage] = (born, clock)
                else:
                    yield storage

    escaped = list(visit(root))
    assert not escaped, "A buffer was used outside its scope."
    return lives


def _write_scope(scope: Scope, lines: list[str]) -> None:
    """Append the text of a scope to `lines`. A branch is written as a loop that never repeats."""
    if scope.kind == "kernel":
        _write_statements(scope.statements, lines)
        return
    assert scope.condition is not None
    label = f"s{len(lines)}"
    condition = scope.condition.name
    test = f"br i1 {condition}, label %{label}.body, label %{label}.end\n{label}.body:"
    if scope.kind == "loop":
        lines.append(f"br label %{label}\n{label}:")
    # `tested_at` statements come before the test. In a branch there are none.
    _write_statements(scope.statements[: scope.tested_at], lines)
    lines.append(test)
    _write_statements(scope.statements[scope.tested_at :], lines)
    after_body = label if scope.kind == "loop" else f"{label}.end"
    lines.append(f"br label %{after_body}\n{label}.end:")


def _write_statements(statements: Sequence[Scalar | Scope], lines: list[str]) -> None:
    """Append the text of each statement to `lines`."""
    for statement in statements:
        if isinstance(statement, Scope):
            _write_scope(statement, lines)
        else:
            operands = [operand.name for operand in statement.operands]
            label = statement.name[1:]  # A label is a name without its %.
            # A template has {0}, {1} for the operands, {r} for the result and {l} for a label.
            lines.append(statement.template.format(*operands, r=statement.name, l=label))
