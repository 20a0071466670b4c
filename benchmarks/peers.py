"""Work against precision, and our default against the best setting of each CasADi solver."""

import sys
from functools import partial
from typing import Any

import numpy as np

import malariajax as mj
from benchmarks.cases import Case, score
from benchmarks.solvers import Entry, roster
from benchmarks.timing import race, timed

ACCURACY = 1e-6


def compare(name: str, case: Case, entries: list[Entry]) -> dict[str, Any]:
    """Time and score each entry on its sample of one batch."""
    rows, costs = [], []
    for entry in entries:
        print(f"{name}: {entry.solver} {entry.setting}", file=sys.stderr, flush=True)
        sample = case.rows(case.sample(entry.size))
        first, schedules = timed(partial(entry.solve, sample))
        seconds = min(first, timed(partial(entry.solve, sample))[0])
        costs.append(score(sample, np.asarray(schedules)))
        rows.append(
            {
                "solver": entry.solver,
                "setting": entry.setting,
                "scenarios": sample.size,
                "compile_s": first - seconds,
                "ms_a_scenario": 1e3 * seconds / sample.size,
            }
        )
    tight = mj.Sweep if case.preset == "district" else mj.Direct
    least = score(case, roster.ours(case, tight(tolerance=1e-9, integration_tolerance=1e-8)))
    for cost in costs:
        np.minimum.at(least, case.sample(len(cost)), cost)
    for row, cost in zip(rows, costs, strict=True):
        excess = np.minimum(cost / least[case.sample(len(cost))] - 1, 1)
        row |= {"median_excess": np.median(excess), "worst_excess": excess.max()}
        row["solved"] = np.mean(excess <= ACCURACY)

    finalists = {}
    for row, entry in sorted(zip(rows, entries, strict=True), key=lambda p: p[0]["ms_a_scenario"]):
        if row["solved"] == 1 and entry.solver.startswith(("CasADi", roster.DEFAULT)):
            finalists.setdefault(entry.solver, entry)
    return {"entries": rows, "final": _final(case, finalists)}


def _final(case: Case, finalists: dict[str, Entry]) -> list[dict[str, Any]]:
    if roster.DEFAULT not in finalists:
        return []
    samples = {name: case.rows(case.sample(entry.size)) for name, entry in finalists.items()}
    batch = {name: partial(entry.solve, samples[name]) for name, entry in finalists.items()}
    single = {name: partial(e.solve, case.rows(slice(1))) for name, e in finalists.items()}
    each = {name: 1e3 * s / samples[name].size for name, s in race(batch, 5).items()}
    alone = race(single, 20)
    return [
        {
            "solver": name,
            "setting": entry.setting,
            "ms_a_scenario": each[name],
            "times_ours": each[name] / each[roster.DEFAULT],
            "ms_for_one": 1e3 * alone[name],
            "times_ours_for_one": alone[name] / alone[roster.DEFAULT],
        }
        for name, entry in finalists.items()
    ]
