"""R21 and RTS,S, for children as they reach 5 months.

A *cohort* is the children who reach that age in one month. The state `vaccinated` holds, by
product, the coverage of the cohorts of 0, 1, 2, … months ago. At the start of each month, each age
class's protection in the middle of that month is kept in the state `vaccine_effect`.
`x` holds one site's states and `p` its parameters, where `eta` is the daily birth and death rate.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from malariajax.control.problem.named import Amount, Named
from malariajax.models.model import share
from malariajax.programmes.interventions.base import ROUTINE, Intervention, Model
from malariajax.programmes.interventions.deferred import jnp
from malariajax.programmes.months import MONTH, YEAR
from malariajax.programmes.parameter import days, dollars, from_source, from_table, positive

# Three doses and a booster, with their times in days.
_DOSES = 4
_AGE_AT_FIRST_DOSE = 5 * MONTH
_FIRST_TO_THIRD_DOSE = 90.0
_THIRD_DOSE_TO_BOOSTER = YEAR

_ANTIBODIES = from_table(
    "malariasimulation",
    columns={
        "Vmax": share("greatest efficacy"),
        "alpha": positive("shape of efficacy in the titre"),
        "half_titre": positive("titre at half that efficacy", "EU/ml"),
        "ds": days("half-life of the short-lived antibodies"),
        "dl": days("half-life of the long-lived antibodies"),
        "A0": positive("titre after dose 3", "EU/ml"),
        "short": share("share of it that is short-lived"),
        "A0_booster": positive("titre after the booster", "EU/ml"),
        "short_booster": share("share of that which is short-lived"),
    },
    rows={
        "r21": (0.87, 0.91, 471, 44.68, 534.9, 11159, 0.6915, 10273, 0.5178),
        "rtss": (0.93, 0.74, 99.4, 42.31, 546.6, 584.1, 0.9152, 260.5, 0.7378),
    },
)
_PRICES = from_source(
    "treasure",
    cost_r21=(4.00, dollars("a dose of R21")),
    cost_rtss=(10.02, dollars("a dose of RTS,S")),
    cost_dose_delivery=(1.52 + 1.48, dollars("a dose's consumables and delivery")),
)


class Vaccine(Intervention):
    """Routine vaccination of infants, whose protection follows their antibodies."""

    name = "vaccine"
    products = ("r21", "rtss")
    usual_products = ("r21",)
    aliases = {
        "vaccine": ("vaccines", "vaccination", "vaccin", "vacina"),
        "r21": ("R21/Matrix-M",),
        "rtss": ("RTS,S/AS01", "Mosquirix"),
    }
    commodity = "doses"
    recipients = "5-month-olds"
    delivery = ROUTINE
    rules = {"low": 0.8, "high": 0.8}  # The least and greatest coverage in a plan.
    parameters = _ANTIBODIES | _PRICES

    def initial_state(self, model: Model) -> dict[str, Amount]:
        """No child is vaccinated."""
        return {
            "vaccinated": jnp.zeros((len(model.products), model.most_months)),
            "vaccine_effect": jnp.zeros(len(model.age_edges)),
        }

    def deliver(
        self, model: Model, x: Named, coverage: Mapping[str, Amount], p: Named
    ) -> dict[str, Amount]:
        """Each cohort grows a month older, and a new one is vaccinated."""
        newest = jnp.stack(list(coverage.values()))[:, None]
        # A child has only one product, so the coverages add, up to 1.
        newest /= jnp.where(newest.sum() > 1, newest.sum(), 1)
        vaccinated = jnp.concatenate([newest, x.vaccinated[:, :-1]], axis=1)

        # Efficacy is averaged over each cohort's ages. The days have the axes (cohorts, nodes).
        offsets, weights = _quadrature_over_a_cohort()
        since_first_dose = MONTH * (np.arange(model.most_months)[:, None] + offsets[None])
        since_third_dose = since_first_dose - _FIRST_TO_THIRD_DOSE
        by_cohort: Any = 0
        for product, shares in zip(coverage, vaccinated, strict=True):
            mean_efficacy = (efficacy(product, since_third_dose, p) * weights[None]).sum(axis=1)
            by_cohort += shares * mean_efficacy
        by_age = (_cohorts_in_classes(model) * by_cohort[None]).sum(axis=1)
        return {"vaccinated": vaccinated, "vaccine_effect": by_age}

    def effects(self, model: Model, x: Named, p: Named) -> dict[str, Amount]:
        """The share of infections that it leaves in each age class."""
        return {"infections": 1 - x.vaccine_effect[:, None]}

    def quantity(self, model: Model, product: str, coverage: Amount, p: Named) -> Amount:
        """Doses a person: all four for each child of this month's cohort who is reached."""
        births = MONTH * p.eta
        cohort = births * jnp.exp(-p.eta * _AGE_AT_FIRST_DOSE)
        return coverage * _DOSES * cohort

    def price(self, product: str, p: Named) -> Amount:
        """The price of a dose, with its consumables and delivery."""
        return p[f"cost_{product}"] + p.cost_dose_delivery


def efficacy(product: str, since_third_dose: np.ndarray, p: Named) -> Amount:
    """The share of infections that are prevented, so many days after dose 3; and 0 before it.

    The titre of antibodies decays in two phases, and a booster starts it afresh. Efficacy is a
    Hill curve in the titre.
    """

    def own(name: str) -> Amount:
        return p[f"{name}_{product}"]

    is_boosted = since_third_dose >= _THIRD_DOSE_TO_BOOSTER
    since_latest_dose = np.maximum(since_third_dose - _THIRD_DOSE_TO_BOOSTER * is_boosted, 0)
    peak_titre = jnp.where(is_boosted, own("A0_booster"), own("A0"))
    short_lived = jnp.where(is_boosted, own("short_booster"), own("short"))
    short_left = short_lived * jnp.exp2(-since_latest_dose / own("ds"))
    long_left = (1 - short_lived) * jnp.exp2(-since_latest_dose / own("dl"))
    titre = peak_titre * (short_left + long_left)
    odds = (titre / own("half_titre")) ** own("alpha")
    return own("Vmax") * odds / (1 + odds) * (since_third_dose >= 0)


def _quadrature_over_a_cohort() -> tuple[np.ndarray, np.ndarray]:
    """Nodes, in months either side of a cohort's mean age, and weights that sum to 1.

    Efficacy is discontinuous at dose 3 and, whole months later, at the booster. So each side of
    that point has a two-point Gauss rule of its own.
    """
    # The share of a cohort's month of ages that lies before that point.
    before = (_FIRST_TO_THIRD_DOSE / MONTH + 0.5) % 1
    after = 1 - before
    on_unit_interval = (np.polynomial.legendre.leggauss(2)[0] + 1) / 2
    nodes = np.concatenate([before * on_unit_interval, before + after * on_unit_interval])
    return nodes - 0.5, np.repeat([before, after], 2) / 2


def _cohorts_in_classes(model: Model) -> Float[np.ndarray, "ages cohorts"]:
    """The share of each age class that each cohort makes up, in the middle of a month."""
    class_edges = YEAR * np.array(model.age_edges, float)[:, None]
    cohort_edges = _AGE_AT_FIRST_DOSE + MONTH * (np.arange(model.most_months + 1) - 0.5)
    within_classes = np.clip(cohort_edges[None], class_edges[:-1], class_edges[1:])
    shares = np.diff(within_classes, axis=1) / np.diff(class_edges, axis=0)
    return np.pad(shares, ((0, 1), (0, 0)))  # No cohort counts in the last, open class.
