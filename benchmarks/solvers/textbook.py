"""The forward-backward sweep as the papers run it, in NumPy, vectorised over scenarios.

States go forward and costates back by RK4 on one grid, and the controls move a fixed share of the
way to the Hamiltonian's minimiser. Complex steps stand in for the adjoint derived by hand.
"""

import functools
from typing import Any

import numpy as np

from benchmarks import equations
from benchmarks.cases import Case, rk4
from benchmarks.solvers import cores, in_processes


def solve(case: Case, steps: int, relaxation: float, iterations: int) -> np.ndarray:
    """Give each core an equal part of the scenarios."""
    return in_processes(functools.partial(_sweep, steps, relaxation, iterations), case, cores())


@np.errstate(all="ignore")
def _sweep(steps: int, relaxation: float, iterations: int, case: Case) -> np.ndarray:
    p, count, length = case.parameters(), steps * (len(case.times) - 1), case.times[1] / steps
    drives = [equations.drive_at(k * length / 2, p) for k in range(2 * count + 1)]
    nudges = 1e-30j * np.eye(len(case.start))[:, :, None]

    def hamiltonian(half_step: int, x: Any, u: Any, costate: np.ndarray) -> np.ndarray:
        slopes, cost = case.rates(drives[half_step], x, u, p)
        return cost + sum(price * slope for price, slope in zip(costate, slopes, strict=True))

    def slope(half_step: int, x: np.ndarray, u: np.ndarray, costate: np.ndarray) -> np.ndarray:
        return hamiltonian(half_step, x[:, None] + nudges, u, costate).imag * 1e30

    schedule = np.repeat(case.guess()[..., None], case.size, axis=2)
    probes = np.hstack([np.eye(len(case.upper)), -np.eye(len(case.upper)), 0 * case.upper[:, None]])
    for _ in range(iterations):
        xs = [np.repeat(case.start[:, None], case.size, axis=1)]
        for k in range(count):
            step = rk4(case, drives[2 * k : 2 * k + 3], length, xs[-1], schedule[k // steps], p)
            xs.append(np.array(step[0]))
        costate, values = 0 * xs[0], np.zeros((len(schedule), probes.shape[1], case.size))
        for k in reversed(range(count)):
            u, middle = schedule[k // steps], (xs[k] + xs[k + 1]) / 2
            a = slope(2 * k + 2, xs[k + 1], u, costate)
            b = slope(2 * k + 1, middle, u, costate + length / 2 * a)
            c = slope(2 * k + 1, middle, u, costate + length / 2 * b)
            d = slope(2 * k, xs[k], u, costate + length * c)
            change = length / 6 * (a + 2 * b + 2 * c + d)
            values[k // steps] += hamiltonian(
                2 * k + 1, middle, probes[..., None], costate + change / 2
            )
            costate = costate + change
        # The Hamiltonian is at most quadratic in each control, so three values give its minimum.
        above, below, level = np.split(values, [len(case.upper), -1], axis=1)
        vertex = (below - above) / 2 / np.maximum(above + below - 2 * level, 1e-300)
        move = vertex.clip(0, case.upper[:, None]) - schedule
        schedule += relaxation * move
        if np.abs(move).max() < 1e-4:
            break
    return np.moveaxis(schedule, 2, 0)
