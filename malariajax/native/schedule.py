"""Ordering the instructions between loops so that the processor seldom waits.

An elementary function is lowered one term after another, each waiting for the last, and the chain
is longer than a processor can look ahead. A list scheduler (Gibbons and Muchnick 1986) keeps the
order of lowering, but fills each wait with the next instruction that is ready.
"""

import heapq

from malariajax.native.ir import Scalar, Scope, Storage

# In turns of the scheduler, of which a processor takes about two in a cycle.
_LATENCY, _LATENCY_OF_SLOW = 8, 32
_SLOW = ("fdiv", "sqrt", "gather")


def reorder(scope: Scope) -> None:
    """Drop the dead statements of `scope` and of all within it, and reorder the rest."""
    parts = (scope.statements[: scope.tested_at], scope.statements[scope.tested_at :])
    scope.statements = []
    for part in parts:
        scope.tested_at = len(scope.statements)
        run: list[Scalar] = []
        for statement in (each for each in part if each.live):
            if isinstance(statement, Scope):
                reorder(statement)
                scope.statements += [*_scheduled(run), statement]
                run = []
            else:
                run.append(statement)
        scope.statements += _scheduled(run)


def _predecessors(run: list[Scalar]) -> dict[Scalar, list[Scalar]]:
    """What must come before each instruction: its operands, and earlier uses of its memory."""
    before: dict[Scalar, list[Scalar]] = {}
    last_store: dict[Storage, Scalar] = {}
    loads: dict[Storage, list[Scalar]] = {}
    for instruction in run:
        needs = [operand for operand in dict.fromkeys(instruction.operands) if operand in before]
        if (storage := instruction.storage) is not None:
            needs += [last_store[storage]] if storage in last_store else []
            if instruction.is_store:
                needs, last_store[storage] = loads.pop(storage, []) + needs, instruction
            else:
                loads.setdefault(storage, []).append(instruction)
        before[instruction] = needs
    return before


def _scheduled(order: list[Scalar]) -> list[Scalar]:
    before = _predecessors(order)
    rank = {instruction: place for place, instruction in enumerate(order)}
    after: list[list[int]] = [[] for _ in order]
    for instruction, needs in before.items():
        for need in needs:
            after[rank[need]].append(rank[instruction])
    missing, ready_at = [len(before[each]) for each in order], [0] * len(order)
    ready = [place for place, count in enumerate(missing) if not count]
    waiting: list[tuple[int, int]] = []
    done, clock = [], 0
    while ready or waiting:
        clock = clock + 1 if ready else max(clock + 1, waiting[0][0])
        while waiting and waiting[0][0] <= clock:
            heapq.heappush(ready, heapq.heappop(waiting)[1])
        place = heapq.heappop(ready)
        done.append(order[place])
        finished = clock + _latency(order[place])
        for later in after[place]:
            missing[later], ready_at[later] = missing[later] - 1, max(ready_at[later], finished)
            if not missing[later]:
                heapq.heappush(waiting, (ready_at[later], later))
    return done


def _latency(instruction: Scalar) -> int:
    if any(word in instruction.template for word in _SLOW):
        return _LATENCY_OF_SLOW
    is_arithmetic = instruction.dtype.kind == "f" and instruction.storage is None
    return _LATENCY if is_arithmetic and "fmul contract" not in instruction.template else 0
