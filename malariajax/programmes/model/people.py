"""Infection and immunity in each *cell*: the people in one class of age and one of biting.

`Cells` have the axes (ages, biting), and rates are per day. The states `x` are the `COMPARTMENTS`,
as shares of everyone, and four immunities of a person in the cell: to infection (IB), clinical
disease (IC), detection (ID) and severe disease (IV). `p` holds the parameters.

`Ages` has the coefficients of the finite-volume scheme for ageing. By default it keeps an immunity
at each class's upper edge. `centring` (κ) is the weight of the class below in a class's mean, and
`transport` the rate at which its immunity follows the class below.
"""

from typing import NamedTuple

import jax.numpy as jnp

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.ages import Ages, ByAge, Cells, Classes, younger

COMPARTMENTS = {
    "S": "susceptible",
    "T": "under treatment",
    "D": "with untreated disease",
    "A": "with an asymptomatic infection",
    "U": "with a subpatent infection",
    "P": "protected by a drug",
}

# Keeps a power below 1 from having an infinite derivative where there is no immunity.
_LEAST_IMMUNITY = 1e-12


class Risks(NamedTuple):
    """The chances that depend on a cell's immunity."""

    clinical: Cells
    """φ, that an infection is a case."""
    detected: Cells
    """q, that microscopy finds an asymptomatic infection."""
    severe: Cells
    """θ, that an infection is severe."""


def chance_of_infection(ages: Ages, IB: Cells, p: Named) -> Cells:
    """b, the chance that an infectious bite infects, given the immunity to infection."""
    immunity = _scaled_power(_class_mean(ages, IB), p.IB0, p.kB)
    return _hill(p.b_max, p.b_least, immunity)


def risks(ages: Ages, IC: Cells, ID: Cells, IV: Cells, p: Named) -> Risks:
    """The risks, given the immunities to clinical disease, to detection and to severe disease."""

    def of_mothers(immunity: Cells) -> Cells:
        """The immunity at the age of mothers, in each biting class."""
        return (ages.mothers * immunity).sum(axis=0, keepdims=True)

    def age_factor(at_birth: Amount, scale: Amount, shape: Amount) -> ByAge:
        """A factor on an immunity's effect, which rises with age from `at_birth` towards 1."""
        return 1 - (1 - at_birth) / (1 + _scaled_power(ages.age, scale, shape))

    # Infants have some of their mothers' immunity to disease, beside their own.
    to_clinical = _class_mean(ages, IC) + p.PC * ages.maternal_clinical * of_mothers(IC)
    to_severe = _class_mean(ages, IV) + p.PV * ages.maternal_severe * of_mothers(IV)
    to_detection = _class_mean(ages, ID)

    clinical = _scaled_power(to_clinical, p.IC0, p.kC)
    detection = age_factor(p.fD0, p.aD, p.gD) * _scaled_power(to_detection, p.ID0, p.kD)
    severe = age_factor(p.fV0, p.aV, p.gV) * _scaled_power(to_severe, p.IV0, p.kV)
    return Risks(
        clinical=_hill(p.phi0, p.phi1, clinical),
        detected=_hill(1, p.d1, detection),
        severe=_hill(p.theta0, p.theta1, severe),
    )


def asymptomatic_rate(force: Cells, clinical: Cells, p: Named) -> Cells:
    """The rate of infections without symptoms, (1 - φ) λ, smoothly capped.

    The most bitten adults are infected many times a day. A cap moves almost nobody, since they
    have an infection nearly all the time, and it spares the integrator most of its steps.
    """
    rate = (1 - clinical) * force
    return rate / jnp.sqrt(1 + (rate * (1 / p.fastest_infection)) ** 2)


