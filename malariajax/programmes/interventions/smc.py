"""Seasonal malaria chemoprevention (SMC) with SP-AQ, from 3 months to 5 years of age.

The state `dosed` holds the share of those children whose latest round was 0, 1 and 2 months ago.
`x` holds one site's states, with `day` of the month, and `p` its parameters.
"""

from collections.abc import Mapping

import numpy as np

from malariajax.control.problem.named import Amount, Named
from malariajax.control.problem.quantity import Quantity
from malariajax.models.model import share
from malariajax.programmes.interventions.base import SEASON, Intervention, Model, Traits
from malariajax.programmes.interventions.deferred import jnp
from malariajax.programmes.months import MONTH
from malariajax.programmes.parameter import days, dollars, from_source

_AGES = (0.25, 5)
# With the usual parameters, a round three months old prevents less than 1e-18 of infections.
_MONTHS_KEPT = 3
# Added to the days since a round, since their power has no derivative in its exponent at 0.
_AN_INSTANT = 1e-9
# The model's states of untreated infection: disease, asymptomatic and subpatent. Those who are
# cleared of it become susceptible, S.
_INFECTED = ("D", "A", "U")

_DRUG = from_source(
    "malariasimple",
    smc_scale=(38.1, days("scale of the protection from a round of SP-AQ")),
    smc_shape=(4.3, Quantity("shape of that protection", "1", 1)),
    smc_clearance=(0.9, share("share of the infections that a round clears")),
)
_PRICE = from_source("treasure", cost_smc=(0.9075, dollars("a child's round of SMC, delivered")))


class Chemoprevention(Intervention):
    """Monthly courses of a drug that clears children's infections and prevents new ones."""

    name = "smc"
    aliases = {"smc": ("CPS", "chemoprevention", "seasonal malaria chemoprevention", "SP-AQ")}
    commodity = "courses"
    recipients = "children"
    delivery = SEASON
    # The range of coverage, the fewest months between seasons' starts, and a season's months.
    rules = {"low": 0.8, "high": 0.8, "gap": 12, "shortest": 3, "longest": 5}
    parameters = _DRUG | _PRICE
    _traits = Traits(needed_ages=_AGES)

    def initial_state(self, model: Model) -> dict[str, Amount]:
        """No child has had a course."""
        return {"dosed": jnp.zeros(_MONTHS_KEPT)}

    def deliver(
        self, model: Model, x: Named, coverage: Mapping[str, Amount], p: Named
    ) -> dict[str, Amount]:
        """A round reaches children at random, and at once clears most of their infections."""
        reached = coverage["smc"]
        cleared = p.smc_clearance * reached * model.classes_aged(*_AGES)
        return {
            "dosed": jnp.append(reached, (1 - reached) * x.dosed[:-1]),
            "S": x.S + cleared * (x.D + x.A + x.U),
            **{name: (1 - cleared) * x[name] for name in _INFECTED},
        }

    def effects(self, model: Model, x: Named, p: Named) -> dict[str, Amount]:
        """The share of infections that is left in each age class.

        A child's protection fades along a Weibull curve in the days since its latest course.
        """
        since_round = x.day + MONTH * np.arange(_MONTHS_KEPT) + _AN_INSTANT
        protection = jnp.exp(-((since_round / p.smc_scale) ** p.smc_shape))
        prevented = model.classes_aged(*_AGES) * (x.dosed * protection).sum()
        return {"infections": 1 - prevented}

    def quantity(self, model: Model, product: str, coverage: Amount, p: Named) -> Amount:
        """Courses a person: one for each child who is reached."""
        return coverage * model.people_aged(*_AGES, p)
