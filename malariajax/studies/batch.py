"""`run`: large runs from Python."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from malariajax.analysis.transmission import by_scenario
from malariajax.control.levels import read_levels
from malariajax.control.problem.arrays import as_floats
from malariajax.control.problem.statement import Problem, take
from malariajax.control.transforms.constraints import constrain
from malariajax.errors import InputError, require_known
from malariajax.files.results import formats
from malariajax.runs.stream import Progress, run_task
from malariajax.studies import limits
from malariajax.studies.grid import build_grid, target_of
from malariajax.studies.operations import JOINT, OPERATIONS
from malariajax.studies.source import source_of
from malariajax.studies.study import KEEP, Study
from malariajax.studies.task import Task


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
    """
    require_known("command", command, [name for name in OPERATIONS if name not in JOINT])
    require_known("choice of keep", keep, KEEP)
    if not isinstance(problem, Problem) or (chunk is not None and chunk < 1):
        raise InputError("run needs a Problem, and a chunk of at least 1.")
    grid, axes = build_grid(Study(""), source_of(problem)), []
    for name, given in (vary or {}).items():
        values = np.asarray(as_floats(name, given))
        if values.ndim != 1 or not values.size:
            raise InputError(f"To vary {name}, give a flat list of values.")
        target_of(grid.source, name).quantity.check(name, values)
        axes.append({name: values})
    grid, path = replace(grid, axes=(*grid.axes, *axes)), None if out is None else Path(out)
    grid.check_decisions(command)
    _check_shared(command, problem, options)
    if path:
        formats.check_destination(path)
    limits.check_size(grid, command, keep, path)
    if command == "analyze" and grid.total > 1:
        options.setdefault("find", ())
    settings = {"chunk": chunk, "overwrite": overwrite, "retry": retry, "progress": progress}
    return run_task(Task(command, grid, options, keep), path, client=client, **settings)


def _check_shared(command: str, problem: Problem, options: dict[str, Any]) -> None:
    """An option with one value a scenario would be applied to each chunk alike."""
    one, sizes = take(problem, np.array(0)), {}
    if constraints := options.get("constraints"):
        sizes["constraints"] = constrain(one, constraints).problem.scenarios
    for name in ("guess", "controls"):
        if (levels := options.get(name)) is not None and not callable(levels):
            levels = by_scenario(one, levels) if command == "analyze" else levels
            sizes[name] = read_levels(one, levels, 0.0)[1]
    for name in (name for name, size in sizes.items() if (size or 1) > 1):
        raise InputError(f"run needs the same {name} for all scenarios. Put what differs in vary.")
