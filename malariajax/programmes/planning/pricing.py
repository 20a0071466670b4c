"""Where the sites' searches should go on, given the choice among their candidates so far."""

from typing import NamedTuple

import numpy as np

from malariajax.control.switching.rules import Plan
from malariajax.control.switching.search import Effort, Pricing, Search, Searching
from malariajax.decisions import knapsack
from malariajax.programmes.planning.candidates import QUICK, Caps, Prices, Site
from malariajax.programmes.planning.columns import Offers
from malariajax.programmes.planning.constraints import ByYear

_THOROUGH = Effort(steps=(0.025, 0.05, 0.1, 0.25), places=3, width=40, doubt=0.004, enough=3e-4)
_TO_THE_BRIM = _THOROUGH._replace(steps=(0.005, *_THOROUGH.steps))
_SETTLED_PRICE = 0.1
# The choice is lumpy if mixing candidates would avert this share more.
_LUMPY = 0.003
_MOST_SITES_WITHIN_CAPS, _MOST_STARTS = 8, 5


class AtPrices(NamedTuple):
    """A search at the nation's prices of money.

    Attributes:
        site: Its row.
        best: Its best candidate at those prices.
        chosen: The one that the national choice took.
        most_burden: What its floor of protection allows.
    """

    site: int
    prices: ByYear
    best: Plan
    chosen: Plan
    most_burden: float

    def pricing(self, site: Site) -> Pricing:
        """What makes a plan worth offering."""
        return Prices(site, self.prices, self.most_burden)

    def follow(self, site: Site, search: Search) -> Searching:
        """The best plan at the prices, and the best at about the spend of the chosen one."""
        at_prices = self.pricing(site)
        yield from search.descend(self.best, at_prices, QUICK)
        best = yield from search.descend(search.best(at_prices), at_prices, _THOROUGH)
        spend, allotted = site.cost(best).sum(), site.cost(self.chosen).sum()
        if abs(allotted - spend) > 0.05 * spend:
            anchored = Prices(site, self.prices, self.most_burden, allotted)
            yield from search.descend(self.chosen, anchored, _THOROUGH)


class WithinCaps(NamedTuple):
    """A search for the best use of a site's share of each limit, which no price need lead to.

    Attributes:
        caps: Dollars, for each of the terms' limits.
        starts: Plans with different interventions, since no one move trades one for another.
        burden: The site's with no rounds.
    """

    site: int
    caps: np.ndarray
    starts: tuple[Plan, ...]
    burden: float
    most_burden: float

    def pricing(self, site: Site, is_firm: bool = True) -> Pricing:
        """What makes a plan worth offering."""
        return Caps(site, self.caps, self.burden, self.most_burden, is_firm)

    def follow(self, site: Site, search: Search) -> Searching:
        """Draw each start towards the caps, and then fill them."""
        firm = self.pricing(site)
        for start in self.starts:
            near = yield from search.descend(start, self.pricing(site, is_firm=False), QUICK)
            yield from search.descend(near, firm, QUICK)
        yield from search.descend(search.best(firm), firm, _TO_THE_BRIM)


Lead = AtPrices | WithinCaps


class Guide:
    """Gives the leads for each further search, and none that has been followed already."""

    def __init__(self, offers: Offers):
        self._offers = offers
        self._prices_searched: dict[int, np.ndarray] = {}
        self._caps_searched: dict[int, list[np.ndarray]] = {}

    def at_prices(self) -> tuple[Lead, ...]:
        """For each site whose best or chosen candidate has not been searched from at these."""
        offers, (menu, numbers) = self._offers, self._offers.menu()
        relaxed = knapsack.relax(menu)
        picked = None if relaxed.excess.any() else knapsack.choose(menu, relaxed)
        prices = np.tensordot(relaxed.prices, [limit.covers for limit in offers.terms.limits()], 1)
        searched, leads = self._prices_searched, []
        is_settled = lambda n: n in searched and np.allclose(searched[n], prices, _SETTLED_PRICE, 0)
        for place in range(menu.site.max() + 1):
            own = np.flatnonzero(menu.site == place)
            best = int(numbers[own[relaxed.regret[own].argmin()]])
            chosen = int(numbers[picked.chosen[place]]) if picked else best
            row = int(offers.site[best])
            if offers.has_malaria[row] and not (is_settled(best) and is_settled(chosen)):
                plans = offers.plan(best), offers.plan(chosen)
                leads.append(AtPrices(row, prices, *plans, offers.most_burden[row]))
                searched |= {best: prices, chosen: prices}
        return tuple(leads)

    def within_caps(self) -> tuple[Lead, ...]:
        """For the sites where whole candidates fit the limits worst, if they fit badly."""
        offers, (menu, numbers) = self._offers, self._offers.menu()
        relaxed = knapsack.relax(menu)
        picked = None if relaxed.excess.any() else knapsack.choose(menu, relaxed)
        rows = np.unique(offers.site[numbers])
        mixed = np.array([np.bincount(menu.site, relaxed.weights * use) for use in menu.use]).T
        if picked is None:  # Every site must make do with less.
            total = np.maximum(mixed.sum(axis=0), np.maximum(menu.limits, 1))
            shares, places = [mixed * menu.limits / total], range(len(rows))
        else:
            averted = offers.burden[rows].sum() - relaxed.value
            if menu.value[picked.chosen].sum() - relaxed.value <= _LUMPY * averted:
                return ()
            whole = menu.use[:, picked.chosen].T
            shares = [use + np.maximum(menu.limits - use.sum(axis=0), 0) for use in (mixed, whole)]
            moved = np.abs(mixed - whole).sum(axis=1)
            places = np.lexsort((-whole[:, 0], -moved.round()))[:_MOST_SITES_WITHIN_CAPS]
        leads = []
        for place, share in ((place, share) for place in places for share in shares):
            row, caps, own = int(rows[place]), share[place], menu.site == place
            searched = self._caps_searched.setdefault(row, [])
            if offers.has_malaria[row] and not any(np.allclose(c, caps, 0.01) for c in searched):
                searched.append(caps)
                starts = self._starts(row, caps, numbers[own], menu.value[own], menu.use[:, own])
                burdens = offers.burden[row], offers.most_burden[row]
                leads.append(WithinCaps(row, caps, starts, *burdens))
        return tuple(leads)

    def _starts(
        self, row: int, caps: np.ndarray, numbers: np.ndarray, values: np.ndarray, use: np.ndarray
    ) -> tuple[Plan, ...]:
        """The likeliest candidate with each set of interventions, if it were cut to fit."""
        offers = self._offers
        excess = np.maximum(use - caps[:, None], 0).max(axis=0)
        worth = (offers.burden[row] - values) * (1 - excess / np.maximum(use[0], 1)) ** 2
        best: dict[bytes, int] = {}
        for number in numbers[np.argsort(-worth, kind="stable")].tolist():
            best.setdefault(offers.interventions(number).tobytes(), number)
        return tuple(map(offers.plan, list(best.values())[:_MOST_STARTS]))
