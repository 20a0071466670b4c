"""The results of each analysis as variables of a dataset.

`variable(values, meaning, *axes)` makes one whose axes are `scenario` and then `axes`, with any
keywords as its attributes. A result for a single scenario has no such axis, so each array is
reshaped to have one of length `size`. `stacked(arrays, *lengths)` lays arrays side by side on a
last axis, after axes of those lengths.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from malariajax.analysis.bifurcation import Bifurcation
from malariajax.analysis.elimination import Elimination
from malariajax.analysis.equilibria import Equilibria
from malariajax.analysis.reproduction import Reproduction
from malariajax.labelled.variables import Variable, stacked, variable

Variables = dict[str, Any]
"""Variables by name, in any form that `xarray.Dataset` takes."""


def of_reproduction(found: Reproduction) -> Variables:
    """The variables of R0 and the disease-free state."""
    size = np.size(found.status)
    return {
        "r0": variable(np.reshape(found.r0, size), "basic reproduction number", units="1"),
        "disease_free": _states(found.disease_free, "the disease-free state", size),
    }


def of_equilibria(found: Equilibria) -> Variables:
    """The variables of the endemic states and their stability."""
    size = np.size(found.status)
    slots = found.prevalence.shape[-1]  # The room for equilibria, which is padded with NaN.

    def by_equilibrium(values: ArrayLike, meaning: str) -> Variable:
        return variable(np.reshape(values, (size, slots)), meaning, "equilibrium")

    return {
        "equilibria": variable(np.reshape(found.count, size), "how many endemic states there are"),
        "endemic": _states(found.states, "each endemic state", size, equilibrium=slots),
        "prevalence": by_equilibrium(found.prevalence, "share of the people who are infectious"),
        "stable": by_equilibrium(found.stable, "whether small disturbances die away"),
        "growth_rate": by_equilibrium(found.growth_rate, "of the slowest disturbance to die away"),
    }


def of_orbit(name: str, found: Reproduction | Equilibria) -> Variables:
    """The states along a result's orbit as the variable `name`, and their times as `day`.

    The orbit is one period of the disease-free solution, or of the most prevalent endemic one.
    """
    orbit = found.orbit()
    size = np.size(found.status)
    return {
        name: _states(orbit.states, "the states through one period", size, day=len(orbit.times)),
        "day": ("day", np.asarray(orbit.times)),
    }


def of_bifurcation(found: Bifurcation, parameter: str) -> Variables:
    """The variables of a bifurcation diagram in `parameter`.

    A *node* is one computed point of the branch of endemic states.
    """
    size = np.size(found.status)

    def number(values: ArrayLike, meaning: str) -> Variable:
        return variable(np.reshape(values, size), meaning, parameter=parameter)

    def by_node(values: ArrayLike, meaning: str) -> Variable:
        return variable(np.reshape(values, (size, -1)), meaning, "node")

    return {
        "threshold": number(found.threshold, "the parameter where R0 is 1"),
        "backward": number(found.backward, "whether the bifurcation is backward"),
        "coefficient_a": number(found.a, "a of Castillo-Chavez and Song"),
        "coefficient_b": number(found.b, "b of Castillo-Chavez and Song"),
        "critical_value": number(
            found.critical_value, "the parameter where the endemic states end"
        ),
        "critical_r0": number(found.critical_r0, "R0 where the endemic states end"),
        "branch_value": by_node(found.values, "the parameter along the endemic branch"),
        "branch_r0": by_node(found.r0, "R0 along the endemic branch"),
        "branch_prevalence": by_node(found.prevalence, "prevalence along the endemic branch"),
        "branch_stable": by_node(found.stable, "stability along the endemic branch"),
    }


def of_elimination(found: Elimination) -> Variables:
    """The variables of the cheapest levels that eliminate the disease."""
    size = np.size(found.status)
    levels = stacked(found.controls.values(), size)

    def number(values: ArrayLike, meaning: str) -> Variable:
        return variable(np.reshape(values, size), meaning)

    return {
        "elimination_possible": number(found.possible, "whether constant levels can eliminate"),
        "elimination_controls": variable(levels, "the cheapest levels, or the nearest", "control"),
        "elimination_spend": number(found.spend, "what they cost over the horizon"),
        "elimination_r0": number(found.r0, "R0 under them"),
        "elimination_critical_r0": number(found.critical_r0, "what R0 must be below under them"),
    }


def _states(states: Mapping[str, Any], meaning: str, scenarios: int, **lengths: int) -> Variable:
    """Named states as one variable, with axes of scenarios, of each of `lengths`, and of states."""
    values = stacked(states.values(), scenarios, *lengths.values())
    return variable(values, meaning, *lengths, "state", units="state_unit")
