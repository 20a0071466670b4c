"""The plans that `allocate` has found for its sites, and the choice among them for the budget.

A plan's *cost* is its objective, and its *spend* the money that it takes from the budget. At a
*price*, each site minimises its cost plus the price times its spend. Each plan that is found is a
*column* of a knapsack problem, and a choice, `Chosen`, has the number of one column for each site.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from malariajax.control.batch.job import Backend
from malariajax.control.solution import Simulation
from malariajax.control.transforms.limits import SPEND
from malariajax.decisions.knapsack import Chosen, Knapsack

BySite = Float[np.ndarray, " sites"]


class Plans(NamedTuple):
    """A plan for each site, in NumPy's arrays and in the model's own population."""

    objective: BySite
    spend: BySite
    status: Int[np.ndarray, " sites"]
    controls: dict[str, np.ndarray]
    states: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]
    backend: Backend

    @classmethod
    def of(cls, result: Simulation, price: float = 0) -> "Plans":
        """The plans of a result whose objective had the spend added to it at this price."""
        outputs = jax.tree.map(np.array, result.outputs)
        objective = np.array(result.objective)
        spend = outputs[SPEND].reshape(len(objective), -1).sum(axis=1)
        return cls(
            objective=objective - price * spend,
            spend=spend,
            status=np.array(result.status),
            controls=jax.tree.map(np.array, result.controls),
            states=jax.tree.map(np.array, result.states),
            outputs=outputs,
            backend=Backend(result.backend),
        )


class Crossing(NamedTuple):
    """The price at which the spend crosses the budget, and the choices either side of it.

    They differ at one site. If the budget pays for the dearest choice, or not even for the
    cheapest, they are both that one.
    """

    price: float
    under: Chosen
    over: Chosen


class Pool:
    """Every site's plan at each price that was tried, as the columns of a knapsack problem.

    Attributes:
        scale: Each site's population, as a multiple of the model's.
        cost: By price and site, scaled to the site. It is infinite for a plan that failed.
        spend: By price and site, scaled to the site. It is 0 for a plan that failed.
    """

    def __init__(self, scale: BySite, budget: float):
        self.scale = scale
        self.budget = budget
        self.prices: list[float] = []
        self.cost = np.zeros((0, len(scale)))
        self.spend = np.zeros((0, len(scale)))
        self._plans: list[Plans] = []

    def add(self, plans: Plans, price: float) -> None:
        """Take in the plans that were found at one more price."""
        self._plans.append(plans)
        self.prices.append(price)
        has_run = np.isfinite(plans.objective)
        self.cost = np.vstack([self.cost, np.where(has_run, self.scale * plans.objective, np.inf)])
        self.spend = np.vstack([self.spend, np.where(has_run, self.scale * plans.spend, 0)])

        # A plan that failed is no column. A site with no other keeps its first, at no cost.
        is_column = np.isfinite(self.cost)
        is_column[0] |= ~is_column.any(axis=0)
        # For each column, which of `prices` it was found at, and its site.
        self._price_number, site = np.nonzero(is_column)
        self._knapsack = Knapsack(
            site,
            value=np.nan_to_num(self.cost[is_column], posinf=0),
            use=self.spend[is_column][None],
            limits=np.array([self.budget]),
        )

    def best_at(self, price: float) -> Chosen:
        """Each site's best plan so far, if its spend has this price."""
        return self._knapsack.best_at(np.array([price]))

    def total_cost(self, chosen: Chosen) -> float:
        """The cost of a choice, without the sites that failed."""
        return self._knapsack.value[chosen].sum()

    def total_spend(self, chosen: Chosen) -> float:
        """The spend of a choice."""
        return self._knapsack.use[0, chosen].sum()

    def bound(self) -> float:
        """The cost that no allocation can beat, if each solve found its global optimum."""
        return max(self._knapsack.dual_bound(np.array([price])) for price in self.prices)

    def shadow_price(self) -> float:
        """The price that spends the budget, by interpolation between those that were tried."""
        prices = sorted(self.prices, reverse=True)
        spends = [self.total_spend(self.best_at(price)) for price in prices]
        return float(np.interp(self.budget, spends, prices))

    def crossing(self) -> Crossing:
        """Upgrade the sites' plans, the best value for money first, until the budget runs out.

        Every site starts from its cheapest plan. An *upgrade* moves one site from the column
        `before` to the dearer column `after`, and its `price` is the cost that it saves for each
        unit spent.
        """
        upgrades = self._knapsack.upgrades()
        spend = self._knapsack.use[0]
        extra_spend = np.cumsum(spend[upgrades.after] - spend[upgrades.before])
        left = self.budget - self.total_spend(upgrades.cheapest)
        affordable = int(np.searchsorted(extra_spend, left, "right"))

        def after(count: int) -> Chosen:
            """The choice after the first `count` upgrades."""
            chosen = upgrades.cheapest.copy()
            for column in upgrades.after[:count]:
                chosen[self._knapsack.site[column]] = column
            return chosen

        under = after(affordable)
        if left < 0:  # No price is high enough, so the highest that was tried stands in.
            return Crossing(max(self.prices), under, under)
        if affordable == len(extra_spend):  # More money would save nothing, so its price is 0.
            return Crossing(0.0, under, under)
        return Crossing(float(upgrades.price[affordable]), under, after(affordable + 1))

    def plans(self, chosen: Chosen) -> Plans:
        """The plans of a choice."""
        return self.plans_at(self._price_number[chosen])

    def plans_at(self, price_numbers: Int[np.ndarray, " sites"]) -> Plans:
        """For each site, the plan that was found at the price with its number."""

        def picked(*by_price: np.ndarray) -> np.ndarray:
            return np.stack(by_price)[price_numbers, np.arange(len(self.scale))]

        return jax.tree.map(picked, *self._plans)
