"""Running chunks on a Dask cluster. Workers only compute; the client alone writes.

A *task* is work on numbered scenarios, and a *chunk* is those that are computed at one time. A
task travels as bytes, so that a worker can set JAX up before anything of the task touches it.
"""

import contextlib
import hashlib
import itertools
import pickle
import sys
import threading
import warnings
from collections.abc import Generator, Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

import malariajax
from malariajax.errors import InputError, import_extra
from malariajax.runs.task import USER_MODULE_PREFIX, FinishedChunk, Task
from malariajax.version import source_hash

# How long to wait before saying that no scheduler answers.
_SECONDS_TO_CONNECT = 15
# One chunk to compute and one to start next. More would only load the scheduler.
_CHUNKS_PER_THREAD = 2
# A worker may outlive many runs, so it forgets all but its latest few tasks.
_TASKS_KEPT = 4

# A worker keeps each task by its hash, so that its functions keep their identity and compile once.
_TASKS: dict[str, Task] = {}
_TASKS_LOCK = threading.Lock()


class _Header(NamedTuple):
    """What a worker must know before it unpickles a task."""

    task_hash: str
    code_version: str
    """The version and the source hash of the client's malariajax."""
    float64: bool


def connect(address: str) -> Any:
    """Return a Dask client of the scheduler at `address`."""
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None


def compute(
    client: Any, task: Task, chunks: Iterable[np.ndarray], width: int
) -> Generator[FinishedChunk, None, None]:
    """Compute chunks on the client's cluster, and yield them as they finish.

    Each chunk is an array of scenario numbers. The task may pad it to `width` scenarios, so that
    all share one compiled program; 0 means no padding. Dask runs a lost worker's chunks again.
    """
    distributed = import_extra("distributed", "dask")
    payload = _pickle_task(task)
    header = _Header(
        task_hash=hashlib.sha256(payload).hexdigest(),
        code_version=_code_version(),
        float64=task.float64,
    )
    remote_payload = _send_once(client, payload, header.task_hash)
    waiting = iter(chunks)
    running = {}  # The scenario numbers of each chunk that is submitted, by its Dask future.
    completed = distributed.as_completed(loop=client.loop)

    def fill_queue() -> None:
        """Submit waiting chunks until each of the cluster's threads has its share."""
        # Threads are counted each time, since workers come and go.
        threads = max(sum(client.nthreads().values()), 1)
        room = max(_CHUNKS_PER_THREAD * threads - len(running), 0)
        for rows in itertools.islice(waiting, room):
            future = client.submit(run_on_worker, header, remote_payload, rows, width, pure=False)
            running[future] = rows
            completed.add(future)

    try:
        with _explaining_failures(distributed):
            fill_queue()
            for future in completed:
                chunk = FinishedChunk(running.pop(future), future.result())
                future.release()
                fill_queue()
                yield chunk
    finally:
        for future in running:
            future.release()


def _send_once(client: Any, payload: bytes, task_hash: str) -> Any:
    """Put a pickled task on the cluster, and return a Dask future that chunks can refer to."""
    with warnings.catch_warnings():
        # Dask advises scattering large data, but that would not survive the loss of every worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        # `bytes` returns its argument, so the result of this job is the payload itself.
        return client.submit(bytes, payload, key=f"malariajax-task-{task_hash}")


@contextlib.contextmanager
def _explaining_failures(distributed: ModuleType) -> Iterator[None]:
    """Turn the ways in which a cluster fails into errors that say what to do."""
    advice = "What is finished is safe in a store; give the same command again to go on."
    try:
        yield
    except distributed.KilledWorker:
        raise InputError(
            f"A chunk killed each worker that ran it; give them more memory. {advice}"
        ) from None
    except ImportError as error:
        raise InputError(
            f"A worker cannot import {error.name}; install it there. {advice}"
        ) from None
    except (OSError, distributed.client.FutureCancelledError):
        raise InputError(f"The scheduler was lost. {advice}") from None


def run_on_worker(header: _Header, payload: bytes, rows: np.ndarray, width: int) -> Any:
    """Return the results of the scenarios `rows`, from the task that is pickled in `payload`.

    The worker keeps its latest few tasks, and unpickles only one that it does not have.
    """
    if header.code_version != _code_version():
        raise InputError(
            f"A worker has malariajax {_code_version()}, not {header.code_version}. Install the "
            "same code there, and start the workers again."
        )
    with _TASKS_LOCK:
        if header.task_hash not in _TASKS:
            _set_up_worker(header.float64)
            _TASKS[header.task_hash] = pickle.loads(payload)
            for old_hash in list(_TASKS)[:-_TASKS_KEPT]:
                del _TASKS[old_hash]
        task = _TASKS[header.task_hash]
    return task(rows, width)


def _set_up_worker(float64: bool) -> None:
    """Configure JAX on this worker, or raise if JAX is not safe here."""
    import dask.config

    if dask.config.get("distributed.worker.multiprocessing-method") == "fork":
        raise InputError(
            "JAX can hang in a forked worker. Set Dask's "
            "distributed.worker.multiprocessing-method to spawn."
        )
    malariajax.configure(float64=float64)


def _code_version() -> str:
    """Identify this process's malariajax. Two commits can share a version, so add a hash."""
    return f"{malariajax.__version__} (source {source_hash()[:12]})"


def _pickle_task(task: Task) -> bytes:
    """Pickle a task together with the code of the user's own files, which workers may not see."""
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith(USER_MODULE_PREFIX):
            cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps(task)
