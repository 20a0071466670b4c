"""What a user waits for the first time, and with the cache filled: here, and at another commit."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.timing import timed

_ROUNDS = 3
_GRADIENT = """
import time, jax, malariajax as mj
mj.configure()
district, solve = mj.preset("district"), mj.solve
start = time.perf_counter()
jax.jit(jax.grad(lambda w: solve(district.with_parameters(warming=w)).objective))(1.0).item()
print(time.perf_counter() - start)
"""


def measure(climate: Path | None, earlier: Path | None) -> list[dict[str, Any]]:
    """The least seconds, over rounds taken in turn. `earlier` is a checkout to compare with."""
    checkouts = {"here": Path(__file__).parents[1]} | ({"earlier": earlier} if earlier else {})
    sites = ["--climate", str(climate.resolve()), "--start", "2014-01-01"] if climate else []
    jobs = {
        "the command": ["-m", "malariajax", "solve", "district", *sites, "--out", "plans.nc"],
        "jit(grad(solve))": ["-c", _GRADIENT],
    }
    rows = []
    for job, words in jobs.items():
        rounds = [{n: _twice(path, words) for n, path in checkouts.items()} for _ in range(_ROUNDS)]
        for place, cache in enumerate(("empty", "filled")):
            least = {f"{name}_s": min(each[name][place] for each in rounds) for name in checkouts}
            share = {"share": least["here_s"] / least["earlier_s"]} if earlier else {}
            rows.append({"job": job, "cache": cache} | least | share)
    return rows


def _twice(checkout: Path, words: list[str]) -> list[float]:
    """A command's whole process; or for a script, the time that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"PYTHONPATH": str(checkout.resolve()), "JAX_COMPILATION_CACHE_DIR": folder}
        run = lambda: subprocess.run(
            [sys.executable, *words],
            cwd=folder,
            env=os.environ | settings,
            capture_output=True,
            check=True,
        )
        runs = [timed(run) for _ in range(2)]
    return [float(done.stdout) if words[0] == "-c" else seconds for seconds, done in runs]
