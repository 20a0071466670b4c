"""The feeding cycle, larvae, adults and the three delays. Arrays have an entry for each species.

Each species is counted, in females a person, as if it were the only one. Its share then weighs its
bites.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.control.problem.named import Amount, Named, Scalar
from malariajax.programmes.model.structure import SPECIES
from malariajax.programmes.model.values import USUAL_TEMPERATURE

BySpecies = Float[Array, " species"]

_LEAST_HABITAT = 1e-3
# Almost no mosquito outlives the first; and no adult's expected life is taken as under the second.
_LONGEST_DEVELOPMENT, _SHORTEST_LIFE = 60.0, 1.5
# Keeps the logarithms finite in a step that overshoots, and is then rejected.
_FEWEST_ADULTS = 1e-15
_NEWTON_STEPS = 4


class Barrier(NamedTuple):
    """What a mosquito meets in a house, as a mean over the people."""

    repelled: Amount
    """r: it leaves unfed."""
    survives: Amount
    """For a net s, that it feeds; for spray (1 - r) s, that it is neither repelled nor killed."""


class Cycle(NamedTuple):
    """The feeding cycle."""

    biting: BySpecies
    """α, attempts on people a day."""
    bites: BySpecies
    """y, the chance that an attempt ends in a bite."""
    survives: BySpecies
    """w, the chance that it ends in a bite which the mosquito survives."""
    retreats: BySpecies
    """z."""
    death: BySpecies
    """μ."""


def by_species(p: Named, name: str) -> BySpecies:
    """A parameter like `Q0`."""
    return jnp.stack([p[f"{name}_{species}"] for species in SPECIES])


def mix(p: Named) -> BySpecies:
    """Each species' share."""
    shares = jnp.stack([p[species] for species in SPECIES])
    return shares / shares.sum()


def development_time(temperature: Amount, p: Named) -> Amount:
    """τV, the days that the parasite takes in a mosquito."""
    warmth = temperature - p.least_temperature
    return p.degree_days / jnp.maximum(warmth, p.degree_days / _LONGEST_DEVELOPMENT)


def expected_life(temperature: Amount) -> Amount:
    """An adult's, in days, by Martens (1997). Only its change with temperature is used."""
    return jnp.maximum(-4.4 + 1.31 * temperature - 0.03 * temperature**2, _SHORTEST_LIFE)


def cycle(net: Barrier, spray: Barrier, temperature: Amount, p: Named) -> Cycle:
    """One attempt to feed, and the cycle that follows from it."""
    Q0, in_bed, indoors = (by_species(p, name) for name in ("Q0", "PhiB", "PhiI"))
    mu0 = by_species(p, "mu0") * (expected_life(USUAL_TEMPERATURE) / expected_life(temperature))
    reached = indoors - in_bed + in_bed * net.survives
    y = 1 - indoors + (1 - spray.repelled) * reached
    w = 1 - indoors + spray.survives * reached
    z = indoors * spray.repelled + in_bed * (1 - spray.repelled) * net.repelled
    W, Z = 1 - Q0 + Q0 * w, Q0 * z
    feeding, searching = 1 / (p.tau1 / (1 - Z) + p.tau2), jnp.exp(-mu0 * p.tau1)
    death = feeding * (mu0 * p.tau2 - jnp.log(searching * W / (1 - Z * searching)))
    return Cycle(feeding * Q0 / W, y, w, z, death)


def habitat(t: Scalar, usual_rain: Amount, p: Named) -> Amount:
    """K / K0."""
    return jnp.maximum(p.rain_scale * p.rain(t) / usual_rain, _LEAST_HABITAT)


def emergence(adults: BySpecies, capacity: BySpecies, p: Named) -> BySpecies:
    """B, with the larvae at the steady state that suits these adults and this capacity K."""
    eggs = p.beta * jnp.sqrt(adults**2 + _FEWEST_ADULTS**2)

    def exits(crowding: BySpecies) -> tuple[BySpecies, BySpecies]:
        early = 1 / p.dE + p.muE * (1 + crowding)
        return early, 1 / p.dL + p.muL * (1 + p.gamma * crowding)

    crowding = jnp.sqrt(eggs / (capacity * p.muE))
    for _ in range(_NEWTON_STEPS):  # On ln(x K / (E + L)) = 0, in ln x.
        early, late = exits(crowding)
        larvae = eggs / early * (1 + 1 / (p.dE * late))
        slope = 1 + crowding * (p.muE / early + p.gamma * p.muL / (late * (p.dE * late + 1)))
        crowding *= jnp.exp(-jnp.log(crowding * capacity / larvae) / slope)
    early, late = exits(crowding)
    pupae = eggs / (early * p.dE * late * p.dL * (p.muP + 1 / p.dP))
    return pupae / (2 * p.dP)


def larval_slopes(x: Named, capacity: BySpecies, p: Named) -> dict[str, BySpecies]:
    """Of early larvae, late larvae and pupae, where those are states."""
    crowding = (x.E + x.L) / capacity
    return {
        "E": p.beta * x.M - (1 / p.dE + p.muE * (1 + crowding)) * x.E,
        "L": x.E / p.dE - (1 / p.dL + p.muL * (1 + p.gamma * crowding)) * x.L,
        "Pu": x.L / p.dL - (1 / p.dP + p.muP) * x.Pu,
    }


def steady_larvae(adults: BySpecies, capacity: BySpecies, p: Named) -> dict[str, BySpecies]:
    """Those states where they do not change."""
    pupae = 2 * p.dP * emergence(adults, capacity, p)
    late = p.dL * (p.muP + 1 / p.dP) * pupae
    crowded = p.muL * p.gamma * late / capacity
    return {"E": late * (1 / p.dL + p.muL + crowded) / (1 / p.dE - crowded), "L": late, "Pu": pupae}


def steady_capacity(adults: BySpecies, death: BySpecies, p: Named) -> BySpecies:
    """K0, at which the larvae just replace these adults."""
    late = p.dL * (p.muP + 1 / p.dP) * 2 * p.dP * death * adults
    v = p.gamma * p.muL / p.muE - p.dE / p.dL + (p.gamma - 1) * p.muL * p.dE
    growth = p.gamma * p.beta * p.muL * p.dE / (2 * p.muE * death * p.dL * (1 + p.dP * p.muP))
    early_to_late = -v / 2 + jnp.sqrt(v**2 / 4 + growth)
    crowding = (early_to_late / (p.muL * p.dE) - 1 / (p.muL * p.dL) - 1) / p.gamma
    # Where adults die faster than they can breed, no capacity is enough.
    return jnp.where(crowding > 0, late * (early_to_late + 1) / crowding, jnp.nan)


def delay(stages: Array, entering: Amount, days: Amount, surviving: Amount = 1.0) -> Array:
    """The derivatives of a chain along the first axis. The share `surviving` passes each stage."""
    before = jnp.concatenate([jnp.asarray(entering)[None], stages[:-1]])
    return len(stages) / days * (before * surviving - stages)
