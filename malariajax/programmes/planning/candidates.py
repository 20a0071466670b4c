"""One site's search for plans worth offering to the national choice.

A plan's burden takes a simulation, and its cost only arithmetic. So one simulation serves at every
price of money, and the search can go along the whole range of prices for little more than one.
"""

import functools
from dataclasses import dataclass
from itertools import islice, product

import numpy as np
from jaxtyping import Float

from malariajax.control.switching.moves import Slopes
from malariajax.control.switching.rules import Plan, Rulebook, Run
from malariajax.control.switching.search import Effort, Pricing, Search, Searching
from malariajax.programmes.model.structure import INTERVENTIONS, NETS, PRODUCTS
from malariajax.programmes.planning.constraints import ByYear, Terms

# Prices of a dollar, as shares of what the very first one averts.
_LADDER = (0.5, 0.3, 0.18, 0.1, 0.05, 0.02, 0.005, 0)
QUICK = Effort(steps=(0.1, 0.25), places=3, width=12, doubt=0, enough=0.01)
# How much dearer than the price it is to stray from a spend that the choice has settled on.
_ANCHORING = 1.0
_FOR_A_FLOOR = 30

_NETS_OF_PACKAGES = (None, *product(NETS, ("low", "middle", "high")))
_EITHER = (False, True)
PACKAGES = tuple(product(_NETS_OF_PACKAGES, _EITHER, _EITHER, _EITHER))
"""A net with its coverage; and whether there is spraying, SMC and a vaccine."""
_MONTHS_BETWEEN_CAMPAIGNS, _MONTHS_OF_SMC = 36, 4


def package_name(number: int) -> str:
    """Like `pbo nets at high coverage + smc`."""
    nets, *others = PACKAGES[number]
    parts = [f"{nets[0]} nets at {nets[1]} coverage"] if nets else []
    parts += [name for name, has in zip(list(INTERVENTIONS)[1:], others, strict=True) if has]
    return " + ".join(parts) or "nothing"


