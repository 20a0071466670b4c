"""Cases, deaths, DALYs and prevalence, after mrc-ide/postie; and what rounds use and cost."""

import jax.numpy as jnp
import numpy as np

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.interventions import nets, smc, vaccine
from malariajax.programmes.model.ages import Cells, Classes, Column, share_within
from malariajax.programmes.model.people import Risks
from malariajax.programmes.model.structure import PRODUCTS, YEAR, Structure

# Years still to live at each age, in sub-Saharan Africa in 2025 (UN World Population Prospects).
_AGES = np.array([0, 1, 5, 10, 20, 40, 60, 80])
_LIFE_EXPECTANCY = np.array([62.1, 64.0, 61.5, 57.4, 48.5, 31.9, 16.8, 6.2])
# Severe disease was fitted where this share of cases was treated.
_TREATED_WHEN_FITTED = 0.1
_DRUG_EFFICACY = 0.95
# Doses of artemether-lumefantrine in a course. The ages are assumed.
_AGES_OF_COURSES, _TABLETS = np.array([2, 15]), np.array([6, 24])


def burden(
    structure: Structure, classes: Classes, infections: Cells, risks: Risks, p: Named
) -> dict[str, Column]:
    """Rates a day by age class, in the whole population. `infections` is λY."""
    by_age = lambda chance: p.population * (chance * infections).sum(axis=1, keepdims=True)
    cases, years = by_age(risks.clinical), classes.ages.age / YEAR
    spared = lambda treated: 1 - p.severe_averted * treated
    severe = by_age(risks.severe) * (spared(p.treated) / spared(_TREATED_WHEN_FITTED))
    under_five = share_within(structure, 0, 5)
    of_a_case = under_five * p.child_disability + (1 - under_five) * p.older_disability
    of_severe = p.fatality * jnp.interp(years, _AGES, _LIFE_EXPECTANCY) + p.severe_disability
    visit = (
        p.cost_test + p.cost_visit + p.cost_tablet * jnp.interp(years, _AGES_OF_COURSES, _TABLETS)
    )
    return {
        "cases": cases,
        "severe_cases": severe,
        "deaths": p.fatality * severe,
        "dalys": of_severe * severe + of_a_case * cases,
        "care_cost": p.treated / _DRUG_EFFICACY * visit * cases + p.cost_severe * severe,
    }


def in_bands(structure: Structure, by_age: Column) -> Amount:
    """Summed within each age band, or over all if there is only one."""
    if len(structure.bands) == 1:
        return by_age.sum()
    edges = zip(structure.bands, (*structure.bands[1:], np.inf), strict=True)
    return jnp.stack([(share_within(structure, *band) * by_age).sum() for band in edges])


def prevalence(structure: Structure, classes: Classes, x: Named, detected: Cells) -> Amount:
    """PfPR2-10 by microscopy."""
    children = share_within(structure, 2, 10)
    positive = (x["T"] + x["D"] + detected * x["A"]).sum(axis=1, keepdims=True)
    return (children * positive).sum() / (children * classes.by_age).sum()


def commodity(
    structure: Structure, classes: Classes, product: str, coverage: Amount, p: Named
) -> tuple[Amount, Amount]:
    """How many nets, people sprayed for, courses or doses a round takes; and their price."""
    price = p[f"cost_{product}"]
    match PRODUCTS[product]:
        case "nets":
            each, price = nets.needed(coverage, p), price + p.cost_net_delivery
        case "smc":
            each = coverage * (smc.eligible(structure) * classes.by_age).sum()
        case "vaccine":
            each = coverage * vaccine.DOSES * vaccine.children_a_month(structure, classes)
            price += p.cost_dose_delivery
        case _:
            each = coverage
    return p.population * each, price
