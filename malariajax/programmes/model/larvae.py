"""Early larvae E, late larvae L and pupae Pu, which compete for a habitat that follows the rain.

Arrays have an entry for each species. *Crowding* is (E + L) / K, where K is the habitat's capacity.

Among the parameters `p`, `dE`, `dL` and `dP` are the days that each stage takes, and `muE`, `muL`
and `muP` its daily death rate without crowding. Crowding harms late larvae `gamma` times as much as
early ones. Each of the adult females, the state `M`, lays `beta` eggs a day.
"""

import jax.numpy as jnp

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.mosquitoes import BySpecies

# The floor of malariasimulation, as a share of the usual habitat. It keeps crowding finite.
_LEAST_HABITAT = 1e-3
# Keeps the logarithms finite in a step that overshoots, and is then rejected.
_FEWEST_ADULTS = 1e-15
# From the first guess in `steady_emergence`, these reach rounding error.
_NEWTON_STEPS = 4


def capacity(usual_capacity: BySpecies, relative_habitat: Amount) -> BySpecies:
    """K, where the habitat is `relative_habitat` times its usual size."""
    return usual_capacity * jnp.maximum(relative_habitat, _LEAST_HABITAT)


def derivatives(x: Named, capacity: BySpecies, p: Named) -> dict[str, BySpecies]:
    """Those of E, L and Pu, in a model that has them as states."""
    early_exit, late_exit = _exit_rates((x.E + x.L) / capacity, p)
    return {
        "E": p.beta * x.M - early_exit * x.E,
        "L": x.E / p.dE - late_exit * x.L,
        "Pu": x.L / p.dL - (1 / p.dP + p.muP) * x.Pu,
    }


def emergence(pupae: BySpecies, p: Named) -> BySpecies:
    """B, the new adult females a day. Half of the pupae are male."""
    return pupae / (2 * p.dP)


def steady_emergence(adults: BySpecies, capacity: BySpecies, p: Named) -> BySpecies:
    """B, if the larvae are at once in the steady state for these adults and this capacity."""
    eggs = p.beta * jnp.sqrt(adults**2 + _FEWEST_ADULTS**2)
    # Newton's method for the crowding c, on ln(c K / (E + L)) = 0 as a function of ln c. The first
    # guess is right where nearly all early larvae die of crowding.
    crowding = jnp.sqrt(eggs / (capacity * p.muE))
    for _ in range(_NEWTON_STEPS):
        early_exit, late_exit = _exit_rates(crowding, p)
        larvae = eggs / early_exit * (1 + 1 / (p.dE * late_exit))  # The steady E + L.
        residual = jnp.log(crowding * capacity / larvae)
        through_late = p.gamma * p.muL / (late_exit * (p.dE * late_exit + 1))
        derivative = 1 + crowding * (p.muE / early_exit + through_late)
        crowding *= jnp.exp(-residual / derivative)
    early_exit, late_exit = _exit_rates(crowding, p)
    pupae = eggs / (early_exit * p.dE * late_exit * p.dL * (p.muP + 1 / p.dP))
    return emergence(pupae, p)


def steady_state(adults: BySpecies, capacity: BySpecies, p: Named) -> dict[str, BySpecies]:
    """E, L and Pu where they do not change, found backwards from the emergence."""
    pupae = 2 * p.dP * steady_emergence(adults, capacity, p)
    late = p.dL * (p.muP + 1 / p.dP) * pupae
    # L' = 0 is linear in E, with this death rate of late larvae from their own crowding.
    crowded = p.muL * p.gamma * late / capacity
    early = late * (1 / p.dL + p.muL + crowded) / (1 / p.dE - crowded)
    return {"E": early, "L": late, "Pu": pupae}


def steady_capacity(adults: BySpecies, death: BySpecies, p: Named) -> BySpecies:
    """K0, the capacity at which the larvae just make up for the adults' daily `death` rate.

    It is NaN if no capacity does.
    """
    # The late larvae L whose pupae emerge as fast as the adults die.
    late = p.dL * (p.muP + 1 / p.dP) * 2 * p.dP * death * adults
    # With E' = L' = 0, the ratio r = E / L solves r² + linear r = constant.
    linear = p.gamma * p.muL / p.muE - p.dE / p.dL + (p.gamma - 1) * p.muL * p.dE
    constant = p.gamma * p.beta * p.muL * p.dE / (2 * p.muE * death * p.dL * (1 + p.dP * p.muP))
    ratio = -linear / 2 + jnp.sqrt(linear**2 / 4 + constant)
    crowding = (ratio / (p.muL * p.dE) - 1 / (p.muL * p.dL) - 1) / p.gamma
    # Where adults die faster than they can breed, no capacity is enough.
    return jnp.where(crowding > 0, late * (ratio + 1) / crowding, jnp.nan)


def _exit_rates(crowding: BySpecies, p: Named) -> tuple[BySpecies, BySpecies]:
    """The rates at which early larvae, and late larvae, develop or die."""
    early = 1 / p.dE + p.muE * (1 + crowding)
    late = 1 / p.dL + p.muL * (1 + p.gamma * crowding)
    return early, late
