"""A result as an xarray dataset. docs/results.md describes the format."""

import json
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from malariajax.control.problem import Problem
from malariajax.control.solution import ARC_KINDS, Simulation, Solution, arc_kinds
from malariajax.control.status import Status

FORMAT_VERSION = 1

_PACKAGES = ("malariajax", "jax", "jaxlib", "diffrax", "optax", "equinox")


def to_dataset(result: Simulation) -> xr.Dataset:
    """A solution or simulation with labelled axes. One scenario is a batch of one."""
    problem, batched = result.problem, np.ndim(result.objective) > 0

    def by_scenario(values: Any) -> np.ndarray:
        return np.asarray(values) if batched else np.asarray(values)[None]

    def stacked(named: Mapping[str, Any], order: Mapping[str, Any]) -> np.ndarray:
        arrays = [by_scenario(named[name]) for name in order]
        return np.concatenate([a.reshape(*a.shape[:2], -1) for a in arrays], axis=2)

    def variable(dimensions: tuple[str, ...], values: Any, meaning: str, **attrs: Any) -> tuple:
        return ("scenario", *dimensions), values, {"long_name": meaning, **attrs}

    def scalar(values: Any, meaning: str, **attrs: Any) -> tuple:
        return variable((), by_scenario(values), meaning, **attrs)

    def schedule(named: Mapping[str, Any], meaning: str, **attrs: Any) -> tuple:
        return variable(("interval", "control"), stacked(named, result.controls), meaning, **attrs)

    def trajectory(named: Mapping[str, Any], meaning: str, units: str) -> tuple:
        return variable(("time", "state"), stacked(named, result.states), meaning, units=units)

    variables = {
        "objective": scalar(result.objective, "total cost", units="cost"),
        "converged": scalar(result.converged, "whether the result is within tolerance"),
        "status": scalar(result.status, "how it ended", **_flags([s.name.lower() for s in Status])),
        "controls": schedule(result.controls, "level of each control", units="control_unit"),
        "states": trajectory(result.states, "value of each state", "state_unit"),
    }
    labelled = {"control": result.controls, "state": result.states}
    if result.outputs:
        labelled["output"] = result.outputs
        totals = stacked(result.outputs, result.outputs)
        meaning = "each output's total over each interval"
        variables["outputs"] = variable(
            ("interval", "output"), totals, meaning, units="output_unit"
        )
    if isinstance(result, Solution):
        marginal = "cost per control_unit and unit of time"
        variables |= {
            "costates": trajectory(result.costates, "shadow prices", "cost per state_unit"),
            "marginal_cost": schedule(result.marginal_cost, "marginal cost", units=marginal),
            "marginal_benefit": schedule(
                result.marginal_benefit, "marginal benefit", units=marginal
            ),
            "arc": schedule(arc_kinds(result), "kind of arc", **_flags(ARC_KINDS)),
            "residual": scalar(result.residual, "optimality residual", units="1"),
            "integration_error": scalar(result.integration_error, "estimated error", units="1"),
            "iterations": scalar(result.iterations, "iterations taken", units="1"),
        }

    times, unit = np.asarray(problem.times), {"units": unit_of(problem, "time")}
    coordinates = {
        "scenario": np.arange(np.size(result.objective)),
        "time": ("time", times, unit),
        "interval": np.arange(problem.intervals),
        "interval_start": ("interval", times[:-1], unit),
    }
    for axis, named in labelled.items():
        entries = [
            (f"{name}{list(index) if index else ''}", unit_of(problem, name))
            for name, values in named.items()
            for index in np.ndindex(by_scenario(values).shape[2:])
        ]
        coordinates[axis] = [label for label, _ in entries]
        coordinates[f"{axis}_unit"] = (axis, [unit for _, unit in entries])
    attributes = {
        "format_version": FORMAT_VERSION,
        "kind": "solution" if isinstance(result, Solution) else "simulation",
        "versions": json.dumps({package: metadata.version(package) for package in _PACKAGES}),
    }
    return xr.Dataset(variables, coordinates, attributes)


def unit_of(problem: Problem, name: str) -> str:
    """The unit that the problem gives for `name`, or "1"."""
    return problem.quantities[name].unit if name in problem.quantities else "1"


def _flags(meanings: Any) -> dict[str, Any]:
    return {"flag_values": np.arange(len(meanings)), "flag_meanings": " ".join(meanings)}
