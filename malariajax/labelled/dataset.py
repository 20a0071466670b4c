"""A result as an xarray dataset. docs/results.md describes the format."""

import functools
import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike

from malariajax.control.problem.parts import TimeBound
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import Problem
from malariajax.control.simulate import without_control
from malariajax.control.solution import (
    ARC_KINDS,
    Simulation,
    Solution,
    arc_kinds,
    marginal_rates,
    remedy_flags,
)
from malariajax.control.status import FORMAT_VERSION, Remedy, Status
from malariajax.control.system.layout import entries_of
from malariajax.control.transforms.costs import SPEND, with_spend
from malariajax.errors import InputError
from malariajax.labelled.axes import Result

_PACKAGES = ("malariajax", "jax", "jaxlib", "diffrax", "optax", "equinox", "llvmlite")
_MOST_ENTRIES_RECORDED = 100
PRICE = "what one more unit of the limit would save"

Variable = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]
"""The axes, values and attributes of one of a dataset's variables."""


def to_dataset(result: Result) -> xr.Dataset:
    """A solution, simulation or calibration with labelled axes. One scenario is a batch of one."""
    return dataset_of(result)


@functools.singledispatch
def dataset_of(result: Result) -> xr.Dataset:
    """`to_dataset` by the result's class. The module that defines a result registers it here."""
    kind = type(result).__name__
    raise InputError(f"Expected the result of solve, simulate or calibrate, not {kind}.")


@dataset_of.register
def _(result: Simulation) -> xr.Dataset:
    return labelled_result(result, whole=True)


def labelled_result(result: Simulation, whole: bool) -> xr.Dataset:
    """`to_dataset`. Unless it is to be `whole`, what has an axis of time is not computed."""
    problem, size = result.problem, np.size(result.objective)
    times, unit = np.asarray(problem.times), {"units": unit_of(problem, "time")}
    horizon = variable(np.broadcast_to(times[..., -1], size), "the final time", **unit)
    if is_stretched := times.ndim > 1:
        horizon[2]["start"] = times[0, 0]
        # Rounded, so that every chunk of a run has the same.
        times, unit = (
            np.round((times[0] - times[0, 0]) / np.ptp(times[0]), 12),
            {"units": "horizons"},
        )
    course, shares = _course(result, whole), np.diff(times) / np.ptp(times)
    means = [np.einsum("sic,i->sc", a, shares) for a in _by_interval(result, result.controls)]
    variables = {
        "objective": course.pop("objective"),
        **outcome(np.reshape(np.asarray(result.status), size)),
        **{name: course.pop(name) for name in ("controls", "states") if whole},
        "mean_controls": variable(np.hstack(means), "mean level", "control", units="control_unit"),
        **course,
    }
    if is_stretched or "horizon" in getattr(result, "shadow_prices", ()):
        variables["horizon"] = horizon
    coordinates = {
        "time": ("time", times, unit),
        "interval": np.arange(problem.intervals),
        "interval_start": ("interval", times[:-1], unit),
        **labels(problem, "control", {n: problem.shape_of(n) for n in result.controls}),
        **labels(problem, "state", {n: problem.shape_of(n) for n in result.states}),
    }
    if result.outputs:
        coordinates |= labels(problem, "output", _output_shapes(result))
    if signals := {n: v for n, v in problem.parameters.items() if isinstance(v, Signal)}:
        coordinates |= labels(problem, "signal", dict.fromkeys(signals, ()))
    if signals and whole and not is_stretched:
        values = np.stack(np.broadcast_arrays(*_at(list(signals.values()), times)), axis=-1)
        attributes = {"long_name": "each parameter that varies in time", "units": "signal_unit"}
        variables["signals"] = (("scenario", "time", "signal")[-values.ndim :], values, attributes)
    if isinstance(result, Solution):
        variables |= (_conditions(result) if whole else {}) | _convergence(result)
    kind = "solution" if isinstance(result, Solution) else "simulation"
    return described(xr.Dataset(variables, coordinates, {"backend": result.backend}), problem, kind)


def _course(result: Simulation, whole: bool) -> dict[str, Variable]:
    """The objective and the totals; and if `whole`, the controls, states and outputs in time."""
    variables = {"objective": _scalar(result.objective, "total cost", "cost")}
    if whole:
        variables["controls"] = _in_time(
            result, "control", result.controls, "level of each control"
        )
        variables["states"] = _in_time(result, "state", result.states, "value of each state")
    if whole and result.outputs:
        variables["outputs"] = _in_time(result, "output", result.outputs, "total in each interval")
    if result.outputs:
        totals = np.hstack([np.einsum("sio->so", a) for a in _by_interval(result, result.outputs)])
        variables["totals"] = variable(totals, "each output's total", "output", units="output_unit")
    return variables