@dataclass(frozen=True, eq=False)
class Site:
    """What a search knows of its site without simulating.

    Attributes:
        units: What a round of each product costs for each unit of coverage, or for nets of its
            -ln(1 - coverage).
        rain: In each of the first twelve months.
    """

    terms: Terms
    book: Rulebook
    products: tuple[str, ...]
    population: float
    units: Float[np.ndarray, " products"]
    rain: Float[np.ndarray, "12"]

    @functools.cached_property
    def kinds(self) -> list[int]:
        """Each product's intervention, by number."""
        return [list(INTERVENTIONS).index(PRODUCTS[name]) for name in self.products]

    def cost(self, plan: Plan) -> ByYear:
        """By year and intervention."""
        return sum(
            map(self.cost_of_run, sorted(plan)), np.zeros((self.terms.years, len(INTERVENTIONS)))
        )

    def cost_of_run(self, run: Run) -> ByYear:
        """Likewise."""
        cost = np.zeros((self.terms.years, len(INTERVENTIONS)))
        each = -np.log1p(-run.level) if self.products[run.control] in NETS else run.level
        months = np.bincount(np.arange(run.start, run.stop) // 12, minlength=len(cost))
        cost[:, self.kinds[run.control]] = self.units[run.control] * each * months
        return cost

    def smallest(self, slopes: Slopes) -> list[Plan]:
        """For each intervention and year, its least run where the slopes are steepest."""
        book, found = self.book, []
        gain = lambda run: (
            slopes[run.start : run.stop, run.control].sum() / max(self.cost_of_run(run).sum(), 1e-9)
        )
        for lever, first in product(book.levers, range(0, book.intervals, 12)):
            runs = [
                Run(start, book.intervals - start if lever.lasts else lever.shortest, c, lever.low)
                for start, c in product(
                    range(first, min(first + 12, book.intervals)), lever.controls
                )
            ]
            plans = (book.kept | {run} for run in sorted(filter(book.fits, runs), key=gain))
            found += islice(filter(book.keeps, plans), 1)
        return found

    def packages(self) -> list[Plan | None]:
        """The usual packages, dated by the rains. `None` is one that this site may not have."""
        wettest = np.convolve(np.tile(self.rain, 2), np.ones(_MONTHS_OF_SMC), "valid")[:12].argmax()
        before, book = int(wettest - 1) % 12, self.book
        nets, spray, smc, vaccine = book.levers

        def repeated(
            names: tuple[int, ...], first: int, every: int, length: int, level: float
        ) -> list[Run]:
            """The earliest year to begin in, and the first product, that give the most runs."""
            choices = (
                [
                    Run(start, length or book.intervals - start, control, level)
                    for start in range(first + delay, book.intervals, every)
                ]
                for delay, control in product(range(0, every, 12), names)
            )
            return max(
                ([run for run in runs if book.fits(run)] for runs in choices), key=len, default=[]
            )

        yearly = lambda lever: 12 * -(-lever.gap // 12)
        length = int(np.clip(_MONTHS_OF_SMC, smc.shortest, smc.longest))
        others = (
            repeated(spray.controls, before, yearly(spray), 1, spray.high),
            repeated(smc.controls, (before + 2) % 12, yearly(smc), length, smc.high),
            repeated(vaccine.controls, 0, 1, 0, vaccine.high)[:1],
        )
        levels = {
            "low": nets.low,
            "middle": round((nets.low + nets.high) / 2, 3),
            "high": nets.high,
        }
        found = []
        for net, *flags in PACKAGES:
            parts = [runs for runs, has in zip(others, flags, strict=True) if has]
            if net:
                every = max(_MONTHS_BETWEEN_CAMPAIGNS, yearly(nets))
                parts.append(
                    repeated((self.products.index(net[0]),), before, every, 1, levels[net[1]])
                )
            plan = book.kept
            for run in (run for runs in parts for run in runs):
                plan |= {run} if book.keeps(plan | {run}) else set()
            found.append(plan if all(parts) else None)
        return found


class Prices:
    """Turns a plan's cost into burden, and charges for any floor that it misses."""

    def __init__(
        self, site: Site, prices: ByYear, most_burden: float = np.inf, anchor: float | None = None
    ):
        """With an `anchor`, plans of about that spend are preferred."""
        self._site, self._most_burden, self._anchor = site, most_burden, anchor
        self._least_spend = site.terms.least_spend * site.population * (most_burden < np.inf)
        self._price = float(prices.max())
        cost = functools.cache(site.cost_of_run)
        self._of_run = functools.cache(lambda run: (cost(run).sum(), (prices * cost(run)).sum()))
        self.slopes: Slopes = (
            prices[np.arange(site.book.intervals) // 12][:, site.kinds] * site.units
        )

    def merit(self, plan: Plan, value: float) -> float:
        """The burden, with the cost and the charges."""
        spend = charge = 0.0
        for own, priced in map(self._of_run, plan):
            spend, charge = spend + own, charge + priced
        charge += _FOR_A_FLOOR * max(value - self._most_burden, 0)
        charge += _FOR_A_FLOOR * self._price * max(self._least_spend - spend, 0)
        if self._anchor is not None:
            charge += _ANCHORING * self._price * abs(spend - self._anchor)
        return value + charge


class Caps:
    """Charges a plan for passing the site's share of any limit, and much more for missing a floor.

    Passing a cap by as much again costs twice its whole `burden`. If the caps are firm,
    passing at all costs that burden too.
    """

    slopes = 0.0

    def __init__(
        self, site: Site, caps: np.ndarray, burden: float, most_burden: float, is_firm: bool
    ):
        self._caps, self._burden, self._most_burden = caps, burden, most_burden
        self._least_spend, self._is_firm = site.terms.least_spend * site.population, is_firm
        covers = np.array([limit.covers for limit in site.terms.limits()])
        self._use = functools.cache(lambda run: np.tensordot(covers, site.cost_of_run(run)))

    def merit(self, plan: Plan, value: float) -> float:
        """The burden, with the charges."""
        use = sum(map(self._use, plan), np.zeros(len(self._caps)))
        scale = max(self._caps[0], self._least_spend, 1)
        excess = (np.maximum(use - self._caps, 0) / np.maximum(self._caps, scale / 20)).sum()
        short = max(value - self._most_burden, 0) / self._burden
        short += max(self._least_spend - use[0], 0) / scale
        walls = self._is_firm * ((excess > 0) + _FOR_A_FLOOR * (short > 0))
        return value + self._burden * (2 * excess + _FOR_A_FLOOR * short + walls)


def survey(site: Site, search: Search) -> Searching:
    """Good plans from nothing to all that helps, the packages, and the smallest plans."""
    nothing, book = site.book.kept, site.book
    yield from search.measure([nothing])
    if not 0 < search.values[nothing] < np.inf:
        return
    slopes = yield from search.slopes_at(nothing)
    yield from search.measure([*site.smallest(slopes), *filter(None, site.packages())])
    first = (-slopes / np.maximum(site.units, 1e-9))[book.allowed & (site.units > 0)].max(initial=0)
    for share in _LADDER:
        prices = Prices(site, np.full_like(site.cost(nothing), first * share))
        yield from search.descend(search.best(prices), prices, QUICK)


def worth_offering(site: Site, search: Search, prices: Pricing | None, room: int) -> list[Plan]:
    """Those that no cheaper plan matches, and those that are best at the prices."""
    plans = [plan for plan, value in search.values.items() if value < np.inf]
    by_spend = sorted(plans, key=lambda plan: (site.cost(plan).sum(), search.values[plan]))
    values = np.array([search.values[plan] for plan in by_spend])
    is_efficient = values < np.minimum.accumulate(np.append(np.inf, values))[:-1]
    efficient = [plan for plan, flag in zip(by_spend, is_efficient, strict=True) if flag]
    if prices is None:
        # A plan of one run may be all that fits a small limit, on one year or one intervention.
        small = [plan for plan in plans if len(plan - site.book.kept) == 1][: room // 4]
        count = min(room - len(small), len(efficient))
        picks = np.linspace(0, len(efficient) - 1, count).round().astype(int)
        return list(dict.fromkeys([*(efficient[pick] for pick in picks), *small]))
    merit = lambda plan: prices.merit(plan, search.values[plan])
    ranked = [*sorted(efficient, key=merit)[: room // 2], *sorted(plans, key=merit)]
    return list(dict.fromkeys(ranked))[:room]
