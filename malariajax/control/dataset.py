"""A result as an xarray dataset. docs/results.md describes the format."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr

from malariajax.control.costs import SPEND, with_spend
from malariajax.control.layout import entries_of
from malariajax.control.problem import Problem, TimeBound
from malariajax.control.signal import Signal
from malariajax.control.simulate import simulate
from malariajax.control.solution import ARC_KINDS, Simulation, Solution, arc_kinds
from malariajax.control.status import FORMAT_VERSION, Status
from malariajax.errors import InputError

_PACKAGES = ("malariajax", "jax", "jaxlib", "diffrax", "optax", "equinox")
_MOST_ENTRIES_RECORDED = 100


def to_dataset(result: Simulation) -> xr.Dataset:
    """A solution or simulation with labelled axes. One scenario is a batch of one."""
    if not isinstance(result, Simulation):
        raise InputError(f"Expected the result of solve or simulate, not {type(result).__name__}.")
    problem, size = result.problem, np.size(result.objective)
    times, unit = np.asarray(problem.times), {"units": unit_of(problem, "time")}

    def over(axis: str, kind: str, named: Mapping[str, Any], meaning: str, **attrs: Any) -> tuple:
        order = getattr(result, f"{kind}s")
        values = stacked([named[name] for name in order], size, len(times) - (axis != "time"))
        return variable(values, meaning, axis, kind, **attrs or {"units": f"{kind}_unit"})

    def scalar(values: Any, meaning: str, units: str = "1") -> tuple:
        return variable(np.reshape(np.asarray(values), size), meaning, units=units)

    variables = {
        "objective": scalar(result.objective, "total cost", "cost"),
        **outcome(np.reshape(np.asarray(result.status), size)),
        "controls": over("interval", "control", result.controls, "level of each control"),
        "states": over("time", "state", result.states, "value of each state"),
    }
    means = np.einsum("sic,i->sc", variables["controls"][1], np.diff(times) / np.ptp(times))
    variables["mean_controls"] = variable(means, "mean level", "control", units="control_unit")
    coordinates = {
        "time": ("time", times, unit),
        "interval": np.arange(problem.intervals),
        "interval_start": ("interval", times[:-1], unit),
        **labels(problem, "control", {n: problem.shape_of(n) for n in result.controls}),
        **labels(problem, "state", {n: problem.shape_of(n) for n in result.states}),
    }
    if result.outputs:
        rank = np.ndim(result.objective) + 1
        shapes = {name: np.shape(values)[rank:] for name, values in result.outputs.items()}
        coordinates |= labels(problem, "output", shapes)
        variables["outputs"] = over("interval", "output", result.outputs, "total in each interval")
        totals = np.einsum("sio->so", variables["outputs"][1])
        variables["totals"] = variable(totals, "each output's total", "output", units="output_unit")
    if signals := {n: v for n, v in problem.parameters.items() if isinstance(v, Signal)}:
        coordinates |= labels(problem, "signal", dict.fromkeys(signals, ()))
        values = np.stack(np.broadcast_arrays(*(_at(s, times) for s in signals.values())), axis=-1)
        attributes = {"long_name": "each parameter that varies in time", "units": "signal_unit"}
        variables["signals"] = (("scenario", "time", "signal")[-values.ndim :], values, attributes)
    if isinstance(result, Solution):
        marginal = {"units": "cost per control_unit and unit of time"}
        schedule = functools.partial(over, "interval", "control")
        variables |= {
            "costates": over(
                "time", "state", result.costates, "shadow prices", units="cost per state_unit"
            ),
            "marginal_cost": schedule(result.marginal_cost, "marginal cost", **marginal),
            "marginal_benefit": schedule(result.marginal_benefit, "marginal benefit", **marginal),
            "arc": schedule(arc_kinds(result), "kind of arc", **flags(ARC_KINDS)),
            "residual": scalar(result.residual, "optimality residual"),
            "integration_error": scalar(result.integration_error, "estimated error"),
            "iterations": scalar(result.iterations, "iterations taken"),
        }
        for name, price in result.shadow_prices.items():
            axes = ("budget_year",) * (name == "yearly_budget")
            values = np.reshape(np.asarray(price), (size, -1) if axes else size)
            meaning = "what one more unit of the limit would save"
            variables[f"{name}_price"] = variable(values, meaning, *axes)
        if result.history is not None:
            for name, values in result.history._asdict().items():
                meaning = f"{name} after each iteration"
                variables[f"{name}_history"] = variable(np.atleast_2d(values), meaning, "iteration")
    kind = "solution" if isinstance(result, Solution) else "simulation"
    return described(xr.Dataset(variables, coordinates, {"backend": result.backend}), problem, kind)


def with_uncontrolled(dataset: xr.Dataset, baseline: Simulation | Problem) -> xr.Dataset:
    """Add the same scenarios with every control at 0, from their result or their problem."""
    if isinstance(baseline, Problem) and SPEND in dataset.coords.get("output", ()):
        baseline = with_spend(baseline)
    run = simulate(baseline) if isinstance(baseline, Problem) else baseline
    other = to_dataset(Simulation(**{f.name: getattr(run, f.name) for f in dataclasses.fields(Simulation)}))
    other, added = other.sel(output=dataset["output"].values) if "output" in other else other, {}
    for name in ("objective", "states", "outputs", "totals"):
        if name in other:
            meaning = f"{other[name].long_name}, with every control at 0"
            known = other[name].where(other["converged"]).values
            values = np.broadcast_to(known, (dataset.sizes["scenario"], *known.shape[1:]))
            attributes = other[name].attrs | {"long_name": meaning}
            added[f"uncontrolled_{name}"] = (other[name].dims, values, attributes)
    return dataset.assign(added)


def against_no_control(result: Simulation) -> xr.Dataset:
    """A result's dataset, with a simulation of its scenarios under no control."""
    return with_uncontrolled(to_dataset(result), result.problem)


