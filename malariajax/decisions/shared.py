"""One schedule for every scenario of an ensemble.

    minimise over u    the greatest Σ w_s J_s(u)    with Σ w_s = 1 and 0 ≤ w_s ≤ weight_cap

With a cap of `1 / ((1 - cvar) scenarios)` that is the conditional value at risk (Rockafellar and
Uryasev 2000), and at `cvar = 0` the mean.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy import optimize

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job
from malariajax.control.optimise import driver, multistart, optimality
from malariajax.control.optimise.evaluation import Evaluation, evaluate
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import is_traced, working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.control.simulate import simulate
from malariajax.control.solve import chosen_method, solve, tolerances_of
from malariajax.control.status import Status
from malariajax.control.system.separation import separate
from malariajax.errors import InputError
from malariajax.labelled import dataset

_MOST_ROUNDS, _ITERATIONS_IN_A_ROUND = 40, 300


class _Box(NamedTuple):
    """The bounds that all members allow."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, controls: np.ndarray) -> np.ndarray:
        return controls.clip(self.lower, self.upper)


class _Ensemble:
    """The members, with the steps on which they are being optimised."""

    def __init__(self, problem: Problem, method: Method, rows: np.ndarray):
        self.system, inputs = separate(problem, problem.scenarios or 1)
        self.inputs, self.method = jax.tree.map(lambda a: a[rows], inputs), method
        self.tolerance, _ = tolerances_of(method)
        self.shape = (len(rows), problem.intervals, self.system.controls.size)
        self.steps = np.zeros(self.shape[:2], np.int32)
        lower, upper = map(np.asarray, self.system.bounds_of_each(self.inputs))
        sides = (lower.max(axis=0), upper.min(axis=0))
        self.box = _Box(*(np.broadcast_to(side, self.shape[1:]) for side in sides))
        if not (self.box.lower <= self.box.upper).all():
            raise InputError("No schedule is within the bounds of every scenario.")

    def refine(self, levels: np.ndarray) -> None:
        """Add steps where this schedule needs them."""
        data = multistart.repeated(self.inputs, self._for_all(levels), 1)
        standing = dataclasses.replace(self.method, max_iterations=np.zeros((), working_dtype()))
        job = Job(driver.optimise, 0, self.system)
        # The driver reports a run on halved steps, so that is the one within tolerance.
        self.steps = np.maximum(self.steps, 2 * run(job, standing, data).results.steps)

    def at(self, levels: np.ndarray) -> Evaluation:
        """Each member's cost and gradient."""
        job = Job(evaluate, None, self.system)
        data = (self.inputs, self._for_all(levels), self.steps)
        return run(job, np.int32(self.method.max_steps), data).results

    def residual(self, levels: np.ndarray, found: Evaluation, weights: np.ndarray) -> float:
        """The optimality residual of the weighted sum of the costs."""
        slopes = (np.tensordot(weights, a, 1) for a in found[1:])
        return float(_gap(self.box, levels, *slopes)) / (
            float(weights @ np.abs(found.objective)) or 1
        )

    def _for_all(self, levels: np.ndarray) -> np.ndarray:
        return np.broadcast_to(levels.astype(working_dtype()), self.shape)


_gap = jax.jit(optimality.gap)


def shared_plan(
    problem: Problem, cvar: float = 0, *, method: Method | None = None, starts: int = 1
) -> xr.Dataset:
    """The one schedule that does best over all the scenarios, which count as equally likely.

    Args:
        problem: A batch. A scenario that cannot be solved on its own is left out, and says so.
        cvar: At 0 the mean cost is minimised. At 0.9 it is the mean of the worst tenth: the
            conditional value at risk.
        method: Gives the tolerances, and solves each scenario on its own.
        starts: As for `solve`, for each scenario on its own.

    Returns:
        A dataset like a simulation's, with each scenario's `own_objective` and `regret`, and the
        `risk` that was minimised.
    """
    if not isinstance(problem, Problem) or is_traced(problem) or not problem.scenarios:
        raise InputError("A shared plan needs a batch of scenarios, outside jit, vmap and grad.")
    if not 0 <= cvar < 1:
        raise InputError(f"cvar must be at least 0 and below 1, like 0.9, not {cvar}.")
    method = chosen_method(problem, method)
    own = solve(problem, method, starts=starts)
    rows = np.flatnonzero(np.isfinite(own.objective))
    if not len(rows):
        raise InputError(f"No scenario could be solved on its own. {own.message[0]}")
    members, weight_cap = _Ensemble(problem, method, rows), 1 / ((1 - cvar) * len(rows))
    plans = dataset.stacked(own.controls.values(), problem.scenarios, problem.intervals)[rows]
    levels = members.box.clip(
        np.tensordot(_tail(np.asarray(own.objective)[rows], weight_cap), plans, 1)
    )
    levels, residual = _minimise(members, levels, weight_cap)

    everyone = np.broadcast_to(levels, (problem.scenarios, *levels.shape))
    run = simulate(problem, members.system.controls.named(everyone))
    result = dataset.against_no_control(run)
    costs = result["objective"].values
    # The shared plan is one of a scenario's own candidates too.
    best = np.where(np.isnan(own.objective), np.nan, np.fmin(np.asarray(own.objective), costs))
    unsettled = Status.CONVERGED if residual <= members.tolerance else Status.OUT_OF_ITERATIONS
    status = np.select([~run.converged, ~own.converged], [run.status, own.status], unsettled)
    risk = _tail(costs[rows], weight_cap) @ costs[rows]
    result = result.assign(dataset.outcome(status))
    return result.assign(
        own_objective=dataset.variable(best, "cost of the scenario's own optimum", units="cost"),
        regret=dataset.variable(
            costs - best, "cost above the scenario's own optimum", units="cost"
        ),
        risk=((), risk, {"long_name": "mean cost of the tail beyond cvar", "units": "cost"}),
        cvar=((), float(cvar), {"long_name": "share of the scenarios outside the tail"}),
        plan_residual=((), residual, {"long_name": "optimality residual of the plan"}),
    ).assign_attrs(kind="shared_plan")


