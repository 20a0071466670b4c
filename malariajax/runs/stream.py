"""Running a task chunk by chunk, into memory or a store."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from malariajax.control.status import Status
from malariajax.files.results import formats, store
from malariajax.runs import cluster
from malariajax.runs.task import Task

Progress = Callable[[int, int, int], object]
"""Told how many scenarios are done, how many there are, and how many did not converge."""

# While one chunk is being prepared or labelled, the other keeps the cores busy.
_CHUNKS_AT_ONCE = 2


def run_task(
    task: Task,
    out: Path | None = None,
    *,
    client: Any = None,
    chunk: int | None = None,
    overwrite: bool = False,
    retry: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Run what is left of `task`. A store is returned unread."""
    total, tell = task.total, progress or (lambda *_: None)
    most = task.chunk() if chunk is None or task.is_joint else chunk
    size = math.ceil(total / math.ceil(total / most))
    spans = lambda: ((start, min(start + size, total)) for start in range(0, total, size))

    def work(pieces: Iterable[np.ndarray], done: int, failed: int) -> Iterator[tuple]:
        tell(done, total, failed)
        width = size if total > size and not retry else 0
        engine = (
            cluster.compute(client, task, pieces, width) if client else _here(task, pieces, width)
        )
        with closing(engine):  # pyright: ignore[reportArgumentType]
            for rows, part in engine:
                yield rows, part
                done, failed = done + len(rows), failed + int((~part["converged"].values).sum())
                tell(done, total, failed)

    if out is None or not formats.is_store(out):
        parts = {rows[0]: part for rows, part in work((np.arange(*s) for s in spans()), 0, 0)}
        whole = [parts.pop(first) for first in sorted(parts)]
        same = {
            "data_vars": "minimal",
            "coords": "minimal",
            "compat": "override",
            "join": "override",
        }
        result = task.complete(xr.concat(whole, "scenario", **same) if whole[1:] else whole[0])  # pyright: ignore[reportArgumentType, reportCallIssue]
        if out:
            formats.save(result, out)
        return result

    with store.opened(out, task.inputs(), overwrite, retry) as target:
        size = target.chunk or size
        wanted = lambda s: s != Status.CONVERGED if retry else s == Status.UNFINISHED
        left, done, failed = [], 0, 0
        for span in spans():
            status = target.status(*span)
            kept = status[~wanted(status)]
            left += [span] * (len(kept) < len(status))
            done, failed = done + len(kept), failed + np.count_nonzero(kept)
        pieces = (span[0] + np.flatnonzero(wanted(target.status(*span))) for span in left)
        for rows, part in work(pieces, done, int(failed)):
            if not target.exists:
                target.create(task.complete(part), total, size)
            target.write(rows, part)
    return formats.load(out)


def _here(task: Task, pieces: Iterable[np.ndarray], width: int) -> Iterator[tuple]:
    """Each piece with its results, as they finish."""
    if not width:
        yield from ((rows, task(rows)) for rows in pieces)
        return
    pool, pieces = ThreadPoolExecutor(_CHUNKS_AT_ONCE, "malariajax-chunk"), iter(pieces)
    running: dict[Future, np.ndarray] = {}

    def begin(count: int) -> None:
        for rows in itertools.islice(pieces, count):
            running[pool.submit(task, rows, width)] = rows

    try:
        begin(_CHUNKS_AT_ONCE)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            begin(1)
            yield running.pop(future), future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
