"""Where a study's problem comes from: a preset, or a user's own Python file."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError
from malariajax.models.model import Preset
from malariajax.presets import find_preset
from malariajax.studies import user_file

if TYPE_CHECKING:
    from malariajax.control.problem.statement import Problem

# A `Quantity` is a description, a unit and a valid range. This is for a name that has none.
_ANY_NUMBER = Quantity("")


@dataclass(frozen=True)
class Source:
    """What checking a study needs to know of its problem. For a preset, that takes no JAX.

    Attributes:
        parameters: The unit and valid range of each parameter that is a number.
        signals: The names of the parameters that vary in time.
        states: The unit and valid range of each state.
        controls: The unit and valid range of each control.
        bounds: Each control's lower and upper bound, with NaN for one that is not a single number.
        horizon: The final time.
        intervals: How many intervals a schedule has.
        problem: A function that returns the problem itself, which needs JAX.
        variable_count: How many numbers the states and controls hold at one time.
        outputs: The names of the outputs, such as `infections`. Only for a preset are they known
            without tracing the equations; otherwise this is `None`.
        file: The user's file that defines the problem, if there is one.
        batch_size: How many scenarios the problem has of its own, if it is a batch.
    """

    parameters: dict[str, Quantity]
    signals: tuple[str, ...]
    states: dict[str, Quantity]
    controls: dict[str, Quantity]
    bounds: dict[str, tuple[float, float]]
    horizon: float
    intervals: int
    problem: Callable[[], "Problem"]
    variable_count: int
    outputs: tuple[str, ...] | None = None
    file: Path | None = None
    batch_size: int | None = None


def find_source(name: str, before_jax: Callable[[], None]) -> Source:
    """Describe the preset of this name, or the problem named like `my_model.py:problem`.

    A user's file imports JAX, so `before_jax` is called before such a file is run.
    """
    before_colon = name.rpartition(":")[0]
    if not name.endswith(".py") and not before_colon.endswith(".py"):
        return _source_of_preset(find_preset(name))

    path, attribute = user_file.split_reference(name, default_name="problem")
    before_jax()
    problem = user_file.load(path, attribute, _validate_problem)
    return source_of(problem, path)


def find_constraints(reference: str) -> list[Any]:
    """Return the list of constraints that is named like `my_limits.py:constraints`."""
    path, attribute = user_file.split_reference(reference, default_name="constraints")
    return user_file.load(path, attribute, _validate_constraints)


def source_of(problem: "Problem", path: Path | None = None) -> Source:
    """Describe a problem that is already built. `path` is the file that it came from."""
    from malariajax.control.problem.signal import Signal

    def quantities_of(names: Iterable[str]) -> dict[str, Quantity]:
        return {name: problem.quantities.get(name, _ANY_NUMBER) for name in names}

    parameters = problem.parameters
    numbers = [name for name, value in parameters.items() if isinstance(value, np.ndarray)]
    signals = [name for name, value in parameters.items() if isinstance(value, Signal)]
    bounds = {
        name: (_number_or_nan(low), _number_or_nan(high))
        for name, (low, high) in problem.bounds.items()
    }
    variables = (*problem.state_names, *problem.control_names)
    return Source(
        parameters=quantities_of(numbers),
        signals=tuple(signals),
        states=quantities_of(problem.state_names),
        controls=quantities_of(problem.control_names),
        bounds=bounds,
        horizon=float(problem.times[-1]),
        intervals=problem.intervals,
        problem=lambda: problem,
        variable_count=sum(math.prod(problem.shape_of(name)) for name in variables),
        file=path,
        batch_size=problem.scenarios,
    )


def _source_of_preset(preset: Preset) -> Source:
    """Describe a preset without building its problem."""
    model = preset.model
    numbers = {}
    signals = []
    for name, quantity in model.parameters.items():
        varies_in_time = callable(preset.values[name].value)
        if varies_in_time:
            signals.append(name)
        else:
            numbers[name] = quantity
    return Source(
        parameters=numbers,
        signals=tuple(signals),
        states={name: model.quantities[name] for name in model.states},
        controls=dict(model.controls),
        bounds={name: preset.bounds(name) for name in model.controls},
        horizon=preset.number("horizon"),
        intervals=preset.intervals,
        problem=preset.problem,
        variable_count=model.size + len(model.controls),
        outputs=model.output_names,
    )


def _number_or_nan(bound: object) -> float:
    """A bound as a float, or NaN if it is an array or varies in time."""
    if isinstance(bound, np.ndarray) and bound.ndim == 0:
        return float(bound)
    return math.nan


def _validate_problem(name: str, value: Any) -> "Problem":
    """Return `value` if it is a problem whose equations can be traced, and raise otherwise."""
    from malariajax.control.problem.statement import Problem
    from malariajax.control.system.separation import separate

    if not isinstance(value, Problem):
        raise InputError(f"{name} is a {type(value).__name__}, not a Problem.")
    # This traces the equations, so that a mistake in them shows at once, with its line.
    separate(value, value.scenarios or 1)
    return value


def _validate_constraints(name: str, value: Any) -> list[Any]:
    """Return one constraint or several as a list, and raise for anything else."""
    from malariajax.control.transforms.limits import Constraint

    constraints = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(constraint, Constraint) for constraint in constraints):
        raise InputError(f"{name} must be a list of constraints, such as mj.Ceiling.")
    return constraints
