"""Cases, deaths, DALYs and prevalence, after mrc-ide/postie.

A *cell* is the people in one class of age and one of exposure to bites. `Cells` have the axes
(ages, biting), and `ByAge` the axes (ages, 1). `share_within` gives the share of each age class
that is between two ages in years. `p` holds the model's parameters.
"""

import jax.numpy as jnp
import numpy as np

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.ages import ByAge, Cells, Classes, share_within
from malariajax.programmes.model.people import Risks
from malariajax.programmes.model.structure import Structure
from malariajax.programmes.months import YEAR

# Years still to live at each age, in sub-Saharan Africa in 2025 (UN World Population Prospects).
_AGES = np.array([0, 1, 5, 10, 20, 40, 60, 80])
_LIFE_EXPECTANCY = np.array([62.1, 64.0, 61.5, 57.4, 48.5, 31.9, 16.8, 6.2])
# Severe disease was fitted where this share of cases was treated.
_TREATED_WHEN_FITTED = 0.1
# That of artemether-lumefantrine in malariasimulation. `treated` counts only those who are cured.
_DRUG_EFFICACY = 0.95
# Tablets in a course, from the least to the most, and the ages that are assumed to need those.
_TABLETS = np.array([6, 24])
_AGES_OF_TABLETS = np.array([2, 15])


def burden(
    structure: Structure, classes: Classes, infections: Cells, risks: Risks, p: Named
) -> dict[str, ByAge]:
    """The site's daily cases, severe cases, deaths, DALYs and dollars of care, by age class.

    `infections` are each cell's new ones a day, as a share of all the site's people. `risks` has
    each cell's chances that an infection is a `clinical` case, and that it is `severe`.
    """

    def at_the_site(chance: Cells) -> ByAge:
        """How many infections a day, in each age class, have an outcome of this `chance`."""
        return p.population * (chance * infections).sum(axis=1, keepdims=True)

    cases = at_the_site(risks.clinical)
    # Treatment averts some severe disease, and the fitted risk already allows for a little.
    severe_left = 1 - p.severe_averted * p.treated
    severe_left_when_fitted = 1 - p.severe_averted * _TREATED_WHEN_FITTED
    severe = at_the_site(risks.severe) * (severe_left / severe_left_when_fitted)

    age = classes.ages.age / YEAR
    under_five = share_within(structure, 0, 5)
    # Each disability is in years lost for one case, and `fatality` is deaths for a severe one.
    dalys_a_case = under_five * p.child_disability + (1 - under_five) * p.older_disability
    life_expectancy = jnp.interp(age, _AGES, _LIFE_EXPECTANCY)
    dalys_a_severe_case = p.fatality * life_expectancy + p.severe_disability

    tablets = jnp.interp(age, _AGES_OF_TABLETS, _TABLETS)
    cost_a_treatment = p.cost_test + p.cost_visit + p.cost_tablet * tablets
    seeking_care = p.treated / _DRUG_EFFICACY
    return {
        "cases": cases,
        "severe_cases": severe,
        "deaths": p.fatality * severe,
        "dalys": dalys_a_severe_case * severe + dalys_a_case * cases,
        "care_cost": seeking_care * cost_a_treatment * cases + p.cost_severe * severe,
    }


def in_bands(structure: Structure, by_age: ByAge) -> Amount:
    """The sum within each of the structure's age bands; or one number, if there is only one."""
    if len(structure.bands) == 1:
        return by_age.sum()
    upper_edges = (*structure.bands[1:], np.inf)
    sums = [
        (share_within(structure, youngest, oldest) * by_age).sum()
        for youngest, oldest in zip(structure.bands, upper_edges, strict=True)
    ]
    return jnp.stack(sums)


def prevalence(structure: Structure, classes: Classes, x: Named, detected: Cells) -> Amount:
    """PfPR2-10: the share of children from 2 to 10 in whom microscopy finds the parasite.

    The states `x` are shares of everyone, as is `classes.by_age`. Microscopy finds all who are
    under treatment (T) or ill (D), and the share `detected` of the asymptomatic (A).
    """
    children = share_within(structure, 2, 10)
    positive = (x["T"] + x["D"] + detected * x["A"]).sum(axis=1, keepdims=True)
    return (children * positive).sum() / (children * classes.by_age).sum()
