"""The terms of a national plan: its money, its rules, and what is ruled out. Free of JAX."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from malariajax.control.switching.rules import Lever, Rulebook, Run, runs_of
from malariajax.errors import InputError, require_known
from malariajax.programmes.model.structure import AIMS, INTERVENTIONS, PRODUCTS, Structure
from malariajax.programmes.sites import Rounds, Span

RULES = {
    "nets": {"low": 0.3, "high": 0.8, "gap": 24, "most": math.inf},
    "spray": {"low": 0.5, "high": 0.8, "gap": 12, "most": math.inf},
    "smc": {"low": 0.8, "high": 0.8, "gap": 12, "most": math.inf, "shortest": 3, "longest": 5},
    "vaccine": {"low": 0.8, "high": 0.8},
}
"""Coverages; months between starts; the most rounds or runs; and months in a run. All assumed."""

ByYear = Float[np.ndarray, "years interventions"]


class Limit(NamedTuple):
    """At most `amount` dollars for the years and interventions that it `covers`."""

    name: str
    covers: ByYear
    amount: float


@dataclass(frozen=True)
class Terms:
    """`national_plan` explains most of these.

    Attributes:
        products: Those that may be chosen.
        closed: By product, the months in which it may not.
    """

    span: Span
    budget: float
    yearly_budgets: Sequence[float] = ()
    earmarks: Mapping[str, float] = field(default_factory=dict)
    least_spend: float = 0
    least_averted: float = 0
    aim: str = "dalys"
    products: tuple[str, ...] = Structure.products
    closed: Mapping[str, Bool[np.ndarray, " months"]] = field(default_factory=dict)
    rules: Mapping[str, float] = field(default_factory=dict)
    promised: Rounds = field(default_factory=dict)

    def __post_init__(self):
        require_known("aim", self.aim, AIMS)
        for name in self.earmarks:
            require_known("intervention", name, INTERVENTIONS)
        amounts = [("The budget", self.budget), ("The least spend", self.least_spend)]
        amounts += [("A yearly budget", amount) for amount in self.yearly_budgets]
        for name, amount in [
            *amounts,
            *((f"The earmark of {n}", a) for n, a in self.earmarks.items()),
        ]:
            if not 0 <= amount < math.inf:
                raise InputError(
                    f"{name} must be a finite number of dollars from 0 up, not {amount:g}."
                )
        if len(self.yearly_budgets) not in (0, 1, self.years):
            raise InputError(
                f"Give one yearly budget for all years, or one for each of {self.years}."
            )
        if sum(self.earmarks.values()) > self.budget:
            raise InputError("The earmarks are part of the budget, and together are more than it.")
        if not 0 <= self.least_averted < 1:
            raise InputError(f"The least averted is a share like 0.2, not {self.least_averted:g}.")
        for name in self.rules:
            require_known(
                "rule", name, [f"{kind}_{key}" for kind, own in RULES.items() for key in own]
            )
        for kind in RULES:
            self._rule(kind)

    @property
    def years(self) -> int:
        """How many the plan reaches into."""
        return math.ceil(self.span.months / 12)

    def limits(self) -> list[Limit]:
        """The budget, and then any others."""
        everything, kinds = np.ones((self.years, len(INTERVENTIONS))), np.array(list(INTERVENTIONS))
        found = [Limit("the budget", everything, self.budget)]
        for year, amount in enumerate(
            np.resize(self.yearly_budgets, self.years * bool(len(self.yearly_budgets)))
        ):
            covers = everything * (np.arange(self.years) == year)[:, None]
            found.append(Limit(f"the budget of year {year + 1}", covers, float(amount)))
        # Tied money that goes unused is lost to the others, whichever of the earmarks those are.
        for count in range(1, len(self.earmarks) + 1):
            for tied in combinations(self.earmarks, count):
                name, left = " and ".join(tied), self.budget - sum(self.earmarks[n] for n in tied)
                found.append(
                    Limit(f"the money not tied to {name}", everything * ~np.isin(kinds, tied), left)
                )
        return found

    def rulebook(self, site: int, products: tuple[str, ...]) -> Rulebook:
        """One site's rules, for a model with these controls."""
        allowed, promised = np.zeros((2, self.span.months, len(products)))
        for place, name in enumerate(products):
            allowed[:, place] = (name in self.products) & ~np.asarray(self.closed.get(name, False))
            promised[:, place] = self.promised[name][site] if name in self.promised else 0
        levers = []
        for kind, names in INTERVENTIONS.items():
            controls = tuple(products.index(name) for name in names if name in products)
            usual = {"longest": math.inf, "lasts": True} if kind == "vaccine" else {"longest": 1}
            levers.append(Lever(controls, **usual | self._rule(kind)))  # pyright: ignore[reportArgumentType]
        # Campaigns in months that follow each other are each one of their own.
        are_single = [PRODUCTS[name] in ("nets", "spray") for name in products]
        single = {
            Run(month, 1, control, float(promised[month, control]))
            for month, control in np.argwhere(promised * are_single).tolist()
        }
        kept = runs_of(promised * np.logical_not(are_single)) | single
        return Rulebook(tuple(levers), allowed > 0, kept=kept)

    def _rule(self, kind: str) -> dict[str, float]:
        rule = {key: self.rules.get(f"{kind}_{key}", usual) for key, usual in RULES[kind].items()}
        for given, other, pick in (
            ("low", "high", max),
            ("high", "low", min),
            ("shortest", "longest", max),
            ("longest", "shortest", min),
        ):
            if f"{kind}_{given}" in self.rules and f"{kind}_{other}" not in self.rules:
                rule[other] = pick(rule[given], rule[other])
        for key, value in rule.items():
            if key in ("low", "high"):
                if (
                    not 0.001 <= value <= (0.99 if kind == "nets" else 1)
                    or round(value, 3) != value
                ):
                    raise InputError(f"{kind}_{key} must be a share like 0.65, not {value:g}.")
            elif not (key == "most" and value == math.inf):
                if not (float(value).is_integer() and value >= (key != "most")):
                    raise InputError(f"{kind}_{key} must be a whole number, not {value:g}.")
                rule[key] = int(value)
        for less, more in (("low", "high"), ("shortest", "longest")):
            if rule.get(less, 0) > rule.get(more, 0):
                raise InputError(f"{kind}_{less} is above {kind}_{more}.")
        return rule


def products_among(
    names: Sequence[str], usual: Sequence[str] = Structure.products
) -> tuple[str, ...]:
    """The products that are named, and the `usual` ones of the interventions that are."""
    for name in names:
        require_known("intervention or product", name, [*INTERVENTIONS, *PRODUCTS])
    return tuple(n for n, kind in PRODUCTS.items() if n in names or (kind in names and n in usual))
