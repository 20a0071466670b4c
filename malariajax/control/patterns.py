"""Solving a problem with its switched controls held to *patterns* of on and off.

A pattern is given as a *plan*: a set of *runs*, each a stretch of intervals in which one control is
on. There its level is free from its rule's `least` to its upper bound, and elsewhere it is 0. A
local search among plans asks about them in a list, `asked`, of pairs (scenario's index, plan).
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.statement import Problem, derived, take
from malariajax.control.solution import Solution, constraint_violation, objective_gradient
from malariajax.control.switching.plans import ByInterval, Exclusion, Plan, Rulebook, Switch
from malariajax.control.switching.rules import AtMostOne, OnOff
from malariajax.control.switching.search import INFEASIBLE, Asked
from malariajax.control.system.separation import separate
from malariajax.errors import InputError, require_known

ByScenario = Float[np.ndarray, "scenarios intervals controls"]

# Patterns are solved in batches of at most the first size, which bounds the memory. Each is padded
# to a multiple of the second, so that XLA compiles few programs.
_LARGEST_BATCH = 512
_BATCH_MULTIPLE = 16
# The parameters that hold each interval's bounds, and the intervals' edges.
_RANGES = "on_off_ranges"
_EDGES = "on_off_edges"


class Patterns:
    """Gives a search the cost of its plans. Controls are numbered as the rules name them.

    `optimise` solves a problem without the rules, as `solve` does.

    Attributes:
        fixed_costs: What a run of each control costs.
        rulebooks: Each scenario's rules.
    """

    def __init__(
        self,
        problem: Problem,
        rules: Sequence[OnOff | AtMostOne],
        optimise: Callable[[Problem], Solution],
    ):
        if not rules or not all(isinstance(rule, OnOff | AtMostOne) for rule in rules):
            raise InputError("rules must be a list of OnOff and AtMostOne.")
        on_offs = [rule for rule in rules if isinstance(rule, OnOff)]
        self._problem = problem
        self._optimise = optimise
        self._names = [name for rule in on_offs for name in rule.controls]
        self._least = np.array([rule.least for rule in on_offs for _ in rule.controls])
        self._gradients: dict[tuple[int, Plan], ByInterval] = {}
        self._check_names(rules)
        self._upper = self._checked_upper_bounds()

        self.fixed_costs = [rule.fixed_cost for rule in on_offs for _ in rule.controls]
        switches = tuple(map(self._switch, on_offs))
        exclusions = tuple(
            Exclusion(self._numbers(rule.controls), rule.ever)
            for rule in rules
            if isinstance(rule, AtMostOne)
        )
        # A control may be on only in the intervals where its upper bound reaches its `least`.
        self.rulebooks = [
            Rulebook(switches, upper >= self._least, exclusions) for upper in self._upper
        ]

    def shares_of_bounds(self, solution: Solution) -> ByScenario:
        """A solution's switched controls as shares of their upper bounds; 0 where it failed."""
        shape = (-1, self._problem.intervals)
        levels = np.stack([np.reshape(solution.controls[name], shape) for name in self._names], -1)
        return np.nan_to_num(levels) / np.where(self._upper > 0, self._upper, 1)

    def solve(self, asked: Asked, is_batch: bool = True) -> Solution:
        """For each scenario and plan, the optimum that is on and off when the plan is.

        The solution has a scenario for each pair. Without `is_batch`, the problem must be a single
        scenario and there must be one pair; the solution then has no such axis.
        """
        rows = np.array([row for row, _ in asked])
        is_on = np.array([self.rulebooks[row].levels(plan) > 0 for row, plan in asked])
        # The axes are (pairs, intervals, controls, 2), for the lower and the upper bound.
        ranges = np.stack([is_on * self._least, is_on * self._upper[rows]], axis=-1)
        edges = np.asarray(self._problem.times)
        tables = {  # New parameters, each as (value, shape in one scenario).
            _RANGES: (ranges if is_batch else ranges[0], ranges.shape[1:]),
            _EDGES: (edges, edges.shape),
        }
        bounds = {
            name: (_bound(control, side=0), _bound(control, side=1))
            for control, name in enumerate(self._names)
        }
        # `take` picks each pair's scenario, and `derived` adds the tables that the bounds read.
        with_tables = derived(take(self._problem, rows), parameters=tables)
        return self._optimise(with_tables.with_bounds(**bounds))

    def values(self, asked: Asked) -> list[float]:
        """The least cost within each pattern. The gradients come with them, and are kept."""
        values = []
        for first in range(0, len(asked), _LARGEST_BATCH):
            batch = asked[first : first + _LARGEST_BATCH]
            padding = [batch[-1]] * (-len(batch) % _BATCH_MULTIPLE)
            found = jax.device_get(self.solve(batch + padding))

            by_control = objective_gradient(found)
            gradients = np.stack([by_control[name] for name in self._names], axis=-1)
            finite = np.nan_to_num(gradients, posinf=0, neginf=0)
            self._gradients.update(zip(batch, finite[: len(batch)], strict=True))

            excess = np.nan_to_num(np.asarray(constraint_violation(found), float), nan=np.inf)
            # A failed solve gets a huge cost, which grows with its violation of the constraints.
            costs = np.where(found.converged, found.objective, INFEASIBLE * (1 + excess))
            values += costs[: len(batch)].tolist()
        return values

    def gradients(self, asked: Asked) -> list[ByInterval]:
        """The cost's gradient at the optimum of each pattern, whose value must be known."""
        return [self._gradients[pair] for pair in asked]

    def _check_names(self, rules: Sequence[OnOff | AtMostOne]) -> None:
        """Raise unless each control that a rule names is a scalar, and in exactly one `OnOff`."""
        for rule in rules:
            for name in rule.controls:
                require_known("control", name, self._problem.control_names)
                if self._names.count(name) != 1 or self._problem.shape_of(name):
                    raise InputError(f"{name} must be one number, and be in exactly one OnOff.")

    def _checked_upper_bounds(self) -> ByScenario:
        """The switched controls' upper bounds. Raises unless each can be both off and on."""
        scenarios = self._problem.scenarios or 1
        # The traced equations evaluate the bounds, which may be functions of time. By name, each
        # side then has the shape (scenarios, intervals or 1).
        system, inputs = separate(self._problem, scenarios)
        lower, upper = (
            system.controls.named(np.asarray(side)) for side in system.bounds_of_each(inputs)
        )
        for name, least in zip(self._names, self._least, strict=True):
            if lower[name].any() or not np.isfinite(upper[name]).all():
                raise InputError(f"To be switched, {name} needs bounds from 0 to a finite level.")
            # An upper bound of 0 throughout, as of a control that is not in use, just keeps it off.
            if 0 < upper[name].max() < least:
                raise InputError(f"least of {name} is above its upper bound.")
        shape = (scenarios, self._problem.intervals)
        return np.stack([np.broadcast_to(upper[name], shape) for name in self._names], axis=-1)

    def _numbers(self, names: tuple[str, ...]) -> tuple[int, ...]:
        return tuple(map(self._names.index, names))

    def _switch(self, rule: OnOff) -> Switch:
        """An `OnOff` as the search takes it: with controls by number, and runs of one level."""
        # To the search, a run's level is only a guide to its effect; `solve` chooses the real ones.
        return Switch(
            self._numbers(rule.controls),
            low=rule.least,
            high=rule.least,
            gap=rule.gap,
            shortest=rule.shortest,
            longest=math.inf if rule.longest is None else rule.longest,
            most=math.inf if rule.most is None else rule.most,
        )


@functools.cache
def _bound(control: int, side: int) -> Callable[[Scalar, Named], Array]:
    """A control's lower (0) or upper (1) bound in time. It is cached, so that it compiles once."""

    def bound(t: Scalar, p: Named) -> Array:
        # The index of the interval is the number of inner edges that have been reached.
        interval = (t >= p[_EDGES][1:-1]).sum()
        return p[_RANGES][interval, control, side]

    return bound
