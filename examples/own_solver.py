"""A solver for the benchmark suite: `python -m benchmarks --solver examples/own_solver.py:solve`.

It tries a few constant levels for each control and keeps the best, so it is neither fast nor good.
"""

import numpy as np

from benchmarks.cases import score


def solve(case):
    """From a `benchmarks.cases.Case` to schedules of shape (scenarios, intervals, controls)."""
    ceiling = np.broadcast_to(case.upper, (case.size, *case.guess().shape))
    shares = np.array([0.25, 0.5, 1.0])
    best = np.argmin([score(case, share * ceiling) for share in shares], axis=0)
    return shares[best, None, None] * ceiling
