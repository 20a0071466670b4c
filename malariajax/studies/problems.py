"""Building the batched problem that stands for a grid's chosen scenarios.

A *grid* holds a study's scenarios, of which some may be *chosen*. Its *columns* are what differs
between them. A *strategy* is the set of controls in use, the rest being 0. A name's *target* is
what its value changes: a parameter, a starting state, a bound or a control's constant *level*.
"""

from typing import NamedTuple

import jax
import numpy as np

from malariajax.climate.periods import year_length
from malariajax.control.problem.statement import Problem, take
from malariajax.control.transforms.costs import discounted
from malariajax.errors import InputError
from malariajax.studies.grid import MEMBER, Grid
from malariajax.studies.study import split_strategy
from malariajax.studies.targets import TargetKind, targets_of

Levels = dict[str, np.ndarray]
"""Constant levels by control: one for all scenarios, or one for each."""


class Batch(NamedTuple):
    """A grid's chosen scenarios, ready to be run."""

    problem: Problem
    levels: Levels
    """The levels that the study gives to controls. Each command applies them in its own way."""


def batch_of(grid: Grid) -> Batch:
    """Return the problem with the grid's values in it, and the levels given to its controls."""
    study = grid.study
    problem = grid.source.problem()
    if MEMBER in grid.columns:  # The problem is a batch itself, and this column indexes it.
        problem = take(problem, grid.columns[MEMBER])
    if study.horizon is not None or study.intervals is not None:
        # This grid is the problem's own: its intervals in time.
        problem = problem.with_grid(horizon=study.horizon, intervals=study.intervals)
    problem = _with_strategies(problem, grid)
    problem = _with_weather(problem, grid)

    given = _values_by_kind(problem, grid)
    bounds = {}
    for name, (own_low, own_high) in problem.bounds.items():
        low = given[TargetKind.LOWER_BOUND].get(name, own_low)
        high = given[TargetKind.UPPER_BOUND].get(name, own_high)
        bounds[name] = (low, high)
    problem = problem.with_parameters(**given[TargetKind.PARAMETER])
    problem = problem.with_initial_state(**given[TargetKind.INITIAL_STATE])
    if study.discount is not None:
        rate_per_time_unit = study.discount / year_length(problem.quantities)
        problem = discounted(problem, rate_per_time_unit)
    return Batch(problem.with_bounds(**bounds), given[TargetKind.CONTROL_LEVEL])


def first_problem(grid: Grid) -> Problem:
    """Return the problem of the grid's first scenario."""
    return batch_of(grid.first_scenario()).problem


def with_controls_held(problem: Problem, levels: Levels) -> Problem:
    """Return the problem with each control in `levels` held there by equal bounds."""
    bounds = {name: (level, level) for name, level in levels.items()}
    return problem.with_bounds(**bounds)


def constant_levels(grid: Grid, problem: Problem, levels: Levels) -> Levels:
    """Return the controls' levels for a command that does not optimise them.

    A control is at its entry in `levels`, or else at its upper bound if a strategy names it. It is
    at 0 in the scenarios whose strategy leaves it out. Other controls get no entry.
    """
    named_controls = _controls_in_any_strategy(grid)
    constants = {}
    for name in problem.control_names:
        if name not in levels and name not in named_controls:
            continue
        _, upper_bound = problem.bounds[name]
        level = levels.get(name, upper_bound)
        # A bound that varies in time is not an array.
        if not isinstance(level, np.ndarray) or not np.isfinite(level).all():
            raise InputError(f"{name} has no fixed upper bound; give it a level with --set.")
        is_in_use = np.asarray(problem.in_use[name])  # 1 or 0, for all or for each scenario.
        constants[name] = level * _with_trailing_axes(is_in_use, problem.shape_of(name))
    return constants


def _controls_in_any_strategy(grid: Grid) -> set[str]:
    """The controls that `--controls` or any row of the table names, chosen or not."""
    controls = set(grid.study.controls or ())
    for axis in grid.axes:
        for strategy in np.unique(axis.get("strategy", [])):
            controls.update(split_strategy(strategy))
    return controls


def _with_strategies(problem: Problem, grid: Grid) -> Problem:
    """The problem with each scenario's strategy from the table, or else the study's one."""
    if "strategy" in grid.columns:
        strategies = [split_strategy(text) for text in grid.columns["strategy"]]
        return problem.with_strategy(strategies)
    if grid.study.controls is not None:
        return problem.with_strategy(grid.study.controls)
    return problem


def _with_weather(problem: Problem, grid: Grid) -> Problem:
    """The problem with the temperature and rain of each scenario's site, if there is a climate."""
    if not grid.weather:
        return problem
    index_of_site = {site: index for index, site in enumerate(grid.weather.record.sites)}
    site_indices = np.array([index_of_site[site] for site in grid.columns["site"]])

    def by_scenario(leaf: np.ndarray) -> np.ndarray:
        # A signal is a parameter that varies in time, and is a pytree of arrays. Those with
        # several axes have one of sites first, and the rest are shared by all sites.
        return leaf[site_indices] if leaf.ndim > 1 else leaf

    # The driver is the record or its seasonal fit. Its signals count days from the start.
    for name, signal in grid.weather.driver.signals(grid.start).items():
        if name in problem.parameters:
            problem = problem.with_parameters(**{name: jax.tree.map(by_scenario, signal)})
    return problem


def _values_by_kind(problem: Problem, grid: Grid) -> dict[TargetKind, dict[str, np.ndarray]]:
    """The grid's values for the problem, grouped by what they change, under the problem's names."""
    targets = targets_of(grid.source)
    grouped: dict[TargetKind, dict[str, np.ndarray]] = {kind: {} for kind in TargetKind}
    for key, value in grid.values.items():
        target = targets[key]
        if target.kind is TargetKind.COMMAND_VALUE:  # A budget or a population.
            continue
        # One number sets every entry of a parameter, state or control that is an array.
        shape = problem.shape_of(target.name)
        filled = np.broadcast_to(_with_trailing_axes(value, shape), value.shape + shape)
        grouped[target.kind][target.name] = filled
    return grouped


def _with_trailing_axes(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`array` with a further axis of length 1 for each axis of `shape`, to broadcast over it."""
    return array.reshape(array.shape + (1,) * len(shape))
