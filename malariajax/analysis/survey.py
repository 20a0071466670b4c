"""`analyze`: the analyses that were asked for, gathered in one dataset.

A *part* is one analysis that `find` can name. A *level* is a control's constant value. A *record*
is a parameter that is given as a `Series` in time, such as observed rain.

`variable(values, meaning, *axes)` makes a dataset's variable whose axes are `scenario` and then
`axes`. `stacked(arrays, size)` lays arrays side by side in a table with a row for each scenario.
`take(problem, np.array(0))` is a problem's first scenario alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from malariajax.analysis import variables
from malariajax.analysis.bifurcation import bifurcation
from malariajax.analysis.distributions import Distribution
from malariajax.analysis.elimination import elimination
from malariajax.analysis.equilibria import equilibria
from malariajax.analysis.global_sensitivity import prcc, sobol
from malariajax.analysis.parts import GLOBAL, LOCAL, PARTS
from malariajax.analysis.preparation import prepare, require_concrete
from malariajax.analysis.reproduction import Reproduction, instantaneous_r0, reproduction_number
from malariajax.analysis.sensitivity import sensitivity
from malariajax.analysis.transmission import Constants
from malariajax.analysis.variables import Variables
from malariajax.climate.periods import DAYS_IN_A_YEAR, years_in
from malariajax.control.problem.named import Named
from malariajax.control.problem.signal import Series
from malariajax.control.problem.statement import Problem, take
from malariajax.control.solution import Simulation
from malariajax.control.solve import solve
from malariajax.control.status import Status
from malariajax.control.system.separation import starting_values
from malariajax.errors import InputError, require_known
from malariajax.labelled.metadata import described
from malariajax.labelled.variables import labels, outcome, stacked, unit_of, variable
from malariajax.models.catalogue import COMPARTMENT_PRESETS
from malariajax.models.compartments import Compartments, Flow
from malariajax.models.model import Model

_GLOBAL_METHODS = {"sobol": sobol, "prcc": prcc}
# A record of 365 days may stand for a year, which is this many days longer.
_QUARTER_DAY = 0.25
# To see which flows a parameter changes, it is multiplied by this, at this time after the start.
# Both are arbitrary.
_PROBE_FACTOR = 1.01
_PROBE_TIME = 100


class _Subject(NamedTuple):
    """What every part of one call of `analyze` works on."""

    problem: Problem
    controls: Constants
    with_levels_fixed: Problem
    """The problem with the given levels as both bounds, for parts that choose the others."""
    size: int
    """The number of scenarios, which is 1 without a batch."""
    seasonal: bool
    reproduction: Reproduction
    year_starts: np.ndarray | None
    """When each year of the horizon starts, if the climate is not periodic."""


@dataclass(frozen=True)
class _Section:
    """What one part adds to the dataset."""

    variables: Variables
    coordinates: dict[str, Any] = field(default_factory=dict)
    status: ArrayLike | None = None
    """How each scenario ended, if the part reports that."""


def analyze(
    problem: Problem,
    controls: Constants = None,
    *,
    find: Sequence[str] | None = None,
    along: str | None = None,
    ranges: Mapping[str, Distribution] | None = None,
    draws: int = 1024,
    seed: int = 0,
) -> xr.Dataset:
    """R0 and the disease-free state of each scenario, with whatever else is asked for.

    Under a climate that is not periodic, R0 is for the first year, and is also given for each
    year of the horizon. The elimination is for all of those years, repeated.

    Args:
        problem: Its dynamics must be `Compartments`.
        controls: Constant levels. The optimum and the elimination choose only the other controls.
        find: Any of `equilibria`, `bifurcation`, `elimination` and `threshold` (the instantaneous
            R0 along the optimal schedule); and `r0`, `prevalence` or `cost` followed by `-indices`,
            `-sobol` or `-prcc`. By default one scenario gets its equilibria, and without seasons
            also its bifurcation and R0 indices; a batch gets nothing more.
        along: The bifurcation's parameter. By default, the first that raises infections alone.
        ranges: The distribution of each uncertain value, for Sobol indices and PRCC.
        draws: How many draws those two take.
        seed: The seed of those draws.

    Returns:
        A dataset of the kind `analysis`. Its `status` is that of R0 and of the parts asked for.
    """
    asked = _parts_asked_for(find, along)
    subject = _subject_of(problem, controls)
    defaults = _default_parts(subject) if find is None else []

    gathered = _r0_variables(subject)
    coordinates = {}
    status = np.reshape(subject.reproduction.status, subject.size)
    for part in dict.fromkeys(asked + defaults):
        if part in GLOBAL:
            section = _global_indices(subject, part, ranges or {}, draws, seed)
        elif part in LOCAL:
            section = _local_indices(subject, part)
        elif part == "equilibria":
            section = _equilibria(subject)
        elif part == "bifurcation":
            section = _bifurcation(subject, along, is_required=part in asked)
        elif part == "elimination":
            section = _elimination(subject)
        else:
            section = _thresholds(subject)

        gathered |= section.variables
        coordinates |= section.coordinates
        if section.status is not None:
            part_status = np.reshape(section.status, subject.size)
            # `outcome` makes the variables `status` and `converged`.
            gathered[f"{part}_status"] = outcome(part_status)["status"]
            if part in asked:  # A part that nobody asked for does not fail the whole.
                status = np.where(status == Status.CONVERGED.value, part_status, status)

    coordinates |= _labels(problem, "state", problem.state_names)
    coordinates |= _labels(problem, "control", problem.control_names)
    result = xr.Dataset(outcome(status) | gathered, coordinates)
    # This records the problem's numbers, and the dataset's kind, as coordinates and attributes.
    return described(result, problem, "analysis")


def _parts_asked_for(find: Sequence[str] | None, along: str | None) -> list[str]:
    """The parts that `find` names, and the bifurcation if `along` names a parameter for it."""
    asked = [find] if isinstance(find, str) else list(find or ())
    for part in asked:
        require_known("thing to find", part, PARTS)
    if along:
        asked.append("bifurcation")
    return asked


def _default_parts(subject: _Subject) -> list[str]:
    """The parts that are found beside R0 when none is named."""
    if subject.size != 1:
        return []
    if subject.seasonal:
        return ["equilibria"]
    return ["equilibria", "bifurcation", "r0-indices"]


def _subject_of(problem: Problem, controls: Constants) -> _Subject:
    """Check the problem, and find what all parts share, including R0."""
    model, setting, scenarios, _ = prepare(problem, controls)
    require_concrete("analyze", problem, setting)
    reproduction = reproduction_number(problem, controls)
    fixed_bounds = {name: (level, level) for name, level in (controls or {}).items()}
    return _Subject(
        problem=problem,
        controls=controls,
        with_levels_fixed=problem.with_bounds(**fixed_bounds),
        size=scenarios or 1,
        seasonal=model.seasonal,
        reproduction=reproduction,
        year_starts=_year_starts(problem),
    )


def _year_starts(problem: Problem) -> np.ndarray | None:
    """The start of each year of the horizon, or None if no record or trend makes the years differ.

    Beyond the first, a year counts only if every record covers all of it.
    """
    values = problem.parameters.values()
    # A record's `span` is the first and last time at which it may be used.
    record_ends = [float(value.span[1]) for value in values if isinstance(value, Series)]
    has_trend = any(np.any(getattr(value, "trend", 0)) for value in values)
    if not record_ends and not has_trend:
        return None

    start = float(problem.times[0])
    years = years_in(float(problem.times[-1]) - start)  # A part of a year counts as a whole.
    if record_ends:
        days_on_record = min(record_ends) + _QUARTER_DAY - start
        years = min(years, days_on_record // DAYS_IN_A_YEAR)
    return start + DAYS_IN_A_YEAR * np.arange(max(years, 1))


def _labels(problem: Problem, axis: str, names: Sequence[str]) -> dict[str, Any]:
    """The coordinates of an axis that holds these states or controls."""
    shapes = {name: problem.shape_of(name) for name in names}
    return labels(problem, axis, shapes)


def _r0_variables(subject: _Subject) -> Variables:
    """R0 and the disease-free state, and the R0 of each year if the years differ."""
    found = variables.of_reproduction(subject.reproduction)
    if subject.seasonal:
        found["period_start"] = ((), float(subject.problem.times[0]), {"units": "day"})
    if subject.year_starts is None:
        return found

    r0_by_year = [subject.reproduction.r0]
    for start in subject.year_starts[1:]:
        r0_by_year.append(reproduction_number(subject.problem, subject.controls, start=start).r0)
    values = stacked(r0_by_year, subject.size)
    found["r0_by_year"] = variable(values, "R0 if that year were repeated", "year")
    found["year_start"] = ("year", subject.year_starts, {"units": "day"})
    return found


def _problem_and_levels(subject: _Subject, outcome: str) -> tuple[Problem, Constants]:
    """The problem and the constant levels on which to measure an outcome's sensitivity.

    The optimal cost comes from a solve, which takes no levels, so its bounds hold them fixed.
    """
    if outcome == "cost":
        return subject.with_levels_fixed, None
    return subject.problem, subject.controls


def _global_indices(
    subject: _Subject, part: str, ranges: Mapping[str, Distribution], draws: int, seed: int
) -> _Section:
    """The table of Sobol indices or PRCC, for a part such as `r0-sobol`."""
    outcome, method = part.split("-")
    problem, controls = _problem_and_levels(subject, outcome)
    # The methods take one scenario, so a batch of one loses its axis.
    if subject.size == 1:
        problem = take(problem, np.array(0))
    levels = {name: np.squeeze(level) for name, level in (controls or {}).items()}

    table = _GLOBAL_METHODS[method](problem, ranges, outcome, levels, draws=draws, seed=seed)
    # The table's rows, the *factors*, are the names in `ranges`. It gains an axis of one scenario.
    return _Section(
        variables={f"{outcome}_{method}": variable(table.values[None], part, "factor", method)},
        coordinates={"factor": list(table.index), method: list(table.columns)},
    )


def _local_indices(subject: _Subject, part: str) -> _Section:
    """The normalised index of each parameter and level, for a part such as `r0-indices`.

    The index of a number p for the outcome y is (p / y) ∂y/∂p.
    """
    outcome = part.removesuffix("-indices")
    problem, controls = _problem_and_levels(subject, outcome)
    indices = sensitivity(problem, outcome, controls)

    # All outcomes share one axis of names, so the cost has NaN for the levels, which it lacks.
    # The names in `bounds` are the controls.
    parameters = [name for name in indices if name not in subject.problem.bounds]
    names = [*parameters, *(subject.controls or {})]
    missing = np.full(subject.size, np.nan)
    values = stacked([indices.get(name, missing) for name in names], subject.size)
    table = variable(values, f"normalised index of {outcome}", "parameter")
    return _Section(variables={f"{outcome}_indices": table}, coordinates={"parameter": names})


def _equilibria(subject: _Subject) -> _Section:
    """The endemic states and, under seasons, the disease-free and most prevalent orbits."""
    found = equilibria(subject.problem, subject.controls)
    gathered = variables.of_equilibria(found)
    if subject.seasonal:
        gathered |= variables.of_orbit("disease_free_orbit", subject.reproduction)
        gathered |= variables.of_orbit("endemic_orbit", found)
    return _Section(gathered, status=found.status)


def _bifurcation(subject: _Subject, along: str | None, is_required: bool) -> _Section:
    """The bifurcation diagram. It is left out if no parameter suits it, unless it `is_required`."""
    parameter = along or _transmission_parameter(subject.problem)
    if parameter is None:
        if is_required:
            raise InputError("Name the bifurcation's parameter with --along (in Python, along=).")
        return _Section(variables={})
    found = bifurcation(subject.problem, parameter, subject.controls)
    return _Section(variables.of_bifurcation(found, parameter), status=found.status)


def _transmission_parameter(problem: Problem) -> str | None:
    """The first positive parameter that raises some infection flow and changes no other flow.

    Each parameter that is one number is raised a little in turn, in the first scenario. If none
    suits, the result is None.
    """
    first = take(problem, np.array(0))
    flows = _probe_flows(first, changed={})
    is_infection = np.array([flow.infection for flow in flows], bool)
    rates = _total_rates(flows)

    for name, value in first.parameters.items():
        is_one_number = getattr(value, "shape", None) == ()
        if is_one_number and np.all(problem.parameters[name] > 0):
            changed_flows = _probe_flows(first, changed={name: _PROBE_FACTOR * value})
            change = _total_rates(changed_flows) - rates
            raises_infections = change[is_infection].sum() > 0
            changes_others = change[~is_infection].any()
            if raises_infections and not changes_others:
                return name
    return None


def _probe_flows(problem: Problem, changed: dict[str, Any]) -> Sequence[Flow]:
    """One scenario's flows with some parameters changed, no control, and no state empty."""
    states = {name: value + 1 for name, value in starting_values(problem).items()}
    levels = {name: np.zeros(problem.shape_of(name)) for name in problem.control_names}
    parameters = jax.tree.map(jnp.asarray, problem.parameters | changed)
    t: Any = float(problem.times[0]) + _PROBE_TIME
    flows = cast("Compartments", problem.dynamics).flows
    return flows(
        t, Named("state", states), Named("control", levels), Named("parameter", parameters)
    )


