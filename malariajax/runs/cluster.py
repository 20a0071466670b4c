"""Running chunks on a Dask cluster. Workers only compute; the client alone writes.

A task travels as bytes, so that a worker can set JAX up before anything of the task touches it.
"""

import hashlib
import itertools
import pickle
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

import malariajax
from malariajax.errors import InputError, import_extra
from malariajax.runs.task import Task
from malariajax.version import source_hash

_SECONDS_TO_CONNECT = 15
_CHUNKS_AHEAD_OF_A_THREAD, _TASKS_KEPT = 2, 4

# A worker keeps each task, so that its functions keep their identity and compile once.
_TASKS: dict[str, Task] = {}
_LOCK = threading.Lock()


class _Header(NamedTuple):
    """What a worker must know before it unpickles a task."""

    task_hash: str
    package: str
    """The client's version and source."""
    float64: bool


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from None


def compute(client: Any, task: Task, pieces: Iterable[np.ndarray], width: int) -> Iterator[tuple]:
    """Each piece with its results, as they finish. Dask runs a lost worker's pieces again."""
    distributed = import_extra("distributed", "dask")
    payload, pieces = _pickled(task), iter(pieces)
    header = _Header(hashlib.sha256(payload).hexdigest(), _installed(), task.float64)
    with warnings.catch_warnings():
        # Unlike scattered data, this survives the loss of every worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(bytes, payload, key=f"malariajax-task-{header.task_hash}")
    running, finished = {}, distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        room = _CHUNKS_AHEAD_OF_A_THREAD * max(sum(client.nthreads().values()), 1) - len(running)
        for rows in itertools.islice(pieces, max(room, 0)):
            future = client.submit(run_on_worker, header, shared, rows, width, pure=False)
            running[future] = rows
            finished.add(future)

    advice = "What is finished is safe in a store; give the same command again to go on."
    try:
        top_up()
        for future in finished:
            rows, part = running.pop(future), future.result()
            future.release()
            top_up()
            yield rows, part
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
    finally:
        for future in running:
            future.release()


def run_on_worker(header: _Header, payload: bytes, rows: np.ndarray, width: int) -> Any:
    """One chunk's results."""
    import dask.config

    key, package, float64 = header
    if package != _installed():
        raise InputError(
            f"A worker has malariajax {_installed()}, not {package}. Install the same code "
            "there, and start the workers again."
        )
    with _LOCK:
        if key not in _TASKS:
            if dask.config.get("distributed.worker.multiprocessing-method") == "fork":
                raise InputError(
                    "JAX can hang in a forked worker. Set Dask's "
                    "distributed.worker.multiprocessing-method to spawn."
                )
            malariajax.configure(float64=float64)
            _TASKS[key] = pickle.loads(payload)
            for old in list(_TASKS)[:-_TASKS_KEPT]:
                del _TASKS[old]
        task = _TASKS[key]
    return task(rows, width)


def _installed() -> str:
    """This process's code. Two commits can have one version, so the source's hash counts too."""
    return f"{malariajax.__version__} (source {source_hash()[:12]})"


def _pickled(task: Task) -> bytes:
    """A model's own file travels with the task, since workers may not see it."""
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith("_malariajax_model_"):
            cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps(task)
