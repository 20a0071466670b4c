"""`best_schedule`: relax the on/off rules, round the optimum to keep them, and improve on that.

The search is among *plans*, or patterns of on and off. A plan is a set of *runs*, each a stretch of
intervals in which one control is on. Its *value* is the least cost that `solve` finds within that
pattern, and its *merit*, which the search lowers, adds the runs' fixed costs. A search is a
generator that yields the plans which it wants solved, so that one batch serves all scenarios.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from malariajax.control.optimise.methods.base import Method
from malariajax.control.patterns import Patterns
from malariajax.control.problem.arrays import is_traced
from malariajax.control.problem.modules import assembled
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import Solution
from malariajax.control.solve import solve
from malariajax.control.switching.placing import rounded
from malariajax.control.switching.plans import ByInterval, Plan
from malariajax.control.switching.rules import AtMostOne, OnOff
from malariajax.control.switching.search import Effort, Search, Searching, in_lockstep
from malariajax.control.transforms.constraints import constrain, require_fixed_horizon
from malariajax.control.transforms.limits import Constraint
from malariajax.errors import InputError

# `solve` chooses the levels, so the search takes no `steps` in them. It tries a new run in so many
# `places`, and evaluates `width` moves at a time. With infinite `leeway`, no move is ruled out by a
# prediction. The `tolerance` lets nearly any gain count.
_EFFORT = Effort(steps=(), places=12, width=96, leeway=math.inf, tolerance=1e-9)
# The relaxed optimum is rounded at each of these shares of the upper bounds.
_THRESHOLDS = (0.02, 0.2, 0.5, 0.8)
# The search starts from so many of the best of those roundings.
_STARTS = 3


class BestFound(NamedTuple):
    """What `best_schedule` returns. A batch adds a first axis to each array.

    Attributes:
        objective: The cost of the best schedule found, with its fixed costs.
        controls: That schedule. It keeps every rule.
        solution: The optimum among those that are on and off when it is, without the fixed costs.
        relaxed: The optimum without the rules. If it is global, it is a lower bound.
        converged: Whether a schedule was found that can be run and meets the constraints.
        tried: How many patterns of on and off were solved.
    """

    objective: Float[np.ndarray, "*scenarios"]
    controls: dict[str, Float[Array, "*scenarios intervals"]]
    solution: Solution
    relaxed: Solution
    converged: Bool[Array, "*scenarios"]
    tried: Int[np.ndarray, "*scenarios"]


def best_schedule(
    problem: Problem,
    rules: Sequence[OnOff | AtMostOne],
    method: Method | None = None,
    *,
    constraints: Sequence[Constraint] = (),
) -> BestFound:
    """Search for the cheapest schedule whose controls are switched on and off by rules.

    The result is the best found, and is not proved optimal. Other controls stay continuous. It
    cannot be used under a JAX transformation.

    Args:
        problem: One scenario or a batch.
        rules: Each an `OnOff` or `AtMostOne`.
        method: As for `solve`, which finds the levels of each pattern.
        constraints: As for `solve`. Each limit is shared by all scenarios.

    Returns:
        The schedule and its cost, beside the optimum without the rules.
    """
    rules = list(rules) if isinstance(rules, Sequence) else [rules]
    if is_traced(problem):
        raise InputError("best_schedule makes discrete choices, so it cannot be traced.")
    require_fixed_horizon(constraints, "best_schedule")
    optimise = functools.partial(solve, method=method, constraints=constraints)
    # This checks the rules, and solves the problem within any pattern that a search asks about.
    patterns = Patterns(problem, rules, optimise)
    if constraints and not _are_shared(problem, constraints):
        raise InputError("best_schedule takes each limit as one for all scenarios, not one each.")

    relaxed = optimise(problem)
    merit = _WithFixedCosts(patterns.fixed_costs)
    searches = [Search(rulebook) for rulebook in patterns.rulebooks]
    starts = zip(searches, patterns.shares_of_bounds(relaxed), strict=True)
    under_way = [_search_from(search, merit, shares) for search, shares in starts]
    plans = in_lockstep(under_way, patterns.values, patterns.gradients)

    # Solve each scenario's best plan again. The result holds a problem whose bounds impose the
    # pattern, so the user's own is put in its place.
    found = patterns.solve(list(enumerate(plans)), is_batch=problem.scenarios is not None)
    solution = assembled(Solution, **vars(found) | {"problem": problem})
    # The relaxed problem may have several optima, and its best is no dearer than this schedule. So
    # where the one found is dearer, or is NaN, it is solved again from this schedule.
    is_cheaper = np.asarray(solution.converged) & ~(relaxed.objective <= solution.objective)
    if is_cheaper.any():
        pick = functools.partial(_where_by_scenario, is_cheaper)
        relaxed = optimise(problem, guess=jax.tree.map(pick, solution.controls, relaxed.controls))

    shape = np.shape(solution.objective)
    # At a value of 0, the merit is the fixed costs alone.
    fixed_costs = np.reshape([merit(plan, 0) for plan in plans], shape)
    return BestFound(
        objective=np.asarray(solution.objective) + fixed_costs,
        controls=solution.controls,
        solution=solution,
        relaxed=relaxed,
        converged=solution.converged,
        tried=np.reshape([len(search.values) for search in searches], shape),
    )


def _are_shared(problem: Problem, constraints: Sequence[Constraint]) -> bool:
    """Whether each limit is the same for all scenarios.

    A limit's table has the axes (intervals or 1, limited numbers), after any axis of scenarios.
    """
    parts = constrain(problem, constraints).parts.values()
    return all(part.limit.ndim < 3 or len(part.limit) == 1 for part in parts)


def _where_by_scenario(flags: np.ndarray, chosen: Array, other: Array) -> np.ndarray:
    """`numpy.where` with a flag for each scenario, along the first axis."""
    return np.where(flags, np.asarray(chosen).T, np.asarray(other).T).T


class _WithFixedCosts(NamedTuple):
    """The merit that adds a fixed cost for each run.

    `by_control` is the cost of a run of each control. No level changes it, so its `gradient` is 0.
    """

    by_control: list[float]
    gradient: float = 0

    def __call__(self, plan: Plan, value: float) -> float:
        return value + sum(self.by_control[run.control] for run in plan)


def _search_from(search: Search, merit: _WithFixedCosts, shares: ByInterval) -> Searching:
    """One scenario's search, from its relaxed optimum as `shares` of the bounds. Returns a plan.

    It descends, by the best move at each turn, from several starts. The plan is the best met.
    """
    rules = search.rules
    no_runs: Plan = frozenset()
    roundings = [rounded(rules, shares, threshold) for threshold in _THRESHOLDS]
    starts = list(dict.fromkeys([*roundings, no_runs]))
    yield from search.evaluate(starts)
    starts.sort(key=lambda plan: merit(plan, search.values[plan]))
    for start in dict.fromkeys([*starts[:_STARTS], no_runs]):
        yield from search.descend(start, merit, _EFFORT)

    # Where only one control may ever be used, no move leads from one to a good plan of another.
    # So each is searched in turn, with its alternatives barred.
    for alternatives in (each.controls for each in rules.exclusions if each.ever):
        for control in alternatives:
            allowed = rules.allowed.copy()
            allowed[:, [other for other in alternatives if other != control]] = False
            search.rules = dataclasses.replace(rules, allowed=allowed)
            yield from search.descend(no_runs, merit, _EFFORT)
    search.rules = rules

    best = search.best(merit)
    for run in sorted(best):  # A fresh start without each run gets out of most local optima.
        yield from search.descend(best - {run}, merit, _EFFORT)
    return search.best(merit)