def _conditions(result: Solution) -> dict[str, Variable]:
    """The terms of Pontryagin's principle, in time."""
    marginal = {"units": "cost per control_unit and unit of time"}
    schedule = functools.partial(_in_time, result, "control")
    cost, benefit = marginal_rates(result)
    return {
        "costates": _in_time(
            result, "state", result.costates, "shadow prices", units="cost per state_unit"
        ),
        "marginal_cost": schedule(cost, "marginal cost", **marginal),
        "marginal_benefit": schedule(benefit, "marginal benefit", **marginal),
        "arc": schedule(arc_kinds(result), "kind of arc", **flags(ARC_KINDS)),
    }


def _convergence(result: Solution) -> dict[str, Variable]:
    variables = {
        "residual": _scalar(result.residual, "optimality residual"),
        "integration_error": _scalar(result.integration_error, "estimated error"),
        "iterations": _scalar(result.iterations, "iterations taken"),
    }
    names = [
        "+".join(str(each.name).lower() for each in Remedy(n)) for n in range(2 ** len(Remedy))
    ]
    tried, meanings = (
        np.resize(remedy_flags(result), np.size(result.status)).astype(np.int8),
        flags([n or "none" for n in names]),
    )
    variables["tried"] = variable(tried, "what was tried beyond a first solve", **meanings)
    variables |= prices(result.shadow_prices, np.size(result.objective))
    if result.history is not None:
        for name, values in result.history._asdict().items():
            meaning = f"{name} after each iteration"
            variables[f"{name}_history"] = variable(np.atleast_2d(values), meaning, "iteration")
    return variables


def prices(by_name: Mapping[str, ArrayLike], scenarios: int) -> dict[str, Variable]:
    """A variable for each constraint's shadow price. That of an array has an axis of entries."""
    variables = {}
    for name, price in by_name.items():
        values = np.reshape(np.asarray(price), (scenarios, -1))
        axis = "budget_year" if name.endswith("yearly_budget") else f"{name}_entry"
        has_axis = axis == "budget_year" or values.shape[1] > 1
        variables[f"{name}_price"] = (
            variable(values, PRICE, axis) if has_axis else variable(values[:, 0], PRICE)
        )
    return variables


def _scalar(values: ArrayLike, meaning: str, units: str = "1") -> Variable:
    return variable(np.ravel(np.asarray(values)), meaning, units=units)


def _by_interval(result: Simulation, named: Mapping[str, ArrayLike]) -> list[np.ndarray]:
    """Each array with the axes (scenarios, intervals, entries)."""
    leading = (np.size(result.objective), result.problem.intervals)
    return [np.reshape(np.asarray(values), (*leading, -1)) for values in named.values()]


def _in_time(
    result: Simulation, kind: str, named: Mapping[str, ArrayLike], meaning: str, **attributes: Any
) -> Variable:
    """Named arrays side by side. States stand on the edges, and the rest in the intervals."""
    axis, count = ("time", 1) if kind == "state" else ("interval", 0)
    ordered = [named[name] for name in getattr(result, f"{kind}s")]
    values = stacked(ordered, np.size(result.objective), result.problem.intervals + count)
    return variable(values, meaning, axis, kind, **attributes or {"units": f"{kind}_unit"})


def _output_shapes(result: Simulation) -> dict[str, tuple[int, ...]]:
    rank = np.ndim(result.objective) + 1
    return {name: np.shape(values)[rank:] for name, values in result.outputs.items()}


