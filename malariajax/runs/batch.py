"""`run`: large runs from Python. `restore`: the problem behind a stored result."""

import json
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from malariajax.climate.periods import as_date
from malariajax.climate.record import Climate
from malariajax.control.arrays import as_floats
from malariajax.control.costs import burden_only
from malariajax.control.problem import Problem
from malariajax.control.status import Status
from malariajax.errors import InputError, require_known
from malariajax.files import results
from malariajax.models.presets import PRESETS
from malariajax.runs import execute, limits, weather
from malariajax.runs.grid import MEMBER, Grid, build_grid, target_of, targets
from malariajax.runs.source import find_source, source_of
from malariajax.runs.stream import Progress, run_task
from malariajax.runs.study import KEEP, Study
from malariajax.runs.task import Task

_COMMANDS = ("solve", "simulate", "analyze", "compare")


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
    require_known("command", command, _COMMANDS)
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
    if path:
        results.check_destination(path)
    limits.check_size(grid, command, keep, path)
    if command == "analyze" and grid.total > 1:
        options.setdefault("find", ())
    settings = {"chunk": chunk, "overwrite": overwrite, "retry": retry, "progress": progress}
    return run_task(Task(command, grid, options, keep), path, client=client, **settings)


def restore(result: xr.Dataset, problem: Problem | None = None) -> Problem:
    """The scenarios of a loaded result, or of a selection from it, as a problem to run again.

    It reads no file: the climate and each varied value are in the result. Constraints are not
    part of a problem; the attribute `options` records them.

    Args:
        result: From the command line or `run`.
        problem: The model, unless it was a preset. A result never names code to run.
    """
    result = results.as_dataset(result)
    study = Study.from_json(result.attrs.get("study", '{"source": ""}'))
    if problem is None and study.source not in PRESETS:
        raise InputError("This result is not from a preset by name, so pass its problem too.")
    source = source_of(problem) if problem else find_source(study.source, lambda: None)
    known = {*targets(source), "site", "strategy", *[MEMBER] * bool(source.scenarios)}
    labels = {str(n): np.array(v.values.tolist()) for n, v in result["status"].coords.items()}
    if (result["status"] == Status.UNFINISHED).any():
        raise InputError(
            "Some of these scenarios are unfinished. Finish the run, or select others."
        )
    columns = {n.removesuffix("_") if n not in known else n: v for n, v in labels.items()}
    start, used = as_date(result.start) if "start" in result.attrs else None, None
    if study.climate:
        if "climate_site" not in result.coords:
            raise InputError("A CSV file does not hold the climate. Store results as .nc or .zarr.")
        periods = result["climate_period"]
        edges = np.append(periods.values.astype("datetime64[D]"), as_date(periods.end))
        names = [str(name) for name in result if str(name).startswith("climate_")]
        variables = {name.removeprefix("climate_"): result[name].values for name in names}
        record = Climate(
            tuple(result["climate_site"].values.tolist()), edges, periods.period, variables
        )
        used = weather.Weather(record, weather.fitted(study, record) or record)
    axis = {name: values for name, values in columns.items() if name in known}
    batch, levels = execute.problem_of(Grid(study, source, (axis,) if axis else (), used, start))
    if "time" in result.coords:
        batch = batch.with_grid(times=result["time"].values)
    batch = (
        burden_only(batch)
        if json.loads(result.attrs.get("options", "{}")).get("burden_only")
        else batch
    )
    return batch if result.kind in ("simulation", "analysis") else execute.held(batch, levels)
