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

_SUSCEPTIBLE = re.compile(r"s(.?|\d+|_.*|us.*|.*_h)", re.IGNORECASE)


class Populations(NamedTuple):
    """Each site's people, and how many times the model's own number that is."""

    people: Float[np.ndarray, " sites"]
    scale: Float[np.ndarray, " sites"]


def populations(problem: Problem, given: ArrayLike | None) -> Populations:
    """With `given` people at each site, or by default the model's own."""
    own = _people_in(problem, must_know=given is not None)
    people = own if given is None else np.asarray(as_floats("population", given))
    if people.shape not in ((), own.shape) or not (np.isfinite(people) & (people > 0)).all():
        raise InputError(f"population needs a finite number above 0 for each of {len(own)} sites.")
    return Populations(np.broadcast_to(people, own.shape), people / own)


def _people_in(problem: Problem, must_know: bool) -> Float[np.ndarray, " sites"]:
    """The sum of the people's starting states; or 1, where those are shares of the people."""
    if isinstance(problem, HasPopulationParameter):
        return np.ones(problem.scenarios or 1) * np.asarray(problem.parameters["population"])
    flows = edges_of(problem) if isinstance(problem.dynamics, Compartments) else ()
    names, one = people_among(problem.state_names, flows), np.ones(problem.scenarios or 1)
    first = jax.tree.map(np.asarray, starting_values(problem))
    axes = lambda name: tuple(range(-len(problem.shape_of(name)), 0))
    counts = np.array([one * np.sum(first[n], axes(n)) for n in names] or [one])
    susceptible = [name for name in names if _SUSCEPTIBLE.fullmatch(name)]
    if not any(flow.infection for flow in flows):
        if not susceptible:  # A model of the infected alone is in shares.
            return one
        if len(susceptible) > 1 and not names[0].endswith("_h"):
            if must_know and counts.max() > 1:
                raise InputError(
                    f"To scale by population, it must be clear which of {', '.join(susceptible)} "
                    "are people. End the people's states in _h, or state the model as Compartments."
                )
            return one
    return np.where(counts.sum(axis=0) > 0, counts.sum(axis=0), 1)
