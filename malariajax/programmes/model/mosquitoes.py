"""Adult mosquitoes: their feeding cycle, and the delays of the parasite's development.

Arrays have an entry for each species. Each species is counted, in females a person, as if it were
the only one. Its share then weighs its bites. `p` holds the model's parameters, and temperatures
are in °C.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.values import SPECIES, USUAL_TEMPERATURE

BySpecies = Float[Array, " species"]

# In days. It keeps the delay finite in the cold, and almost no mosquito outlives it.
_LONGEST_DEVELOPMENT = 60.0
# In days. It keeps the death rate finite where Martens's parabola reaches 0.
_SHORTEST_LIFE = 1.5


class Barrier(NamedTuple):
    """What becomes of a mosquito at a net or in a sprayed house, as a mean over everyone."""

    repelled: Amount = 0.0
    killed: Amount = 0.0

    @property
    def passes(self) -> Amount:
        """The chance that it is neither repelled nor killed."""
        return 1 - self.repelled - self.killed


class Cycle(NamedTuple):
    """The feeding cycle."""

    biting: BySpecies
    """α, attempts on people a day."""
    bites: BySpecies
    """y, the chance that an attempt ends in a bite."""
    survives: BySpecies
    """w, the chance that it ends in a bite which the mosquito survives."""
    retreats: BySpecies
    """z, the chance that it ends with the mosquito alive and unfed."""
    death: BySpecies
    """μ, the daily death rate."""


def species_shares(p: Named) -> BySpecies:
    """Each species' share of the mosquitoes."""
    shares = jnp.stack([p[species] for species in SPECIES])
    return shares / shares.sum()


def development_time(temperature: Amount, p: Named) -> Amount:
    """τV, the days that the parasite takes in a mosquito, by its degree-days."""
    warmth = temperature - p.least_temperature
    return p.degree_days / jnp.maximum(warmth, p.degree_days / _LONGEST_DEVELOPMENT)


def cycle(in_bed: Barrier, indoors: Barrier, temperature: Amount, p: Named) -> Cycle:
    """The feeding cycle that follows from the barriers at beds and houses (Griffin et al. 2010).

    At a bed, a mosquito is killed before it bites; in a house, after. Of each species' blood meals,
    the share `Q0` is on people. Of those meals, `PhiI` are indoors and `PhiB` are in bed.
    """
    on_people = _by_species(p, "Q0")
    share_in_bed = _by_species(p, "PhiB")
    share_indoors = _by_species(p, "PhiI")
    natural_death = _by_species(p, "mu0") * (_life(USUAL_TEMPERATURE) / _life(temperature))

    # One attempt on a person. Outdoors it always succeeds.
    enters = 1 - indoors.repelled
    reaches_someone = share_indoors - share_in_bed + share_in_bed * in_bed.passes
    bites = 1 - share_indoors + enters * reaches_someone
    survives = 1 - share_indoors + indoors.passes * reaches_someone
    retreats = share_indoors * indoors.repelled + share_in_bed * enters * in_bed.repelled

    # One attempt on any host, W and Z. On an animal it always succeeds.
    succeeds = 1 - on_people + on_people * survives
    tries_again = on_people * retreats

    # A cycle is a search of τ1 days for each attempt, and then a rest of τ2 days.
    cycles_a_day = 1 / (p.tau1 / (1 - tries_again) + p.tau2)
    outlives_a_search = jnp.exp(-natural_death * p.tau1)
    # A geometric series, over any number of attempts that end in retreat.
    lives_to_feed = outlives_a_search * succeeds / (1 - tries_again * outlives_a_search)
    # The rate that gives the same chance of outliving a whole cycle, both search and rest.
    death = cycles_a_day * (natural_death * p.tau2 - jnp.log(lives_to_feed))
    return Cycle(cycles_a_day * on_people / succeeds, bites, survives, retreats, death)


def delay(stages: Array, entering: Amount, days: Amount, surviving: Amount = 1.0) -> Array:
    """The derivatives of a chain of `stages`, along the first axis, that delays what is `entering`.

    The last stage is the delayed value, in the units of `entering`. The mean delay is `days`, and
    the share `surviving` outlives each stage.
    """
    previous = jnp.concatenate([jnp.asarray(entering)[None], stages[:-1]])
    return len(stages) / days * (previous * surviving - stages)


def _by_species(p: Named, name: str) -> BySpecies:
    """The parameters like `Q0_gambiae`, for the name `Q0`."""
    return jnp.stack([p[f"{name}_{species}"] for species in SPECIES])


def _life(temperature: Amount) -> Amount:
    """An adult's expected life in days, by Martens (1997). Only its relative change is used."""
    return jnp.maximum(-4.4 + 1.31 * temperature - 0.03 * temperature**2, _SHORTEST_LIFE)