def _minimise(
    members: _Ensemble, levels: np.ndarray, weight_cap: float
) -> tuple[np.ndarray, float]:
    """Minimise the greatest weighted mean whose weights are at most `weight_cap`.

    That maximum has corners. A proximal term on the weights rounds them, and is moved to the new
    weights after each round, so that it vanishes in the end.
    """
    tolerance, centre, residual = members.tolerance, None, np.inf
    reach = np.minimum(members.box.upper - members.box.lower, 1e3 * (np.abs(levels).max() + 1))
    proximal_scale, last_shortfall = 10.0, np.inf
    for _ in range(_MOST_ROUNDS):
        members.refine(levels)
        found = members.at(levels)
        if not np.isfinite(found.objective).all():
            return levels, np.inf
        tail = _tail(np.asarray(found.objective), weight_cap)
        centre, size = (
            tail if centre is None else centre,
            float(tail @ np.abs(found.objective)) or 1,
        )
        shortfall = float((tail - centre) @ found.objective) / size
        residual = members.residual(levels, found, centre) + shortfall
        if residual <= tolerance:
            break
        proximal_scale *= 3 if tolerance / 2 < shortfall > 0.3 * last_shortfall else 1
        last_shortfall, proximal_step = shortfall or np.inf, proximal_scale * weight_cap / size
        # In these units the objective is about equally curved in every direction.
        curvature = np.maximum(np.tensordot(centre, found.curvature, 1), 0) * reach**2 / size
        unit = np.where(reach > 0, reach / np.sqrt(curvature + 0.1 / len(levels)), 1)
        levels, centre = _descend(members, levels, unit, size, centre, proximal_step, weight_cap)
    return levels, residual


def _descend(
    members: _Ensemble,
    levels: np.ndarray,
    unit: np.ndarray,
    size: float,
    centre: np.ndarray,
    proximal_step: float,
    weight_cap: float,
) -> tuple[np.ndarray, np.ndarray]:
    """One round of L-BFGS-B. Returns the schedule and its weights."""
    latest = {}

    def rounded(point: np.ndarray) -> tuple[float, np.ndarray]:
        levels = members.box.clip(point.reshape(unit.shape) * unit)
        found = members.at(levels)
        if not np.isfinite(found.objective).all():
            return 1e6, np.zeros_like(point)
        weights = _nearest_weights(centre + proximal_step * found.objective, weight_cap)
        latest.update(levels=levels, found=found, weights=weights)
        value = weights @ found.objective - ((weights - centre) ** 2).sum() / (2 * proximal_step)
        return value / size, (np.tensordot(weights, found.gradient, 1) * unit / size).ravel()

    def stop_if_optimal(_: np.ndarray) -> None:
        if members.residual(**latest) <= members.tolerance / 4:
            raise StopIteration

    point = optimize.minimize(
        rounded,
        (levels / unit).ravel(),
        method="L-BFGS-B",
        jac=True,
        bounds=np.stack([(side / unit).ravel() for side in members.box], axis=1),
        callback=stop_if_optimal,
        options={"maxiter": _ITERATIONS_IN_A_ROUND, "maxcor": 30, "ftol": 0, "gtol": 0},
    ).x
    rounded(point)
    return latest["levels"], latest["weights"]


def _tail(costs: np.ndarray, weight_cap: float) -> np.ndarray:
    """The weights, each at most `weight_cap`, that give the greatest mean."""
    return np.clip(1 - weight_cap * (-costs).argsort().argsort(), 0, weight_cap)


def _nearest_weights(wanted: np.ndarray, weight_cap: float) -> np.ndarray:
    """The nearest weights that sum to 1 and are each from 0 to `weight_cap`."""
    if weight_cap * len(wanted) <= 1 + 1e-12:
        return np.full(len(wanted), 1 / len(wanted))
    excess = lambda shift: np.clip(wanted - shift, 0, weight_cap).sum() - 1
    shift = optimize.brentq(excess, wanted.min() - weight_cap, wanted.max(), xtol=1e-16)
    return np.clip(wanted - shift, 0, weight_cap)
