"""Which solvers run, at which settings."""

import runpy
import sys
from functools import partial
from typing import Any

import numpy as np
import optax

import malariajax as mj
from benchmarks.cases import Case
from benchmarks.solvers import Entry, cores, plain, shooting, textbook
from malariajax.config import using_backend

DEFAULT, BATCH = "malariajax default", 2048
_EVERY_SCENARIO = sys.maxsize
# RK4 steps an interval. The first is the fewest that is stable, the last enough for 1e-6.
_STEPS = {"kenya-endemic": (1,), "district": (2, 3)}


def ours(case: Case, method: Any = None) -> np.ndarray:
    """The schedules from `malariajax.solve`."""
    levels = np.stack(list(mj.solve(case.problem(), method).controls.values()), axis=-1)
    return levels.reshape(case.size, *levels.shape[-2:])


def _on_xla(case: Case) -> np.ndarray:
    with using_backend("xla"):
        return ours(case)


def headline(preset: str) -> list[Entry]:
    """Our default and every setting of CasADi."""
    entries = [Entry(DEFAULT, "", ours, _EVERY_SCENARIO)]
    for solver in ("ipopt", "fatrop"):
        for steps in _STEPS[preset]:
            for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
                solve = partial(shooting.solve, solver=solver, steps=steps, tolerance=tolerance)
                setting = f"steps {steps}, tol {tolerance:g}"
                entries.append(Entry(f"CasADi {solver}", setting, solve, 32 * cores()))
    return entries


def others(preset: str) -> list[Entry]:
    """Each of our methods, and the simpler peers."""
    entries, steps = [], _STEPS[preset][-1]
    methods = {"Sweep": mj.Sweep, "Direct": mj.Direct, "RelaxedSweep": mj.RelaxedSweep}
    methods["Direct(adam)"] = partial(mj.Direct, optax.adam(0.05), max_iterations=400)
    for name, method in methods.items():
        for tolerance in (1e-3, 1e-6):
            solve = partial(ours, method=method(tolerance=tolerance))
            entries.append(Entry(f"malariajax {name}", f"tol {tolerance:g}", solve, 128 * cores()))
    entries.append(Entry("malariajax on XLA", "", _on_xla, 128 * cores()))
    for relaxation in (0.5, 0.2):
        solve = partial(textbook.solve, steps=steps, relaxation=relaxation, iterations=50)
        entries.append(Entry("NumPy sweep", f"relaxation {relaxation}", solve, 64 * cores()))
    for iterations in (60, 200):
        solve = partial(plain.solve, steps=steps, iterations=iterations)
        entries.append(Entry("plain vmap, Adam", f"{iterations} iterations", solve, 8 * cores()))
    return entries


def from_file(name: str, size: int) -> Entry:
    """A user's function or `Method`, named like `my_solver.py:solve`."""
    file, _, member = name.rpartition(":")
    solver = runpy.run_path(file)[member]
    if isinstance(solver, type) and issubclass(solver, mj.Method):
        solver = solver()
    is_method = isinstance(solver, mj.Method)
    return Entry(name, "", partial(ours, method=solver) if is_method else solver, size)
