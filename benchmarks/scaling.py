"""How time and memory grow, and what a gradient costs."""

import itertools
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
    run = partial(_probe, model="district", size=128 * cores(), repeats=2)
    return [{"intervals": 156 * stretch} | run(stretch=stretch) for stretch in (1, 3, 10)]


def by_states() -> Rows:
    """The patch model, which has one state and one control a patch."""
    return [{"states": count} | _probe(model=count, size=256) for count in (5, 20, 80, 1000)]


def by_cores() -> Rows:
    """One core against all, in turn, three times; called directly and under `jit`."""
    rows = []
    for name, jit in itertools.product(RANGES, (False, True)):
        run = partial(_probe, model=name, size=2048, repeats=6, jit=jit)
        pairs = [[run(cores=count)["ms_a_scenario"] for count in (1, cores())] for _ in range(3)]
        one, every = map(min, zip(*pairs, strict=True))
        times = {"ms_on_one": one, "ms_on_all": every, "gain": one / every}
        rows.append({"preset": name, "jit": jit} | times)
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
