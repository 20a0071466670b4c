"""Each site's search for candidate plans, as tasks that stream, resume and run on a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from malariajax.control.status import Status
from malariajax.control.switching.rules import Plan
from malariajax.control.switching.search import Search, in_lockstep
from malariajax.labelled.dataset import outcome, variable
from malariajax.programmes.evaluation import SiteTask
from malariajax.programmes.model.structure import AIMS, INTERVENTIONS
from malariajax.programmes.planning import candidates
from malariajax.programmes.planning.candidates import PACKAGES
from malariajax.programmes.planning.columns import THOUSANDTHS
from malariajax.programmes.planning.constraints import Terms
from malariajax.programmes.planning.pricing import Lead
from malariajax.programmes.planning.scoring import MOST_FUTURES, Scorer
from malariajax.runs.fingerprint import described

_SITES_IN_A_CHUNK = 8
# How many plans a site may offer from one search, beside the packages.
_ROOM = 128


@dataclass(frozen=True)
class SiteSearch(SiteTask):
    """A task whose result has each site's candidates."""

    command = "candidates"
    terms: Terms

    def chunk(self) -> int:
        """How many sites to take at a time."""
        return max(_SITES_IN_A_CHUNK // min(self.territory.futures, MOST_FUTURES), 1)

    def inputs(self) -> dict[str, Any]:
        """All that decides the results."""
        terms = {name: value for name, value in vars(self.terms).items() if name != "span"}
        return super().inputs() | {name: described(value) for name, value in terms.items()}

    def _offered(
        self, scorer: Scorer, offers: Sequence[Sequence[Plan | None]], room: int
    ) -> xr.Dataset:
        """A slot that holds no plan has a burden of NaN."""
        shape = (len(offers), room)
        levels = np.zeros((*shape, self.terms.span.months, len(scorer.products)), np.int16)
        burdens = np.full((*shape, len(AIMS)), np.nan)
        cost = np.zeros((*shape, self.terms.years, len(INTERVENTIONS)))
        for place, (site, plans) in enumerate(zip(scorer.sites, offers, strict=True)):
            for slot, plan in enumerate(plans):
                if plan is not None:
                    new = site.book.levels(plan - site.book.kept)
                    levels[place, slot] = np.round(THOUSANDTHS * new)
                    burdens[place, slot] = scorer.burdens[place, plan]
                    cost[place, slot] = site.cost(plan)
        variables = {
            "levels": variable(levels, "new rounds", "candidate", "plan_month", "product"),
            "burden": variable(burdens, "the mean over the futures", "candidate", "aim"),
            "cost": variable(cost, "with the promised rounds", "candidate", "year", "intervention"),
            "simulations": variable(scorer.simulations, "how many were run"),
            "gradients": variable(scorer.gradients, "how many were found"),
        }
        return xr.Dataset(variables | outcome(scorer.status), {"product": list(scorer.products)})


@dataclass(frozen=True)
class Survey(SiteSearch):
    """A quick search at every price of money. The packages fill each site's first slots."""

    def inputs(self) -> dict[str, Any]:
        """All that decides the results, which the money and the floors do not."""
        others = ("budget", "yearly_budgets", "earmarks", "least_spend", "least_averted")
        return {name: value for name, value in super().inputs().items() if name not in others}

    def _compute(self, rows: np.ndarray) -> xr.Dataset:
        scorer = Scorer(self.territory, self.terms, rows)
        no_rounds = [(place, frozenset()) for place in range(len(rows))]
        scorer.values(no_rounds)
        pairs = [(site, Search(site.book, is_burden=True)) for site in scorer.sites]
        work = [
            search.measure([]) if status else candidates.survey(site, search)
            for (site, search), status in zip(pairs, scorer.status, strict=True)
        ]
        in_lockstep(work, scorer.values, scorer.slopes)
        offers = []
        for site, search in pairs:
            have_run = {plan for plan, value in search.values.items() if value < np.inf}
            packages = [plan if plan in have_run else None for plan in site.packages()]
            offers.append(packages + candidates.worth_offering(site, search, None, _ROOM))
        is_lost = np.array([plans[0] is None for plans in offers]) & (scorer.status == 0)
        nothing = np.array([scorer.burdens[pair] for pair in no_rounds])
        return self._offered(scorer, offers, len(PACKAGES) + _ROOM).assign(
            outcome(np.where(is_lost, Status.NOT_FINITE, scorer.status))
            | {"nothing": variable(nothing, "the burden with no rounds", "aim")}
        )


@dataclass(frozen=True)
class Refinement(SiteSearch):
    """A closer search. Its scenarios are the leads, not the sites."""

    leads: tuple[Lead, ...]

    @property
    def total(self) -> int:
        """How many leads there are."""
        return len(self.leads)

    def inputs(self) -> dict[str, Any]:
        """All that decides the results."""
        return super().inputs() | {"leads": described(self.leads)}

    def _compute(self, rows: np.ndarray) -> xr.Dataset:
        leads = [self.leads[row] for row in rows]
        scorer = Scorer(self.territory, self.terms, np.array([lead.site for lead in leads]))
        searches = [Search(site.book, is_burden=True) for site in scorer.sites]
        each = list(zip(scorer.sites, searches, leads, strict=True))
        work = [lead.follow(site, search) for site, search, lead in each]
        in_lockstep(work, scorer.values, scorer.slopes)
        offers = [
            candidates.worth_offering(site, search, lead.pricing(site), _ROOM)
            for site, search, lead in each
        ]
        return self._offered(scorer, offers, _ROOM)
