"""Reading the control levels that a user gives, as a guess or to simulate.

A *level* is a control's value in one interval. A control may be an array, with its own shape.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from malariajax.control.problem.arrays import AnyArray, as_floats, is_traced, namespace
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import Simulation
from malariajax.control.system.layout import Layout
from malariajax.control.system.separation import for_each_scenario
from malariajax.errors import InputError, require_known

Levels = Mapping[str, ArrayLike] | Simulation | None
"""A schedule as a user gives it: levels by control name, an earlier result, or nothing."""


def read_levels(
    problem: Problem, levels: Levels, missing: float
) -> tuple[Float[AnyArray, "scenarios intervals controls"], int | None]:
    """The levels as one array, and the size of the batch, which is None for a single scenario.

    A control that is not named gets the level `missing`. Levels that differ by scenario make a
    batch even of a problem that is not one.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, such as preset('district'), not {problem!r}.")
    levels = by_name(problem, levels)
    for name in levels:
        require_known("control", name, problem.control_names)
    scenarios = problem.scenarios
    layout = _control_layout(problem)
    if not levels:  # The usual case, which must be quick.
        shape = (problem.intervals, layout.size)
        # `for_each_scenario` broadcasts a value to (scenarios, *shape).
        return for_each_scenario(missing, shape, scenarios or 1), scenarios

    arrays = []
    distinct_rows = 1  # It becomes the number of scenarios if any control's levels differ by them.
    for name, shape in zip(layout.names, layout.shapes, strict=True):
        given = as_floats(name, levels.get(name, missing))
        array = _with_axis_of_intervals(problem, name, given)
        varies_by_scenario = array.ndim > 1 + len(shape)
        if varies_by_scenario:
            if scenarios not in (None, len(array)):
                raise InputError(
                    f"Batch sizes differ: the problem has {scenarios} scenarios but the levels "
                    f"of {name} have {len(array)}."
                )
            scenarios = len(array)
            distinct_rows = scenarios or 1
        arrays.append(array)

    # Joining copies the arrays, so a schedule that all scenarios share is broadcast only after it.
    full_arrays = [
        for_each_scenario(array, (problem.intervals, *shape), distinct_rows)
        for array, shape in zip(arrays, layout.shapes, strict=True)
    ]
    joined = layout.join(full_arrays, 2)  # End to end, on the axis after scenarios and intervals.
    return for_each_scenario(joined, joined.shape[1:], scenarios or 1), scenarios


def by_name(problem: Problem, levels: Levels) -> Mapping[str, Any]:
    """Levels in any form as a dictionary. An earlier result's are moved to the problem's grid."""
    if isinstance(levels, Simulation):
        interval_axis = np.ndim(levels.objective)
        return _resampled(problem, levels.controls, levels.times, interval_axis)
    if hasattr(levels, "data_vars"):  # An xarray dataset, told without importing xarray.
        return _from_dataset(problem, levels)
    if not isinstance(levels, Mapping | None):
        raise InputError("Give control levels as a dictionary by name, or as an earlier solution.")
    return levels or {}


def _with_axis_of_intervals(problem: Problem, name: str, levels: AnyArray) -> AnyArray:
    """One control's levels with the shape ([scenarios,] intervals or 1, *its own shape)."""
    shape = problem.shape_of(name)
    intervals = problem.intervals
    if levels.shape in ((), shape):
        return namespace(levels).broadcast_to(levels, (1, *shape))
    leading = levels.shape[: levels.ndim - len(shape)]
    if levels.shape[len(leading) :] == shape:
        is_by_scenario = leading == (problem.scenarios,)
        if is_by_scenario and leading == (intervals,) and intervals > 1:
            raise InputError(
                f"{name} has {intervals} levels, which could be by interval or by scenario. Give "
                f"them shape ({intervals}, 1) for one a scenario, or ({intervals}, {intervals})."
            )
        if is_by_scenario:
            return levels[:, None]
        if len(leading) in (1, 2) and leading[-1] in (1, intervals):
            return levels
    own_axes = "".join(f", {size}" for size in shape)
    raise InputError(
        f"{name} must be one level, or have shape {(intervals, *shape)} or (scenarios, "
        f"{intervals} or 1{own_axes}); it has shape {levels.shape}."
    )


