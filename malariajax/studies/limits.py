"""Refusing at once a run that cannot fit. Free of JAX."""

import shutil
from pathlib import Path

from malariajax.errors import InputError
from malariajax.files.memory import memory_limit
from malariajax.files.results.formats import is_store
from malariajax.studies.grid import Grid
from malariajax.studies.operations import JOINT, OPERATIONS

MOST_SCENARIOS, MOST_INTERVALS = 10**9, 100_000

_SUMMARY_BYTES = 200
# Results, their copy in a dataset, and room to work.
_COPIES_IN_MEMORY = 4
# Compression may halve a store.
_LEAST_SHARE_ON_DISK = 0.5


def plan_bytes(grid: Grid) -> int:
    """About how large one scenario's full solution is."""
    source = grid.source
    values = 3 * source.size + 8
    return 8 * values * (grid.study.intervals or source.intervals)


def check_size(
    grid: Grid, command: str = "solve", keep: str = "all", out: Path | None = None
) -> None:
    """Raise if a run is too large for the limits, the memory or the disk.

    Args:
        grid: The scenarios.
        command: What is done with them.
        keep: `all` or `summaries`.
        out: Where they go.
    """
    intervals = grid.study.intervals or grid.source.intervals
    plans, whole = OPERATIONS[command].solutions, keep == "all" or command in JOINT
    each = _SUMMARY_BYTES * max(plans, 1) + plans * plan_bytes(grid) * whole
    size = grid.total * each
    text = f"{grid.total:,} scenarios of {intervals:,} intervals take about {size / 1e9:,.3g} GB"
    if grid.total > MOST_SCENARIOS or intervals > MOST_INTERVALS:
        raise InputError(
            f"{text}. The limits are {MOST_SCENARIOS:,} scenarios and {MOST_INTERVALS:,} intervals."
        )
    if out and is_store(out) and command not in JOINT:
        free = shutil.disk_usage(out.resolve().parent).free
        if not out.exists() and size * _LEAST_SHARE_ON_DISK > free:
            advice = "--keep summaries" if keep == "all" else "fewer scenarios"
            raise InputError(
                f"{text}, and {free / 1e9:,.3g} GB is free. Use {advice} or another disk."
            )
    else:
        memory = memory_limit()
        if size * _COPIES_IN_MEMORY > memory:
            advice = ", or stream them with --out run.zarr and perhaps --keep summaries"
            raise InputError(
                f"{text}, too much to work on in the {memory / 1e9:,.3g} GB of memory here. "
                f"Use fewer{advice * (command not in JOINT)}."
            )
