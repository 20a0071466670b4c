"""Running a task chunk by chunk, into memory or a store.

A *task* is work on numbered scenarios, and a *chunk* is those that are computed at one time. A
*store* is a Zarr folder that is written chunk by chunk. It has a status for each scenario, at first
`UNFINISHED`, so that a run can be resumed.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from malariajax.control.status import Status
from malariajax.files.results import formats, store
from malariajax.runs import cluster
from malariajax.runs.task import FinishedChunk, Task

Progress = Callable[[int, int, int], object]
"""A function that is told how many scenarios are done, their total, and how many failed."""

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
    """Run the scenarios of `task` that are not yet done, and return the results of all.

    Args:
        task: The work.
        out: A `.zarr` store to stream to, which is returned unread; or a file to write at the end.
        client: A Dask client, to compute on its cluster.
        chunk: The most scenarios to take at a time. By default the task chooses.
        overwrite: Whether to replace a store that exists.
        retry: Whether to run a store's failed scenarios again.
        progress: Called at the start and after each chunk.
    """
    runner = _Runner(task, client, retry, progress)
    chunk_size = _balanced_chunk_size(task, chunk)
    if out is not None and formats.is_store(out):
        # This locks the store. It raises if an earlier run there had other inputs, unless that is
        # to be overwritten. A retry may change the method's settings.
        with store.opened(out, task.inputs(), overwrite, retry) as target:
            # A store that is resumed keeps the chunks that it was laid out with.
            _run_into_store(runner, target, target.chunk or chunk_size)
        return formats.load(out)

    result = _run_in_memory(runner, chunk_size)
    if out:
        formats.save(result, out)
    return result


@dataclass(frozen=True)
class _Runner:
    """Computes a task's chunks, in this process or on a cluster, and reports the progress."""

    task: Task
    client: Any
    retry: bool
    progress: Progress | None

    def compute(
        self, chunks: Iterable[np.ndarray], chunk_size: int, done: int = 0, failed: int = 0
    ) -> Iterator[FinishedChunk]:
        """Compute the chunks, each an array of scenario numbers, and yield them as they finish.

        `done` and `failed` count the scenarios that are kept from an earlier run.
        """
        self._report(done, failed)
        # Padding lets several chunks share one compiled program. A retry is not padded, because
        # it may take only a few scenarios from each chunk.
        is_padded = self.task.total > chunk_size and not self.retry
        width = chunk_size if is_padded else 0  # The task pads a shorter chunk to this size.
        if self.client:
            finished = cluster.compute(self.client, self.task, chunks, width)
        else:
            finished = _compute_locally(self.task, chunks, width)

        with closing(finished):
            for chunk in finished:
                yield chunk  # The caller stores it before it is reported as done.
                converged = chunk.results["converged"].values
                done += len(chunk.rows)
                failed += int((~converged).sum())
                self._report(done, failed)

    def is_pending(self, status: np.ndarray) -> np.ndarray:
        """Which scenarios are to be run, given their status in a store."""
        if self.retry:
            return status != Status.CONVERGED
        return status == Status.UNFINISHED

    def _report(self, done: int, failed: int) -> None:
        if self.progress:
            self.progress(done, self.task.total, failed)


def _balanced_chunk_size(task: Task, requested: int | None) -> int:
    """The size that shares the scenarios evenly among as few chunks as the limit allows.

    The limit is the size `requested`, or else the task's own. A *joint* task's scenarios depend on
    each other and must be in one chunk, so it always sets the limit itself.
    """
    limit = task.chunk() if requested is None or task.is_joint else requested
    chunk_count = math.ceil(task.total / limit)
    return math.ceil(task.total / chunk_count)


def _chunk_spans(total: int, chunk_size: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of each chunk, as for a slice."""
    for start in range(0, total, chunk_size):
        yield start, min(start + chunk_size, total)


def _run_in_memory(runner: _Runner, chunk_size: int) -> xr.Dataset:
    """Compute every chunk, and join the results in the order of the scenarios.

    `task.complete` adds what all chunks share, such as the attributes.
    """
    task = runner.task
    chunks = (np.arange(start, stop) for start, stop in _chunk_spans(task.total, chunk_size))
    finished = sorted(runner.compute(chunks, chunk_size), key=lambda chunk: chunk.rows[0])
    parts = [chunk.results for chunk in finished]
    if len(parts) == 1:
        return task.complete(parts[0])

    # What has no axis of scenarios is the same in every chunk, so the first chunk's is taken.
    joined = xr.concat(
        parts, "scenario", data_vars="minimal", coords="minimal", compat="override", join="override"
    )
    return task.complete(joined)


def _run_into_store(runner: _Runner, target: store.Store, chunk_size: int) -> None:
    """Compute the store's pending scenarios, and write each chunk as soon as it is finished."""
    task = runner.task
    pending_spans = []
    done = 0
    failed = 0
    for start, stop in _chunk_spans(task.total, chunk_size):
        status = target.status(start, stop)
        is_pending = runner.is_pending(status)
        if is_pending.any():
            pending_spans.append((start, stop))
        kept = status[~is_pending]
        done += len(kept)
        failed += int(np.count_nonzero(kept != Status.CONVERGED))

    def pending_rows() -> Iterator[np.ndarray]:
        # The statuses are read again, so that the rows of a huge grid are never all in memory.
        for start, stop in pending_spans:
            is_pending = runner.is_pending(target.status(start, stop))
            yield start + np.flatnonzero(is_pending)

    for rows, results in runner.compute(pending_rows(), chunk_size, done, failed):
        if not target.exists:  # The first chunk to finish gives the arrays' names and axes.
            target.create(task.complete(results), task.total, chunk_size)
        target.write(rows, results)


def _compute_locally(
    task: Task, chunks: Iterable[np.ndarray], width: int
) -> Generator[FinishedChunk, None, None]:
    """Compute chunks in this process, and yield them as they finish.

    Chunks that are padded to a `width` overlap in threads. Others are computed one by one.
    """
    if not width:
        for rows in chunks:
            yield FinishedChunk(rows, task(rows))
        return

    pool = ThreadPoolExecutor(_CHUNKS_AT_ONCE, thread_name_prefix="malariajax-chunk")
    waiting = iter(chunks)
    running: dict[Future, np.ndarray] = {}

    def submit(count: int) -> None:
        for rows in itertools.islice(waiting, count):
            future = pool.submit(task, rows, width)
            running[future] = rows

    try:
        submit(_CHUNKS_AT_ONCE)
        while running:
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            submit(1)  # The next chunk is computed while the caller writes this one.
            yield FinishedChunk(running.pop(future), future.result())
    finally:
        # After Ctrl-C or an error, do not wait for the chunks in flight.
        pool.shutdown(wait=False, cancel_futures=True)
