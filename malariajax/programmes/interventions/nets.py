"""Bed nets. `nets` is the share using one, and `insecticide` that by type and strength."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.problem.named import Amount, Named
from malariajax.errors import InputError
from malariajax.programmes.model.mosquitoes import Barrier
from malariajax.programmes.model.structure import NETS, YEAR
from malariajax.programmes.model.values import PARAMETERS

ByType = Float[Array, " types"]

# By resistance, for each type in the order of NETS: d0, r0, and the insecticide's life in years.
# From mrc-ide/site, net_efficacy_adjusted.csv; more closely where it is steep.
# fmt: off
_RESISTANCE = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99, 1])
_EFFICACY = {
    "d0": [
        [.341, .324, .301, .271, .222, .201, .173, .131, .086, .062, 0],
        [.496, .481, .458, .423, .356, .325, .284, .222, .165, .139, .083],
        [.542, .534, .522, .503, .462, .441, .412, .360, .302, .270, .190],
    ],
    "r0": [
        [.637, .651, .668, .689, .721, .732, .745, .759, .764, .763, .746],
        [.500, .514, .535, .567, .625, .649, .680, .721, .748, .758, .767],
        [.456, .464, .475, .494, .532, .550, .577, .622, .667, .690, .738],
    ],
    "life": [
        [3.81, 3.64, 3.45, 3.23, 2.96, 2.88, 2.78, 2.67, 2.59, 2.55, 2.45],
        [3.81, 3.57, 3.25, 2.82, 2.23, 2.06, 1.87, 1.67, 1.55, 1.51, 1.41],
        [3.81, 3.64, 3.45, 3.23, 2.96, 2.88, 2.78, 2.67, 2.59, 2.55, 2.45],
    ],
}
# fmt: on
_PYRETHROID = np.eye(len(NETS))[0]


def efficacy(p: Named, name: str) -> ByType:
    """`d0`, `r0` or `life`: as given, or else at the site's resistance."""
    given = jnp.stack([p[f"{name}_{kind}"] for kind in NETS])
    usual = jnp.stack([jnp.interp(p.resistance, _RESISTANCE, np.array(v)) for v in _EFFICACY[name]])
    return jnp.where(given > 0, given, usual)


def check_efficacy(values: Mapping[str, np.ndarray]) -> None:
    """Raise if a net would kill or repel more than all the mosquitoes that meet it."""
    value = lambda name: values.get(name, PARAMETERS[name].value)
    for place, kind in enumerate(NETS):
        usual = lambda name: np.interp(value("resistance"), _RESISTANCE, _EFFICACY[name][place])  # noqa: B023
        d0, r0 = (np.where((own := value(f"{n}_{kind}")) > 0, own, usual(n)) for n in ("d0", "r0"))
        if (d0 + r0 > 1 + 1e-9).any():
            raise InputError(
                f"d0_{kind} and r0_{kind} sum to {(d0 + r0).max():.3g}, and may to 1 at most. "
                "One that is not given follows from the resistance."
            )


def barrier(nets: Amount, insecticide: ByType, p: Named) -> Barrier:
    """r_N and s_N."""
    killing, repelling = efficacy(p, "d0"), efficacy(p, "r0")
    killing = jnp.where(killing + repelling <= 1 + 1e-9, killing, jnp.nan)
    repelled = p.rm * nets + ((repelling - p.rm) * insecticide).sum()
    return Barrier(repelled, 1 - repelled - (killing * insecticide).sum())


def slopes(x: Named, p: Named) -> dict[str, Amount]:
    """Loss and decay, and the steady supply of the years before a plan."""
    supply = p.net_supply * _steady_supply(p)
    leaving, decay = supply + _loss(p), 1 / (YEAR * efficacy(p, "life"))
    return {
        "nets": supply - leaving * x.nets,
        "insecticide": supply * _PYRETHROID - (leaving + decay) * x.insecticide,
    }


def steady(p: Named) -> dict[str, Amount]:
    """The states under the supply that keeps use at `net_use`."""
    supply, decay = _steady_supply(p), 1 / (YEAR * efficacy(p, "life"))
    return {"nets": p.net_use, "insecticide": supply * _PYRETHROID / (supply + _loss(p) + decay)}


def after_campaigns(x: Named, coverages: dict[str, Amount]) -> dict[str, Amount]:
    """Nets go to people at random, in place of any that they have."""
    nets, insecticide = x.nets, x.insecticide
    for kind, coverage in coverages.items():
        nets = (1 - coverage) * nets + coverage
        insecticide = (1 - coverage) * insecticide + coverage * np.eye(len(NETS))[NETS.index(kind)]
    return {"nets": nets, "insecticide": insecticide}


def needed(coverage: Amount, p: Named) -> Amount:
    """Nets a person. Handed out at random, some go to people who have just had one."""
    return -jnp.log1p(-coverage) / p.people_a_net


def _loss(p: Named) -> Amount:
    return np.log(2).item() / (YEAR * p.net_half_life)


def _steady_supply(p: Named) -> Amount:
    return _loss(p) * p.net_use / (1 - p.net_use)
