"""The building blocks of every result's dataset: variables, and the labels of their axes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from malariajax.control.problem.statement import Problem
from malariajax.control.status import Status
from malariajax.control.system.layout import entries_of

PRICE = "what one more unit of the limit would save"
"""The `long_name` of a shadow price."""

Variable = tuple[tuple[str, ...], np.ndarray, dict[str, Any]]
"""The axes, values and attributes of one of a dataset's variables, as xarray takes them."""


def variable(
    values: ArrayLike | Sequence[str], meaning: str, *axes: str, **attributes: Any
) -> Variable:
    """A dataset's variable with the axes `scenario` and then `axes`. `meaning` is its long name."""
    return ("scenario", *axes), np.asarray(values), {"long_name": meaning, **attributes}


def outcome(status: np.ndarray) -> dict[str, Variable]:
    """The variables `converged` and `status`, from each scenario's `Status`."""
    converged = status == Status.CONVERGED
    return {
        "converged": variable(converged, "whether the result is within tolerance"),
        "status": status_variable(status),
    }


def status_variable(status: np.ndarray, *axes: str) -> Variable:
    """A variable of `Status` codes, with attributes that name them."""
    names = [member.name.lower() for member in Status]
    return variable(status.astype(np.int8), "how it ended", *axes, **flags(names))


def prices(by_name: Mapping[str, ArrayLike], scenarios: int) -> dict[str, Variable]:
    """A variable like `budget_price` for each constraint's shadow price, by scenario.

    A constraint on an array has a price for each entry, along a further axis.
    """
    variables = {}
    for name, price in by_name.items():
        values = np.reshape(np.asarray(price), (scenarios, -1))
        if name.endswith("yearly_budget"):  # It keeps its axis even if there is only one year.
            variables[f"{name}_price"] = variable(values, PRICE, "budget_year")
        elif values.shape[1] > 1:
            variables[f"{name}_price"] = variable(values, PRICE, f"{name}_entry")
        else:
            variables[f"{name}_price"] = variable(values[:, 0], PRICE)
    return variables


def stacked(parts: Iterable[ArrayLike], *leading: int) -> np.ndarray:
    """The arrays' entries side by side on one last axis, after axes of the `leading` sizes."""
    flattened = [np.reshape(np.asarray(part), (*leading, -1)) for part in parts]
    return np.concatenate(flattened, axis=-1)


def labels(problem: Problem, axis: str, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """The coordinates of an axis on which arrays of these `shapes` are `stacked`.

    They are each entry's label, like `I[0]`, and its unit.
    """
    name_by_label = entries_of(shapes)
    units = [unit_of(problem, name) for name in name_by_label.values()]
    return {axis: list(name_by_label), f"{axis}_unit": (axis, units)}


def flags(meanings: Sequence[str]) -> dict[str, Any]:
    """The attributes that give a word for each of a variable's codes, from 0 up."""
    return {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}


def unit_of(problem: Problem, name: str) -> str:
    """The unit that the problem gives for `name`, or "1"."""
    return problem.quantities[name].unit if name in problem.quantities else "1"
