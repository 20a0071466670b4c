"""The columns that the searches have found so far, for all sites.

A *column* is one site's plan, with its cost and what it leaves of each of `AIMS`: DALYs, deaths and
cases. A plan is a set of *runs*, months on end in which one product has one coverage. It always has
the site's *promised* rounds, the `fixed` runs of its rulebook. A *package* is a plan by rule of
thumb.

A search's result has a row for each search, and in it a fixed number of *slots* for columns. The
first search, the `Survey`, has a row for each site, and puts the packages in its first slots.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from malariajax.control.switching.plans import Plan, Rulebook, runs_of
from malariajax.programmes.planning.constraints import Constraints
from malariajax.programmes.planning.packages import packages_of
from malariajax.programmes.planning.rules import THOUSANDTHS
from malariajax.programmes.sites import Rounds, Sites
from malariajax.programmes.values import AIMS

if TYPE_CHECKING:
    import xarray as xr

Numbers = Int[np.ndarray, " some"]
"""The numbers of some columns."""

NO_PACKAGE = -1


class Columns:
    """Arrays with an entry for each column. A site that failed has none.

    Attributes:
        site: Its row in the table of sites.
        package: Its place in `packages_of`, or `NO_PACKAGE`.
        burdens: What it leaves of each of `AIMS`.
        cost: In dollars by year and intervention, with the promised rounds.
        uncontrolled: For each site, its burdens with no rounds at all.
        effort: For each site, how many `simulations` and `gradients` its searches have taken.
    """

    def __init__(self, constraints: Constraints, sites: Sites, survey: "xr.Dataset"):
        """Start from the result of a `Survey`."""
        self.constraints = constraints
        self.sites = sites
        self.aim = AIMS.index(constraints.aim)
        self.uncontrolled: Float[np.ndarray, "sites aims"] = survey["nothing"].values
        self.effort = {name: survey[name].values.copy() for name in ("simulations", "gradients")}
        self._products = tuple(survey["product"].values.tolist())

        has_converged = survey["converged"].values[:, None]
        self.site, slots = np.nonzero(_is_filled(survey) & has_converged)
        is_package = slots < len(packages_of(constraints.catalogue))
        self.package = np.where(is_package, slots, NO_PACKAGE)
        self.burdens = survey["burden"].values[self.site, slots]
        self.cost = survey["cost"].values[self.site, slots]
        # The coverages of the rounds that are not promised, in thousandths, by month and product.
        self._levels = survey["levels"].values[self.site, slots]

    def __len__(self) -> int:
        return len(self.site)

    def add(self, found: "xr.Dataset", sites: Int[np.ndarray, " searches"]) -> None:
        """Take in the result of a `Pricing`, whose searches were at these `sites`."""
        searches, slots = np.nonzero(_is_filled(found))
        self.site = np.concatenate([self.site, sites[searches]])
        self.package = np.concatenate([self.package, np.full(len(slots), NO_PACKAGE)])
        self.burdens = np.concatenate([self.burdens, found["burden"].values[searches, slots]])
        self.cost = np.concatenate([self.cost, found["cost"].values[searches, slots]])
        self._levels = np.concatenate([self._levels, found["levels"].values[searches, slots]])
        for name, counts in self.effort.items():
            np.add.at(counts, sites, found[name].values)

    @property
    def burden(self) -> Float[np.ndarray, " columns"]:
        """What each column leaves of the aim."""
        return self.burdens[:, self.aim]

    @property
    def spend(self) -> Float[np.ndarray, " columns"]:
        """Each column's whole cost."""
        return self.cost.sum(axis=(1, 2))

    @property
    def uncontrolled_burden(self) -> Float[np.ndarray, " sites"]:
        """Each site's burden of the aim, with no rounds."""
        return self.uncontrolled[:, self.aim]

    def averted(self, chosen: Numbers) -> Float[np.ndarray, " aims"]:
        """What these columns avert together, of each of `AIMS`."""
        return (self.uncontrolled[self.site[chosen]] - self.burdens[chosen]).sum(axis=0)

    def interventions_used(self, column: int) -> tuple[bool, ...]:
        """Whether a column spends on each intervention."""
        return tuple((self.cost[column].sum(axis=0) > 0).tolist())

    def plan(self, column: int) -> Plan:
        """A column's runs, with the promised ones."""
        return self._rulebook(column).fixed | runs_of(self._levels[column] / THOUSANDTHS)

    def rounds(self, chosen: Numbers) -> Rounds:
        """These columns' coverages by product, with the axes (sites, months). Other sites get 0."""
        levels = np.zeros((len(self.sites), self.constraints.span.months, len(self._products)))
        for column in chosen:
            levels[self.site[column]] = self._rulebook(column).levels(self.plan(column))
        return dict(zip(self._products, np.moveaxis(levels, 2, 0), strict=True))

    def _rulebook(self, column: int) -> Rulebook:
        return self.constraints.rulebook(int(self.site[column]), self._products)


def _is_filled(found: "xr.Dataset") -> np.ndarray:
    """Which slots of each search hold a column."""
    return np.isfinite(found["burden"].values[..., 0])
