"""The XLA back end: `vmap` over chunks of scenarios, on accelerators or on the CPU."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike

from malariajax.control.batch.job import Call, Device, cores, devices_of, expand, traced

Leaves = Sequence[ArrayLike]

# At its peak, a solve holds about this many times the bytes of its inputs and results.
_WORKING_COPIES = 16
_SHARE_OF_MEMORY = 0.5
# A CPU reports no memory. Wider chunks than this only wait longer for their slowest scenario.
_CPU_BYTES, _MOST_LANES_ON_A_CPU = 2**29, 128


def most_lanes(call: Call, device: Device) -> int:
    """How many scenarios a device can run in lockstep: a power of two that fits its memory."""
    jaxpr, _ = traced(call)
    avals: list[Any] = [*jaxpr.in_avals, *jaxpr.out_avals]
    each = _WORKING_COPIES * sum(aval.size * aval.dtype.itemsize for aval in avals)
    memory = (device.memory_stats() or {}).get("bytes_limit", _CPU_BYTES)
    fitting = 2 ** int(math.log2(max(_SHARE_OF_MEMORY * memory / each, 1)))
    limits = (call.job.most_lanes, _MOST_LANES_ON_A_CPU if device.platform == "cpu" else None)
    return min([fitting, *(limit for limit in limits if limit)])


def in_one_program(call: Call, rows: int, *leaves: ArrayLike) -> list[Array]:
    """The call as plain JAX operations, which can be differentiated and exported."""
    devices = call.job.devices or devices_of(call.job)[:1]
    share = math.ceil(rows / len(devices))
    width = math.ceil(share / math.ceil(share / most_lanes(call, devices[0])))
    padding = -rows % (width * len(devices))
    pad = lambda a: jnp.concatenate([a, jnp.broadcast_to(a[-1:], (padding, *a.shape[1:]))])
    data = [pad(jnp.asarray(a)) for a in expand(list(leaves[call.shared :]), rows)]
    results = _on_devices(call, width, tuple(devices))(list(leaves[: call.shared]), data)
    return [result[:rows] for result in results]


def chunk_by_chunk(
    call: Call, leaves: Leaves, rows: int, progress: Callable[[int], object] | None
) -> list[np.ndarray]:
    """The results for concrete leaves, using every core or device."""
    devices = tuple(devices_of(call.job))[:rows]
    threads = cores() if devices[0].platform == "cpu" and len(devices) == 1 else 1
    # Rounding up lets batches of about one size share a program.
    share = 2 ** math.ceil(math.log2(math.ceil(rows / (threads * len(devices)))))
    width = min(share, most_lanes(call, devices[0]))
    capacity, given = width * len(devices), [np.asarray(leaf) for leaf in leaves]
    given = [np.asarray(a, dtype) for a, (_, dtype) in zip(given, call.types, strict=True)]
    avals: list[Any] = traced(call)[0].out_avals
    results = [np.empty((rows, *aval.shape), aval.dtype) for aval in avals]

    def work(start: int) -> int:
        wanted, count = np.arange(start, start + capacity), min(capacity, rows - start)
        data = [leaf.take(wanted, axis=0, mode="clip") for leaf in given[call.shared :]]
        with jax.enable_x64(call.float64):
            with _LOCK:  # Threads wait for one compilation.
                program = _compiled(call, width, devices)
            found = program(given[: call.shared], data)
        for whole, part in zip(results, found, strict=True):
            whole[start : start + count] = np.asarray(part)[:count]
        return count

    # Threads are also outside any trace that the caller is in, so results are always concrete.
    futures, done = [_executor(threads).submit(work, s) for s in range(0, rows, capacity)], 0
    try:
        for future in as_completed(futures):
            done += future.result()
            if progress:
                progress(done)
    finally:
        for future in futures:
            future.cancel()
    return results


def _on_devices(call: Call, width: int, devices: tuple[Device, ...]) -> Callable[..., list[Array]]:
    """A function of the shared leaves and the data, whose rows the devices divide evenly."""
    one = jaxpr_as_fun(traced(call)[0])

    def on_one_device(shared: list[Array], data: list[Array]) -> list[Array]:
        scenario = lambda row: one(*(leaf[0] for leaf in shared), *row)
        rows = len(data[0])
        if width == 1:
            return lax.map(scenario, data)
        if width == rows:
            return jax.vmap(scenario)(data)
        chunks = [leaf.reshape(rows // width, width, *leaf.shape[1:]) for leaf in data]
        return [a.reshape(rows, *a.shape[2:]) for a in lax.map(jax.vmap(scenario), chunks)]

    if len(devices) == 1:
        return on_one_device
    by_row = PartitionSpec("scenarios")
    return jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(devices), ("scenarios",)),
        in_specs=(PartitionSpec(), by_row),
        out_specs=by_row,
        check_vma=False,
    )


_LOCK = threading.Lock()


@functools.cache
def _executor(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="malariajax")


@functools.lru_cache(maxsize=128)
def _compiled(call: Call, width: int, devices: tuple[Device, ...]) -> jax.stages.Compiled:
    types = [
        jax.ShapeDtypeStruct((1 if place < call.shared else width * len(devices), *shape), dtype)
        for place, (shape, dtype) in enumerate(call.types)
    ]
    with jax.default_device(devices[0]):
        program = jax.jit(_on_devices(call, width, devices))
        return program.lower(types[: call.shared], types[call.shared :]).compile()
