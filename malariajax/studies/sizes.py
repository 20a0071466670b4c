"""Estimating the size of a run, and refusing at once one that cannot fit. Free of JAX.

A *grid* holds the scenarios. A *store* is a Zarr folder that results are streamed to, so that they
need not fit in memory. A *joint* operation, such as `allocate`, needs all scenarios at once.
"""

import shutil
from pathlib import Path

from malariajax.errors import InputError
from malariajax.files.memory import memory_limit
from malariajax.files.results.formats import is_store
from malariajax.studies.grid import Grid
from malariajax.studies.operations import OPERATIONS, Operation

# The limits that docs/large-runs.md states, whatever the machine.
_MAX_SCENARIOS = 10**9
_MAX_INTERVALS = 100_000

_BYTES_PER_NUMBER = 8
_BYTES_PER_GB = 1e9
# Rough allowances for one solution. In each interval it has a few numbers for each state and
# control, such as its value and its costate, and a few more, such as the outputs.
_NUMBERS_PER_VARIABLE = 3
_OTHER_NUMBERS = 8
# A rough allowance for the part of a solution that has no axis of time.
_SUMMARY_BYTES = 200
# Results, their copy in a dataset, and room to work.
_COPIES_IN_MEMORY = 4
# Compression may halve a store.
_BEST_COMPRESSION = 0.5


def solution_bytes(grid: Grid) -> int:
    """Estimate the size of one scenario's full solution, in bytes."""
    numbers_per_interval = _NUMBERS_PER_VARIABLE * grid.source.variable_count + _OTHER_NUMBERS
    return _BYTES_PER_NUMBER * numbers_per_interval * grid.intervals


def check_size(
    grid: Grid, command: str = "solve", keep: str = "all", out: Path | None = None
) -> None:
    """Raise if a run is too large for the limits, the memory or the disk.

    Args:
        grid: The scenarios.
        command: The name of the operation that is run on them.
        keep: `all` or `summaries`.
        out: Where the results go.
    """
    operation = OPERATIONS[command]
    run_bytes = grid.total * _scenario_bytes(grid, operation, keep)
    estimate = (
        f"{grid.total:,} scenarios of {grid.intervals:,} intervals "
        f"take about {_in_gigabytes(run_bytes)}"
    )
    if grid.total > _MAX_SCENARIOS or grid.intervals > _MAX_INTERVALS:
        raise InputError(
            f"{estimate}. The limits are {_MAX_SCENARIOS:,} scenarios "
            f"and {_MAX_INTERVALS:,} intervals."
        )
    if out and is_store(out) and not operation.is_joint:
        _check_disk(run_bytes, out, keep, estimate)
    else:
        _check_memory(run_bytes, operation, estimate)


def _scenario_bytes(grid: Grid, operation: Operation, keep: str) -> float:
    """Estimate how many bytes of results must be held for one scenario."""
    summary_bytes = _SUMMARY_BYTES * max(operation.relative_size, 1)
    # A joint operation holds every full solution while it works, whatever is kept afterwards.
    if keep == "all" or operation.is_joint:
        return summary_bytes + operation.relative_size * solution_bytes(grid)
    return summary_bytes


def _check_disk(run_bytes: float, store: Path, keep: str, estimate: str) -> None:
    """Raise if a new store would not fit its disk. The message begins with `estimate`."""
    free_bytes = shutil.disk_usage(store.resolve().parent).free
    # A store that exists already holds an unknown part of the run, so it is not judged.
    if not store.exists() and run_bytes * _BEST_COMPRESSION > free_bytes:
        advice = "--keep summaries" if keep == "all" else "fewer scenarios"
        raise InputError(
            f"{estimate}, and {_in_gigabytes(free_bytes)} is free. Use {advice} or another disk."
        )


def _check_memory(run_bytes: float, operation: Operation, estimate: str) -> None:
    """Raise if the whole run would not fit in memory. The message begins with `estimate`."""
    memory_bytes = memory_limit()
    if run_bytes * _COPIES_IN_MEMORY > memory_bytes:
        advice = "Use fewer"
        if not operation.is_joint:
            advice += ", or stream them with --out run.zarr and perhaps --keep summaries"
        raise InputError(
            f"{estimate}, too much to work on in the {_in_gigabytes(memory_bytes)} of memory "
            f"here. {advice}."
        )


def _in_gigabytes(byte_count: float) -> str:
    return f"{byte_count / _BYTES_PER_GB:,.3g} GB"
