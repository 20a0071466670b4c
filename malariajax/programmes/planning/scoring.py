"""The burdens and gradients that the sites' searches ask for, from batches of simulations."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from malariajax.control.optimise.gradient import gradients
from malariajax.control.problem.statement import Problem, take
from malariajax.control.switching.rules import Plan
from malariajax.programmes.evaluation import accurately
from malariajax.programmes.model.structure import AIMS, NETS
from malariajax.programmes.planning.candidates import Site
from malariajax.programmes.planning.constraints import Terms
from malariajax.programmes.scenarios import Territory

MOST_FUTURES = 8
"""A search compares plans in at most this many of the futures."""

_SIMULATIONS_AT_A_TIME, _STEPS_IN_A_MONTH = 192, 14

Asked = list[tuple[int, Plan]]
"""Plans, each with the place of its site among the scorer's."""


class Scorer:
    """Scores plans at some rows of a territory, as means over the futures.

    Attributes:
        burdens: Those of each plan that has been run, in the order of `AIMS`.
        simulations: How many each site has taken.
        gradients: Likewise.
    """

    def __init__(self, territory: Territory, terms: Terms, rows: np.ndarray):
        part, futures = territory.part(rows), territory.futures
        structure = part.structure((*terms.products, *terms.promised), terms.aim)
        start = part.start(structure)
        self.products, self.status = structure.products, start.status
        self._aim = AIMS.index(terms.aim)
        # With a DALY worth this much, the objective leaves out the spend, which the search prices.
        unpriced = start.problem.with_parameters(daly_value=1e30)
        self._problem = unpriced.with_bounds(**dict.fromkeys(self.products, (0, 1)))
        picked = part.typical_futures(MOST_FUTURES)
        self._scenarios = futures * np.arange(len(rows))[:, None] + picked
        self.burdens: dict[tuple[int, Plan], np.ndarray] = {}
        self.simulations, self.gradients = np.zeros((2, len(rows)), int)
        known = (part.sites.values["population"], self._unit_costs(futures), part.monthly_rain())
        self.sites = [
            Site(terms, terms.rulebook(row, self.products), self.products, *own)
            for row, *own in zip(rows, *known, strict=True)
        ]

    def values(self, asked: Asked) -> list[float]:
        """The burden that is the aim, or infinity for a plan that cannot be run."""
        new = [pair for pair in asked if pair not in self.burdens]
        for part, problem, levels in self._batches(new, self.simulations):
            by_product = dict(zip(self.products, np.moveaxis(levels, 2, 0), strict=True))
            outputs = accurately(problem, by_product).outputs
            totals = np.stack([outputs[aim].sum(axis=(1, 2)) for aim in AIMS], axis=1)
            self.burdens.update(zip(part, self._means(totals, len(part)), strict=True))
        found = [self.burdens[pair][self._aim] for pair in asked]
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf).tolist()

    def slopes(self, asked: Asked) -> list[np.ndarray]:
        """Its gradient in every coverage of the plan's months."""
        found, months = [], self.sites[0].book.intervals
        for part, problem, levels in self._batches(asked, self.gradients):
            each = np.nan_to_num(gradients(problem, levels, _STEPS_IN_A_MONTH), posinf=0, neginf=0)
            found += list(self._means(each, len(part))[:, :months])
        return found

    def _unit_costs(self, futures: int) -> Float[np.ndarray, "sites products"]:
        """As `Site.units`. Budgets hold for the mean spend over all the futures."""
        levels = np.zeros((len(self.status) * futures, self._problem.intervals))
        levels[:, 0] = 0.5
        cost = accurately(self._problem, dict.fromkeys(self.products, levels)).outputs["cost"]
        of_half = np.asarray(cost)[:, 0].reshape(len(self.status), futures, -1).mean(axis=1)
        return of_half / np.where(np.isin(self.products, NETS), np.log(2), 0.5)

    def _means(self, by_scenario: np.ndarray, count: int) -> np.ndarray:
        futures = self._scenarios.shape[1]
        return by_scenario.reshape(-1, futures, *by_scenario.shape[1:]).mean(axis=1)[:count]

    def _batches(
        self, asked: Asked, tally: np.ndarray
    ) -> Iterator[tuple[Asked, Problem, np.ndarray]]:
        """Some of the plans, with a scenario and its levels for each plan and future."""
        futures = self._scenarios.shape[1]
        size = _SIMULATIONS_AT_A_TIME // futures
        for first in range(0, len(asked), size):
            part = asked[first : first + size]
            np.add.at(tally, [place for place, _ in part], futures)
            # One scenario alone would be compiled anew.
            padded = part * 2 if len(part) * futures == 1 else part
            levels = np.zeros((len(padded), self._problem.intervals, len(self.products)))
            for own, (place, plan) in zip(levels, padded, strict=True):
                book = self.sites[place].book
                own[: book.intervals] = book.levels(plan)
            scenarios = self._scenarios[[place for place, _ in padded]].ravel()
            yield part, take(self._problem, scenarios), levels.repeat(futures, 0)
