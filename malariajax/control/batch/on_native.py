"""The native back end: finding, or compiling, the kernel of a call.

A kernel is looked for in memory and then on disk, under a description of the call that takes no
tracing of the solver. A call that holds a user's own code, such as an optax optimiser, cannot be
described so. It is traced, and looked for under the hash of its jaxpr.
"""

import dataclasses
import functools
import threading
import warnings
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from malariajax import config
from malariajax.control.batch.job import Call, Structure, devices_of, traced
from malariajax.native import cache, machine
from malariajax.native.fingerprint import fingerprint
from malariajax.native.kernel import Kernel
from malariajax.native.signature import Compiled, Unsupported
from malariajax.version import source_hash

# An array this large that all scenarios share is read where it lies, not copied into each lane.
_LEAST_ENTRIES_READ_IN_PLACE = 4096
_PACKAGES_IN_THE_KEY = ("malariajax", "diffrax", "equinox")
_LOCK = threading.RLock()


class Loaded(NamedTuple):
    """A kernel, and the structure of the results whose leaves it gives."""

    kernel: Kernel
    structure: Structure


class _Undescribable(Exception):
    """Only tracing can tell what this value does."""


def program_for(call: Call, leaves: Sequence[Array], rows: int) -> Loaded | None:
    """The call's native program, or `None` if it is to run on XLA."""
    job = call.job
    if job.backend != "native" or len(job.devices or ()) > 1 or not machine.is_supported():
        return None
    if devices_of(job)[0].platform != "cpu":
        return None
    uniform = tuple(
        place < call.shared or (leaf.size >= _LEAST_ENTRIES_READ_IN_PLACE and len(leaf) == 1)
        for place, leaf in enumerate(leaves)
    )
    # One scenario alone would only fill the other lanes, and the processor's cache, with copies.
    target = machine.host() if rows > 1 else machine.host()._replace(width=1)
    with _LOCK:  # Callers on several threads wait for one compilation.
        return _program(call, uniform, target)


@functools.lru_cache(maxsize=256)
def _program(call: Call, uniform: tuple[bool, ...], target: machine.Target) -> Loaded | None:
    key = f"{_described(call)} {uniform} {target}"

    def build() -> tuple[Compiled, Structure]:
        from malariajax.native.compiler import compile_jaxpr  # A filled cache needs no compiler.

        jaxpr, structure = traced(call)
        with jax.enable_x64(call.float64):
            return compile_jaxpr(jaxpr, uniform, target), structure

    try:
        if key not in _LOADED:
            compiled, structure = cache.cached(config.kernel_folder(), key, build)
            _LOADED[key] = Loaded(Kernel(compiled), structure)
    except Unsupported as operation:
        _give_notice(str(operation))
        return None
    return _LOADED[key]


_LOADED: dict[str, Loaded] = {}
"""By description, so that equal equations share a kernel even if their functions are new."""
_NOTICED: set[str] = set()


def _give_notice(operation: str) -> None:
    if operation not in _NOTICED:
        _NOTICED.add(operation)
        warnings.warn(
            f"The native back end cannot compile {operation}, so this model runs on XLA, which is "
            "slower. To choose that outright, call configure(backend='xla') or set "
            f"{config.BACKEND_VARIABLE}=xla.",
            stacklevel=2,
        )


def _described(call: Call) -> str:
    """A text that differs between any two calls whose programs differ."""
    job = call.job
    try:
        parts = _plainly((job.function, job.options, call.arguments()))
        with jax.enable_x64(call.float64):
            return f"{parts} {job.system.fingerprint} {call.float64} {_versions()}"
    except _Undescribable:
        jaxpr, structure = traced(call)
        with jax.enable_x64(call.float64):
            return f"{fingerprint(jaxpr)} {structure} {_versions()}"


def _plainly(value: Any) -> object:
    """`value` in lists and texts, if it is made of plain data and of known packages' code."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, jax.ShapeDtypeStruct):
        return f"{value.dtype}{value.shape}"
    if type(value) in (tuple, list, dict):
        return [
            _plainly(entry) for entry in (value.items() if isinstance(value, Mapping) else value)
        ]
    code: Any = value if hasattr(value, "__code__") else type(value)
    name = f"{code.__module__}.{code.__qualname__}"
    if name.partition(".")[0] not in _PACKAGES_IN_THE_KEY or "<" in name:
        raise _Undescribable
    if dataclasses.is_dataclass(value):
        return name, [_plainly(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if isinstance(value, tuple):
        return name, _plainly(tuple(value))
    if code is value:
        return name
    raise _Undescribable


@functools.cache
def _versions() -> str:
    own = source_hash()
    return f"{own} {[metadata.version(package) for package in _PACKAGES_IN_THE_KEY[1:]]}"
