"""`best_schedule`: relax the on/off rules, round the optimum to keep them, and improve on that."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import is_traced
from malariajax.control.problem.modules import assembled
from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.statement import Problem, derived, take
from malariajax.control.solution import Solution, constraint_excess, objective_gradient
from malariajax.control.solve import solve
from malariajax.control.switching.moves import Slopes, rounded
from malariajax.control.switching.rules import AtMostOne, Lever, OnOff, Plan, Rulebook
from malariajax.control.switching.search import UNMET, Effort, Search, Searching, in_lockstep
from malariajax.control.system.separation import separate
from malariajax.control.transforms.constraints import constrain, require_fixed_horizon
from malariajax.control.transforms.limits import Constraint
from malariajax.errors import InputError, require_known

_EFFORT = Effort(steps=(), places=12, width=96, doubt=math.inf, enough=1e-9)
_THRESHOLDS = (0.02, 0.2, 0.5, 0.8)
_STARTS, _BATCH = 3, 512
_RANGES, _EDGES = "on_off_ranges", "on_off_edges"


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
    """
    rules = list(rules) if isinstance(rules, Sequence) else [rules]
    if is_traced(problem):
        raise InputError("best_schedule makes discrete choices, so it cannot be traced.")
    require_fixed_horizon(constraints, "best_schedule")
    patterns = _Patterns(
        problem, rules, functools.partial(solve, method=method, constraints=constraints)
    )
    if constraints and not _are_shared(problem, constraints):
        raise InputError("best_schedule takes each limit as one for all scenarios, not one each.")
    relaxed = solve(problem, method, constraints=constraints)
    levels = [np.reshape(relaxed.controls[n], (-1, problem.intervals)) for n in patterns.names]
    shares = np.nan_to_num(np.stack(levels, axis=-1)) / np.where(
        patterns.upper > 0, patterns.upper, 1
    )
    searches = [Search(book) for book in patterns.books]
    looking = [
        _look(search, patterns.pricing, own) for search, own in zip(searches, shares, strict=True)
    ]
    plans = in_lockstep(looking, patterns.values, patterns.slopes)

    found = patterns.solve(list(enumerate(plans)), alone=problem.scenarios is None)
    solution = assembled(Solution, **vars(found) | {"problem": problem})
    by_scenario = lambda values: np.reshape(values, np.shape(solution.objective))
    objective = np.asarray(solution.objective) + by_scenario(
        [patterns.pricing.merit(p, 0) for p in plans]
    )
    # The relaxed problem may have several optima, and none that counts is dearer than this.
    is_cheaper = np.asarray(solution.converged) & ~(relaxed.objective <= solution.objective)
    if is_cheaper.any():
        pick = lambda a, b: np.where(is_cheaper, np.asarray(a).T, np.asarray(b).T).T
        guess = jax.tree.map(pick, solution.controls, relaxed.controls)
        relaxed = solve(problem, method, constraints=constraints, guess=guess)
    tried = by_scenario([len(search.values) for search in searches])
    return BestFound(objective, solution.controls, solution, relaxed, solution.converged, tried)


def _are_shared(problem: Problem, constraints: Sequence[Constraint]) -> bool:
    parts = constrain(problem, constraints).parts.values()
    return all(part.limit.ndim < 3 or len(part.limit) == 1 for part in parts)


class _FixedCosts(NamedTuple):
    by_control: list[float]
    slopes: float = 0

    def merit(self, plan: Plan, value: float) -> float:
        return value + sum(self.by_control[run.control] for run in plan)


def _look(search: Search, pricing: _FixedCosts, shares: Slopes) -> Searching:
    starts = list(
        dict.fromkeys([*(rounded(search.book, shares, t) for t in _THRESHOLDS), frozenset()])
    )
    yield from search.measure(starts)
    starts.sort(key=lambda plan: pricing.merit(plan, search.values[plan]))
    for start in dict.fromkeys([*starts[:_STARTS], frozenset()]):
        yield from search.descend(start, pricing, _EFFORT)
    book = search.book
    for group, control in ((g, c) for g, ever in book.exclusive if ever for c in g):
        # No one move leads from a schedule of one of these to a good one of another.
        rivals = np.isin(np.arange(book.allowed.shape[1]), [c for c in group if c != control])
        search.book = dataclasses.replace(book, allowed=book.allowed & ~rivals)
        yield from search.descend(frozenset(), pricing, _EFFORT)
    search.book, best = book, search.best(pricing)
    for run in sorted(best):  # A fresh start without each run gets out of most local optima.
        yield from search.descend(best - {run}, pricing, _EFFORT)
    return search.best(pricing)


