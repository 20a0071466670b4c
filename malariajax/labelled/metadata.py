"""What a result's dataset records of its origin: the format, the packages and the problem.

A *strategy* is the set of controls in use. A problem's `in_use` has a flag for each control, 1 or
0: one for all scenarios, or one for each.
"""

import functools
import hashlib
import json
from collections.abc import Iterable, Iterator
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from malariajax.control.problem.parts import TimeBound
from malariajax.control.problem.statement import Problem
from malariajax.control.status import FORMAT_VERSION
from malariajax.labelled.variables import unit_of

_PACKAGES = ("malariajax", "jax", "jaxlib", "diffrax", "optax", "equinox", "llvmlite")
# A larger array is recorded by its hash, which keeps the dataset's attributes small.
_MOST_ENTRIES_RECORDED = 100


class ProblemNumbers(NamedTuple):
    """A problem's parameters, starting states and bounds, by name.

    Attributes:
        varied: Each number that has a value for each scenario, as a dataset's coordinate.
        others: For each of the rest, its `unit`, and its `value` or else its `sha256`.
    """

    varied: dict[str, tuple]
    others: dict[str, dict]


def described(dataset: xr.Dataset, problem: Problem, kind: str) -> xr.Dataset:
    """The dataset with the format's attributes, the problem's numbers and the controls in use.

    What differs between scenarios becomes a coordinate, and the rest goes into attributes.
    """
    numbers = numbers_of(problem)
    coordinates: dict[str, Any] = {"scenario": np.arange(dataset.sizes["scenario"])}
    for name, coordinate in numbers.varied.items():
        coordinates[free_name(name, dataset)] = coordinate

    attributes = format_attributes(kind)
    strategy_varies = any(flag.ndim for flag in problem.in_use.values())
    if not strategy_varies:
        in_use = [name for name in problem.control_names if problem.in_use[name]]
        attributes["in_use"] = strategy_name(in_use)
    elif kind != "comparison":  # A comparison has an axis called `strategy` already.
        coordinates["strategy"] = ("scenario", _strategy_of_each_scenario(problem))
    attributes["values"] = json.dumps(numbers.others)
    return dataset.assign_coords(coordinates).assign_attrs(attributes)


def format_attributes(kind: str) -> dict[str, int | str]:
    """The attributes that every result has. `kind` is a name such as `solution`."""
    return {"format_version": FORMAT_VERSION, "kind": kind, "versions": _versions()}


def numbers_of(problem: Problem) -> ProblemNumbers:
    """The problem's numbers, in the forms in which a dataset records them."""
    varied = {}
    others = {}
    for key, name, value in _named_values(problem):
        if isinstance(value, TimeBound):  # A function has no numbers to record.
            continue
        unit = unit_of(problem, name)
        is_array = hasattr(value, "ndim")  # It may also be a function of time, as a pytree.
        # In one scenario it is a scalar, so its one axis must be that of the scenarios.
        if is_array and value.ndim == 1 and problem.shape_of(name) == ():
            varied[key] = ("scenario", np.asarray(value), {"units": unit})
        elif is_array and value.size <= _MOST_ENTRIES_RECORDED:
            array = np.asarray(value)
            is_finite = np.isfinite(array).all()  # JSON has no infinity or NaN.
            others[key] = {"value": array.tolist() if is_finite else None, "unit": unit}
        else:
            others[key] = {"sha256": _sha256(value), "unit": unit}
    return ProblemNumbers(varied, others)


def free_name(name: str, dataset: xr.Dataset) -> str:
    """`name`, with an underscore after it if one of the dataset's variables or axes has it."""
    is_taken = name in dataset.dims or name in dataset.variables
    return f"{name}_" if is_taken else name


def strategy_name(controls: Iterable[str]) -> str:
    """The name of the strategy that uses these controls, like `nets+spray` or `none`."""
    return "+".join(controls) or "none"


def _named_values(problem: Problem) -> Iterator[tuple[str, str, Any]]:
    """Yield (key in a dataset, name in the problem, value) for parameters, states and bounds.

    Key and name differ only for a bound: its key is like `nets_max`, and its name is the control's.
    """
    for name, value in (problem.parameters | problem.initial_state).items():
        yield name, name, value
    for name, (lower, upper) in problem.bounds.items():
        yield f"{name}_min", name, lower
        yield f"{name}_max", name, upper


def _strategy_of_each_scenario(problem: Problem) -> list[str]:
    """The `strategy_name` of the controls that each scenario of a batch uses."""
    names = np.array(problem.control_names)
    by_control = np.broadcast_arrays(*(problem.in_use[name] for name in problem.control_names))
    by_scenario = np.stack(by_control, axis=1)
    return [strategy_name(names[in_use > 0]) for in_use in by_scenario]


def _sha256(value: PyTree) -> str:
    """The hash of all the numbers in `value`."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(value):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()


@functools.cache
def _versions() -> str:
    """The installed version of each package that can affect a result, as JSON."""
    return json.dumps({package: metadata.version(package) for package in _PACKAGES})
