"""The *comparators*: what packages would avert, under the same limits and floors as the plan.

A *package* is a plan by rule of thumb. A *column* is one site's plan, which may be a package, and
`Numbers` pick some columns. The *limits* are on money, and the *floors* are the least that a site
must spend or avert. A `Restricted` is the knapsack problem of some columns, with their numbers.
"""

from typing import Any

import numpy as np

from malariajax.programmes.planning.columns import NO_PACKAGE, Numbers
from malariajax.programmes.planning.master import Master, Restricted
from malariajax.programmes.planning.packages import name_of, packages_of
from malariajax.programmes.values import AIMS

WAYS = ("one package everywhere", "the best choice of packages", "this plan")


def variables(master: Master, chosen: Numbers) -> dict[str, Any]:
    """What each of `WAYS` averts and spends, for a result. NaN for one that breaks a limit.

    `chosen` has the plan's own column for each site.
    """
    columns = master.columns
    of_packages = master.restricted_to(columns.package != NO_PACKAGE)
    package, everywhere = _one_package(master, of_packages, sites=len(chosen))
    choices = (everywhere, _best_packages(of_packages, sites=len(chosen)), chosen)

    averted = np.full((len(WAYS), len(AIMS)), np.nan)
    spend = np.full(len(WAYS), np.nan)
    for way, choice in enumerate(choices):
        if choice is not None:
            averted[way] = columns.averted(choice)
            spend[way] = columns.spend[choice].sum()
    return {
        "way": ("way", list(WAYS)),
        "way_averted": (("way", "outcome"), averted, {"package": package}),
        "way_spend": ("way", spend, {"units": "US$"}),
    }


def _one_package(master: Master, of_packages: Restricted, sites: int) -> tuple[str, Numbers | None]:
    """The best package that all `sites` can have within the limits: its name and its columns."""
    columns = master.columns
    knapsack, numbers = of_packages
    has_malaria = master.has_malaria[columns.site[numbers]]
    possible = {}
    for place, package in enumerate(packages_of(master.constraints.catalogue)):
        # A site without malaria gets the first package, which is nothing.
        own = np.flatnonzero(columns.package[numbers] == np.where(has_malaria, place, 0))
        if len(own) == sites and knapsack.keeps_limits(own):
            possible[name_of(package)] = numbers[own]
    if not possible:
        return "none", None
    best = max(possible, key=lambda name: columns.averted(possible[name])[columns.aim])
    return best, possible[best]


def _best_packages(of_packages: Restricted, sites: int) -> Numbers | None:
    """The best choice of a package for each site, if all `sites` can have one within the limits."""
    knapsack, numbers = of_packages
    if len(np.unique(knapsack.site)) < sites:
        return None
    choice = knapsack.solve(knapsack.relax())
    return None if choice is None else numbers[choice.chosen]