def _from_dataset(problem: Problem, stored: Any) -> dict[str, Any]:
    """The schedule in a result's xarray dataset, by control name and on the problem's grid."""
    # A comparison of strategies has several schedules for each scenario.
    if "controls" not in stored or "strategy" in stored["controls"].dims:
        raise InputError("This result holds no schedule for each scenario.")
    layout = _control_layout(problem)
    # The dataset labels each entry of an array, like `nets[0]`.
    names = [label.partition("[")[0] for label in stored["control"].values]
    distinct_names = tuple(dict.fromkeys(names))
    if len(names) != layout.size or distinct_names != layout.names:
        raise InputError(f"The result's controls are not the problem's: {', '.join(names)}.")

    levels = stored["controls"].values  # Its axes are ([scenarios,] intervals, controls).
    if levels.ndim == 3 and len(levels) == 1:  # A single scenario is stored as a batch of one.
        levels = levels[0]
    times = stored["time"].values
    if "horizon" in stored and "start" in stored["horizon"].attrs:
        # Each scenario has its own horizon, and the stored times are shares of the way to it.
        start = stored["horizon"].attrs["start"]
        horizon = np.squeeze(stored["horizon"].values)
        times = start + times * (horizon[..., None] - start)
    return _resampled(problem, layout.named(levels), times, interval_axis=levels.ndim - 2)


def _control_layout(problem: Problem) -> Layout:
    """Where each control lies in a flat vector of them all."""
    names = problem.control_names
    return Layout(names, tuple(problem.shape_of(name) for name in names))


def _resampled(
    problem: Problem,
    schedule: dict[str, Any],
    old_edges: Float[AnyArray, "*scenarios edges"],
    interval_axis: int,
) -> dict[str, Any]:
    """An earlier schedule's level at the middle of each of the problem's intervals.

    `interval_axis` is 1 if the schedule has a first axis of scenarios, and else 0. Before and after
    the time that the schedule covers, its first and last levels go on.
    """
    is_batch = interval_axis > 0
    new_edges = problem.times
    xp = namespace((old_edges, new_edges, schedule))
    old_edges = xp.asarray(old_edges)
    midpoints = (new_edges[..., :-1] + new_edges[..., 1:]) / 2
    # Concrete levels go to NumPy, whose indexing compiles nothing.
    schedule = {
        name: levels if is_traced(levels) else np.asarray(levels)
        for name, levels in schedule.items()
    }

    if old_edges.ndim > 1 or new_edges.ndim > 1:
        # After a free horizon, each scenario has its own times. The index of a midpoint's old
        # interval is the number of inner edges that come before it.
        inner_edges = xp.atleast_2d(old_edges)[:, None, 1:-1]
        index = (inner_edges < xp.atleast_2d(midpoints)[..., None]).sum(axis=2)
        if is_batch:
            index = (np.arange(len(index))[:, None], index)
        return {name: levels[index] for name, levels in schedule.items()}

    last_interval = len(old_edges) - 2
    index = xp.clip(xp.searchsorted(old_edges, midpoints) - 1, 0, last_interval)
    resampled = {}
    for name, levels in schedule.items():
        resampled[name] = xp.take(levels, index, axis=interval_axis)
    scenarios = None if is_batch else problem.scenarios
    if scenarios:
        # Add the axis of scenarios, so that the axis of intervals cannot be mistaken for it.
        for name, levels in resampled.items():
            resampled[name] = xp.broadcast_to(levels, (scenarios, *levels.shape))
    return resampled
