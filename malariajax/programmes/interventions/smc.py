"""Seasonal malaria chemoprevention (SMC) with SP-AQ, from 3 months to 5 years of age.

`dosed` holds the share of those children whose latest round was 0, 1 and 2 months ago.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.ages import Column, share_within
from malariajax.programmes.model.structure import MONTH, Structure

MONTHS = 3


def eligible(structure: Structure) -> np.ndarray:
    """The share of each age class that is offered it."""
    return share_within(structure, 0.25, 5)


def protection(structure: Structure, x: Named, p: Named) -> Column | float:
    """The share of each class's infections that it prevents now."""
    if "dosed" not in x:
        return 0.0
    days = x.day + MONTH * np.arange(MONTHS) + 1e-9  # The power has no derivative at 0.
    left = jnp.exp(-((days / p.smc_scale) ** p.smc_shape))
    return eligible(structure) * (x.dosed * left).sum()


def next_month(structure: Structure, x: Named, coverage: Amount, p: Named) -> dict[str, Array]:
    """A round reaches children at random, and clears most of their infections at once."""
    cleared = p.smc_clearance * coverage * eligible(structure)
    return {
        "dosed": jnp.append(coverage, (1 - coverage) * x.dosed[:-1]),
        "S": x.S + cleared * (x.D + x.A + x.U),
        **{name: (1 - cleared) * x[name] for name in ("D", "A", "U")},
    }
