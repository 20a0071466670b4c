"""What a result says of its plan: how near it is to its bound, and what other budgets would buy.

A *column*, or in a result a *candidate*, is one site's plan. The master problem chooses one for
each site, as a knapsack problem. In its *relaxation*, a site may mix its columns by `weights`.
`AIMS` are DALYs, deaths and cases, and `columns.burdens` has what each column leaves of them.
"""

import json
from typing import Any

import numpy as np

from malariajax.decisions.knapsack import Knapsack
from malariajax.programmes.planning import comparators
from malariajax.programmes.planning.columns import Columns
from malariajax.programmes.planning.constraints import Constraints
from malariajax.programmes.planning.master import LEAST_GAIN, Master, Solved
from malariajax.programmes.planning.scoring import MOST_FUTURES
from malariajax.programmes.tables.availability import Months
from malariajax.programmes.values import AIMS

_POINTS_ON_THE_CURVE = 60
_MILLION = 1e6


def variables(master: Master, solved: Solved | None) -> dict[str, Any]:
    """The variables that a national plan adds to an evaluation. If all sites failed, only a few."""
    columns = master.columns
    # `effort` counts the simulations and the gradients that each site's searches took.
    found: dict[str, Any] = {
        name: ("scenario", counts, {"long_name": f"{name} in the search"})
        for name, counts in columns.effort.items()
    }
    found["budget"] = ((), float(master.constraints.budget), {"units": "US$"})
    if solved is None:
        return found

    def described(axes: Any, values: Any, meaning: str) -> tuple:
        return axes, values, {"long_name": meaning}

    gap = _optimality_gap(columns, solved)
    next_million = _next_million(columns, solved)
    found["gap"] = described((), gap, "the share more that any choice of candidates could avert")
    found["candidates"] = described((), len(solved.numbers), "how many plans were chosen among")
    found["outcome"] = ("outcome", list(AIMS))
    found["next_million"] = described(
        "outcome", next_million, "what one more million dollars would avert"
    )
    found |= comparators.variables(master, solved.chosen)
    budgets, averted = _returns(columns)
    found["curve_budget"] = ("curve", budgets, {"units": "US$"})
    found["curve_averted"] = described(("curve", "outcome"), averted, "what each budget can avert")
    return found


def options(constraints: Constraints, futures: int) -> str:
    """The constraints as JSON, for a result's attribute `options` and so for its report."""
    months = constraints.span.dates(constraints.span.months).astype(str)
    recorded = {
        "rules": dict(constraints.rules),
        "earmarks": dict(constraints.earmarks),
        "products": list(constraints.products),
        "unavailable": {
            product: _stretches(is_unavailable, months)
            for product, is_unavailable in constraints.unavailable.items()
            if product in constraints.products
        },
        "promised": [name for name, levels in constraints.promised.items() if levels.any()],
        "yearly_budgets": constraints.yearly_budgets,
        "least_spend": constraints.least_spend,
        "least_averted": constraints.least_averted,
    }
    # `futures` counts the draws of parameters and climate, of which a search uses only a few.
    if futures > MOST_FUTURES:
        recorded["futures_searched"] = MOST_FUTURES
    return json.dumps(recorded, default=float)


def _stretches(flags: Months, months: np.ndarray) -> str:
    """The flagged months in words, like `2027-01 to 2027-06, 2028-01 to 2028-06`."""
    starts_and_stops = np.flatnonzero(np.diff(flags, prepend=0, append=0)).reshape(-1, 2)
    return ", ".join(f"{months[start]} to {months[stop - 1]}" for start, stop in starts_and_stops)


def _optimality_gap(columns: Columns, solved: Solved) -> float:
    """How far the choice may be from the best among the columns, as a share of what it averts."""
    above_bound = solved.knapsack.value[solved.choice.chosen].sum() - solved.choice.bound
    averted = columns.averted(solved.chosen)[columns.aim]
    return max(above_bound, 0) / averted if averted > 0 else 0.0


def _next_million(columns: Columns, solved: Solved) -> np.ndarray:
    """What the relaxation averts of each of `AIMS` with a million more. No year's budget grows."""
    # The million is not earmarked, so it raises the limits that earmarks imply, like the budget.
    grows = np.array([not limit.is_yearly for limit in columns.constraints.limits()])
    richer = solved.knapsack._replace(limits=solved.knapsack.limits + _MILLION * grows)
    return (solved.relaxed.weights - richer.relax().weights) @ columns.burdens[solved.numbers]


def _returns(columns: Columns) -> tuple[np.ndarray, np.ndarray]:
    """Budgets from the least to all that helps, and what each averts under no other constraint.

    The budgets are in dollars, and what they avert has the axes (budgets, aims). It is that of the
    relaxation: from each site's cheapest column, *upgrades* move one site at a time to a dearer
    column, the best value for money first.
    """
    spend = columns.spend
    # The knapsack needs sites numbered without gaps, and a site that failed has no column.
    site = np.unique(columns.site, return_inverse=True)[1]
    knapsack = Knapsack(site, columns.burden, spend[None], limits=np.array([np.inf]))
    # An upgrade must save more than a simulation's error, a small share of the site's burden.
    upgrades = knapsack.upgrades(LEAST_GAIN * columns.uncontrolled_burden[columns.site])

    extra_spend = spend[upgrades.after] - spend[upgrades.before]
    extra_averted = columns.burdens[upgrades.before] - columns.burdens[upgrades.after]
    spends = np.append(spend[upgrades.cheapest].sum(), extra_spend).cumsum()
    averted = np.vstack([columns.averted(upgrades.cheapest), extra_averted]).cumsum(axis=0)
    # The points are closest at small budgets, where the curve bends most.
    budgets = spends[0] + np.ptp(spends) * np.linspace(0, 1, _POINTS_ON_THE_CURVE) ** 2
    return budgets, np.column_stack([np.interp(budgets, spends, each) for each in averted.T])
