"""`run`: large runs from Python.

A *grid* is every combination of a problem's own scenarios and the values that are varied. It is
computed a *chunk* of scenarios at a time.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from malariajax.analysis.transmission import constant_schedules
from malariajax.control.levels import read_levels
from malariajax.control.problem.arrays import as_floats
from malariajax.control.problem.statement import Problem, take
from malariajax.control.transforms.constraints import constrain
from malariajax.errors import InputError, require_known
from malariajax.files.results import formats
from malariajax.runs.stream import Progress, run_task
from malariajax.studies import sizes
from malariajax.studies.grid import Grid, build_grid
from malariajax.studies.operations import OPERATIONS
from malariajax.studies.source import source_of
from malariajax.studies.study import KEEP, Study
from malariajax.studies.targets import find_target
from malariajax.studies.task import GridTask


def run(
    command: str,
    problem: Problem,
    out: str | os.PathLike[str] | None = None,
    *,
    vary: Mapping[str, ArrayLike] | None = None,
    keep: str = "all",
    client: Any = None,
    chunk: int | None = None,
    overwrite: bool = False,
    retry: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run a grid of scenarios chunk by chunk. With a `.zarr` store, the same call resumes.

    Args:
        command: `solve`, `simulate`, `analyze` or `compare`.
        problem: One scenario, or a batch to multiply by `vary`.
        out: A `.zarr` store to stream to; or a `.nc` or `.csv` file to write at the end.
        vary: Lists of values by any name that `--vary` takes. They multiply into a grid that is
            never held whole, the last varying fastest.
        keep: `all`, or only the `summaries`: what has no axis of time.
        client: A Dask client, to compute on its cluster.
        chunk: The most scenarios to take at a time.
        overwrite: Whether to replace a store that exists.
        retry: Whether to run again the scenarios that did not converge, perhaps with another
            `method` or more `starts`.
        progress: Called with the scenarios done, their total, and those that did not converge.
        **options: For the command's function. They must be the same for every scenario.

    Returns:
        The results of every scenario. Those in a store are read only as they are used.
    """
    # A joint operation, such as `allocate`, needs all scenarios at once, and so has no chunks.
    commands = [name for name, operation in OPERATIONS.items() if not operation.is_joint]
    require_known("command", command, commands)
    require_known("choice of keep", keep, KEEP)
    if not isinstance(problem, Problem) or (chunk is not None and chunk < 1):
        raise InputError("run needs a Problem, and a chunk of at least 1.")

    grid = _grid_of(problem, vary or {})
    path = None if out is None else Path(out)
    grid.check_command_values(command)  # Refuses a budget or population that would go unused.
    _check_options_are_shared(command, problem, options)
    if path:
        formats.check_destination(path)
    sizes.check_size(grid, command, keep, path)
    if command == "analyze" and grid.total > 1:
        # Left to itself, `analyze` finds more than R0 for a chunk that has only one scenario.
        options.setdefault("find", ())

    return run_task(
        GridTask(command, grid, options, keep),
        path,
        client=client,
        chunk=chunk,
        overwrite=overwrite,
        retry=retry,
        progress=progress,
    )


def _grid_of(problem: Problem, vary: Mapping[str, ArrayLike]) -> Grid:
    """The grid of the problem's own scenarios, with a further axis for each name in `vary`."""
    # A study with no options adds nothing to the problem's own scenarios.
    grid = build_grid(Study(source=""), source_of(problem))
    axes = list(grid.axes)
    for name, given in vary.items():
        values = np.asarray(as_floats(name, given))
        if values.ndim != 1 or not values.size:
            raise InputError(f"To vary {name}, give a flat list of values.")
        # This raises for an unknown name, or for a value outside its valid range.
        find_target(grid.source, name).quantity.check(name, values)
        axes.append({name: values})
    return replace(grid, axes=tuple(axes))


def _check_options_are_shared(command: str, problem: Problem, options: dict[str, Any]) -> None:
    """Raise if an option has a value for each scenario, since every chunk gets the same options."""
    # If one scenario becomes a batch when an option is applied to it, the option is batched.
    one_scenario = take(problem, np.array(0))
    batch_sizes = {}
    constraints = options.get("constraints")
    if constraints:
        batch_sizes["constraints"] = constrain(one_scenario, constraints).problem.scenarios
    for name in ("guess", "controls"):
        levels = options.get(name)
        if levels is None or callable(levels):
            continue
        if command == "analyze":  # There a list has one level a scenario, not one an interval.
            levels = constant_schedules(one_scenario, levels)
        # The second value is the batch's size, or `None`. The 0 is for controls that are not named.
        batch_sizes[name] = read_levels(one_scenario, levels, 0.0)[1]

    for name, batch_size in batch_sizes.items():
        if batch_size is not None and batch_size > 1:
            raise InputError(
                f"run needs the same {name} for all scenarios. Put what differs in vary."
            )
