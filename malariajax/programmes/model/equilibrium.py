"""The steady state at a given EIR, without seasons, under treatment and established interventions.

It is that of the mean temperature and rain of the first year, before `warming` and `rain_scale`.
An *established* intervention is one that a site has had for years, such as nets.

A *cell* is the people in one class of age and one of exposure to bites, and `Cells` have the axes
(ages, biting). Rates are per day. The compartments are shares of everyone: susceptible (S), treated
(T), with untreated disease (D), asymptomatic (A), subpatent (U) and protected by a drug (P). The
immunities are to infection (IB), clinical disease (IC), detection (ID) and severe disease (IV).
Among the parameters `p`, `rT` is the rate of recovery from T, and so on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.problem.named import Amount, Named
from malariajax.control.problem.signal import Signal
from malariajax.programmes.model import larvae, mosquitoes, people, rounds
from malariajax.programmes.model.ages import Ages, Cells, Classes, classes_of, younger
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.months import YEAR

OneAge = Float[Array, " biting"]

# The middle of every five days of a year.
_DAYS_OF_A_MEAN = YEAR * (np.arange(73) + 0.5) / 73


class _Compartments(NamedTuple):
    S: OneAge
    T: OneAge
    D: OneAge
    A: OneAge
    U: OneAge
    P: OneAge


class _AgeClass(NamedTuple):
    """The size of an age class, and the rates at which its people are infected and move."""

    size: OneAge
    symptomatic: OneAge
    asymptomatic: OneAge
    ageing_in: OneAge
    leaving: OneAge
    """By ageing or by death."""


def steady_state(structure: Structure, p: Named) -> dict[str, Amount]:
    """Every state of the model, by name, at the EIR `p.eir`."""
    classes = classes_of(structure, p)
    adult_bites = p.eir / YEAR
    of_people = _of_people(classes, adult_bites * classes.exposure, p)
    established = rounds.established_states(structure, p)
    # The other interventions' states, as they are before any delivery.
    without_rounds = rounds.states_without_rounds(structure)
    so_far = Named("state", of_people | established | without_rounds)
    of_mosquitoes = _of_mosquitoes(structure, so_far, adult_bites, p)
    return of_people | established | of_mosquitoes | without_rounds


def yearly_mean(signal: Signal) -> Amount:
    """A signal's mean over the year from time 0."""
    return lax.map(signal, jnp.asarray(_DAYS_OF_A_MEAN)).mean()


def _of_people(classes: Classes, bites: Cells, p: Named) -> dict[str, Amount]:
    """The compartments and immunities under steady infectious `bites` on each cell."""
    ages = classes.ages
    # `uB` is the days after a boost in which no other can come, `dB` is the days that the immunity
    # lasts, and likewise for the others.
    IB = _immunity(ages, people.boost(bites, p.uB), p.dB)
    force = bites * people.chance_of_infection(ages, IB, p)
    IC = _immunity(ages, people.boost(force, p.uC), p.dC)
    ID = _immunity(ages, people.boost(force, p.uD), p.dD)
    IV = _immunity(ages, people.boost(force, p.uV), p.dV)
    clinical = people.risks(ages, IC, ID, IV, p).clinical

    def next_class(below: _Compartments, this: _AgeClass) -> tuple[_Compartments, _Compartments]:
        compartments = _of_one_class(below, this, p)
        return compartments, compartments

    # Each age class follows from the one below it, so they are solved from the youngest up.
    by_age = _AgeClass(
        size=classes.by_age * classes.by_biting,
        symptomatic=clinical * force,
        asymptomatic=people.asymptomatic_rate(force, clinical, p),
        ageing_in=younger(ages.ageing),
        leaving=ages.ageing + p.eta,
    )
    nobody = _Compartments(*[jnp.zeros_like(force[0])] * len(people.COMPARTMENTS))
    _, compartments = lax.scan(next_class, nobody, by_age)
    return compartments._asdict() | {"IB": IB, "IC": IC, "ID": ID, "IV": IV}


