"""CasADi: multiple shooting with RK4, compiled to C, with IPOPT or fatrop, on every core.

The states and the cost are scaled, fixed parameters are folded into the code, and the climate's
rates are computed once for each scenario. The states start on the guess's own trajectory.
"""

import functools
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from benchmarks import equations
from benchmarks.cases import RANGES, Case, rk4
from benchmarks.solvers import cores, in_processes

_TYPICAL_COST = {"kenya-endemic": 1e3, "district": 1e4}
_BUILD = tempfile.TemporaryDirectory(prefix="casadi-")


def solve(case: Case, solver: str, steps: int, tolerance: float) -> np.ndarray:
    """Solve the scenarios one by one, in one process a core."""
    library = _compile(case.preset, solver, steps)
    work = functools.partial(_solve_each, library, solver, steps, tolerance)
    return in_processes(work, case, 4 * cores())


def _solve_each(library: Path, solver: str, steps: int, tolerance: float, case: Case) -> np.ndarray:
    optimiser, roll_out, fixed = _load(case.preset, library, solver, steps, tolerance)
    times = np.linspace(case.times[:-1], case.times[1:], 2 * steps + 1, axis=1)
    n, found = len(case.start), []
    for one in case.pieces(case.size):
        drives = np.array(equations.drive_at(times, one.parameters(), weather=one.weather))
        p = np.concatenate([*one.varied.values(), np.moveaxis(drives, 0, -1).ravel()])
        unknowns = optimiser(x0=roll_out(p), p=p, **fixed)["x"].full().ravel()
        found.append(unknowns[:-n].reshape(len(times), -1)[:, n:])
    return np.array(found) * case.upper


def _programme(preset: str, steps: int) -> tuple[dict[str, Any], ca.Function]:
    """The nonlinear programme, and the function that gives its starting point."""
    case = Case(preset)
    n, m, intervals = len(case.start), len(case.upper), len(case.times) - 1
    width = len(equations.drive_at(0.0, case.parameters()))
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", m)
    values, drives = ca.SX.sym("p", len(RANGES[preset])), ca.SX.sym("d", width * (2 * steps + 1))
    p = case.parameters(**dict(zip(RANGES[preset], ca.vertsplit(values), strict=True)))
    scale = np.maximum(case.start, 1)
    state, levels, cost = ca.vertsplit(x * scale), ca.vertsplit(u * case.upper), 0
    for step in range(steps):
        stages = [[drives[(2 * step + k) * width + i] for i in range(width)] for k in range(3)]
        state, part = rk4(case, stages, case.times[1] / steps, state, levels, p)
        cost += part
    outputs = ca.cse([ca.vertcat(*state) / scale, cost / _TYPICAL_COST[preset]])
    cross = ca.Function("cross", [x, u, values, drives], outputs)

    unknowns = ca.MX.sym("w", (n + m) * intervals + n)
    stages = ca.reshape(unknowns[:-n], n + m, intervals)
    given = ca.MX.sym("p", values.numel() + intervals * drives.numel())
    data = given[: values.numel()], ca.reshape(given[values.numel() :], drives.numel(), intervals)
    ends, costs = cross.map(intervals)(stages[:n, :], stages[n:, :], *data)
    gaps = ca.vec(ca.horzcat(stages[:n, 1:], unknowns[-n:]) - ends)
    programme = {"x": unknowns, "p": given, "f": ca.sum2(costs), "g": gaps}

    first, guess = case.start / scale, (case.guess() / case.upper).T
    later = cross.mapaccum(intervals)(first, guess, *data)[0]
    start = ca.vertcat(ca.vec(ca.vertcat(ca.horzcat(first, later[:, :-1]), guess)), later[:, -1])
    return programme, ca.Function("roll_out", [given], [start])


def _options(preset: str, solver: str, tolerance: float) -> dict[str, Any]:
    shared = {"print_time": False, "calc_lam_p": False, "show_eval_warnings": False}
    own = {"print_level": 0, "tol": tolerance, "max_iter": 200}
    if solver == "ipopt":
        return shared | {"ipopt": own | {"sb": "yes", "mu_strategy": "adaptive"}}
    case = Case(preset)
    equality = [True] * (len(case.start) * (len(case.times) - 1))
    return shared | {
        "fatrop": own | {"mu_init": 0.1},
        "structure_detection": "auto",
        "equality": equality,
    }


@functools.cache
def _compile(preset: str, solver: str, steps: int) -> Path:
    programme, roll_out = _programme(preset, steps)
    optimiser = ca.nlpsol("optimiser", solver, programme, _options(preset, solver, 1e-6))
    name = f"{preset.replace('-', '_')}_{solver}_{steps}"
    code = ca.CodeGenerator(f"{name}.c")
    for function in (
        optimiser.oracle(),
        roll_out,
        *map(optimiser.get_function, optimiser.get_function()),
    ):
        code.add(function)
    source = Path(code.generate(_BUILD.name + os.sep))
    library = source.with_suffix(".so")
    subprocess.run(
        ["cc", "-O2", "-march=native", "-fPIC", "-shared", source, "-o", library], check=True
    )
    return library


@functools.cache
def _load(preset: str, library: Path, solver: str, steps: int, tolerance: float) -> tuple:
    case = Case(preset)
    n, m, intervals = len(case.start), len(case.upper), len(case.times) - 1
    lower = np.append(np.tile([-np.inf] * n + [0] * m, intervals), [-np.inf] * n)
    upper = np.where(lower < 0, np.inf, 1)
    lower[:n] = upper[:n] = case.start / np.maximum(case.start, 1)
    optimiser = ca.nlpsol("optimiser", solver, str(library), _options(preset, solver, tolerance))
    fixed = {"lbx": ca.DM(lower), "ubx": ca.DM(upper), "lbg": 0, "ubg": 0}
    return optimiser, ca.external("roll_out", str(library)), fixed
