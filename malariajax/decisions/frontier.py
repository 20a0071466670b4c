"""The cost-effectiveness frontier. Free of JAX.

In the plane of effect and cost, the frontier is the lower convex hull of the strategies, from the
cheapest to the most effective. The slope of each of its segments is an incremental
cost-effectiveness ratio (ICER). A strategy is *dominated* if another is no dearer and no less
effective. It is subject to *extended* dominance if only a mixture of two others is better.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from malariajax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

STANDINGS = ("frontier", "dominated", "extended", "unknown", "infeasible")
FRONTIER, DOMINATED, EXTENDED, UNKNOWN, INFEASIBLE = range(len(STANDINGS))
NO_TIE = -1

# Two ICERs within this share of each other are equal but for rounding error, so that strategies
# which lie on one straight line all stay on the frontier.
_ICER_TOLERANCE = 1e-12


class Frontier(NamedTuple):
    """Where each strategy stands.

    Attributes:
        standing: An index into `STANDINGS`.
        icer: On the frontier, the extra cost of a unit of effect over the next cheaper strategy.
        acer: The cost of a unit of effect, where there is any effect.
        tie: The strategy, no dearer, whose effect cannot be told from this one's; or `NO_TIE`.
    """

    standing: np.ndarray
    icer: np.ndarray
    acer: np.ndarray
    tie: np.ndarray


class _Strategies(NamedTuple):
    """Each strategy's cost and effect, with their errors. The methods take indices into these."""

    cost: list[float]
    effect: list[float]
    cost_error: list[float]
    effect_error: list[float]

    def same_cost(self, a: int, b: int) -> bool:
        """Whether two costs are equal within their errors."""
        return abs(self.cost[a] - self.cost[b]) <= self.cost_error[a] + self.cost_error[b]

    def same_effect(self, a: int, b: int) -> bool:
        """Whether two effects are equal within their errors."""
        return abs(self.effect[a] - self.effect[b]) <= self.effect_error[a] + self.effect_error[b]

    def icer(self, cheaper: int, dearer: int) -> float:
        """The extra cost of each extra unit of effect, from one strategy to another."""
        extra_cost = self.cost[dearer] - self.cost[cheaper]
        extra_effect = self.effect[dearer] - self.effect[cheaper]
        return extra_cost / extra_effect

    def acer(self, index: int) -> float:
        """The average cost of a unit of effect, or NaN if the effect is not clearly above 0."""
        if self.effect[index] > self.effect_error[index]:
            return self.cost[index] / self.effect[index]
        return np.nan

    def is_above_chord(self, left: int, middle: int, right: int) -> bool:
        """Whether `middle` costs more than the mixture of the other two that has its effect."""
        return self.icer(left, middle) > self.icer(middle, right) * (1 + _ICER_TOLERANCE)


def frontier(
    costs: ArrayLike, effects: ArrayLike, cost_error: ArrayLike = 0, effect_error: ArrayLike = 0
) -> Frontier:
    """Where each of one set of strategies stands against the frontier.

    Of two that are alike within their errors, the first wins. A strategy whose cost or effect is
    not finite stands as unknown.
    """
    columns = np.broadcast_arrays(costs, effects, cost_error, effect_error)
    # Lists are quicker than arrays to read one entry at a time.
    strategies = _Strategies(*(column.tolist() for column in columns))
    size = len(strategies.cost)
    standing = [UNKNOWN] * size
    tie = [NO_TIE] * size

    is_known = np.isfinite(np.add(strategies.cost, strategies.effect))
    distinct: list[int] = []
    for index in np.flatnonzero(is_known).tolist():
        standing[index] = DOMINATED  # Unless the search for the hull finds otherwise.
        tie[index] = _first_alike(strategies, index, distinct)
        if tie[index] == NO_TIE:
            distinct.append(index)

    hull = _lower_hull(strategies, distinct, standing, tie)
    icers = [np.nan] * size
    for cheaper, dearer in pairwise(hull):
        icers[dearer] = strategies.icer(cheaper, dearer)
    return Frontier(
        standing=np.array(standing, np.int8),
        icer=np.array(icers),
        acer=np.array([strategies.acer(index) for index in range(size)]),
        tie=np.array(tie),
    )


def _first_alike(strategies: _Strategies, index: int, others: list[int]) -> int:
    """The first of `others` with the same cost and effect as strategy `index`, or `NO_TIE`."""
    for other in others:
        if strategies.same_cost(index, other) and strategies.same_effect(index, other):
            return other
    return NO_TIE


def _lower_hull(
    strategies: _Strategies, candidates: list[int], standing: list[int], tie: list[int]
) -> list[int]:
    """The candidates on the frontier, from the cheapest up. Updates `standing` and `tie` in place.

    Candidates join in order of cost, and each removes from the end those that it makes obsolete.
    """
    cost = strategies.cost
    effect = strategies.effect
    hull: list[int] = []
    for new in sorted(candidates, key=lambda index: (cost[index], -effect[index])):
        if hull and strategies.same_effect(new, hull[-1]):
            tie[new] = hull[-1]
            continue
        if hull and effect[new] <= effect[hull[-1]]:
            continue  # It costs more and does less.
        while hull and strategies.same_cost(new, hull[-1]):
            standing[hull.pop()] = DOMINATED
        while len(hull) > 1 and strategies.is_above_chord(hull[-2], hull[-1], new):
            standing[hull.pop()] = EXTENDED
        standing[new] = FRONTIER
        hull.append(new)
    return hull


def icer(table: "pd.DataFrame | Mapping[str, Any]", accuracy: float = 0) -> "pd.DataFrame":
    """The frontier of a table with the columns `strategy`, `cost` and `effect`.

    Args:
        table: One row a strategy. More effect is better.
        accuracy: Effects that differ by no more than this are ties.

    Returns:
        The rows in their order, with `status` (`frontier`, `dominated` or `extended`), `icer`,
        `acer` and `tie`. The cheapest strategy on the frontier has no `icer`.

    Examples:
        >>> table = {"strategy": ["a", "b", "c"], "cost": [0, 9, 10], "effect": [0, 1, 2]}
        >>> icer(table)[["status", "icer"]].values.tolist()[1:]
        [['extended', nan], ['frontier', 5.0]]
    """
    import pandas as pd

    try:
        names = [str(name) for name in table["strategy"]]
        rows = pd.DataFrame({key: np.asarray(table[key], float) for key in ("cost", "effect")})
        rows.insert(0, "strategy", names)
    except (KeyError, TypeError, ValueError):
        raise InputError("The table needs a strategy, a cost and an effect in each row.") from None
    if not accuracy >= 0:
        raise InputError(f"accuracy must be 0 or more, not {accuracy}.")
    for name, *numbers in rows.itertuples(index=False):
        if names.count(name) > 1 or not np.isfinite(numbers).all():
            raise InputError(f"The strategy {name!r} needs one row, with a finite cost and effect.")
    # Two effects tie if they differ by no more than the sum of their errors.
    found = frontier(rows["cost"], rows["effect"], cost_error=0, effect_error=accuracy / 2)
    return with_ranking(rows, found)


def with_ranking(rows: "pd.DataFrame", found: Frontier) -> "pd.DataFrame":
    """The table that a frontier came from, with the columns `status`, `icer`, `acer` and `tie`."""
    names_or_blank = np.array([*rows["strategy"], ""])  # `NO_TIE` is -1, which picks the blank.
    return rows.assign(
        status=np.array(STANDINGS)[found.standing],
        icer=found.icer,
        acer=found.acer,
        tie=names_or_blank[found.tie],
    )
