"""Where a study's problem comes from: a preset, or a user's own Python file."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError
from malariajax.presets import find_preset
from malariajax.studies.user_file import file_and_name, load

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem


_ANY_NUMBER = Quantity("")


@dataclass(frozen=True)
class Source:
    """What checking a study needs to know of its problem. For a preset, that takes no JAX."""

    parameters: dict[str, Quantity]
    """Those that are numbers."""
    signals: tuple[str, ...]
    """Those that vary in time."""
    states: dict[str, Quantity]
    controls: dict[str, Quantity]
    bounds: dict[str, tuple[float, float]]
    """NaN where a bound is not one number."""
    horizon: float
    intervals: int
    problem: Callable[[], "Problem"]
    size: int
    """How many numbers its states and controls hold."""
    outputs: tuple[str, ...] | None = None
    """Their names, if those are known without tracing."""
    file: Path | None = None
    scenarios: int | None = None
    """The size of the problem's own batch, if it is one."""


def find_source(name: str, before_jax: Callable[[], None]) -> Source:
    """A preset by name, or a problem named like `my_model.py:problem`."""
    if name.endswith(".py") or name.rpartition(":")[0].endswith(".py"):
        path, attribute = file_and_name(name, "problem")
        before_jax()
        return source_of(load(path, attribute, _traced_problem), path)

    preset = find_preset(name)
    model = preset.model
    signals = tuple(name for name in model.parameters if callable(preset.values[name].value))
    return Source(
        {name: quantity for name, quantity in model.parameters.items() if name not in signals},
        signals,
        {name: model.quantities[name] for name in model.states},
        dict(model.controls),
        {name: preset.bounds(name) for name in model.controls},
        preset.number("horizon"),
        preset.intervals,
        preset.problem,
        model.size + len(model.controls),
        model.output_names,
    )


def find_constraints(name: str) -> list[Any]:
    """The constraints named like `my_limits.py:constraints`."""
    from malariajax.control.transforms.limits import Constraint

    def listed(attribute: str, value: Any) -> list[Any]:
        values = list(value) if isinstance(value, list | tuple) else [value]
        if not all(isinstance(each, Constraint) for each in values):
            raise InputError(f"{attribute} must be a list of constraints, such as mj.Ceiling.")
        return values

    return load(*file_and_name(name, "constraints"), listed)


def _traced_problem(attribute: str, problem: Any) -> "Problem":
    """Trace it, so that mistakes in it show at once."""
    from malariajax.control.problem.statement import Problem
    from malariajax.control.system.separation import separate

    if not isinstance(problem, Problem):
        raise InputError(f"{attribute} is a {type(problem).__name__}, not a Problem.")
    separate(problem, problem.scenarios or 1)
    return problem


def source_of(problem: "Problem", path: Path | None = None) -> Source:
    """The description of a problem that is at hand."""
    from malariajax.control.problem.signal import Signal

    def described(names: object) -> dict[str, Quantity]:
        return {name: problem.quantities.get(name, _ANY_NUMBER) for name in names}  # pyright: ignore[reportGeneralTypeIssues]

    def number(bound: object) -> float:
        return float(bound) if isinstance(bound, np.ndarray) and bound.ndim == 0 else math.nan

    values = problem.parameters
    return Source(
        described(name for name, value in values.items() if isinstance(value, np.ndarray)),
        tuple(name for name, value in values.items() if isinstance(value, Signal)),
        described(problem.state_names),
        described(problem.control_names),
        {name: (number(low), number(high)) for name, (low, high) in problem.bounds.items()},
        float(problem.times[-1]),
        problem.intervals,
        lambda: problem,
        sum(math.prod(problem.shape_of(n)) for n in (*problem.state_names, *problem.control_names)),
        None,
        path,
        problem.scenarios,
    )
