"""The steady state at a given EIR, without seasons, under treatment and a steady supply of nets.

It is that of the mean temperature and rain of the first year, before `warming` and `rain_scale`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from malariajax.control.problem.named import Amount, Named
from malariajax.control.problem.signal import Signal
from malariajax.programmes.interventions import nets, smc, spray, vaccine
from malariajax.programmes.model import mosquitoes, people
from malariajax.programmes.model.ages import Ages, Cells, Classes, classes_of, younger
from malariajax.programmes.model.structure import YEAR, Structure

_DAYS = YEAR * (np.arange(73) + 0.5) / 73


def steady_state(structure: Structure, p: Named) -> dict[str, Amount]:
    """Every state."""
    classes, biting = classes_of(structure, p), p.eir / YEAR
    x: dict[str, Any] = _of_people(classes, biting * classes.exposure, p) | nets.steady(p)
    detected = people.risks(classes.ages, x["IC"], x["ID"], x["IV"], p).detected
    infectious = (classes.exposure * people.infectiousness(Named("state", x), detected, p)).sum()

    temperature = yearly_mean(p.temperature)
    net = nets.barrier(x["nets"], x["insecticide"], p)
    cycle = mosquitoes.cycle(net, mosquitoes.Barrier(0.0, 1.0), temperature, p)
    force = cycle.biting * cycle.survives * infectious / classes.mean_exposure
    stage = np.arange(1, structure.stages + 1)[:, None] / structure.stages
    surviving = jnp.exp(-cycle.death[None] * mosquitoes.development_time(temperature, p) * stage)
    # For each adult: those not yet infected, and those that are infectious.
    clean = cycle.death / (force + cycle.death)
    carrying = force * clean * surviving[-1] / cycle.death
    bites_of_one = (mosquitoes.mix(p) * cycle.biting * cycle.bites * carrying).sum()
    adults = jnp.full_like(force, classes.mean_exposure * biting / bites_of_one)
    x |= {
        "M": adults,
        "Sv": adults * clean,
        "Iv": adults * carrying,
        "K0": mosquitoes.steady_capacity(adults, cycle.death, p),
        "bites_delayed": jnp.full(structure.stages, biting),
        "force_delayed": jnp.broadcast_to(force, surviving.shape),
        "incubating": (force * adults * clean)[None] * surviving,
    }
    x |= (
        {} if structure.steady_larvae else mosquitoes.steady_larvae(adults, jnp.asarray(x["K0"]), p)
    )
    return x | before_any_round(structure)


def before_any_round(structure: Structure) -> dict[str, Amount]:
    """The states that record spraying, chemoprevention and vaccination."""
    x: dict[str, Amount] = {"day": 0.0}
    x |= spray.none(len(structure.of("spray"))) if structure.of("spray") else {}
    x |= {"dosed": jnp.zeros(smc.MONTHS)} if structure.of("smc") else {}
    return x | (vaccine.none(structure) if structure.of("vaccine") else {})


def yearly_mean(signal: Signal) -> Amount:
    """Over the year from time 0."""
    return lax.map(signal, jnp.asarray(_DAYS)).mean()


def _of_people(classes: Classes, bites: Cells, p: Named) -> dict[str, Amount]:
    ages = classes.ages
    IB = _immunity(ages, people.boost(bites, p.uB), p.dB)
    force = bites * people.chance_of_infection(ages, IB, p)
    IC, ID, IV = (_immunity(ages, people.boost(force, p[f"u{k}"]), p[f"d{k}"]) for k in "CDV")
    clinical = people.risks(ages, IC, ID, IV, p).clinical

    def next_class(below: tuple[Array, ...], this: tuple[Array, ...]) -> tuple[tuple, tuple]:
        everyone, ill, silent, arriving, leaving = this
        T, D, A, U, P = (arriving * state for state in below[1:])
        # T, D and P are each a multiple of Y = S + A + U, plus what ages in.
        aT, bT = p.treated * ill / (p.rT + leaving), T / (p.rT + leaving)
        aD, bD = (1 - p.treated) * ill / (p.rD + leaving), D / (p.rD + leaving)
        aP, bP = p.rT * aT / (p.rP + leaving), (p.rT * bT + P) / (p.rP + leaving)
        Y = (everyone - bT - bD - bP) / (1 + aT + aD + aP)
        A = (A + silent * Y + p.rD * (aD * Y + bD)) / (ill + silent + p.rA + leaving)
        U = (U + p.rA * A) / (ill + silent + p.rU + leaving)
        states = (Y - A - U, aT * Y + bT, aD * Y + bD, A, U, aP * Y + bP)
        return states, states

    rates = (clinical * force, people.without_symptoms(force, clinical, p))
    by_class = (
        classes.by_age * classes.by_biting,
        *rates,
        younger(ages.ageing),
        ages.ageing + p.eta,
    )
    states = lax.scan(next_class, (jnp.zeros_like(force[0]),) * 6, by_class)[1]
    immunities = {"IB": IB, "IC": IC, "ID": ID, "IV": IV}
    return dict(zip(people.COMPARTMENTS, states, strict=True)) | immunities


def _immunity(ages: Ages, boosts: Cells, duration: Amount) -> Cells:
    def next_class(below: Array, this: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        boost, transport, centring = this
        own = boost + (transport - centring / duration) * below
        own /= transport + (1 - centring) / duration
        return own, own

    return lax.scan(next_class, jnp.zeros_like(boosts[0]), (boosts, ages.transport, ages.centring))[
        1
    ]