def _total_rates(flows: Sequence[Flow]) -> np.ndarray:
    """Each flow's rate, summed over its entries if it is an array."""
    return np.array([np.sum(flow.rate) for flow in flows])


def _elimination(subject: _Subject) -> _Section:
    """The cheapest elimination. If the years differ, all of them together are the period."""
    years = 1 if subject.year_starts is None else len(subject.year_starts)
    found = elimination(subject.with_levels_fixed, period=years * DAYS_IN_A_YEAR)
    return _Section(variables.of_elimination(found), status=found.status)


def _thresholds(subject: _Subject) -> _Section:
    """The instantaneous R0 along the optimal schedule, and any thresholds of the model's paper.

    The first is R0 with the model frozen at the start of each interval.
    """
    problem = subject.with_levels_fixed
    solution = solve(problem)
    series = {"instantaneous_r0": instantaneous_r0(solution)}
    for name, values in _published_thresholds(problem, solution).items():
        series[f"published_threshold_{name}"] = values

    gathered: Variables = {}
    for name, values in series.items():
        by_interval = np.reshape(values, (subject.size, -1))
        gathered[name] = variable(by_interval, "along the optimal plan", "interval")
    time_unit = unit_of(problem, "time")
    gathered["time"] = ("time", np.asarray(problem.times), {"units": time_unit})
    return _Section(gathered, status=solution.status)


def _published_thresholds(problem: Problem, solution: Simulation) -> dict[str, Any]:
    """By name, any threshold functions that a built-in model's paper gives, along `solution`."""
    flows = cast("Compartments", problem.dynamics).flows
    for preset in COMPARTMENT_PRESETS:
        model = preset.model
        if isinstance(model, Model) and model.flows is flows:
            return model.thresholds(solution) if model.thresholds else {}
    return {}
