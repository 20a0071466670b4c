"""Streamed runs of `kenya-endemic`: their throughput, memory and size on disk."""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import malariajax as mj
from benchmarks.cases import RANGES
from benchmarks.probe import in_new_process, peak_bytes
from benchmarks.solvers import cores
from benchmarks.timing import race, timed

_PRESET = "kenya-endemic"


def throughput(size: int = 20_000) -> list[dict[str, Any]]:
    """Full results: kept in memory, streamed, and streamed from a local Dask cluster."""
    from distributed import Client, LocalCluster

    run = partial(mj.run, "solve", mj.preset(_PRESET), vary=_grid(size), overwrite=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        store = Path(folder, "run.zarr")
        ways = {
            "in memory": run,
            "streamed": partial(run, store),
            "dask": partial(run, store, client=client),
        }
        seconds, kilobytes = race(ways, 3), _bytes_in(store) / size / 1e3
    return [
        {"way": way, "seconds": taken, "throughput": seconds["in memory"] / taken}
        | {"kb_a_scenario": kilobytes * (way != "in memory")}
        for way, taken in seconds.items()
    ]


def memory(earlier: Path | None) -> list[dict[str, Any]]:
    """Summaries only, each size in a process of its own; and the larger at an `earlier` commit."""
    runs = [("here", None, 100_000), ("here", None, 1_000_000)]
    runs += [("earlier", earlier, 1_000_000)] if earlier else []
    return [
        {"commit": name, "scenarios": size} | in_new_process(__name__, checkout, size=size)
        for name, checkout, size in runs
    ]


def measure(size: int) -> dict[str, Any]:
    """Stream the summaries of `size` scenarios, compiling included, and write their report."""
    mj.configure(cache=False)
    with tempfile.TemporaryDirectory() as folder:
        store, page = Path(folder, "run.zarr"), Path(folder, "run.html")
        run = partial(mj.run, "solve", mj.preset(_PRESET), vary=_grid(size), keep="summaries")
        seconds, result = timed(lambda: run(store))
        return {
            "seconds": seconds,
            "converged": int(result["converged"].sum()),
            "peak_gb": peak_bytes() / 1e9,
            "bytes_a_scenario": _bytes_in(store) / size,
            "files": sum(path.is_file() for path in store.rglob("*")),
            "report_s": timed(lambda: mj.write_report(result, page))[0],
            "report_mb": page.stat().st_size / 1e6,
        }


def _grid(size: int) -> dict[str, np.ndarray]:
    counts = (size // 1000, 10, 10, 10)
    ranges = zip(RANGES[_PRESET].items(), counts, strict=True)
    return {name: np.linspace(*ends, count) for (name, ends), count in ranges}


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