def with_uncontrolled(dataset: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Add the problem's scenarios with every control at 0."""
    run = without_control(
        with_spend(problem) if SPEND in dataset.coords.get("output", ()) else problem
    )
    converged, added = np.ravel(np.asarray(run.converged)), {}
    for name, (axes, values, attributes) in _course(run, "states" in dataset).items():
        if "output" in axes:
            own = list(entries_of(_output_shapes(run)))
            values = values[..., [own.index(output) for output in dataset["output"].values]]
        if name != "controls":
            known = np.where(converged.reshape(-1, *[1] * (values.ndim - 1)), values, np.nan)
            known = np.broadcast_to(known, (dataset.sizes["scenario"], *known.shape[1:]))
            meaning = f"{attributes['long_name']}, with every control at 0"
            added[f"uncontrolled_{name}"] = (axes, known, attributes | {"long_name": meaning})
    return dataset.assign(added)


def against_no_control(result: Simulation) -> xr.Dataset:
    """A result's dataset, with a simulation of its scenarios under no control."""
    return with_uncontrolled(to_dataset(result), result.problem)


def described(dataset: xr.Dataset, problem: Problem, kind: str) -> xr.Dataset:
    """Add the format's attributes and the problem's numbers. Those that vary become coordinates."""
    coordinates: dict[str, Any] = {"scenario": np.arange(dataset.sizes["scenario"])}
    varied, values = numbers_of(problem)
    coordinates |= {free_name(name, dataset): column for name, column in varied.items()}
    attributes = format_attributes(kind)
    if not any(flag.ndim for flag in problem.in_use.values()):
        attributes["in_use"] = strategy_name(n for n in problem.control_names if problem.in_use[n])
    elif kind != "comparison":
        used = np.stack(np.broadcast_arrays(*(problem.in_use[n] for n in problem.control_names)), 1)
        names = [strategy_name(np.array(problem.control_names)[row > 0]) for row in used]
        coordinates["strategy"] = ("scenario", names)
    return dataset.assign_coords(coordinates).assign_attrs(attributes, values=json.dumps(values))


def format_attributes(kind: str) -> dict[str, int | str]:
    """The attributes that every result has."""
    return {"format_version": FORMAT_VERSION, "kind": kind, "versions": _versions()}


def numbers_of(problem: Problem) -> tuple[dict[str, tuple], dict[str, dict]]:
    """The numbers that vary by scenario, as coordinates; and the rest, or their hashes."""
    numbers = [(n, n, v) for n, v in (problem.parameters | problem.initial_state).items()]
    for name, (low, high) in problem.bounds.items():
        numbers += [(f"{name}_min", name, low), (f"{name}_max", name, high)]
    varied, values = {}, {}
    for key, name, value in numbers:
        arrays, unit = [np.asarray(a) for a in jax.tree.leaves(value)], unit_of(problem, name)
        if hasattr(value, "ndim") and value.ndim == 1 and not problem.shape_of(name):
            varied[key] = ("scenario", arrays[0], {"units": unit})
        elif hasattr(value, "ndim") and value.size <= _MOST_ENTRIES_RECORDED:
            finite = np.isfinite(arrays[0]).all()
            values[key] = {"value": arrays[0].tolist() if finite else None, "unit": unit}
        elif not isinstance(value, TimeBound):
            hashed = hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()
            values[key] = {"sha256": hashed, "unit": unit}
    return varied, values


def variable(
    values: ArrayLike | Sequence[str], meaning: str, *axes: str, **attributes: Any
) -> Variable:
    """A dataset's variable whose first axis is the scenarios."""
    return ("scenario", *axes), np.asarray(values), {"long_name": meaning, **attributes}


def outcome(status: np.ndarray) -> dict[str, Variable]:
    """The variables `converged` and `status`."""
    meanings = flags([each.name.lower() for each in Status])
    return {
        "converged": variable(status == Status.CONVERGED, "whether the result is within tolerance"),
        "status": variable(status.astype(np.int8), "how it ended", **meanings),
    }


def stacked(parts: Iterable[ArrayLike], *leading: int) -> np.ndarray:
    """Named arrays side by side on one last axis, after axes of the `leading` sizes."""
    return np.concatenate([np.reshape(np.asarray(a), (*leading, -1)) for a in parts], axis=-1)


def labels(problem: Problem, axis: str, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """The coordinates of such an axis: a label and a unit for each entry."""
    entries = entries_of(shapes)
    return {
        axis: list(entries),
        f"{axis}_unit": (axis, [unit_of(problem, name) for name in entries.values()]),
    }


def flags(meanings: Sequence[str]) -> dict[str, Any]:
    """The attributes that name a variable's codes."""
    return {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}


def free_name(name: str, dataset: xr.Dataset) -> str:
    """`name`, with an underscore if one of the format's own variables or axes has it."""
    return f"{name}_" if name in dataset.dims or name in dataset.variables else name


def strategy_name(controls: Iterable[str]) -> str:
    """Like `nets+spray`, or `none`."""
    return "+".join(controls) or "none"


def unit_of(problem: Problem, name: str) -> str:
    """The unit that the problem gives for `name`, or "1"."""
    return problem.quantities[name].unit if name in problem.quantities else "1"


@jax.jit
def _at(signals: list[Signal], times: ArrayLike) -> list[Array]:
    """Each signal's values at `times`, with a first axis of scenarios if it differs by them."""

    def values(signal: Signal) -> Array:
        axes = jax.tree.map(lambda a: 0 if a.ndim > 1 else None, signal)
        along = lambda one: jax.vmap(one)(times)
        return jax.vmap(along, (axes,))(signal) if jax.tree.leaves(axes) else along(signal)

    return [values(signal) for signal in signals]


@functools.cache
def _versions() -> str:
    return json.dumps({package: metadata.version(package) for package in _PACKAGES})
