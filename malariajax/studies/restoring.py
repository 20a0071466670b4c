"""The problem behind a stored result."""

import json

import numpy as np
import xarray as xr

from malariajax.climate.periods import as_date
from malariajax.climate.record import Climate
from malariajax.control.problem.statement import Problem, on_edges
from malariajax.control.status import Status
from malariajax.control.transforms.costs import DISCOUNT, burden_only, discounted
from malariajax.errors import InputError
from malariajax.labelled.axes import true_times
from malariajax.labelled.dataset import numbers_of
from malariajax.presets import PRESETS
from malariajax.results.kind import as_result, kind_of
from malariajax.studies import execute, weather
from malariajax.studies.grid import MEMBER, Grid, targets
from malariajax.studies.source import find_source, source_of
from malariajax.studies.study import Study, split_strategy


def restore(result: xr.Dataset, problem: Problem | None = None) -> Problem:
    """The scenarios of a loaded result, or of a selection from it, as a problem to run again.

    It reads no file: the climate and each value are in the result. Constraints are not part
    of a problem; the attribute `options` records them.

    Args:
        result: From the command line or `run`.
        problem: The equations, unless it was a preset by name, with any series or large array
            that the result only has the hash of. A result never names code to run.
    """
    result = as_result(result)
    if "plan_months" in result.attrs:
        raise InputError("This result is of sites and rounds. Give their tables to evaluate again.")
    study = Study.from_json(result.attrs.get("study", '{"source": ""}'))
    if problem is None and study.source not in PRESETS:
        raise InputError("This result is not from a preset by name, so pass its problem too.")
    problem = problem and _with_stored_values(problem, result, bool(study.climate))
    source = source_of(problem) if problem else find_source(study.source, lambda: None)
    known = {*targets(source), "site", "strategy", *[MEMBER] * bool(source.scenarios)}
    labels = {str(n): np.array(v.values.tolist()) for n, v in result["status"].coords.items()}
    if (result["status"] == Status.UNFINISHED).any():
        raise InputError(
            "Some of these scenarios are unfinished. Finish the run, or select others."
        )
    columns = {n.removesuffix("_") if n not in known else n: v for n, v in labels.items()}
    if source.scenarios and MEMBER not in columns:
        columns[MEMBER] = result["scenario"].values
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
        batch = on_edges(batch, true_times(result))
    batch = (
        burden_only(batch)
        if json.loads(result.attrs.get("options", "{}")).get("burden_only")
        else batch
    )
    return execute.held(batch, levels) if kind_of(result).optimises else batch


def _with_stored_values(problem: Problem, result: xr.Dataset, has_climate: bool) -> Problem:
    """`problem` with the values that all the result's scenarios shared."""
    stored = json.loads(result.attrs["values"])
    if DISCOUNT in {*stored, *result.coords} - set(problem.parameters):
        problem = discounted(problem, 0.0)
    # A run records its first chunk's part of a batch's arrays, which is no guide to the whole.
    in_parts = "study" in result.attrs and problem.scenarios
    own, values = numbers_of(problem)[1], {}
    for name, entry in stored.items():
        if "sha256" in entry:
            if entry != own.get(name) and not (in_parts or has_climate):
                raise InputError(f"This result was made with another {name} than the problem has.")
        elif entry["value"] is not None and not (in_parts and np.ndim(entry["value"])):
            values[name] = entry["value"]
    among = lambda names: {name: values[name] for name in names if name in values}
    bounds = {
        name: (values.get(f"{name}_min", low), values.get(f"{name}_max", high))
        for name, (low, high) in problem.bounds.items()
    }
    problem = problem.with_parameters(**among(problem.parameters)).with_bounds(**bounds)
    if "in_use" in result.attrs:
        problem = problem.with_strategy(split_strategy(result.attrs["in_use"]))
    return problem.with_initial_state(**among(problem.state_names))
