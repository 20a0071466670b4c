"""What an analysis and an allocation cost, counted in plain solves of the same batch."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import malariajax as mj
from benchmarks.cases import Case
from benchmarks.timing import race


def r0_against_solving() -> list[dict[str, Any]]:
    """The periodic R0 of 10,000 climates."""
    problem = Case.draw("district", 10_000).problem()
    calls = {"r0_s": mj.reproduction_number, "solve_s": mj.solve}
    seconds = race({name: partial(_converging, call, problem) for name, call in calls.items()}, 3)
    return [seconds | {"solves": seconds["r0_s"] / seconds["solve_s"]}]


def allocation(climate: Path | None) -> list[dict[str, Any]]:
    """Half of what the sites would like to spend, shared among them and among ten times as many.

    Without a climate file there are 49 drawn sites. The copies are a little warmer or colder.
    """
    from malariajax.control.problem.statement import take

    sites = Case.draw("district", 49).problem()
    if climate:
        record = mj.read_climate(climate, start="2014-01-01")
        sites = mj.preset("district").with_climate(record)
    rows, calls = [], {}
    for copies in (1, 10):
        copy, site = np.divmod(np.arange(copies * sites.scenarios), sites.scenarios)
        batch = take(sites, site)
        batch = batch.with_parameters(
            warming=batch.parameters["warming"] + 0.1 * (copy - copy.mean())
        )
        budget = float(mj.solve(batch).outputs["spend"].sum()) / 2
        rows.append({"sites": len(site), "gap": mj.allocate(batch, budget)["gap"].item()})
        calls[f"solve {len(site)}"] = partial(_converging, mj.solve, batch)
        calls[f"allocate {len(site)}"] = partial(_converging, mj.allocate, batch, budget)
    seconds = race(calls, 3)
    for row in rows:
        row["seconds"] = seconds[f"allocate {row['sites']}"]
        row["solves"] = row["seconds"] / seconds[f"solve {row['sites']}"]
        row["times_the_first"] = row["seconds"] / rows[0]["seconds"]
    return rows


def _converging(call: Any, *arguments: Any) -> None:
    if not np.asarray(call(*arguments).converged).all():
        raise RuntimeError(f"{call.__name__} did not converge, so its time means nothing.")
