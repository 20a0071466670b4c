"""Our objective and gradient against the same in hand-written vectorised C, on one core."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.cases import Case
from benchmarks.solvers import cores
from benchmarks.timing import race
from malariajax.control.batch import on_native
from malariajax.control.batch.job import Job, flatten
from malariajax.control.optimise.evaluation import evaluate
from malariajax.control.system.separation import separate

_PARAMETERS = """Lambda_h Lambda_v beta lambda_ epsilon phi pregnant_share alpha_h alpha_v mu_h mu_v
b tau delta_h psi kill_nets kill_spray w_vectors w_infected w_exposed w_nets w_treatment w_spray
w_iptp"""
_LANES, _VECTOR, _CALLS = 512, 4, 10


def measure() -> list[dict[str, Any]]:
    """Nanoseconds a step and scenario; and what all cores gain on the C, which shares nothing."""
    case = Case.draw("kenya-endemic", _LANES)
    levels = np.random.default_rng(0).random((*case.guess().shape, _LANES))
    in_c, in_jax = _in_c(case, levels), _in_jax(case, levels)
    (cost, gradient), (our_cost, our_gradient) = in_c(), in_jax()
    np.testing.assert_allclose(our_cost, cost.ravel(), rtol=1e-12)
    gradient = np.moveaxis(np.moveaxis(gradient, 0, 2).reshape(levels.shape), -1, 0)
    np.testing.assert_allclose(our_gradient, gradient, rtol=1e-8, atol=1e-8)

    repeat = lambda work: [work() for _ in range(_CALLS)]
    with ThreadPoolExecutor(cores()) as threads:
        everywhere = lambda: list(threads.map(repeat, [in_c] * cores()))
        works = {"c": lambda: repeat(in_c), "jax": lambda: repeat(in_jax), "all": everywhere}
        seconds = race(works, 15)
    each = 1e9 / (_CALLS * _LANES * len(levels))
    return [
        {
            "c_ns": seconds["c"] * each,
            "malariajax_ns": seconds["jax"] * each,
            "times_c": seconds["jax"] / seconds["c"],
            "c_gain_on_all_cores": cores() * seconds["c"] / seconds["all"],
        }
    ]


def _in_c(case: Case, levels: np.ndarray) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_suffix(".c"), f"{folder}/limit.so"
        flags = ["-O3", "-march=native", "-funroll-loops", "-fPIC", "-shared"]
        subprocess.run(["cc", *flags, source, "-o", library], check=True)
        function = ctypes.CDLL(library).objective_and_gradient
    array = np.ctypeslib.ndpointer(float, flags="C")
    function.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_double, *[array] * 5]
    grouped = lambda a: np.moveaxis(a.reshape(*a.shape[:-1], -1, _VECTOR), -2, 0).copy()
    values = [getattr(case.parameters(), name) + np.zeros(_LANES) for name in _PARAMETERS.split()]
    given = (case.times[1], case.start, grouped(np.array(values)), grouped(levels))

    def call() -> tuple[np.ndarray, np.ndarray]:
        results = (np.empty(_LANES), np.empty_like(given[-1]))
        function(_LANES // _VECTOR, len(levels), *given, *results)
        return results

    return call


def _in_jax(case: Case, levels: np.ndarray) -> Callable[[], list[np.ndarray]]:
    """The kernel that a shared plan's optimiser calls, on one thread, less its curvature."""
    system, inputs = separate(case.problem(), _LANES)
    data = (inputs, np.moveaxis(levels, -1, 0).copy(), np.ones((_LANES, len(levels)), np.int32))
    call, leaves, rows = flatten(
        Job(_evaluate, None, system, backend="native"), np.int32(2**20), data
    )
    kernel = on_native.program_for(call, leaves, rows).kernel
    return lambda: kernel(leaves, rows, threads=1)


def _evaluate(*arguments: Any) -> tuple[jax.Array, jax.Array]:
    return evaluate(*arguments)[:2]
