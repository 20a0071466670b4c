"""The choices that shape the model's arrays, and the products that it knows. Free of JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from malariajax.errors import InputError, require_known

YEAR = 365.0
MONTH = YEAR / 12

NETS = ("pyrethroid", "pbo", "chlorfenapyr")
SPRAYS = ("actellic", "sumishield", "bendiocarb")
VACCINES = ("r21", "rtss")
INTERVENTIONS = {"nets": NETS, "spray": SPRAYS, "smc": ("smc",), "vaccine": VACCINES}
PRODUCTS = {product: kind for kind, products in INTERVENTIONS.items() for product in products}
"""Each product's intervention."""
COMMODITIES = {"nets": "nets", "spray": "people protected", "smc": "courses", "vaccine": "doses"}
SPECIES = ("gambiae", "arabiensis", "funestus")
AIMS = ("dalys", "deaths", "cases")

AGES = (0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 10, 15, 20, 40)
# Prevalence is of ages 2 to 10, chemoprevention ends at 5, and mothers are 20.
_NEEDED_AGES = (0, 2, 5, 10, 20)
# In a wider class, the centred scheme could make an immunity negative.
_WIDEST_CLASS = 20


@dataclass(frozen=True)
class Structure:
    """What is fixed when the model is compiled.

    Attributes:
        ages: Each age class's lower edge, in years. The last is open.
        biting: How many classes of exposure to bites there are.
        products: The controls.
        bands: The lower edges of the age bands that outcomes are given by. With one, they are
            plain numbers.
        vaccine_months: For how long after their first dose children are followed.
        aim: The outcome that the running cost counts.
        stages: How many stages each delay has.
        steady_larvae: Whether the larvae follow the adults and the rain at once. As states they
            are nearer the peers' in a season, but take ten times the steps.
        scheme: From the edges and the parameters to `ages.Ages`. By default `ages.centred`.
    """

    ages: tuple[float, ...] = AGES
    biting: int = 5
    products: tuple[str, ...] = (*NETS, "actellic", "smc", "r21")
    bands: tuple[float, ...] = (0,)
    vaccine_months: int = 120
    aim: str = "dalys"
    stages: int = 4
    steady_larvae: bool = True
    scheme: Callable[..., Any] | None = None

    def __post_init__(self):
        needed = (*_NEEDED_AGES, *[0.25] * ("smc" in self.products))
        widths = [upper - lower for lower, upper in pairwise(self.ages)]
        if not set(needed) <= set(self.ages) or not all(0 < w <= _WIDEST_CLASS for w in widths):
            raise InputError(
                f"ages must rise by at most {_WIDEST_CLASS} years at a time, and include "
                f"{', '.join(f'{age:g}' for age in sorted(needed))}."
            )
        if not (isinstance(self.biting, int) and 1 <= self.biting <= 20):
            raise InputError(f"biting must be a whole number from 1 to 20, not {self.biting!r}.")
        require_known("aim", self.aim, AIMS)
        for product in self.products:
            require_known("product", product, PRODUCTS)

    def of(self, intervention: str) -> tuple[str, ...]:
        """Its products that are among the controls."""
        return tuple(name for name in self.products if PRODUCTS[name] == intervention)
