"""The pricing problems: local searches at one site for columns that the master problem may want.

A plan's burden takes a simulation, and its cost only arithmetic. So one simulation serves at every
price of money, and a search along the whole range of prices costs little more than one at a single
price. Each search leaves the plans that it ran, with their burdens, in `search.values`.

A *plan* is a set of *runs*: months on end in which one product has one coverage, its level. Every
plan has the promised runs, `site.rules.fixed`. A *column* is a plan that is handed to the master
problem, which chooses one for each site. A *package* is a plan by rule of thumb. A plan's *merit*
is its burden plus charges for money and for missing a floor, and `search.descend` lowers that.

`Searching` functions are generators, which yield the plans that they need simulated.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from malariajax.control.switching.plans import ByInterval, Plan, Run
from malariajax.control.switching.search import Effort, Merit, Search, Searching
from malariajax.programmes.planning import packages
from malariajax.programmes.planning.constraints import ByYear
from malariajax.programmes.planning.merits import CapPenalty, Lagrangian
from malariajax.programmes.planning.site import Site

MOST_COLUMNS = 128
"""How many plans one search may hand to the master problem, beside the packages."""

# The first search's prices of a dollar, as shares of what the site's very first dollar averts.
_PRICE_SHARES = (0.5, 0.3, 0.18, 0.1, 0.05, 0.02, 0.005, 0)
# The efforts are empirical. They keep a site to about a thousand simulations. A descent changes a
# coverage by `steps`, tries a new run in so many `places`, and simulates `width` moves at a time.
# It skips a move that is predicted to lose more than `leeway`, and ends on a gain below
# `tolerance`. Those two are shares of the burden.
_QUICK = Effort(steps=(0.1, 0.25), places=3, width=12, leeway=0, tolerance=0.01)
_THOROUGH = Effort(steps=(0.025, 0.05, 0.1, 0.25), places=3, width=40, leeway=0.004, tolerance=3e-4)
_FINEST = _THOROUGH._replace(steps=(0.005, *_THOROUGH.steps))
# Two spends that are within this share of each other need only one search.
_SIMILAR_SPEND = 0.05
# In dollars. It keeps a round that is free from being divided by 0.
_NEXT_TO_NOTHING = 1e-9


def survey(site: Site, search: Search) -> Searching:
    """The first search: the packages, the smallest plans, and good plans at falling prices."""
    promised = site.rules.fixed
    yield from search.evaluate([promised])
    if not 0 < search.values[promised] < np.inf:
        return  # There is nothing to avert, or the site cannot be run.
    gradient = yield from search.gradient_at(promised)
    of_packages = filter(None, packages.plans_at(site))
    yield from search.evaluate([*_smallest_plans(site, gradient), *of_packages])

    # The gradient is of the burden in each coverage, by month and product, and these are dollars
    # for a unit of each product's coverage.
    unit_costs = site.costs.of_coverage
    averted_a_dollar = -gradient / np.maximum(unit_costs, _NEXT_TO_NOTHING)
    highest_price = averted_a_dollar[site.rules.allowed & (unit_costs > 0)].max(initial=0)
    for share in _PRICE_SHARES:
        prices = np.full_like(site.costs.of_plan(promised), highest_price * share)
        merit = Lagrangian(site, prices)
        yield from search.descend(search.best(merit), merit, _QUICK)


class AtPrices(NamedTuple):
    """A search at the master problem's prices.

    Attributes:
        site: Its row in the table of sites.
        prices: What a dollar of each year and intervention averts elsewhere.
        best: The site's best column at those prices.
        chosen: The column that the master problem took, which need not be that one.
        most_burden: What the floor on the share averted allows.
    """

    site: int
    prices: ByYear
    best: Plan
    chosen: Plan
    most_burden: float

    def merit(self, site: Site) -> Merit:
        """What the columns that it finds are ranked by."""
        return Lagrangian(site, self.prices, self.most_burden)

    def solve(self, site: Site, search: Search) -> Searching:
        """Search for the best plan at the prices, and for the best at about the chosen spend."""
        merit = self.merit(site)
        yield from search.descend(self.best, merit, _QUICK)
        best = yield from search.descend(search.best(merit), merit, _THOROUGH)
        best_spend = site.costs.spend(best)
        chosen_spend = site.costs.spend(self.chosen)
        if abs(chosen_spend - best_spend) > _SIMILAR_SPEND * best_spend:
            # This merit also charges for each dollar by which a plan's spend differs from that.
            anchored = Lagrangian(site, self.prices, self.most_burden, anchor=chosen_spend)
            yield from search.descend(self.chosen, anchored, _THOROUGH)


class WithinCaps(NamedTuple):
    """A search for the best use of a site's share of each limit.

    Such a plan may lie above the convex hull of burden against spend, where no price leads to it.

    Attributes:
        site: Its row in the table of sites.
        caps: Its dollars under each of the limits on money.
        starts: Plans with different interventions, since no one move trades one for another.
        burden: The site's with no rounds.
        most_burden: What the floor on the share averted allows.
    """

    site: int
    caps: Float[np.ndarray, " limits"]
    starts: tuple[Plan, ...]
    burden: float
    most_burden: float

    def merit(self, site: Site, is_firm: bool = True) -> Merit:
        """What its columns are ranked by. If firm, even the least breach of a cap costs much."""
        return CapPenalty(site, self.caps, self.burden, self.most_burden, is_firm)

    def solve(self, site: Site, search: Search) -> Searching:
        """Descend from each start under a gentle penalty on the caps, and then under a firm one.

        The best plan of all is then refined in the finest steps of coverage, to use up the caps.
        """
        firm = self.merit(site)
        gentle = self.merit(site, is_firm=False)
        for start in self.starts:
            near = yield from search.descend(start, gentle, _QUICK)
            yield from search.descend(near, firm, _QUICK)
        yield from search.descend(search.best(firm), firm, _FINEST)


PricingProblem = AtPrices | WithinCaps


def columns_of_survey(site: Site, search: Search) -> list[Plan]:
    """Plans from all along the efficient frontier, and those that add only one run."""
    # A plan of one run may be all that fits a small limit, on one year or one intervention.
    single_runs = [plan for plan in _have_run(search) if len(plan - site.rules.fixed) == 1]
    single_runs = single_runs[: MOST_COLUMNS // 4]
    frontier = _frontier(site, search)
    count = min(MOST_COLUMNS - len(single_runs), len(frontier))
    evenly_spaced = np.linspace(0, len(frontier) - 1, count).round().astype(int)
    return list(dict.fromkeys([*(frontier[place] for place in evenly_spaced), *single_runs]))


def columns_by_merit(site: Site, search: Search, merit: Merit) -> list[Plan]:
    """The plans of least merit. Up to half of the room is kept for the efficient frontier."""

    def merit_of(plan: Plan) -> float:
        return merit(plan, search.values[plan])

    efficient = sorted(_frontier(site, search), key=merit_of)[: MOST_COLUMNS // 2]
    everything = sorted(_have_run(search), key=merit_of)
    return list(dict.fromkeys([*efficient, *everything]))[:MOST_COLUMNS]


def _have_run(search: Search) -> list[Plan]:
    """The plans whose simulations did not fail."""
    return [plan for plan, burden in search.values.items() if burden < np.inf]


def _frontier(site: Site, search: Search) -> list[Plan]:
    """The plans that leave less burden than any cheaper one does, from the cheapest up."""
    by_spend = sorted(
        _have_run(search), key=lambda plan: (site.costs.spend(plan), search.values[plan])
    )
    frontier = []
    for plan in by_spend:
        if not frontier or search.values[plan] < search.values[frontier[-1]]:
            frontier.append(plan)
    return frontier


def _smallest_plans(site: Site, gradient: ByInterval) -> list[Plan]:
    """For each intervention and year, a plan that adds one least run, where it buys most.

    A least run has the lowest coverage, and is as short as the rules allow. `gradient` is that of
    the burden, by month and product. A *switch* holds one intervention's products and rules.
    """
    rules = site.rules

    def change_a_dollar(run: Run) -> float:
        return run.sum_of(gradient) / max(site.costs.of_run(run).sum(), _NEXT_TO_NOTHING)

    found = []
    for switch in rules.switches:
        for first_month in range(0, rules.intervals, 12):
            runs = []
            for start in range(first_month, min(first_month + 12, rules.intervals)):
                length = rules.intervals - start if switch.stays_on else switch.shortest
                runs += [Run(start, length, control, switch.low) for control in switch.controls]
            for run in sorted(filter(rules.allows_run, runs), key=change_a_dollar):
                if rules.allows(rules.fixed | {run}):
                    found.append(rules.fixed | {run})
                    break
    return found
