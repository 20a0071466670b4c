"""Indoor residual spraying.

The state `sprayed` holds, by product, the share of people whose latest round was 0, 1, 2, … months
ago. Averaging over all of those at every step would be slow. So at the start of each month the mean
protection is found on four days of it, and kept in the state `spray_effect`. Within the month it
follows the cubic through those.

The rows of `spray_effect` are the chances that a mosquito is repelled, and that it is *stopped*:
repelled or killed. `x` holds one site's states, with `day` of the month, and `p` its parameters.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from malariajax.control.problem.named import Amount, Named
from malariajax.control.problem.quantity import Quantity
from malariajax.programmes.interventions.base import Intervention, Model
from malariajax.programmes.interventions.deferred import jax, jnp
from malariajax.programmes.months import MONTH
from malariajax.programmes.parameter import Parameter, dollars, from_table

_PRODUCTS = ("actellic", "sumishield", "bendiocarb")

# After this long a round counts as gone. It then stops under 0.3% of mosquitoes.
_MONTHS_KEPT = 36
# The Chebyshev-Lobatto points of a month, through which a cubic strays least.
_DAYS = MONTH * np.array([0, 0.25, 0.75, 1])
# The share of mosquitoes that feed in a house which is not sprayed (malariasimulation's k0).
_FED_UNSPRAYED = 0.699

_CURVES = from_table(
    "site",
    columns={
        "l_theta": Quantity("at first, the log odds of dying"),
        "l_gamma": Quantity("change of the log odds of dying", "1/day"),
        "k_theta": Quantity("at first, the log odds of feeding"),
        "k_gamma": Quantity("change of the log odds of feeding", "1/day"),
        "delta_theta": Quantity("at first, the log odds of keeping out"),
        "delta_gamma": Quantity("change of the log odds of keeping out", "1/day"),
    },
    rows={
        "actellic": (2.025, -0.009, -2.222, 0.008, -1.232, -0.009),
        "sumishield": (0.792, -0.007, -1.382, 0.009, -0.458, -0.007),
        "bendiocarb": (1.095, -0.025, -1.278, 0.020, -1.697, -0.025),
    },
)
_PRICES = {
    f"cost_{product}": Parameter(7.44, dollars(f"protecting a person with {product}"), "treasure")
    for product in _PRODUCTS
}


class Spray(Intervention):
    """Campaigns that spray the walls of houses, whose effect fades over the months after."""

    name = "spray"
    products = _PRODUCTS
    usual_products = ("actellic",)
    aliases = {
        "spray": ("spraying", "IRS", "indoor residual spraying", "PID", "PIDOM", "pulvérisation"),
        "actellic": ("pirimiphos-methyl", "Actellic 300CS"),
        "sumishield": ("clothianidin",),
    }
    commodity = "people protected"
    # A round's least and greatest coverage, and the fewest months between two.
    rules = {"low": 0.5, "high": 0.8, "gap": 12}
    parameters = _CURVES | _PRICES

    def initial_state(self, model: Model) -> dict[str, Amount]:
        """No house is sprayed."""
        return {
            "sprayed": jnp.zeros((len(model.products), _MONTHS_KEPT)),
            "spray_effect": jnp.zeros((2, len(_DAYS))),
        }

    def deliver(
        self, model: Model, x: Named, coverage: Mapping[str, Amount], p: Named
    ) -> dict[str, Amount]:
        """Earlier rounds grow a month older, and each new one reaches people at random."""
        # A later product's round covers up the others', so work back from the last.
        missed = 1.0
        newest = []
        for reached in reversed(list(coverage.values())):
            newest.insert(0, missed * reached)
            missed = missed * (1 - reached)
        older = missed * x.sprayed[:, :-1]
        sprayed = jnp.concatenate([jnp.stack(newest)[:, None], older], axis=1)

        days_since_round = MONTH * np.arange(_MONTHS_KEPT)[:, None] + _DAYS[None]
        effect = 0
        for product, shares in zip(coverage, sprayed, strict=True):
            repelled, stopped = after_one_round(product, days_since_round, p)
            mean_repelled = (shares[:, None] * repelled).sum(axis=0)
            mean_stopped = (shares[:, None] * stopped).sum(axis=0)
            effect += jnp.stack([mean_repelled, mean_stopped])
        return {"sprayed": sprayed, "spray_effect": effect}

    def effects(self, model: Model, x: Named, p: Named) -> dict[str, Any]:
        """The mean chances that a mosquito at a house is repelled, and is killed, on this day.

        They are interpolated between `_DAYS` by Lagrange's formula.
        """
        other_days = np.array([np.delete(_DAYS, place) for place in range(len(_DAYS))])
        weights = ((x.day - other_days) / (_DAYS[:, None] - other_days)).prod(axis=1)
        repelled, stopped = (x.spray_effect * weights[None]).sum(axis=1)
        return {"indoors": (repelled, stopped - repelled)}


def after_one_round(product: str, days: Any, p: Named) -> tuple[Amount, Amount]:
    """The chances that a mosquito is repelled, and that it is repelled or killed.

    They are for a house that was sprayed `days` ago, by the formulas of malariasimulation.
    """

    def fading(letter: str) -> Amount:
        """The chance whose log odds start at the curve's `theta`, and change by `gamma` a day."""
        log_odds = p[f"{letter}_theta_{product}"] + p[f"{letter}_gamma_{product}"] * days
        return jax.nn.sigmoid(log_odds)

    dies = fading("l")
    feeds = fading("k")  # As a share of those that would feed in a house that is not sprayed.
    keeps_out = fading("delta")
    # A mosquito keeps out, or else enters and then dies, feeds or leaves unfed.
    leaves = (1 - dies - _FED_UNSPRAYED * feeds) * (1 - keeps_out) + keeps_out
    survives = feeds * (1 - keeps_out)
    # The feeding that the spray prevents is shared between leaving and dying, in proportion.
    repelled = (1 - survives) * leaves / (leaves + dies * (1 - keeps_out))
    # Of those that are not repelled, the share `survives` gets through. The rest are stopped.
    return repelled, 1 - (1 - repelled) * survives
