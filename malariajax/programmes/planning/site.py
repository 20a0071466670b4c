"""What a search knows of its site without simulating."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from malariajax.control.switching.plans import Rulebook
from malariajax.programmes.planning.constraints import Constraints
from malariajax.programmes.planning.costs import Costs


class Site(NamedTuple):
    """One site.

    `products` are the model's controls, in the order by which plans number them. `rules` say which
    plans the site may have, and `costs` what they cost.
    """

    constraints: Constraints
    products: tuple[str, ...]
    rules: Rulebook
    costs: Costs
    population: float
    rain: Float[np.ndarray, "12"]
    """In each of the plan's first twelve months, less its mean."""

    @property
    def least_spend(self) -> float:
        """The dollars that the site must get, if it has malaria."""
        return self.constraints.least_spend * self.population
