"""`analyze`: the analyses that were asked for, gathered in one dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from malariajax.analysis import global_sensitivity
from malariajax.analysis.bifurcation import Bifurcation, bifurcation
from malariajax.analysis.distributions import Distribution
from malariajax.analysis.elimination import elimination
from malariajax.analysis.equilibria import equilibria
from malariajax.analysis.parts import GLOBAL, PARTS
from malariajax.analysis.reproduction import Reproduction, instantaneous_r0, reproduction_number
from malariajax.analysis.sensitivity import sensitivity
from malariajax.analysis.transmission import Constants, prepare, require_concrete
from malariajax.climate.periods import DAYS_IN_A_YEAR, years_in
from malariajax.control.problem.named import Named
from malariajax.control.problem.signal import Series
from malariajax.control.problem.statement import Problem, take
from malariajax.control.solve import solve
from malariajax.control.system.separation import starting_values
from malariajax.errors import InputError, require_known
from malariajax.labelled import dataset
from malariajax.labelled.dataset import stacked, variable
from malariajax.models.catalogue import COMPARTMENT_PRESETS
from malariajax.models.model import Model

Variables = dict[str, Any]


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
            R0 along the optimal plan); and `r0`, `prevalence` or `cost` followed by `-indices`,
            `-sobol` or `-prcc`. By default one scenario gets its equilibria, and without seasons
            also its bifurcation and R0 indices; a batch gets nothing more.
        along: The bifurcation's parameter. By default, the first that raises infections alone.
        ranges: For Sobol indices and PRCC.
        draws: For those too.
        seed: For those too.
    """
    find = [find] if isinstance(find, str) else find
    for part in find or ():
        require_known("thing to find", part, PARTS)
    model, setting, scenarios, _ = prepare(problem, controls)
    require_concrete("analyze", problem, setting)
    size, found = scenarios or 1, reproduction_number(problem, controls)
    asked = [*(find or ()), *["bifurcation"] * bool(along)]
    usual = ["equilibria"] + ["bifurcation", "r0-indices"] * (not model.seasonal)
    parts = dict.fromkeys(asked + usual * (find is None and size == 1))
    held = problem.with_bounds(**{name: (v, v) for name, v in (controls or {}).items()})

    start = float(problem.times[0])
    variables = {
        "r0": variable(np.reshape(found.r0, size), "basic reproduction number", units="1"),
        "disease_free": _states(found.disease_free, "the disease-free state", size),
        **({"period_start": ((), start, {"units": "day"})} if model.seasonal else {}),
        **_by_year(problem, controls, found.r0, size),
    }
    status, coordinates = np.reshape(found.status, size), {}
    for part in parts:
        of, _, way = part.partition("-")
        given = (held, None) if of == "cost" else (problem, controls)
        if part in GLOBAL:
            first = take(given[0], np.array(0)) if size == 1 else given[0]
            levels = {name: np.squeeze(level) for name, level in (given[1] or {}).items()}
            function = getattr(global_sensitivity, way)
            table = function(first, ranges or {}, of, levels, draws=draws, seed=seed)
            variables[f"{of}_{way}"] = variable(table.values[None], part, "factor", way)
            coordinates |= {"factor": list(table.index), way: list(table.columns)}
        elif way:
            indices = sensitivity(given[0], of, given[1])
            names = [*(n for n in indices if n not in problem.bounds), *(controls or {})]
            values = stacked([indices.get(n, np.full(size, np.nan)) for n in names], size)
            variables[f"{of}_indices"] = variable(values, f"normalised index of {of}", "parameter")
            coordinates["parameter"] = names
        else:
            if part == "equilibria":
                own, more = _equilibria(problem, controls, found if model.seasonal else None)
            elif part == "bifurcation":
                name = along or _transmission_parameter(problem, part in asked)
                if name is None:
                    continue
                diagram = bifurcation(problem, name, controls)
                own, more = diagram.status, _diagram_variables(diagram, name)
            elif part == "elimination":
                years = len(variables["year_start"][1]) if "year_start" in variables else 1
                own, more = _elimination(held, size, years)
            else:
                own, more = _threshold(held, size)
            own = np.reshape(own, size)
            variables |= more | {f"{part}_status": dataset.outcome(own)["status"]}
            status = np.where((status == 0) & (part in asked), own, status)

    for axis, names in (("state", problem.state_names), ("control", problem.control_names)):
        coordinates |= dataset.labels(problem, axis, {n: problem.shape_of(n) for n in names})
    result = xr.Dataset(dataset.outcome(status) | variables, coordinates)
    return dataset.described(result, problem, "analysis")


def _diagram_variables(found: Bifurcation, parameter: str) -> Variables:
    """A bifurcation as a dataset's variables."""
    size = np.size(found.status)
    one = lambda values, meaning: variable(np.reshape(values, size), meaning, parameter=parameter)
    each = lambda values, meaning: variable(np.reshape(values, (size, -1)), meaning, "node")
    return {
        "threshold": one(found.threshold, "the parameter where R0 is 1"),
        "backward": one(found.backward, "whether the bifurcation is backward"),
        "coefficient_a": one(found.a, "a of Castillo-Chavez and Song"),
        "coefficient_b": one(found.b, "b of Castillo-Chavez and Song"),
        "critical_value": one(found.critical_value, "the parameter where the endemic states end"),
        "critical_r0": one(found.critical_r0, "R0 where the endemic states end"),
        "branch_value": each(found.values, "the parameter along the endemic branch"),
        "branch_r0": each(found.r0, "R0 along the endemic branch"),
        "branch_prevalence": each(found.prevalence, "prevalence along the endemic branch"),
        "branch_stable": each(found.stable, "stability along the endemic branch"),
    }


