"""Bed nets.

The state `nets` is the share of people who use one. `insecticide` is that share by type of net,
with each net weighed by how much of its insecticide is left.

`x` holds one site's states and `p` its parameters. A net that is new kills a mosquito with the
chance `d0`, and repels it with the chance `r0`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from malariajax.control.problem.named import Amount, Named
from malariajax.errors import InputError
from malariajax.models.model import ASSUMED, amount, share
from malariajax.programmes.interventions.base import Established, Model, Traits
from malariajax.programmes.interventions.deferred import jnp
from malariajax.programmes.months import YEAR
from malariajax.programmes.parameter import dollars, from_source, from_table, positive

TYPES = ("pyrethroid", "pbo", "chlorfenapyr")

# By resistance, for each of TYPES: d0, r0, and the insecticide's life in years.
# From mrc-ide/site, net_efficacy_adjusted.csv; more closely where it is steep.
# fmt: off
_RESISTANCE = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 1])
_EFFICACY = {
    "d0": np.array([
        [.341, .324, .301, .271, .222, .201, .173, .131, .086, .062, 0],
        [.496, .481, .458, .423, .356, .325, .284, .222, .165, .139, .083],
        [.542, .534, .522, .503, .462, .441, .412, .360, .302, .270, .190],
    ]),
    "r0": np.array([
        [.637, .651, .668, .689, .721, .732, .745, .759, .764, .763, .746],
        [.500, .514, .535, .567, .625, .649, .680, .721, .748, .758, .767],
        [.456, .464, .475, .494, .532, .550, .577, .622, .667, .690, .738],
    ]),
    "life": np.array([
        [3.81, 3.64, 3.45, 3.23, 2.96, 2.88, 2.78, 2.67, 2.59, 2.55, 2.45],
        [3.81, 3.57, 3.25, 2.82, 2.23, 2.06, 1.87, 1.67, 1.55, 1.51, 1.41],
        [3.81, 3.64, 3.45, 3.23, 2.96, 2.88, 2.78, 2.67, 2.59, 2.55, 2.45],
    ]),
}
# fmt: on

# For each type, the `insecticide` of people who all have a new net of it.
_NEW_NET: dict[str, Any] = dict(zip(TYPES, np.eye(len(TYPES)), strict=True))
# The chances of being killed and repelled may sum to 1, give or take rounding.
_MOST_STOPPED = 1 + 1e-9

_PARAMETERS = {
    **from_source(
        "netz", net_half_life=(1.6, positive("until half of the nets are out of use", "year"))
    ),
    **from_source("site", rm=(0.24, share("chance that a net without insecticide repels"))),
    **from_table(
        "site",
        columns={
            "d0": share("chance that a new net kills; 0 takes it from resistance"),
            "r0": share("chance that a new net repels; 0 takes it from resistance"),
            "life": amount("mean life of the insecticide; 0 takes it from resistance", "year"),
        },
        rows=dict.fromkeys(TYPES, (0, 0, 0)),
    ),
    **from_source(
        "treasure",
        cost_pyrethroid=(2.02, dollars("a pyrethroid net")),
        cost_pbo=(2.63, dollars("a pyrethroid-PBO net")),
        cost_chlorfenapyr=(2.70, dollars("a pyrethroid-chlorfenapyr net")),
        cost_net_delivery=(1.50, dollars("delivering a net")),
    ),
    **from_source(ASSUMED, people_a_net=(1.8, positive("people who share a net", "people"))),
}


class Nets(Established):
    """Campaigns of insecticide-treated nets, after a history of steadily supplied ones."""

    name = "nets"
    products = TYPES
    aliases = {
        "nets": (
            *("net", "ITN", "ITNs", "LLIN", "LLINs", "bed net", "bed nets"),
            *("MILDA", "MII", "moustiquaires", "mosquiteiros"),
        ),
        "pyrethroid": ("pyrethroid only", "standard", "pyréthrinoïde"),
        "pbo": ("pyrethroid-PBO",),
        "chlorfenapyr": ("pyrethroid-chlorfenapyr", "pyrrole", "IG2", "Interceptor G2"),
    }
    commodity = "nets"
    # A campaign's least and greatest coverage, and the fewest months between two.
    rules = {"low": 0.3, "high": 0.8, "gap": 24}
    parameters = _PARAMETERS
    # The plans by rule of thumb have a campaign every 36 months, of each type at three coverages.
    _traits = Traits(can_reach_everyone=False, usual_months_apart=36, packages_vary=True)

    def initial_state(self, model: Model) -> dict[str, Amount]:
        """Nobody has a net."""
        return {"nets": 0.0, "insecticide": jnp.zeros(len(TYPES))}

    def steady_state(self, p: Named) -> dict[str, Amount]:
        """The states under the supply of pyrethroid nets that keeps their use at `net_use`."""
        supply = _steady_supply(p)
        leaving = supply + _loss(p) + _decay(p)
        return {"nets": p.net_use, "insecticide": supply * _NEW_NET["pyrethroid"] / leaving}

    def deliver(
        self, model: Model, x: Named, coverage: Mapping[str, Amount], p: Named
    ) -> dict[str, Amount]:
        """New nets go to people at random, in place of any that they have."""
        nets = x.nets
        insecticide = x.insecticide
        for product, reached in coverage.items():
            nets = (1 - reached) * nets + reached
            insecticide = (1 - reached) * insecticide + reached * _NEW_NET[product]
        return {"nets": nets, "insecticide": insecticide}

    def dynamics(self, model: Model, x: Named, p: Named) -> dict[str, Amount]:
        """Nets are lost and their insecticide fades. In a site's history, new ones keep coming."""
        # `net_supply` is 1 in the simulated years before a plan, and 0 from its start.
        supply = p.net_supply * _steady_supply(p)
        leaving = supply + _loss(p)  # A new net replaces any old one.
        return {
            "nets": supply - leaving * x.nets,
            "insecticide": supply * _NEW_NET["pyrethroid"] - (leaving + _decay(p)) * x.insecticide,
        }

    def effects(self, model: Model, x: Named, p: Named) -> dict[str, Any]:
        """The mean chances that a mosquito which comes to a sleeper is repelled, and is killed.

        Any net repels with the chance `rm`. Fresh insecticide raises that to r0, and kills d0.
        """
        d0 = _efficacy(p, "d0")
        r0 = _efficacy(p, "r0")
        d0 = jnp.where(d0 + r0 <= _MOST_STOPPED, d0, jnp.nan)  # An impossible net fails its site.
        repelled = p.rm * x.nets + ((r0 - p.rm) * x.insecticide).sum()
        killed = (d0 * x.insecticide).sum()
        return {"in_bed": (repelled, killed)}

    def quantity(self, model: Model, product: str, coverage: Amount, p: Named) -> Amount:
        """Nets a person. Handed out at random, some go to people who have just had one.

        If a person gets a share in n nets on average, the coverage is 1 - exp(-n).
        """
        return -jnp.log1p(-coverage) / p.people_a_net

    def price(self, product: str, p: Named) -> Amount:
        """The price of a net and its delivery."""
        return p[f"cost_{product}"] + p.cost_net_delivery

    def check(self, values: Mapping[str, np.ndarray]) -> None:
        """Raise if a net would kill or repel more than all the mosquitoes that meet it."""
        for product in TYPES:
            killed = _efficacy_of(product, "d0", values, np)
            repelled = _efficacy_of(product, "r0", values, np)
            stopped = killed + repelled
            if np.any(stopped > _MOST_STOPPED):
                raise InputError(
                    f"d0_{product} and r0_{product} sum to {np.max(stopped):.3g}, and may to 1 at "
                    "most. One that is not given follows from the resistance."
                )


def _efficacy(p: Named, name: str) -> Any:
    """An array of `d0`, `r0` or `life`, with an entry for each type of net."""
    return jnp.stack([_efficacy_of(product, name, p, jnp) for product in TYPES])


def _efficacy_of(product: str, name: str, p: Mapping[str, Any], xp: Any) -> Any:
    """One net's `d0`, `r0` or `life`: as given, or else at the site's resistance.

    `xp` is NumPy or `jax.numpy`.
    """
    given = p[f"{name}_{product}"]
    by_resistance = _EFFICACY[name][TYPES.index(product)]
    usual = xp.interp(p["resistance"], _RESISTANCE, by_resistance)
    return xp.where(given > 0, given, usual)


def _loss(p: Named) -> Amount:
    """The daily rate at which nets go out of use."""
    return np.log(2).item() / (YEAR * p.net_half_life)


def _decay(p: Named) -> Amount:
    """The daily rate at which each type's insecticide fades."""
    return 1 / (YEAR * _efficacy(p, "life"))


def _steady_supply(p: Named) -> Amount:
    """The daily rate of new nets that makes up for those lost, if `net_use` have one."""
    return _loss(p) * p.net_use / (1 - p.net_use)