def infectiousness(classes: Classes, x: Named, detected: Cells, p: Named) -> Amount:
    """Σ ζψJ: the chance that a bite infects a mosquito, summed over cells by their exposure.

    J is the sum of a cell's compartments, each times its infectiousness. ζψ is the bites on one of
    its people for each bite on an adult of mean exposure.
    """
    # An asymptomatic infection that is easier to detect is more infectious.
    cA = p.cU + (p.cD - p.cU) * jnp.exp(p.gamma1 * jnp.log(detected))
    by_cell = p.cT * x["T"] + p.cD * x["D"] + cA * x["A"] + p.cU * x["U"]
    return (classes.exposure * by_cell).sum()


def boost(exposure: Cells, pause: Amount) -> Cells:
    """The rate of boosts to an immunity, none of which can come within `pause` of the last."""
    return exposure / (1 + pause * exposure)


def derivatives(
    classes: Classes, x: Named, bites: Cells, force: Cells, clinical: Cells, p: Named
) -> dict[str, Cells]:
    """The derivatives of the compartments and immunities, by name.

    `bites` (ε) are the infectious bites on a person a day, `force` (λ) is the force of infection,
    and `clinical` (φ) is the chance that an infection is a case.
    """
    ages = classes.ages
    S, T, D, A, U, P = (x[name] for name in COMPARTMENTS)
    symptomatic = clinical * force
    asymptomatic = asymptomatic_rate(force, clinical, p)
    infected = symptomatic + asymptomatic
    cases = symptomatic * (S + A + U)
    # `eta` is the rate of birth and of death, and `by_biting` each biting class's share. `rT` is
    # the rate of recovery from T, and so on.
    births = jnp.zeros_like(ages.age).at[0].set(p.eta) * classes.by_biting
    changes = {
        "S": births - infected * S + p.rP * P + p.rU * U,
        "T": p.treated * cases - p.rT * T,
        "D": (1 - p.treated) * cases - p.rD * D,
        "A": asymptomatic * (S + U) - (symptomatic + p.rA) * A + p.rD * D,
        "U": p.rA * A - (infected + p.rU) * U,
        "P": p.rT * T - p.rP * P,
    }
    ageing_in = younger(ages.ageing)  # `younger` gives each class the value of the one below it.
    for name in COMPARTMENTS:
        changes[name] += ageing_in * younger(x[name]) - (ages.ageing + p.eta) * x[name]
    # `uB` is the days between boosts of IB at the least, `dB` the days that it lasts, and so on.
    return changes | {
        "IB": _immunity_derivative(ages, x.IB, boost(bites, p.uB), p.dB),
        "IC": _immunity_derivative(ages, x.IC, boost(force, p.uC), p.dC),
        "ID": _immunity_derivative(ages, x.ID, boost(force, p.uD), p.dD),
        "IV": _immunity_derivative(ages, x.IV, boost(force, p.uV), p.dV),
    }


def _immunity_derivative(ages: Ages, immunity: Cells, boosts: Cells, duration: Amount) -> Cells:
    """Immunity is boosted, wanes, and is diluted as younger people age into the class."""
    waning = 1 / duration
    # It is the class's mean immunity that wanes, which adds the term in κ.
    dilution = (ages.transport - waning * ages.centring) * (immunity - younger(immunity))
    return boosts - waning * immunity - dilution


def _class_mean(ages: Ages, immunity: Cells) -> Cells:
    """Ī, the mean of an immunity over each age class."""
    return immunity - ages.centring * (immunity - younger(immunity))


def _scaled_power(value: Cells, scale: Amount, shape: Amount) -> Cells:
    """(value / scale) to the power `shape`."""
    # Squared first, since a step that is rejected may make it negative, and NaN spoils a gradient.
    squared = (value * (1 / scale)) ** 2 + _LEAST_IMMUNITY**2
    return jnp.exp(shape / 2 * jnp.log(squared))


def _hill(greatest: Amount, share_left: Amount, immunity: Cells) -> Cells:
    """A chance that falls from `greatest` without immunity, towards `share_left` of that."""
    return greatest * share_left + greatest * (1 - share_left) / (1 + immunity)
