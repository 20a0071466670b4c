"""Running a batch of any size as blocks of a fixed size, on every core or device.

A block's size depends only on whether the batch is small, middling or large, so batches of
different sizes share compiled programs.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from malariajax.control.arrays import is_traced, working_dtype
from malariajax.control.system import System

# An odd number of cache lines, so that a kernel's many arrays do not fall in the same cache sets.
_CPU_LANES = 136
_CPU_LANES_FOR_ARRAY_STATES = 16
_CPU_CHUNKS_IN_A_BLOCK = 8
# Scalar code beats mostly empty lanes below 20 to 75 scenarios a core, the more the less alike.
_FEWEST_FOR_LANES = 48
_CPU_BLOCK_BYTES, _ACCELERATOR_BLOCK_BYTES = 2**28, 2**31
# About how many arrays the size of a trajectory a solve keeps for each scenario.
_TRAJECTORIES = 16
# XLA's older code generator compiles these programs a quarter sooner, and they run no slower.
_CPU_COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


class Plan(NamedTuple):
    """The layout of a compiled program."""

    system: System
    width: int
    """How many scenarios run in lockstep."""
    block: int
    """How many scenarios one call takes on one device: a multiple of `width`."""
    fused: bool
    """Whether to use `lanes.kernel`, which is written for the CPU."""


class Job(NamedTuple):
    """A computation to run on each scenario."""

    function: Callable[..., PyTree]
    """Called as `(options, plan, shared, block of data, mask of rows that are not padding)`."""
    options: Hashable
    system: System
    intervals: int
    devices: tuple[Any, ...] | None = None
    fusable: bool = True
    """False if the program will be differentiated, which `lanes.kernel` cannot be."""
    fewest_for_lanes: int = _FEWEST_FOR_LANES


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan_for(job: Job, share: int, platform: str, reuse: bool) -> Plan:
    """The layout for a worker with `share` scenarios; with `reuse`, rounded to a standard one."""
    system = job.system
    footprint = _TRAJECTORIES * 8 * job.intervals * (system.states.size + system.controls.size)
    if platform != "cpu":
        most = max(_ACCELERATOR_BLOCK_BYTES // footprint, 1)
        width = min(2 ** math.ceil(math.log2(share)) if reuse else share, most)
        return Plan(system, width, width, fused=False)
    width = _CPU_LANES_FOR_ARRAY_STATES if any(system.states.shapes) else _CPU_LANES
    if share <= job.fewest_for_lanes // (1 if width == _CPU_LANES else 6):
        return Plan(system, 1, 1, fused=job.fusable)
    most = min(max(_CPU_BLOCK_BYTES // (footprint * width), 1), _CPU_CHUNKS_IN_A_BLOCK)
    chunks = math.ceil(share / width)
    if reuse:
        return Plan(system, width, width * (1 if chunks <= 2 else most), fused=job.fusable)
    return Plan(
        system, width, width * math.ceil(chunks / math.ceil(chunks / most)), fused=job.fusable
    )


def run(
    job: Job, shared: PyTree, data: PyTree, progress: Callable[[int, int], Any] | None = None
) -> PyTree:
    """Run `job` on every row of `data`. Concrete data gives NumPy results, using all cores."""
    if is_traced((shared, data)):
        return _in_one_program(job, shared, data)
    return _block_by_block(job, shared, data, progress)


def run_folding_vmap(job: Job, shared: PyTree, data: PyTree) -> PyTree:
    """Like `run`, but an outer `vmap` adds to the scenarios. Has no reverse-mode derivative.

    Batching the program itself would turn each loop's counter into an array, at great cost.
    """

    @jax.custom_batching.custom_vmap
    def call(shared: PyTree, data: PyTree) -> PyTree:
        return jax.device_put(run(job, shared, data))

    @call.def_vmap
    def _(size: int, batched: Sequence[PyTree], shared: PyTree, data: PyTree) -> tuple:
        def merged(is_batched: bool, leaf: Array) -> Array:
            leaf = leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

        if any(jax.tree.leaves(batched[0])):
            raise NotImplementedError("A method's settings cannot be batched with vmap.")
        results = call(shared, jax.tree.map(merged, batched[1], data))
        results = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    # `custom_vmap`'s own derivative recurses for ever when only the tangents are batched.
    guarded = jax.custom_jvp(call)
    guarded.defjvp(functools.partial(jax.jvp, functools.partial(run, job._replace(fusable=False))))
    return guarded(shared, data) if is_traced((shared, data)) else run(job, shared, data)


def by_chunk(function: Callable[[PyTree], PyTree], data: PyTree, size: int) -> PyTree:
    """Apply `function` to `size` rows of `data` at a time. `size` divides the number of rows."""
    chunks = jax.tree.map(lambda a: a.reshape(len(a) // size, size, *a.shape[1:]), data)
    results = lax.map(function, chunks)
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), results)


def by_row(function: Callable[..., PyTree], data: tuple, width: int) -> PyTree:
    """Apply `function`, written for one scenario, to each row of `data`, `width` in lockstep."""
    if width == 1:
        return lax.map(lambda this: function(*this), data)
    return by_chunk(lambda this: jax.vmap(function)(*this), data, width)


def hand_over(results: PyTree, scenarios: int | None) -> PyTree:
    """`results` as JAX arrays, without their first axis if there is no batch."""
    if scenarios is not None:
        return jax.device_put(results)
    # Under a transformation, one program would tie every derivative to all the others.
    return _first_row(results) if is_traced(results) else jax.jit(_first_row)(results)


def _first_row(results: PyTree) -> PyTree:
    return jax.tree.map(lambda a: a[0], results)


def _rows(data: PyTree) -> int:
    return len(jax.tree.leaves(data)[0])


def _on_devices(function: Callable[..., PyTree], devices: Sequence[Any]) -> Callable[..., PyTree]:
    """Give each device an equal part of the rows. They never communicate."""
    if len(devices) == 1:
        return function
    rows = PartitionSpec("scenarios")
    return jax.shard_map(
        function,
        mesh=Mesh(np.array(devices), ("scenarios",)),
        in_specs=(PartitionSpec(), rows, rows),
        out_specs=rows,
        check_vma=False,
    )


@functools.partial(jax.jit, static_argnums=0)
def _in_one_program(job: Job, shared: PyTree, data: PyTree) -> PyTree:
    size, devices = _rows(data), job.devices or jax.local_devices()[:1]
    plan = plan_for(job, math.ceil(size / len(devices)), devices[0].platform, reuse=False)
    padding = -size % (plan.block * len(devices))
    pad = lambda a: jnp.concatenate([a, jnp.broadcast_to(a[-1:], (padding, *a.shape[1:]))])

    def blocks(shared: PyTree, data: PyTree, real: Array) -> PyTree:
        block = lambda this: job.function(job.options, plan, shared, *this)
        return by_chunk(block, (data, real), plan.block)

    real = jnp.arange(size + padding) < size
    results = _on_devices(blocks, devices)(shared, jax.tree.map(pad, data), real)
    return jax.tree.map(lambda a: a[:size], results)


def _block_by_block(
    job: Job, shared: PyTree, data: PyTree, progress: Callable[[int, int], Any] | None
) -> PyTree:
    size, data = _rows(data), jax.tree.map(np.asarray, data)
    devices = (job.devices or tuple(jax.local_devices()))[:size]
    platform = devices[0].platform
    threads = cores() if platform == "cpu" and len(devices) == 1 else 1
    plan = plan_for(job, math.ceil(size / (threads * len(devices))), platform, reuse=True)
    capacity = plan.block * len(devices)
    count = min(math.ceil(size / (capacity * threads)) * threads, size)
    edges = np.linspace(0, size, count + 1).round().astype(int)

    def arguments(start: int, stop: int) -> tuple[tuple, np.ndarray]:
        # Spread the real rows evenly, so that every device gets its share.
        places = np.arange(stop - start) * capacity // (stop - start)
        rows, real = np.full(capacity, start), np.zeros(capacity, bool)
        rows[places], real[places] = np.arange(start, stop), True
        return (shared, jax.tree.map(lambda a: a[rows], data), real), places

    in_float64 = working_dtype() == np.float64

    def compile_once() -> Any:
        with jax.enable_x64(in_float64), _lock_for(job, plan):
            leaves, structure = jax.tree.flatten(arguments(0, 1)[0])
            types = tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves)
            return _compiled(job._replace(devices=devices), plan, structure, types)

    def work(start: int, stop: int) -> int:
        block, places = arguments(start, stop)
        with jax.enable_x64(in_float64):
            found = program(*block)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            np.take(np.asarray(part), places, axis=0, out=whole[start:stop], mode="clip")
        return stop - start

    # Threads are also outside any trace that the caller is in, so results are always concrete.
    executor, done = _executor(threads), 0
    program = executor.submit(compile_once).result()
    results = jax.tree.map(lambda a: _aligned((size, *a.shape[1:]), a.dtype), program.out_info)
    futures = [executor.submit(work, *ends) for ends in pairwise(edges)]
    try:
        for future in as_completed(futures):
            done += future.result()
            if progress:
                progress(int(done), size)
    finally:
        for future in futures:
            future.cancel()
    return results


@functools.cache
def _executor(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="malariajax")


@functools.lru_cache(maxsize=128)
def _lock_for(job: Job, plan: Plan) -> threading.Lock:
    """Callers on several threads wait for one compilation."""
    return threading.Lock()


@functools.lru_cache(maxsize=128)
def _compiled(job: Job, plan: Plan, structure: Any, types: tuple) -> Any:
    assert job.devices is not None
    function = _on_devices(functools.partial(job.function, job.options, plan), job.devices)
    options = _CPU_COMPILER_OPTIONS if job.devices[0].platform == "cpu" else None
    with jax.default_device(job.devices[0]):
        return jax.jit(function).lower(*structure.unflatten(types)).compile(options)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can adopt on the CPU without a copy."""
    length = math.prod(shape) * dtype.itemsize
    raw = np.empty(length + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + length].view(dtype).reshape(shape)
