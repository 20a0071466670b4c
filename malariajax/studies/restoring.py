"""Rebuilding the problem behind a stored result.

A result records its scenarios in three places. Its attribute `study` has the options that described
them. Its attribute `values` has, by name, each number that they all share: as a `value`, or as a
`sha256`. Its coordinates along the axis `scenario` have what differs. From these a `Grid` of
scenarios is made again, and the problem is built from that as it was at first.
"""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from malariajax.climate.periods import as_date
from malariajax.climate.record import Climate
from malariajax.control.problem.statement import Problem, on_edges
from malariajax.control.status import Status
from malariajax.control.transforms.costs import DISCOUNT, burden_only, discounted
from malariajax.errors import InputError
from malariajax.labelled.axes import true_times
from malariajax.labelled.metadata import numbers_of
from malariajax.presets import PRESETS
from malariajax.results.kind import as_result, kind_of
from malariajax.studies import problems, weather
from malariajax.studies.grid import MEMBER, Axis, Grid
from malariajax.studies.source import Source, find_source, source_of
from malariajax.studies.study import Study, split_strategy
from malariajax.studies.targets import targets_of
from malariajax.studies.weather import Weather


def restore(result: xr.Dataset, problem: Problem | None = None) -> Problem:
    """Return the scenarios of a loaded result, or of a selection from it, as a problem.

    It reads no file: the climate and each value are in the result. Constraints are not part
    of a problem; the attribute `options` records them.

    Args:
        result: From the command line or `run`.
        problem: The equations, unless it was a preset by name, with any series or large array
            that the result only has the hash of. A result never names code to run.
    """
    result = as_result(result)
    if "plan_months" in result.attrs:  # It is from `evaluate` or `national_plan`.
        raise InputError("This result is of sites and rounds. Give their tables to evaluate again.")
    study = Study.from_json(result.attrs.get("study", '{"source": ""}'))
    if problem is not None:
        problem = _with_shared_values(problem, result, has_climate=bool(study.climate))
        source = source_of(problem)
    elif study.source in PRESETS:
        source = find_source(study.source, before_jax=lambda: None)
    else:
        raise InputError("This result is not from a preset by name, so pass its problem too.")
    if (result["status"] == Status.UNFINISHED).any():
        raise InputError(
            "Some of these scenarios are unfinished. Finish the run, or select others."
        )

    restored, levels = problems.batch_of(_stored_grid(result, study, source))
    if "time" in result.coords:  # A calendar or a free horizon may have moved the intervals.
        # Give the problem the result's edges, in true time even if each scenario has its horizon.
        restored = on_edges(restored, true_times(result))
    options = json.loads(result.attrs.get("options", "{}"))
    if options.get("burden_only"):
        restored = burden_only(restored)  # Its objective leaves out the controls' cost.
    # An optimiser held each control that was given a level there, by equal bounds.
    if kind_of(result).optimises:
        restored = problems.with_controls_held(restored, levels)
    return restored


def _stored_grid(result: xr.Dataset, study: Study, source: Source) -> Grid:
    """A grid whose one axis runs through the result's scenarios."""
    axis = _scenario_columns(result, source)
    start = as_date(result.start) if "start" in result.attrs else None
    stored_weather = None
    if study.climate:
        record = _stored_climate(result)
        # This is `None` unless the study drove the model by fitted harmonics.
        fit = weather.seasonal_fit(study, record)
        stored_weather = Weather(record=record, driver=fit or record)
    axes = (axis,) if axis else ()
    return Grid(study=study, source=source, axes=axes, weather=stored_weather, start=start)


def _scenario_columns(result: xr.Dataset, source: Source) -> Axis:
    """The labels of the result's scenarios that bear on the problem, by name."""
    relevant = {*targets_of(source), "site", "strategy"}
    if source.batch_size:
        relevant.add(MEMBER)  # Each scenario's index in the problem's own batch.

    columns = {}
    for stored_name, coordinate in result["status"].coords.items():
        name = str(stored_name)
        if name not in relevant:
            # A name that clashed with one of the format's own was stored with an underscore.
            name = name.removesuffix("_")
        if name in relevant:
            columns[name] = np.array(coordinate.values.tolist())
    if source.batch_size and MEMBER not in columns:
        # The result came from the batch itself, with no grid around it.
        columns[MEMBER] = result["scenario"].values
    return columns


def _stored_climate(result: xr.Dataset) -> Climate:
    """The climate record that a result carries in its variables `climate_*`."""
    if "climate_site" not in result.coords:
        raise InputError("A CSV file does not hold the climate. Store results as .nc or .zarr.")
    sites = tuple(result["climate_site"].values.tolist())
    periods = result["climate_period"]
    period_starts = periods.values.astype("datetime64[D]")
    edges = np.append(period_starts, as_date(periods.attrs["end"]))
    variables = {}
    for name in map(str, result):
        if name.startswith("climate_"):
            variables[name.removeprefix("climate_")] = result[name].values
    return Climate(sites, edges, periods.attrs["period"], variables)


def _with_shared_values(problem: Problem, result: xr.Dataset, has_climate: bool) -> Problem:
    """`problem` with the parameters, bounds, strategy and states that all the scenarios shared."""
    stored = json.loads(result.attrs["values"])
    was_discounted = DISCOUNT in stored or DISCOUNT in result.coords
    if was_discounted and DISCOUNT not in problem.parameters:
        problem = discounted(problem, 0.0)  # This adds the parameter. Its stored value comes later.
    values = _usable_values(problem, result, stored, has_climate)

    def values_of(names: Iterable[str]) -> dict[str, Any]:
        return {name: values[name] for name in names if name in values}

    bounds = {}
    for name, (own_low, own_high) in problem.bounds.items():
        low = values.get(f"{name}_min", own_low)
        high = values.get(f"{name}_max", own_high)
        bounds[name] = (low, high)
    problem = problem.with_parameters(**values_of(problem.parameters))
    problem = problem.with_bounds(**bounds)
    if "in_use" in result.attrs:  # The controls in use, like `nets+spray`.
        problem = problem.with_strategy(split_strategy(result.attrs["in_use"]))
    return problem.with_initial_state(**values_of(problem.state_names))


def _usable_values(
    problem: Problem, result: xr.Dataset, stored: dict[str, dict], has_climate: bool
) -> dict[str, Any]:
    """The `stored` values that can be put into the problem, by name.

    A series or a large array is stored only as a hash. Raises if the problem's own differs.
    """
    # A run works in chunks of scenarios. Of a batch's arrays it records only the first chunk's
    # part, which is no guide to the whole.
    arrays_are_partial = "study" in result.attrs and bool(problem.scenarios)
    # A study's climate replaces the problem's own series, so their hashes need not agree either.
    hashes_must_agree = not arrays_are_partial and not has_climate
    own_entries = numbers_of(problem)[1]  # The problem's own, in the form of `stored`.

    values = {}
    for name, entry in stored.items():
        if "sha256" in entry:
            if hashes_must_agree and entry != own_entries.get(name):
                raise InputError(f"This result was made with another {name} than the problem has.")
            continue
        value = entry["value"]  # It is `None` if it was not finite.
        is_partial = arrays_are_partial and np.ndim(value) > 0
        if value is not None and not is_partial:
            values[name] = value
    return values