def described(dataset: xr.Dataset, problem: Problem, kind: str) -> xr.Dataset:
    """Add the format's attributes and the problem's numbers. Those that vary become coordinates."""
    coordinates: dict[str, Any] = {"scenario": np.arange(dataset.sizes["scenario"])}
    varied, values = numbers_of(problem)
    coordinates |= {free_name(name, dataset): column for name, column in varied.items()}
    attributes = {"format_version": FORMAT_VERSION, "kind": kind, "versions": _versions()}
    if not any(flag.ndim for flag in problem.in_use.values()):
        attributes["in_use"] = strategy_name(n for n in problem.control_names if problem.in_use[n])
    elif kind != "comparison":
        used = np.stack(np.broadcast_arrays(*(problem.in_use[n] for n in problem.control_names)), 1)
        names = [strategy_name(np.array(problem.control_names)[row > 0]) for row in used]
        coordinates["strategy"] = ("scenario", names)
    return dataset.assign_coords(coordinates).assign_attrs(attributes, values=json.dumps(values))


def numbers_of(problem: Problem) -> tuple[dict[str, tuple], dict[str, dict]]:
    """The numbers that vary by scenario, as coordinates; and the rest, or their hashes."""
    numbers = [(n, n, v) for n, v in (problem.parameters | problem.initial_state).items()]
    for name, (low, high) in problem.bounds.items():
        numbers += [(f"{name}_min", name, low), (f"{name}_max", name, high)]
    varied, values = {}, {}
    for key, name, value in (entry for entry in numbers if entry[0][0] != "_"):
        arrays, unit = [np.asarray(a) for a in jax.tree.leaves(value)], unit_of(problem, name)
        if hasattr(value, "ndim") and value.ndim == 1 and not problem.shape_of(name):
            varied[key] = ("scenario", arrays[0], {"units": unit})
        elif hasattr(value, "ndim") and value.size <= _MOST_ENTRIES_RECORDED:
            finite = np.isfinite(arrays[0]).all()
            values[key] = {"value": arrays[0].tolist() if finite else None, "unit": unit}
        elif not isinstance(value, TimeBound):
            digest = hashlib.sha256(b"".join(a.tobytes() for a in arrays)).hexdigest()
            values[key] = {"sha256": digest, "unit": unit}
    return varied, values


def variable(values: Any, meaning: str, *axes: str, **attributes: Any) -> tuple:
    """A dataset's variable whose first axis is the scenarios."""
    return ("scenario", *axes), np.asarray(values), {"long_name": meaning, **attributes}


def outcome(status: np.ndarray) -> dict[str, tuple]:
    """The variables `converged` and `status`."""
    meanings = flags([each.name.lower() for each in Status])
    return {
        "converged": variable(status == Status.CONVERGED, "whether the result is within tolerance"),
        "status": variable(status.astype(np.int8), "how it ended", **meanings),
    }


def stacked(parts: Any, *leading: int) -> np.ndarray:
    """Named arrays side by side on one last axis, after axes of the `leading` sizes."""
    return np.concatenate([np.reshape(np.asarray(a), (*leading, -1)) for a in parts], axis=-1)


def labels(problem: Problem, axis: str, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """The coordinates of such an axis: a label and a unit for each entry."""
    entries = entries_of(shapes)
    return {
        axis: list(entries),
        f"{axis}_unit": (axis, [unit_of(problem, name) for name in entries.values()]),
    }


def flags(meanings: Any) -> dict[str, Any]:
    """The attributes that name a variable's codes."""
    return {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}


def free_name(name: str, dataset: xr.Dataset) -> str:
    """`name`, with an underscore if one of the format's own variables or axes has it."""
    return f"{name}_" if name in dataset.dims or name in dataset.variables else name


def strategy_name(controls: Any) -> str:
    """Like `nets+spray`, or `none`."""
    return "+".join(controls) or "none"


def unit_of(problem: Problem, name: str) -> str:
    """The unit that the problem gives for `name`, or "1"."""
    return problem.quantities[name].unit if name in problem.quantities else "1"


def _at(signal: Signal, times: np.ndarray) -> np.ndarray:
    return np.asarray(_evaluate(signal, times))


@jax.jit
def _evaluate(signal: Signal, times: Any) -> Any:
    axes = jax.tree.map(lambda a: 0 if a.ndim > 1 else None, signal)
    along = lambda one: jax.vmap(one)(times)
    return jax.vmap(along, (axes,))(signal) if jax.tree.leaves(axes) else along(signal)


@functools.cache
def _versions() -> str:
    return json.dumps({package: metadata.version(package) for package in _PACKAGES})
