"""How many people a model stands for, so that a site's results can be scaled to its own."""

import re
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from malariajax.analysis.transmission import edges_of
from malariajax.control.problem.arrays import as_floats
from malariajax.control.problem.statement import Problem
from malariajax.control.system.separation import starting_values
from malariajax.errors import InputError
from malariajax.models.compartments import Compartments
from malariajax.models.people import HasPopulationParameter, people_among

# The usual names of susceptible states, such as S, Sh, S12, S_young, Susceptible and Schild_h.
_SUSCEPTIBLE = re.compile(r"s(.?|\d+|_.*|us.*|.*_h)", re.IGNORECASE)


class Populations(NamedTuple):
    """Each site's people, and how many times the model's own number that is."""

    people: Float[np.ndarray, " sites"]
    scale: Float[np.ndarray, " sites"]


def populations(problem: Problem, given: ArrayLike | None) -> Populations:
    """Each site's population, `given` or else the model's own, and its ratio to the model's.

    Each scenario of the problem's batch is one site.
    """
    in_model = _people_in(problem, must_know=given is not None)
    people = in_model if given is None else np.asarray(as_floats("population", given))
    is_valid = np.isfinite(people) & (people > 0)
    if people.shape not in ((), in_model.shape) or not is_valid.all():
        raise InputError(
            f"population needs a finite number above 0 for each of {len(in_model)} sites."
        )
    return Populations(people=np.broadcast_to(people, in_model.shape), scale=people / in_model)


def _people_in(problem: Problem, must_know: bool) -> Float[np.ndarray, " sites"]:
    """The sum of the people's starting states, or 1 where the states are shares of the people.

    If it is unclear which states are people, the answer is 1, or with `must_know` an error.
    """
    ones = np.ones(problem.scenarios or 1)
    # Such a model states its number of people as a parameter, which is then the answer.
    if isinstance(problem, HasPopulationParameter):
        return ones * np.asarray(problem.parameters["population"])
    # A model that is stated as flows between compartments shows which of them are infections.
    flows = edges_of(problem) if isinstance(problem.dynamics, Compartments) else ()
    names = people_among(problem.state_names, flows)
    counts = _starting_counts(problem, names)

    if not any(flow.infection for flow in flows):
        # No infection shows which states are people, so their names are the only evidence.
        susceptible = [name for name in names if _SUSCEPTIBLE.fullmatch(name)]
        if not susceptible:  # A model of the infected alone is in shares.
            return ones
        # Names that end in `_h` are of people. Otherwise a second susceptible may be a mosquito.
        may_include_mosquitoes = len(susceptible) > 1 and not names[0].endswith("_h")
        if may_include_mosquitoes:
            if must_know and counts.max() > 1:  # States above 1 cannot be shares.
                raise InputError(
                    f"To scale by population, it must be clear which of {', '.join(susceptible)} "
                    "are people. End the people's states in _h, or state the model as Compartments."
                )
            return ones
    total = counts.sum(axis=0)
    return np.where(total > 0, total, 1)


def _starting_counts(problem: Problem, names: list[str]) -> Float[np.ndarray, "states sites"]:
    """Each named state's starting value, summed over its entries. With no names, a row of ones."""
    ones = np.ones(problem.scenarios or 1)
    start = jax.tree.map(np.asarray, starting_values(problem))
    counts = []
    for name in names:
        own_axes = tuple(range(-len(problem.shape_of(name)), 0))  # Any axis of sites comes first.
        counts.append(ones * np.sum(start[name], own_axes))
    return np.array(counts or [ones])
