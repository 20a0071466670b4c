"""All sites' candidate plans: the choice among them, and what it gains over the usual ways."""

from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.control.switching.rules import Plan, runs_of
from malariajax.decisions import knapsack
from malariajax.decisions.knapsack import Menu
from malariajax.errors import InputError
from malariajax.programmes.model.structure import AIMS
from malariajax.programmes.planning.candidates import PACKAGES, package_name
from malariajax.programmes.planning.constraints import Terms
from malariajax.programmes.sites import Rounds, Sites
from malariajax.text import count, number, percent

if TYPE_CHECKING:
    import xarray as xr

THOUSANDTHS = 1000
"""Candidates' coverages are stored in these."""
WAYS = ("one package everywhere", "the best choice of packages", "this plan")

_POINTS_ON_THE_CURVE, _MILLION = 60, 1e6
# A plan must avert this share of a site's burden more than a cheaper one: less is rounding.
_LEAST_GAIN = 1e-5


class Offers:
    """A row for each candidate. The first of each site has only the promised rounds."""

    def __init__(self, terms: Terms, sites: Sites, survey: "xr.Dataset"):
        """Start from the dataset of a survey, in which the packages come first."""
        self.terms, self.sites, self._aim = terms, sites, AIMS.index(terms.aim)
        self._products, self._is_good = (
            tuple(survey["product"].values.tolist()),
            survey["converged"].values,
        )
        self._nothing, self.has_sites = survey["nothing"].values, bool(self._is_good.any())
        self.burden = self._nothing[:, self._aim]
        self.has_malaria = self.burden > 0
        self.most_burden = self.burden * (1 - terms.least_averted if terms.least_averted else 1e9)
        self._runs = {name: np.zeros(len(sites), int) for name in ("simulations", "gradients")}
        self._parts: list[tuple[np.ndarray, ...]] = []
        self.add(survey, np.arange(len(sites)))

    def add(self, found: "xr.Dataset", rows: np.ndarray) -> None:
        """Take in the candidates of one more search, which was of the sites at `rows`."""
        has_plan = np.isfinite(found["burden"].values[..., 0])
        places, slots = np.nonzero(has_plan & self._is_good[rows, None])
        package = np.where((slots < len(PACKAGES)) & (not self._parts), slots, -1)
        columns = (found[name].values[places, slots] for name in ("burden", "cost", "levels"))
        self._parts.append((rows[places], package, *columns))
        self.site, self._package, self._burden, self._cost, self._levels = map(
            np.concatenate, zip(*self._parts, strict=True)
        )
        self._spend = self._cost.sum(axis=(1, 2))
        for name, runs in self._runs.items():
            np.add.at(runs, rows, found[name].values)

    def plan(self, number: int) -> Plan:
        """A candidate's runs."""
        book = self.terms.rulebook(int(self.site[number]), self._products)
        return book.kept | runs_of(self._levels[number] / THOUSANDTHS)

    def interventions(self, number: int) -> np.ndarray:
        """Whether a candidate spends on each."""
        return self._cost[number].sum(axis=0) > 0

    def raise_floors(self, chosen: np.ndarray, averted: np.ndarray) -> bool:
        """Ask more of the sites whose share `averted`, over all the futures, is below the floor.

        Returns whether there are any. Their candidates were scored in only some of the futures.
        """
        rows, least = self.site[chosen], self.terms.least_averted
        is_short = self.has_malaria[rows] & (averted[rows] < least - _LEAST_GAIN) & (least > 0)
        rows, scored = rows[is_short], self._burden[chosen[is_short], self._aim]
        self.most_burden[rows] = scored * (1 - least) / (1 - averted[rows])
        return bool(len(rows))

    def rounds(self, chosen: np.ndarray) -> Rounds:
        """The coverages of these candidates. Other sites get none."""
        levels = np.zeros((len(self.sites), self.terms.span.months, len(self._products)))
        for each in chosen:
            book = self.terms.rulebook(int(self.site[each]), self._products)
            levels[self.site[each]] = book.levels(self.plan(each))
        return dict(zip(self._products, np.moveaxis(levels, 2, 0), strict=True))

    def menu(self, among: np.ndarray | bool = True) -> tuple[Menu, np.ndarray]:
        """The candidates that reach the floors, with their numbers. Raises if a site has none."""
        numbers = np.flatnonzero(self._reaches_floors() & among)
        if among is True and len(short := np.setdiff1d(self.site, self.site[numbers])):
            raise self._floors_unmet(short)
        limits, site = self.terms.limits(), self.site[numbers]
        use = np.tensordot(
            [limit.covers for limit in limits], self._cost[numbers], ((1, 2), (1, 2))
        )
        dearest = np.zeros(len(self.sites))
        np.maximum.at(dearest, self.site, self._spend)
        thrift = (
            _LEAST_GAIN
            * self._nothing[site, self._aim]
            * self._spend[numbers]
            / np.maximum(dearest[site], 1)
        )
        values, amounts = (
            self._burden[numbers, self._aim] + thrift,
            [limit.amount for limit in limits],
        )
        return Menu(
            np.unique(site, return_inverse=True)[1], values, use, np.array(amounts)
        ), numbers

    def settle(self) -> tuple[np.ndarray, dict[str, Any]]:
        """The candidates chosen, and the variables that describe the choice."""
        found: dict[str, Any] = {
            n: ("scenario", runs, {"long_name": f"{n} in the search"})
            for n, runs in self._runs.items()
        }
        found["budget"] = ((), float(self.terms.budget), {"units": "US$"})
        if not self.has_sites:
            return np.zeros(0, int), found
        menu, numbers = self.menu()
        relaxed = knapsack.relax(menu)
        picked = knapsack.choose(menu, relaxed)
        if picked is None:
            raise self._limits_unmet(menu)
        chosen, value = numbers[picked.chosen], menu.value[picked.chosen].sum()
        averted = self._averted(chosen)[self._aim]
        gap = max(value - picked.bound, 0) / averted if averted > 0 else 0.0
        found["gap"] = (
            (),
            gap,
            {"long_name": "the share more that any choice of candidates could avert"},
        )
        found["candidates"] = ((), len(numbers), {"long_name": "how many plans were chosen among"})
        richer = knapsack.relax(
            menu._replace(limits=menu.limits + _MILLION * self._grow_with_the_budget())
        )
        saved = (relaxed.weights - richer.weights) @ self._burden[numbers]
        found["outcome"] = ("outcome", list(AIMS))
        found["next_million"] = (
            "outcome",
            saved,
            {"long_name": "what one more million dollars would avert"},
        )
        return chosen, found | self._usual_ways(chosen) | self._curve()

    def _reaches_floors(self) -> np.ndarray:
        least = self.terms.least_spend * self.sites.values["population"][self.site]
        reaches = (self._spend >= least) & (
            self._burden[:, self._aim] <= self.most_burden[self.site]
        )
        return reaches | ~self.has_malaria[self.site]

    def _averted(self, chosen: np.ndarray) -> np.ndarray:
        return (self._nothing[self.site[chosen]] - self._burden[chosen]).sum(axis=0)

    def _grow_with_the_budget(self) -> np.ndarray:
        """The limits that new money raises: all but those of single years."""
        return np.array(["year" not in limit.name for limit in self.terms.limits()])

    def _usual_ways(self, chosen: np.ndarray) -> dict[str, Any]:
        """Packages, under the same limits and floors. NaN for a way that cannot keep those."""
        menu, numbers = self.menu(self._package >= 0)
        ways: list[np.ndarray | None] = [None, None, chosen]
        name, is_needy = "none", self.has_malaria[self.site[numbers]]
        if len(np.unique(menu.site)) == len(chosen):
            picked = knapsack.choose(menu, knapsack.relax(menu))
            ways[1] = picked and numbers[picked.chosen]
        for package in range(len(PACKAGES)):
            own = np.flatnonzero(self._package[numbers] == np.where(is_needy, package, 0))
            keeps = len(own) == len(chosen) and (menu.use[:, own].sum(axis=1) <= menu.limits).all()
            if keeps and (
                ways[0] is None
                or self._averted(numbers[own])[self._aim] > self._averted(ways[0])[self._aim]
            ):
                ways[0], name = numbers[own], package_name(package)
        averted = [
            np.full(len(AIMS), np.nan) if way is None else self._averted(way) for way in ways
        ]
        spend = [np.nan if way is None else self._spend[way].sum() for way in ways]
        return {
            "way": ("way", list(WAYS)),
            "way_averted": (("way", "outcome"), np.array(averted), {"package": name}),
            "way_spend": ("way", np.array(spend), {"units": "US$"}),
        }

    def _curve(self) -> dict[str, Any]:
        """What each budget can avert, without other limits: the sites' convex hulls, merged."""
        steps, firsts = [], []
        for site in np.unique(self.site):
            own = np.flatnonzero(self.site == site)
            own = own[np.lexsort((self._burden[own, self._aim], self._spend[own]))]
            firsts.append(at := own[0])
            while True:
                saved = self._burden[at, self._aim] - self._burden[own, self._aim]
                extra = self._spend[own] - self._spend[at]
                helps = (extra > 0) & (saved > _LEAST_GAIN * self._nothing[site, self._aim])
                if not helps.any():
                    break
                to = own[np.where(helps, saved / np.where(helps, extra, 1), 0).argmax()]
                steps.append(
                    [self._spend[to] - self._spend[at], *(self._burden[at] - self._burden[to])]
                )
                at = to
        table = np.reshape(steps, (-1, 1 + len(AIMS)))
        table = table[np.argsort(-table[:, 1 + self._aim] / table[:, 0])]
        totals = np.vstack(
            [[self._spend[firsts].sum(), *self._averted(np.array(firsts))], table]
        ).cumsum(axis=0)
        budgets = totals[0, 0] + np.ptp(totals[:, 0]) * np.linspace(0, 1, _POINTS_ON_THE_CURVE) ** 2
        averted = np.column_stack(
            [np.interp(budgets, totals[:, 0], column) for column in totals.T[1:]]
        )
        return {
            "curve_budget": ("curve", budgets, {"units": "US$"}),
            "curve_averted": (
                ("curve", "outcome"),
                averted,
                {"long_name": "what each budget can avert"},
            ),
        }

    def _floors_unmet(self, short: np.ndarray) -> InputError:
        row = short[0]
        own, people = self.site == row, self.sites.values["population"][row]
        most = 1 - self._burden[own, self._aim].min() / self._nothing[row, self._aim]
        more = f", nor at {count(len(short) - 1, 'other site')}" * (len(short) > 1)
        return InputError(
            f"No plan found reaches the floors at {self.sites.labels[row]}{more}. There, at most "
            f"{percent(most)} can be averted, and ${number(self._spend[own].max() / people)} "
            "a person be spent. Lower --least-averted or --least-spend."
        )

    def _limits_unmet(self, menu: Menu) -> InputError:
        rows, limits, terms = knapsack.conflicting(menu), self.terms.limits(), self.terms
        needs = ["the promised rounds"] * bool(terms.promised)
        needs += ["the least spend"] * bool(terms.least_spend) + ["the least averted"] * bool(
            terms.least_averted
        )
        names = " and ".join(f"{limits[row].name} (${limits[row].amount:,.0f})" for row in rows)
        least = np.full(menu.site.max() + 1, np.inf)
        np.minimum.at(least, menu.site, menu.use[rows[0]])
        advice = f" The least found is ${np.ceil(least.sum()):,.0f}." * (len(rows) == 1)
        return InputError(
            f"No plan found keeps {names} together with {' and '.join(needs)}.{advice}"
        )