def _states(named: Mapping[str, Any], meaning: str, *sizes: int, axes: tuple = ()) -> tuple:
    return variable(stacked(named.values(), *sizes), meaning, *axes, "state", units="state_unit")


def _by_year(problem: Problem, controls: Constants, first_r0: ArrayLike, size: int) -> Variables:
    values = problem.parameters.values()
    records = [float(value.span[1]) for value in values if isinstance(value, Series)]
    if not records and not any(np.any(getattr(value, "trend", 0)) for value in values):
        return {}
    first, last = float(problem.times[0]), float(problem.times[-1])
    known = min([np.inf, *records]) + 0.25 - first
    count = min(years_in(last - first), known // DAYS_IN_A_YEAR if records else np.inf)
    starts = first + DAYS_IN_A_YEAR * np.arange(max(count, 1))
    found = [first_r0, *(reproduction_number(problem, controls, start=t).r0 for t in starts[1:])]
    return {
        "r0_by_year": variable(stacked(found, size), "R0 if that year were repeated", "year"),
        "year_start": ("year", starts, {"units": "day"}),
    }


def _equilibria(problem: Problem, controls: Constants, seasonal: Reproduction | None) -> tuple:
    found = equilibria(problem, controls)
    sizes = (np.size(found.count), found.prevalence.shape[-1])
    each = lambda values, meaning: variable(np.reshape(values, sizes), meaning, "equilibrium")
    variables = {
        "equilibria": variable(np.reshape(found.count, -1), "how many endemic states there are"),
        "endemic": _states(found.states, "each endemic state", *sizes, axes=("equilibrium",)),
        "prevalence": each(found.prevalence, "share of the people who are infectious"),
        "stable": each(found.stable, "whether small disturbances die away"),
        "growth_rate": each(found.growth_rate, "of the slowest disturbance to die away"),
    }
    for name, source in {"disease_free": seasonal, "endemic": found}.items() if seasonal else ():
        run = source.orbit()
        shape, meaning = (sizes[0], len(run.times)), "the states through one period"
        variables[f"{name}_orbit"] = _states(run.states, meaning, *shape, axes=("day",))
        variables["day"] = ("day", np.asarray(run.times))
    return found.status, variables


def _elimination(problem: Problem, size: int, years: int) -> tuple:
    found = elimination(problem, period=years * DAYS_IN_A_YEAR)
    one = lambda values, meaning: variable(np.reshape(values, size), meaning)
    levels = stacked(found.controls.values(), size)
    return found.status, {
        "elimination_possible": one(found.possible, "whether constant levels can eliminate"),
        "elimination_controls": variable(levels, "the cheapest levels, or the nearest", "control"),
        "elimination_spend": one(found.spend, "what they cost over the horizon"),
        "elimination_r0": one(found.r0, "R0 under them"),
        "elimination_critical_r0": one(found.critical_r0, "what R0 must be below under them"),
    }


def _threshold(problem: Problem, size: int) -> tuple:
    plan, models = (
        solve(problem),
        [p.model for p in COMPARTMENT_PRESETS if isinstance(p.model, Model)],
    )
    along = {"instantaneous_r0": instantaneous_r0(plan)}
    own = next((m.thresholds for m in models if m.flows is problem.dynamics.flows), None)  # pyright: ignore[reportFunctionMemberAccess]
    along |= {f"published_threshold_{name}": v for name, v in (own(plan) if own else {}).items()}
    variables = {
        name: variable(np.reshape(values, (size, -1)), "along the optimal plan", "interval")
        for name, values in along.items()
    }
    unit = {"units": dataset.unit_of(problem, "time")}
    return plan.status, variables | {"time": ("time", np.asarray(problem.times), unit)}


def _transmission_parameter(problem: Problem, needed: bool) -> str | None:
    """The first parameter that raises some infection flow and changes no other."""
    one = take(problem, np.array(0))
    x = Named("state", {name: value + 1 for name, value in starting_values(one).items()})
    u = Named("control", {name: np.zeros(one.shape_of(name)) for name in one.control_names})

    def rates(**changed: Any) -> tuple[np.ndarray, np.ndarray]:
        p = Named("parameter", jax.tree.map(jax.numpy.asarray, one.parameters | changed))
        flows = one.dynamics.flows(float(one.times[0]) + 100, x, u, p)  # pyright: ignore[reportFunctionMemberAccess]
        return np.array([np.sum(f.rate) for f in flows]), np.array(
            [f.infection for f in flows], bool
        )

    before, infection = rates()
    for name, value in one.parameters.items():
        if getattr(value, "shape", None) == () and np.all(problem.parameters[name] > 0):
            change = rates(**{name: 1.01 * value})[0] - before
            if change[infection].sum() > 0 and not change[~infection].any():
                return name
    if needed:
        raise InputError("Name the bifurcation's parameter with --along (in Python, along=).")
    return None
