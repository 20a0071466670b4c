"""The members of a shared plan: their costs under one schedule, and the limits on them all."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job
from malariajax.control.integrate.timing import with_timing
from malariajax.control.optimise import driver, multipliers, multistart, optimality, working_set
from malariajax.control.optimise.evaluation import Evaluation, evaluate
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.control.solve import accepted_errors
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate
from malariajax.control.transforms.penalty import Tables
from malariajax.errors import InputError


class Box(NamedTuple):
    """The bounds that all members allow."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, controls: np.ndarray) -> np.ndarray:
        """The nearest schedule within them."""
        return controls.clip(self.lower, self.upper)


class Costs(NamedTuple):
    """Each member's cost; and the penalty of all their limits, which no weights apply to."""

    members: Evaluation
    penalty: float
    penalty_gradient: np.ndarray

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """That of the weighted costs and the penalty."""
        return np.tensordot(weights, self.members.gradient, 1) + self.penalty_gradient


class Ensemble:
    """The members, with the steps on which they are being optimised."""

    def __init__(self, problem: Problem, method: Method, rows: np.ndarray):
        self.system, inputs = separate(problem, problem.scenarios or 1)
        self._job, self.method = Job(evaluate, None, self.system), method
        self.inputs = with_timing(self._job, jax.tree.map(lambda a: a[rows], inputs))
        self.tolerance, _ = accepted_errors(method)
        self.shape = (len(rows), problem.intervals, self.system.controls.size)
        self.steps = np.zeros(self.shape[:2], np.int32)
        lower, upper = map(np.asarray, self.system.bounds_of_each(self.inputs))
        sides = (lower.max(axis=0), upper.min(axis=0))
        self.box = Box(*(np.broadcast_to(side, self.shape[1:]) for side in sides))
        if not (self.box.lower <= self.box.upper).all():
            raise InputError("No schedule is within the bounds of every scenario.")
        self.limits = Limits(Tables.of(self.inputs.parameters)) if self.system.constrained else None

    def refine(self, levels: np.ndarray) -> None:
        """Add steps where this schedule needs them."""
        data = multistart.repeated(self._penalised(), self._for_all(levels), 1)
        standing = dataclasses.replace(self.method, max_iterations=np.zeros((), working_dtype()))
        found = run(self._job.doing(driver.optimise, 0), standing, data).results
        # The driver reports a run on halved steps, so that is the one within tolerance.
        self.steps = np.maximum(self.steps, 2 * found.steps)

    def at(self, levels: np.ndarray) -> Costs:
        """The costs of a schedule, with their gradients."""

        def evaluated(inputs: Inputs) -> Evaluation:
            data = (inputs, self._for_all(levels), self.steps)
            return run(self._job, np.int32(self.method.max_steps), data).results

        plain = evaluated(self.inputs)
        if self.limits is None:
            return Costs(plain, 0.0, np.zeros_like(levels))
        penalised = evaluated(self._penalised())
        extra = (np.sum(a - b, axis=0) for a, b in zip(penalised[:2], plain[:2], strict=True))
        return Costs(plain, *extra)

    def residual(self, levels: np.ndarray, found: Costs, weights: np.ndarray) -> float:
        """The optimality residual of the weighted sum of the costs."""
        curvature = np.tensordot(weights, found.members.curvature, 1)
        gap = float(_gap(self.box, levels, found.gradient(weights), curvature))
        return gap / self.size(levels, found.members, weights)

    def size(self, levels: np.ndarray, found: Evaluation, weights: np.ndarray) -> float:
        """That of the weighted costs, but for any part of them that no schedule can change."""
        cost, reach = float(weights @ np.abs(found.objective)), self.reach(levels)
        changes = np.abs(found.gradient) * reach + np.abs(found.curvature) * reach**2
        stake = float(weights @ changes.sum(axis=(1, 2)))
        rounding = 10 * np.finfo(working_dtype()).eps * cost / self.tolerance
        return min(cost, max(10 * stake, rounding)) or 1

    def reach(self, levels: np.ndarray) -> np.ndarray:
        """How far each level could move."""
        return np.minimum(self.box.upper - self.box.lower, 1e3 * (np.abs(levels).max() + 1))

    def _penalised(self) -> Inputs:
        return self.limits.tables.into(self.inputs) if self.limits else self.inputs

    def _for_all(self, levels: np.ndarray) -> np.ndarray:
        return np.broadcast_to(levels.astype(working_dtype()), self.shape)


class Limits:
    """The method of multipliers on every member's limits, a round at a time.

    Attributes:
        tables: The penalty of the next round. It is none at first.
        violation: The greatest after the last round, as a share of its limit.
        is_hopeless: Whether the prices show that no schedule keeps them all.
    """

    def __init__(self, tables: Tables):
        self.tables, self.violation, self.is_hopeless = tables, np.inf, False
        self._in_use, self._strength = _first_in_use(tables), multipliers.FIRST_PENALTY

    def update(self, found: Evaluation, unit_cost: float, tolerance: float) -> None:
        """Move the prices and weights after a round."""
        prices, violations, self._in_use = _judged(self.tables, found, self._in_use, tolerance)
        violation, scale = float(violations.max()), np.asarray(found.scale)
        is_first = not np.any(self.tables.weight)
        elasticity = float(np.sum(np.abs(prices) * scale)) / unit_cost
        self.is_hopeless = elasticity > multipliers.HOPELESS_ELASTICITY
        self.is_hopeless &= violation > 0.9 * self.violation
        if violation > max(self.violation / multipliers.GROWTH, tolerance / 3):
            self._strength *= multipliers.GROWTH
        weight = np.where(self._in_use, unit_cost * self._strength / scale**2, 0)
        self.tables = self.tables._replace(price=np.asarray(prices), weight=weight, scale=scale)
        self.violation = np.inf if is_first and violation > tolerance / 3 else violation


@jax.jit
def _judged(tables: Tables, found: Evaluation, in_use: jax.Array, tolerance: float) -> tuple:
    """Each member's next prices, its violation, and its readings in use."""

    def one(tables: Tables, found: Evaluation, in_use: jax.Array) -> tuple:
        assert found.constraint_values is not None
        assert found.scale is not None
        prices, relative = (
            tables.next_prices(found.constraint_values),
            tables.excess(found.constraint_values) / found.scale,
        )
        violation = working_set.violation(tables, relative, prices)
        return prices, violation, working_set.now_in_use(in_use, relative, tolerance)  # pyright: ignore[reportArgumentType]

    return jax.vmap(one)(tables, found, in_use)


_gap, _first_in_use = jax.jit(optimality.gap), jax.jit(jax.vmap(working_set.first_in_use))
