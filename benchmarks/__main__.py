"""Run the benchmarks, print their tables, and write JSON and plots."""

import argparse
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

import malariajax as mj
from benchmarks.cases import RANGES

_PACKAGES = ("malariajax", "jax", "jaxlib", "diffrax", "optax", "casadi", "numpy", "scipy")
_PARTS = ("peers", "limit", "gradient", "process", "cores", "batch", "horizon", "states")
_PARTS += ("r0", "allocation", "streaming", "million")


def main() -> None:
    """Run the parts that the arguments name."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=_PARTS, default=_PARTS, help="run these parts alone")
    add("--casadi-only", action="store_true", help="leave the other built-in solvers out of peers")
    add("--solver", action="append", default=[], metavar="FILE.py:FUNCTION", help="add a solver")
    add("--sample", type=int, default=64, help="how many scenarios an added solver gets")
    add("--climate", type=Path, help="sites to allocate among, covering 2014 to 2016")
    add("--out", type=Path, default=Path("benchmarks/results"), help="the folder for results")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    mj.configure(cache=False)
    from benchmarks import large, limit, peers, plots, scaling, uses
    from benchmarks.solvers import roster

    added = [roster.from_file(name, options.sample) for name in options.solver]
    others = (lambda _: []) if options.casadi_only else roster.others
    parts = {
        "peers": lambda: {
            name: peers.compare(name, roster.headline(name) + others(name) + added)
            for name in RANGES
        },
        "limit": limit.measure,
        "gradient": scaling.gradient_cost,
        "process": scaling.whole_process,
        "cores": scaling.by_cores,
        "batch": scaling.by_batch,
        "horizon": scaling.by_horizon,
        "states": scaling.by_states,
        "r0": uses.r0_against_solving,
        "allocation": lambda: uses.allocation(options.climate),
        "streaming": large.throughput,
        "million": large.memory,
    }
    results: dict[str, Any] = {"format_version": 1, "machine": _machine()}
    for name in options.only:
        results[name] = parts[name]()
        _print_tables(name, results[name])
        (options.out / "results.json").write_text(json.dumps(results, indent=1))
        plots.draw(results, options.out)


def _machine() -> dict[str, Any]:
    import jax

    from benchmarks.solvers import cores

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": cores(),
        "devices": [device.device_kind for device in jax.devices()],
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
    }


def _print_tables(title: str, content: dict | list) -> None:
    if isinstance(content, dict):
        for key, inner in content.items():
            _print_tables(f"{title}, {key}", inner)
    else:
        table = pd.DataFrame(content).to_string(index=False, float_format="{:.3g}".format)
        print(f"\n{title}\n{table}", flush=True)


if __name__ == "__main__":
    main()