class _Patterns:
    """Solves the problem with its switched controls held to patterns of on and off."""

    def __init__(self, problem: Problem, rules: Sequence[OnOff | AtMostOne], solving: Any):
        if not rules or not all(isinstance(rule, OnOff | AtMostOne) for rule in rules):
            raise InputError("rules must be a list of OnOff and AtMostOne.")
        switched = [rule for rule in rules if isinstance(rule, OnOff)]
        self.names = names = [name for rule in switched for name in rule.controls]
        self._problem, self._solving, self._slopes = problem, solving, {}
        for name in (name for rule in rules for name in rule.controls):
            require_known("control", name, problem.control_names)
            if names.count(name) != 1 or problem.shape_of(name):
                raise InputError(f"{name} must be one number, and be in exactly one OnOff.")
        system, inputs = separate(problem, problem.scenarios or 1)
        shape = (problem.scenarios or 1, problem.intervals)
        lower, self.upper = (
            np.stack(
                [np.broadcast_to(system.controls.named(np.asarray(side))[n], shape) for n in names],
                -1,
            )
            for side in system.bounds_of_each(inputs)
        )
        self._least = np.array([rule.least for rule in switched for _ in rule.controls])
        for place, name in enumerate(names):
            if lower[..., place].any() or not np.isfinite(self.upper[..., place]).all():
                raise InputError(f"To be switched, {name} needs bounds from 0 to a finite level.")
            if 0 < self.upper[..., place].max() < self._least[place]:
                raise InputError(f"least of {name} is above its upper bound.")
        self.pricing = _FixedCosts([rule.fixed_cost for rule in switched for _ in rule.controls])
        numbered = lambda rule: tuple(map(names.index, rule.controls))
        unlimited = lambda count: math.inf if count is None else count
        groups = tuple((numbered(r), r.ever) for r in rules if isinstance(r, AtMostOne))
        # To the search, a run's level is only a guide to its effect; `solve` chooses the real ones.
        levers = tuple(
            Lever(
                numbered(r),
                r.least,
                r.least,
                r.gap,
                r.shortest,
                unlimited(r.longest),
                unlimited(r.most),
            )
            for r in switched
        )
        self.books = [Rulebook(levers, upper >= self._least, groups) for upper in self.upper]

    def solve(self, pairs: list[tuple[int, Plan]], alone: bool = False) -> Solution:
        """Each scenario's optimum within its plan's pattern."""
        rows = np.array([row for row, _ in pairs])
        is_on = np.array([self.books[row].levels(plan) > 0 for row, plan in pairs])
        ranges = np.stack([is_on * self._least, is_on * self.upper[rows]], axis=-1)
        edges = np.asarray(self._problem.times)
        tables = {
            _RANGES: (ranges[0] if alone else ranges, ranges.shape[1:]),
            _EDGES: (edges, edges.shape),
        }
        bounds = {
            name: (_bound(place, 0), _bound(place, 1)) for place, name in enumerate(self.names)
        }
        return self._solving(
            derived(take(self._problem, rows), parameters=tables).with_bounds(**bounds)
        )

    def values(self, pairs: list[tuple[int, Plan]]) -> list[float]:
        """The least cost of each. Their gradients come with them, and are kept."""
        values = []
        for first in range(0, len(pairs), _BATCH):
            part = pairs[first : first + _BATCH]
            # A few sizes of batch, so that XLA compiles few programs.
            found = jax.device_get(self.solve(part + part[-1:] * (-len(part) % 16)))
            slopes = np.stack([objective_gradient(found)[name] for name in self.names], axis=-1)
            self._slopes.update(zip(part, np.nan_to_num(slopes, posinf=0, neginf=0), strict=False))
            unmet = UNMET * (
                1 + np.nan_to_num(np.asarray(constraint_excess(found), float), nan=np.inf)
            )
            values += np.where(found.converged, found.objective, unmet)[: len(part)].tolist()
        return values

    def slopes(self, pairs: list[tuple[int, Plan]]) -> list[Slopes]:
        """Of plans whose values are known."""
        return [self._slopes[pair] for pair in pairs]


@functools.cache
def _bound(place: int, side: int) -> Any:
    def bound(t: Scalar, p: Named) -> Array:
        return p[_RANGES][(t >= p[_EDGES][1:-1]).sum(), place, side]

    return bound
