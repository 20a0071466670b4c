"""Infection and immunity in each cell of age and biting. States are shares of everyone."""

from typing import NamedTuple

import jax.numpy as jnp

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.ages import Ages, Cells, Classes, Column, younger

COMPARTMENTS = {
    "S": "susceptible",
    "T": "under treatment",
    "D": "with untreated disease",
    "A": "with an asymptomatic infection",
    "U": "with a subpatent infection",
    "P": "protected by a drug",
}
IMMUNITIES = {"B": "infection", "C": "clinical disease", "D": "detection", "V": "severe disease"}

# A power below 1 has an infinite slope at 0.
_LEAST_IMMUNITY = 1e-12


class Risks(NamedTuple):
    """What immunity leaves of each chance."""

    clinical: Cells
    """φ, that an infection is a case."""
    detected: Cells
    """q, that microscopy finds an asymptomatic infection."""
    severe: Cells
    """θ, that an infection is severe."""


def mean_immunity(ages: Ages, immunity: Cells) -> Cells:
    """Ī."""
    return immunity - ages.centring * (immunity - younger(immunity))


def chance_of_infection(ages: Ages, IB: Cells, p: Named) -> Cells:
    """b, for each infectious bite."""
    return _hill(p.b_max, p.b_least, _power(mean_immunity(ages, IB), p.IB0, p.kB))


def risks(ages: Ages, IC: Cells, ID: Cells, IV: Cells, p: Named) -> Risks:
    """φ, q and θ."""
    of_mothers = lambda immunity: (ages.mothers * immunity).sum(axis=0, keepdims=True)
    clinical = mean_immunity(ages, IC) + p.PC * ages.maternal_clinical * of_mothers(IC)
    severe = mean_immunity(ages, IV) + p.PV * ages.maternal_severe * of_mothers(IV)
    by_age = lambda first, scale, shape: 1 - (1 - first) / (1 + _power(ages.age, scale, shape))
    detection = by_age(p.fD0, p.aD, p.gD) * _power(mean_immunity(ages, ID), p.ID0, p.kD)
    return Risks(
        _hill(p.phi0, p.phi1, _power(clinical, p.IC0, p.kC)),
        _hill(1, p.d1, detection),
        _hill(p.theta0, p.theta1, by_age(p.fV0, p.aV, p.gV) * _power(severe, p.IV0, p.kV)),
    )


def without_symptoms(force: Cells, clinical: Cells, p: Named) -> Cells:
    """(1 - φ) λ, smoothly capped.

    The most bitten adults are infected many times a day. A cap moves almost nobody, since they
    have an infection nearly all the time, and it spares the integrator most of its steps.
    """
    rate = (1 - clinical) * force
    return rate / jnp.sqrt(1 + (rate * (1 / p.fastest_infection)) ** 2)


def infectiousness(x: Named, detected: Cells, p: Named) -> Cells:
    """J."""
    of_asymptomatic = p.cU + (p.cD - p.cU) * jnp.exp(p.gamma1 * jnp.log(detected))
    return p.cT * x["T"] + p.cD * x["D"] + of_asymptomatic * x["A"] + p.cU * x["U"]


def boost(exposure: Cells, pause: Amount) -> Cells:
    """The rate of boosts to an immunity, none of which can come within `pause` of the last."""
    return exposure / (1 + pause * exposure)


def slopes(
    classes: Classes, x: Named, bites: Cells, force: Cells, clinical: Cells, p: Named
) -> dict[str, Cells]:
    """The derivatives, under `bites` (ε) and the `force` of infection (λ)."""
    ages, (S, T, D, A, U, P) = classes.ages, (x[name] for name in COMPARTMENTS)
    ill, silent = clinical * force, without_symptoms(force, clinical, p)
    cases, births = ill * (S + A + U), jnp.zeros_like(ages.age).at[0].set(p.eta) * classes.by_biting
    changes = {
        "S": births - (ill + silent) * S + p.rP * P + p.rU * U,
        "T": p.treated * cases - p.rT * T,
        "D": (1 - p.treated) * cases - p.rD * D,
        "A": silent * (S + U) - (ill + p.rA) * A + p.rD * D,
        "U": p.rA * A - (ill + silent + p.rU) * U,
        "P": p.rT * T - p.rP * P,
    }
    arriving: Column = younger(ages.ageing)
    for name in COMPARTMENTS:
        changes[name] += arriving * younger(x[name]) - (ages.ageing + p.eta) * x[name]
    for kind in IMMUNITIES:
        immunity, decay = x[f"I{kind}"], 1 / p[f"d{kind}"]
        gained = boost(bites if kind == "B" else force, p[f"u{kind}"])
        carried = (ages.transport - decay * ages.centring) * (immunity - younger(immunity))
        changes[f"I{kind}"] = gained - decay * immunity - carried
    return changes


def _power(value: Cells, scale: Amount, shape: Amount) -> Cells:
    # Squared, since a step that is rejected may make it negative, and NaN would spoil a gradient.
    return jnp.exp(shape / 2 * jnp.log((value * (1 / scale)) ** 2 + _LEAST_IMMUNITY**2))


def _hill(top: Amount, least: Amount, z: Cells) -> Cells:
    return top * least + top * (1 - least) / (1 + z)
