"""How time and memory grow, and what a gradient and a whole process cost."""

import tempfile
from functools import partial
from typing import Any

import jax

import malariajax as mj
from benchmarks.cases import RANGES, Case
from benchmarks.probe import in_new_process
from benchmarks.solvers import cores
from benchmarks.timing import race

Rows = list[dict[str, Any]]

_CACHE = tempfile.TemporaryDirectory(prefix="malariajax-benchmark-")
_probe = partial(in_new_process, cache=_CACHE.name)


def by_batch() -> Rows:
    """`kenya-endemic` from 1 scenario to 100,000, and `district` at 2,048."""
    runs = [("kenya-endemic", size) for size in (1, 10, 100, 1000, 2048, 10_000, 100_000)]
    return [
        {"preset": name, "scenarios": size}
        | _probe(model=name, size=size, repeats=1 if size > 10_000 else 3)
        for name, size in [*runs, ("district", 2048)]
    ]


def by_horizon() -> Rows:
    """`district` for up to ten times as long, still week by week."""
    run = partial(_probe, model="district", size=136 * cores(), repeats=2)
    return [{"intervals": 156 * stretch} | run(stretch=stretch) for stretch in (1, 3, 10)]


def by_states() -> Rows:
    """The patch model, which has one state and one control a patch."""
    return [{"states": count} | _probe(model=count, size=256) for count in (5, 20, 80)]


def by_cores() -> Rows:
    """One core against all, in turn, twice."""
    rows = []
    for name in RANGES:
        run = partial(_probe, model=name, size=2048, repeats=2)
        pairs = [[run(cores=count)["ms_a_scenario"] for count in (1, cores())] for _ in range(2)]
        one, every = map(min, zip(*pairs, strict=True))
        rows.append({"preset": name, "ms_on_one": one, "ms_on_all": every, "gain": one / every})
    return rows


def whole_process() -> Rows:
    """One scenario from starting Python to the answer."""
    rows = []
    for name, steps in (("kenya-endemic", 1), ("district", 3)):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(in_new_process, model=name, size=1, repeats=0, cache=cache)
            cold, cached, peer = run(), run(), run(casadi_steps=steps)
        rows.append(
            {
                "preset": name,
                "first_run_s": cold["process_s"],
                "cached_run_s": cached["process_s"],
                "compiled_when_cached": cached["programs_compiled"],
                "casadi_s": peer["process_s"],
            }
        )
    return rows


def gradient_cost() -> Rows:
    """The objective with its gradient in four parameters, against the objective alone."""
    rows = []
    for name in RANGES:
        total = partial(_total_cost, mj.preset(name))
        varied = Case.draw(name, 2048).varied
        calls = {"solve": total, "gradient": jax.value_and_grad(total)}
        seconds = race({k: partial(_finished, call, varied) for k, call in calls.items()}, 5)
        rows.append({"preset": name, "solves": seconds["gradient"] / seconds["solve"]})
    return rows


def _total_cost(problem: mj.Problem, varied: dict) -> jax.Array:
    return mj.solve(problem.with_parameters(**varied)).objective.sum()


def _finished(call: Any, varied: dict) -> None:
    jax.block_until_ready(call(varied))
