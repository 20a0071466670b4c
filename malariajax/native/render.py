"""From a builder's statements to the text of an LLVM function.

Statements that no result needs are left out. Buffers whose lives do not overlap share their place
in the workspace, which each thread has its own copy of.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from malariajax.native import schedule
from malariajax.native.ir import Builder, Scalar, Scope, Storage
from malariajax.native.signature import ALIGNMENT


def render(builder: Builder, results: Sequence[Storage], prologue: str) -> tuple[str, int]:
    """The function `@lanes` with its constants, and the bytes of workspace that it needs."""
    _mark_live(results)
    schedule.reorder(builder.root)
    offsets, workspace = _place_buffers(builder)
    constants, lines = [], [prologue]
    for storage in (storage for storage in builder.storages if storage.live):
        if storage.place == "constant":
            data = f'[{len(storage.content)} x i8] c"\\{storage.content.hex(chr(92))}"'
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
    pending: list[Scalar] = []
    needed: set[tuple[Storage, np.generic | None]] = set()

    def need(storage: Storage, offset: np.generic | None = None) -> None:
        """The stores that a load may see. If its offset is known, those elsewhere are no matter."""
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
        scope = statement.scope
        while scope is not None and not scope.live:
            scope.live = True
            if scope.condition is not None:
                pending.append(scope.condition)
            scope = scope.parent


def _owner(storage: Storage) -> Storage:
    return storage if storage.part_of is None else _owner(storage.part_of)


def _place_buffers(builder: Builder) -> tuple[dict[Storage, int], int]:
    """An offset for each buffer, largest first, in the lowest gap that is free all its life."""
    lives = _lives(builder.root)
    bytes_of = lambda s: s.size * s.dtype.itemsize * (builder.width if s.varying else 1)
    placed: list[tuple[int, int, Storage]] = []
    for storage in sorted(lives, key=bytes_of, reverse=True):
        (born, dies), start = lives[storage], 0
        size = math.ceil(bytes_of(storage) / ALIGNMENT) * ALIGNMENT
        taken = [(a, b) for a, b, s in placed if lives[s][0] <= dies and born <= lives[s][1]]
        for low, high in sorted(taken):
            if start + size <= low:
                break
            start = max(start, high)
        placed.append((start, start + size, storage))
    return {s: start for start, _, s in placed}, max((end for _, end, _ in placed), default=0)


def _lives(root: Scope) -> dict[Storage, tuple[int, int]]:
    """When each buffer is first and last touched. A loop inside its home counts as a whole."""
    lives: dict[Storage, tuple[int, int]] = {}
    clock = 0

    def visit(scope: Scope) -> Iterator[Storage]:
        """Yields the buffers from outside `scope` that it touches."""
        nonlocal clock
        for statement in scope.statements:
            begins = clock = clock + 1
            if isinstance(statement, Scope):
                touched = dict.fromkeys(visit(statement))
            else:
                touched = [_owner(statement.storage)] if statement.storage else []
            for storage in (each for each in touched if each.place == "workspace"):
                if storage.home is scope:
                    lives[storage] = (lives.get(storage, (begins,))[0], clock)
                else:
                    yield storage

    escaped = list(visit(root))
    assert not escaped, "A buffer was used outside its scope."
    return lives


def _write_scope(scope: Scope, lines: list[str]) -> None:
    if scope.kind == "kernel":
        _write_statements(scope.statements, lines)
        return
    assert scope.condition is not None
    label, condition = f"s{len(lines)}", scope.condition.name
    test = f"br i1 {condition}, label %{label}.body, label %{label}.end\n{label}.body:"
    if scope.kind == "loop":
        lines.append(f"br label %{label}\n{label}:")
    _write_statements(scope.statements[: scope.tested_at], lines)
    lines.append(test)
    _write_statements(scope.statements[scope.tested_at :], lines)
    lines.append(f"br label %{label}{'' if scope.kind == 'loop' else '.end'}\n{label}.end:")


def _write_statements(statements: Sequence[Scalar | Scope], lines: list[str]) -> None:
    for statement in statements:
        if isinstance(statement, Scope):
            _write_scope(statement, lines)
        else:
            name, operands = statement.name, [operand.name for operand in statement.operands]
            lines.append(statement.template.format(*operands, r=name, l=name[1:]))