def _of_one_class(below: _Compartments, this: _AgeClass, p: Named) -> _Compartments:
    """The steady compartments of an age class, given those of the class `below` it."""
    arriving = _Compartments(*(this.ageing_in * state for state in below))

    # T, D and P are each a Y + b, where Y = S + A + U are those who can become cases.
    aT = p.treated * this.symptomatic / (p.rT + this.leaving)
    bT = arriving.T / (p.rT + this.leaving)
    aD = (1 - p.treated) * this.symptomatic / (p.rD + this.leaving)
    bD = arriving.D / (p.rD + this.leaving)
    aP = p.rT * aT / (p.rP + this.leaving)
    bP = (p.rT * bT + arriving.P) / (p.rP + this.leaving)
    # The compartments sum to the class's size.
    Y = (this.size - bT - bD - bP) / (1 + aT + aD + aP)

    D = aD * Y + bD
    infected = this.symptomatic + this.asymptomatic
    A = (arriving.A + this.asymptomatic * Y + p.rD * D) / (infected + p.rA + this.leaving)
    U = (arriving.U + p.rA * A) / (infected + p.rU + this.leaving)
    return _Compartments(S=Y - A - U, T=aT * Y + bT, D=D, A=A, U=U, P=aP * Y + bP)


def _immunity(ages: Ages, boosts: Cells, duration: Amount) -> Cells:
    """The steady immunity, from the youngest class up.

    `boosts` raise it, and it wanes over `duration` days. In the scheme for ageing, it follows the
    class below at the rate `transport`, and that class has the weight `centring` in its mean.
    """

    def next_class(below: OneAge, this: tuple[Array, Array, Array]) -> tuple[OneAge, OneAge]:
        """Solve 0 = boost - mean / duration - transport (immunity - below)."""
        boost, transport, centring = this
        gained = boost + (transport - centring / duration) * below
        immunity = gained / (transport + (1 - centring) / duration)
        return immunity, immunity

    at_birth = jnp.zeros_like(boosts[0])
    _, by_age = lax.scan(next_class, at_birth, (boosts, ages.transport, ages.centring))
    return by_age


def _of_mosquitoes(
    structure: Structure, x: Named, adult_bites: Amount, p: Named
) -> dict[str, Amount]:
    """The mosquitoes that give each adult `adult_bites` infectious bites a day.

    `x` holds the states of the people and of the interventions. Those returned are, by species, all
    females a person (M), the susceptible (Sv), the infectious (Iv) and the larvae's capacity (K0);
    and the stages of the three delays, along a first axis.
    """
    classes = classes_of(structure, p)
    temperature = yearly_mean(p.temperature)
    effects = rounds.effects(structure, x, p)
    # By species: attempts on people a day (`biting`), the chance that one ends in a bite (`bites`)
    # and in a bite that the mosquito outlives (`survives`), and the `death` rate.
    cycle = mosquitoes.cycle(effects.in_bed, effects.indoors, temperature, p)
    detected = people.risks(classes.ages, x.IC, x.ID, x.IV, p).detected
    infectiousness = people.infectiousness(classes, x, detected, p)
    # The force of infection on a mosquito: attempts a day, which it survives, and which infect it.
    force = cycle.biting * cycle.survives * infectiousness / classes.mean_exposure

    # The chance of living to the end of each stage of the parasite's development.
    progress = np.arange(1, structure.stages + 1)[:, None] / structure.stages
    development_time = mosquitoes.development_time(temperature, p)
    surviving = jnp.exp(-cycle.death[None] * development_time * progress)

    # The shares of the mosquitoes that are susceptible and infectious fix how many there must be.
    susceptible = cycle.death / (force + cycle.death)
    infectious = force * susceptible * surviving[-1] / cycle.death
    bites_of_one = (mosquitoes.species_shares(p) * cycle.biting * cycle.bites * infectious).sum()
    adults = jnp.full_like(force, classes.mean_exposure * adult_bites / bites_of_one)
    capacity = larvae.steady_capacity(adults, cycle.death, p)
    states: dict[str, Amount] = {
        "M": adults,
        "Sv": adults * susceptible,
        "Iv": adults * infectious,
        "K0": capacity,
        "bites_delayed": jnp.full(structure.stages, adult_bites),
        "force_delayed": jnp.broadcast_to(force, surviving.shape),
        "incubating": (force * adults * susceptible)[None] * surviving,
    }
    if not structure.steady_larvae:
        states.update(larvae.steady_state(adults, capacity, p))
    return states
