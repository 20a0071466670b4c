"""Indoor spraying.

`sprayed` holds, by product, the share of people whose latest round was 0, 1, 2, … months ago. At
the start of each month, their mean protection is found on four days of it and kept in
`spray_effect`. Within the month it follows the cubic through those.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.mosquitoes import Barrier
from malariajax.programmes.model.structure import MONTH

MONTHS = 36
"""After this long a round counts as gone. It then stops under 0.3% of mosquitoes."""

_DAYS = MONTH * np.array([0, 0.25, 0.75, 1])
# Of mosquitoes that feed in a sprayed house, the share that would have in one that is not.
_FED_UNSPRAYED = 0.699


def after_one_round(product: str, days: ArrayLike, p: Named) -> Barrier:
    """r_S and (1 - r_S) s_S, so many days after a round."""
    dying, feeding, keeping_out = (
        jax.nn.sigmoid(p[f"{letter}_theta_{product}"] + p[f"{letter}_gamma_{product}"] * days)
        for letter in ("l", "k", "delta")
    )
    leaving = (1 - dying - _FED_UNSPRAYED * feeding) * (1 - keeping_out) + keeping_out
    survives = feeding * (1 - keeping_out)
    repelled = (1 - survives) * leaving / (leaving + dying * (1 - keeping_out))
    return Barrier(repelled, (1 - repelled) * survives)


def barrier(x: Named) -> Barrier:
    """The mean over everyone, on this day of the month."""
    if "sprayed" not in x:
        return Barrier(0.0, 1.0)
    others = np.array([np.delete(_DAYS, place) for place in range(len(_DAYS))])
    weights = ((x.day - others) / (_DAYS[:, None] - others)).prod(axis=1)
    repelled, stopped = (x.spray_effect * weights[None]).sum(axis=1)
    return Barrier(repelled, 1 - stopped)


def none(products: int) -> dict[str, Array]:
    """The states before any round."""
    return {"sprayed": jnp.zeros((products, MONTHS)), "spray_effect": jnp.zeros((2, len(_DAYS)))}


def next_month(x: Named, coverages: dict[str, Amount], p: Named) -> dict[str, Array]:
    """Earlier rounds grow a month older, and each new one reaches people at random."""
    missed, newest = 1.0, []
    for coverage in reversed(coverages.values()):
        missed, newest = missed * (1 - coverage), [missed * coverage, *newest]
    sprayed = jnp.concatenate([jnp.stack(newest)[:, None], missed * x.sprayed[:, :-1]], axis=1)
    days, effect = MONTH * np.arange(MONTHS)[:, None] + _DAYS[None], 0
    for product, shares in zip(coverages, sprayed, strict=True):
        repelled, survives = after_one_round(product, days, p)
        effect += jnp.stack([(shares[:, None] * a).sum(axis=0) for a in (repelled, 1 - survives)])
    return {"sprayed": sprayed, "spray_effect": jnp.asarray(effect)}
