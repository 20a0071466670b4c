"""The search of `allocate` for the price of money at which its sites together spend the budget.

At a given price the sites are independent, so each try is one batch. The search is a safeguarded
secant method on the logarithms of the price and the spend. SciPy's root finders would not do: it
stops on the pool's optimality gap, not on the spend, and the pool's own price is a better fallback
than the middle of a bracket.

The *pool* keeps every site's plan from every try. Its `bound` is a cost that no allocation can
beat. Its `crossing` has the price at which its plans' total spend crosses the budget, and the
choice of plans just `under` the budget.
"""

import math
from typing import NamedTuple

from malariajax.control.optimise.methods.base import Method
from malariajax.control.optimise.multipliers import HOPELESS_ELASTICITY
from malariajax.control.problem.statement import Problem
from malariajax.control.solve import chosen_method, solve
from malariajax.control.transforms.costs import priced
from malariajax.decisions.site_plans import Plans, Pool

_MOST_PRICES = 24
# The share of the cost by which the pool's best mixture may be above the bound.
_TOLERANCE = 2e-5
# Stands for a spend of 0, as a share of the budget, so that it has a logarithm.
_NEXT_TO_NOTHING = 1e-9

# The rest are empirical. Steps go past the budget on purpose, so as to bracket it soon.
_FIRST_OVERSHOOT = 1.5
_LONGEST_FIRST_STEP = 5
_OVERSHOOT = 1.3
_STEPS = (0.05, math.log(30))
# The secant is trusted while each try leaves at most this share of the last one's excess.
_GOOD_PROGRESS = 0.7


class _Try(NamedTuple):
    price: float
    excess: float
    """The logarithm of the spend as a multiple of the budget."""


def fill(pool: Pool, problem: Problem, method: Method | None, starts: int) -> None:
    """Add every site's optimum at price after price, until the pool's best is near its bound.

    At a price, a site minimises its cost plus the price times its spend. `priced` states that
    problem, and `pool.best_at` picks each site's best plan so far by the same measure.
    """
    method = chosen_method(priced(problem, 0), method)
    price = 0.0
    tries: list[_Try] = []
    for _ in range(_MOST_PRICES):
        guess = pool.plans(pool.best_at(price)).controls if tries else None
        solution = solve(priced(problem, price), method, guess=guess, starts=starts)
        pool.add(Plans.of(solution, price), price)
        cost = pool.total_cost(pool.best_at(price))
        spend = pool.total_spend(pool.best_at(price))
        if price == 0 and spend <= pool.budget:
            return  # The budget pays for every site's unconstrained optimum.
        tries.append(_Try(price, math.log(max(spend / pool.budget, _NEXT_TO_NOTHING))))

        if all(each.excess > 0 for each in tries):
            if price * pool.budget > HOPELESS_ELASTICITY * abs(cost):
                return  # No price brings the spend down to the budget.
            price = _higher(tries, typical_price=(abs(cost) or 1) / spend)
            continue
        crossing = pool.crossing()
        cost = pool.total_cost(crossing.under)
        unspent = pool.budget - pool.total_spend(crossing.under)
        # The pool's best mixture would spend the rest too, and save that price on each unit.
        if cost - crossing.price * unspent - pool.bound() <= _TOLERANCE * abs(cost):
            return
        price = _between(tries, fallback=crossing.price)


def _higher(tries: list[_Try], typical_price: float) -> float:
    """A price that should bring the spend under the budget, when no try yet has.

    `typical_price` is the cost for each unit of spend, which sizes the first step from a price of
    0. Later steps extrapolate the secant, or are the longest allowed if the spend did not fall.
    """
    last = tries[-1]
    if last.price == 0:
        # As if the spend fell in proportion to 1 / (1 + price / typical_price).
        return typical_price * math.expm1(min(_FIRST_OVERSHOOT * last.excess, _LONGEST_FIRST_STEP))
    previous = tries[-2]
    shortest, longest = _STEPS
    if previous.excess <= last.excess:
        return last.price * math.exp(longest)
    offset = typical_price if previous.price == 0 else 0  # 0 has no logarithm.
    last_step = math.log((last.price + offset) / (previous.price + offset))
    step = _OVERSHOOT * last.excess * last_step / (previous.excess - last.excess)
    return last.price * math.exp(min(max(step, shortest), longest))


def _between(tries: list[_Try], fallback: float) -> float:
    """The secant's price, if it is making progress and lies within the bracket; or `fallback`."""
    previous, last = tries[-2:]
    if previous.price == 0 or not abs(last.excess) < _GOOD_PROGRESS * abs(previous.excess):
        return fallback
    too_low = max(each.price for each in tries if each.excess > 0)
    high_enough = min(each.price for each in tries if each.excess <= 0)
    share = last.excess / (last.excess - previous.excess)
    price = last.price * (previous.price / last.price) ** share
    return price if too_low < price < high_enough else fallback
