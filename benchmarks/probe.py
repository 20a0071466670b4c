"""One measurement in a process of its own, so that its peak memory and start-up are its own."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.cases import RANGES, Case
from benchmarks.timing import timed


def in_new_process(
    module: str = "benchmarks.probe", checkout: Path | None = None, **settings: Any
) -> dict[str, Any]:
    """What a module's `measure` finds with these settings, and how long its whole process takes."""
    print(f"probe: {settings}", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", module, json.dumps(settings)]
    seconds, printed = timed(lambda: subprocess.check_output(command, cwd=checkout))
    return json.loads(printed.splitlines()[-1]) | {"process_s": seconds}


def measure(
    model: str | int,
    size: int,
    cache: str | bool = False,
    repeats: int = 3,
    stretch: int = 1,
    cores: int | None = None,
    jit: bool = False,
) -> dict[str, Any]:
    """Solve a preset, or the patch model with `model` patches, once and then `repeats` times."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import malariajax as mj

    mj.configure(cache=cache)
    import jax
    import numpy as np

    from benchmarks.patches import patches

    if model in RANGES:
        problem = Case.draw(str(model), size).problem()
    else:
        problem = patches(int(model)).with_parameters(travel=np.linspace(0.01, 0.1, size))
    problem = problem.with_grid(
        horizon=stretch * problem.horizon, intervals=stretch * problem.intervals
    )

    run = jax.jit(mj.solve) if jit else mj.solve

    def solve() -> tuple[float, float]:
        solution = run(problem)
        return float(np.mean(np.array(solution.iterations))), np.array(solution.converged).mean()

    runs = [timed(solve) for _ in range(1 + repeats)]
    seconds, (iterations, converged) = min(runs)
    return {
        "ms_a_scenario": 1e3 * seconds / size,
        "ms_an_iteration": 1e3 * seconds / size / iterations,
        "converged": converged,
        "first_call_s": runs[0][0],
        "peak_gb": peak_bytes() / 1e9,
    }


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # `ru_maxrss` would count the parent's memory at the fork.
    if os.path.exists("/proc/self/status"):
        with open("/proc/self/status") as status:
            return 1024 * int(next(line for line in status if "VmHWM" in line).split()[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
