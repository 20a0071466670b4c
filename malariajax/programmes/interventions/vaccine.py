"""R21 and RTS,S, for children as they reach 5 months.

`vaccinated` holds, by product, the coverage of the children who reached that age 0, 1, 2, … months
ago. At the start of each month, the protection of each age class in the middle of it is kept in
`vaccine_effect`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from malariajax.control.problem.named import Amount, Named
from malariajax.programmes.model.ages import Classes
from malariajax.programmes.model.structure import MONTH, YEAR, Structure

DOSES = 4

_FIRST_DOSE, _TO_THIRD_DOSE, _TO_BOOSTER = 5 * MONTH, 90.0, YEAR


def efficacy(product: str, days: np.ndarray, p: Named) -> Array:
    """V, so many days after dose 3. It is 0 before then, and a booster comes after a year."""
    value = lambda name: p[f"{name}_{product}"]
    is_boosted = days >= _TO_BOOSTER
    since = np.maximum(days - _TO_BOOSTER * is_boosted, 0)
    first, short = (
        jnp.where(is_boosted, value(f"{name}_booster"), value(name)) for name in ("A0", "short")
    )
    left = lambda half_life: jnp.exp2(-since / half_life)
    titre = first * (short * left(value("ds")) + (1 - short) * left(value("dl")))
    odds = (titre / value("half_titre")) ** value("alpha")
    return value("Vmax") * odds / (1 + odds) * (days >= 0)


def none(structure: Structure) -> dict[str, Array]:
    """The states before any child is vaccinated."""
    shape = (len(structure.of("vaccine")), structure.vaccine_months)
    return {"vaccinated": jnp.zeros(shape), "vaccine_effect": jnp.zeros(len(structure.ages))}


def next_month(
    structure: Structure, x: Named, coverages: dict[str, Amount], p: Named
) -> dict[str, Array]:
    """Each cohort grows a month older. A child has only one product, so coverages add, to 1."""
    newest = jnp.stack(list(coverages.values()))[:, None]
    newest /= jnp.where(newest.sum() > 1, newest.sum(), 1)
    vaccinated = jnp.concatenate([newest, x.vaccinated[:, :-1]], axis=1)
    spread, weights = _spread_of_a_cohort()
    since_first = MONTH * (np.arange(structure.vaccine_months)[:, None] + spread[None])
    protected = sum(
        shares * (efficacy(product, since_first - _TO_THIRD_DOSE, p) * weights[None]).sum(axis=1)
        for product, shares in zip(coverages, vaccinated, strict=True)
    )
    effect = (_share_of_each_class(structure) * jnp.asarray(protected)[None]).sum(axis=1)
    return {"vaccinated": vaccinated, "vaccine_effect": effect}


def children_a_month(structure: Structure, classes: Classes) -> Amount:
    """The share of everyone that reaches the age of the first dose in a month."""
    youngest = classes.by_age[0, 0]
    births = classes.ages.ageing[0, 0] * youngest / (1 - youngest)  # η, as n = η / (r + η).
    return MONTH * births * jnp.exp(-births * _FIRST_DOSE)


def _spread_of_a_cohort() -> tuple[np.ndarray, np.ndarray]:
    """Months about its mean age in the middle of a month, and their weights.

    Efficacy jumps at dose 3 and, whole months later, at the booster. Each side of that point has
    its own Gauss rule.
    """
    before = (_TO_THIRD_DOSE / MONTH + 0.5) % 1
    nodes = (np.polynomial.legendre.leggauss(2)[0] + 1) / 2
    spread = np.concatenate([before * nodes, before + (1 - before) * nodes]) - 0.5
    return spread, np.repeat([before, 1 - before], 2) / 2


def _share_of_each_class(structure: Structure) -> ArrayLike:
    """By class and cohort, the share of the class that the cohort makes up."""
    edges = YEAR * np.array(structure.ages, float)[:, None]
    cohorts = _FIRST_DOSE + MONTH * (np.arange(structure.vaccine_months + 1) - 0.5)
    within = np.diff(np.clip(cohorts[None], edges[:-1], edges[1:]), axis=1) / np.diff(edges, axis=0)
    return np.pad(within, ((0, 1), (0, 0)))
