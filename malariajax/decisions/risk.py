"""Minimising the risk of an ensemble over one schedule.

    minimise over u    the greatest Σ w_s J_s(u)    with Σ w_s = 1 and 0 ≤ w_s ≤ weight_cap

The *ensemble* is the scenarios that share the schedule u, and J_s is the cost of its *member* s.
With a cap of `1 / ((1 - cvar) members)` the risk is the conditional value at risk (Rockafellar and
Uryasev 2000), and at `cvar = 0` the mean.

The maximum over the weights has kinks. Subtracting a proximal term `|w - centre|² / (2 step)`
smooths them, and L-BFGS-B minimises the result. After each such outer iteration the centre moves to
the new weights, so that the term vanishes in the end. The multipliers of any constraints are
updated then too. The constants here are empirical.

The *objective scale* is the size of cost that tolerances are shares of. A *residual* is about how
much a small change of the schedule could still save, as a share of that. An entry's *reach* is how
far it could move: the range between its bounds, if that is not huge.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from malariajax.control.optimise.evaluation import Evaluation
from malariajax.decisions.ensemble import ByMember, Costs, Ensemble, Schedule

_MOST_OUTER_ITERATIONS = 60
# Only the optimality residual stops L-BFGS-B early, so its own two tests are switched off.
_LBFGS_OPTIONS = {"maxiter": 300, "maxcor": 30, "ftol": 0, "gtol": 0}
# It stops at this share of the tolerance, which leaves the rest for the weights' shortfall.
_INNER_SHARE = 1 / 4
_SHORTFALL_SHARE = 1 / 2
# The first proximal step, in units of the weight cap over the objective scale.
_FIRST_PROXIMAL_STEP = 10.0
# The step grows by this factor if the shortfall is still above this share of the last one.
_PROXIMAL_GROWTH = 3
_SLOW_SHARE = 0.3
# The curvature that is assumed to come through the states, over the whole horizon, in units of
# the objective scale over a control's squared range.
_ASSUMED_CURVATURE = 0.1
# What L-BFGS-B is told that a failed integration costs, in units of the objective scale.
_COST_OF_FAILURE = 1e6
# Caps that sum to within this of 1 leave the weights no choice.
_ROUNDING = 1e-12
# The projection's shift is found to about the rounding error of a weight.
_SHIFT_TOLERANCE = 1e-16


class _Proximal(NamedTuple):
    """The proximal term `|w - centre|² / (2 step)`, and the cap on the weights `w`."""

    centre: ByMember
    step: float
    weight_cap: float

    def smoothed_risk(self, costs: ByMember) -> tuple[float, ByMember]:
        """Return the greatest `w·costs` less the proximal term, and the weights that give it."""
        weights = _nearest_weights(self.centre + self.step * costs, self.weight_cap)
        proximal_term = ((weights - self.centre) ** 2).sum() / (2 * self.step)
        return weights @ costs - proximal_term, weights


class _Evaluated(NamedTuple):
    """A schedule that L-BFGS-B tried, with its costs and the weights of its smoothed risk."""

    schedule: Schedule
    costs: Costs
    weights: ByMember


def worst_case_weights(costs: ByMember, weight_cap: float) -> ByMember:
    """Return the weights that give the greatest mean: `weight_cap` each, costliest first."""
    rank = (-costs).argsort().argsort()
    weight_left = 1 - weight_cap * rank
    return np.clip(weight_left, 0, weight_cap)


def risk_of(costs: ByMember, weight_cap: float) -> np.floating:
    """Return the greatest weighted mean of the costs, with no weight above `weight_cap`."""
    return worst_case_weights(costs, weight_cap) @ costs  # pyright: ignore[reportReturnType]


def minimise_risk(
    ensemble: Ensemble, schedule: Schedule, weight_cap: float
) -> tuple[Schedule, float]:
    """Return the schedule of least risk that is reached from `schedule`, and its residual.

    The residual is that of the costs weighted by the centre, plus the *shortfall*: how far that
    weighted cost is below the risk. It is infinite if a member's integration fails.
    """
    tolerance = ensemble.tolerance
    lagrangian = ensemble.lagrangian
    reach = ensemble.reach(schedule)
    centre = None
    relative_step = _FIRST_PROXIMAL_STEP
    last_shortfall = np.inf
    residual = np.inf
    for _ in range(_MOST_OUTER_ITERATIONS):
        # Add integration steps wherever this schedule needs them.
        ensemble.refine(schedule)
        costs = ensemble.costs(schedule)
        members = costs.members
        if not np.isfinite(members.objective).all():
            return schedule, np.inf

        worst_case = worst_case_weights(np.asarray(members.objective), weight_cap)
        if centre is None:
            centre = worst_case
        scale = ensemble.objective_scale(schedule, members, worst_case)
        shortfall = float((worst_case - centre) @ members.objective) / scale
        residual = ensemble.residual(schedule, costs, centre) + shortfall
        if lagrangian:
            lagrangian.update(members, scale, tolerance)
            if lagrangian.is_hopeless:
                break
        is_feasible = lagrangian is None or lagrangian.is_met
        if residual <= tolerance and is_feasible:
            break

        # A longer step smooths less, and lets the weights move further.
        if shortfall > _SHORTFALL_SHARE * tolerance and shortfall > _SLOW_SHARE * last_shortfall:
            relative_step *= _PROXIMAL_GROWTH
        last_shortfall = shortfall or np.inf  # A shortfall of 0 is no measure for the next.
        proximal = _Proximal(centre, relative_step * weight_cap / scale, weight_cap)
        unit = _preconditioning_unit(members, centre, reach, scale)
        schedule, centre = _minimise_smoothed_risk(ensemble, schedule, proximal, unit, scale)
    return schedule, residual


def _preconditioning_unit(
    members: Evaluation, weights: ByMember, reach: Schedule, scale: float
) -> Schedule:
    """Return a unit for each entry of the schedule, in which all are about equally curved.

    `members.curvature` has each member's second derivative of the Hamiltonian in each entry. An
    entry that cannot move has the unit 1.
    """
    curvature = np.maximum(np.tensordot(weights, members.curvature, 1), 0)
    relative_curvature = curvature * reach**2 / scale
    intervals = len(reach)
    unit = reach / np.sqrt(relative_curvature + _ASSUMED_CURVATURE / intervals)
    return np.where(reach > 0, unit, 1)


def _minimise_smoothed_risk(
    ensemble: Ensemble, start: Schedule, proximal: _Proximal, unit: Schedule, scale: float
) -> tuple[Schedule, ByMember]:
    """Minimise the smoothed risk plus any penalty, and return the schedule and its weights.

    L-BFGS-B sees the schedule as a flat vector in units of `unit`, and costs in units of `scale`.
    """
    latest: _Evaluated | None = None

    def value_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal latest
        schedule = ensemble.box.clip(vector.reshape(unit.shape) * unit)
        costs = ensemble.costs(schedule)
        objectives = np.asarray(costs.members.objective)
        if not np.isfinite(objectives).all():
            return _COST_OF_FAILURE, np.zeros_like(vector)
        risk, weights = proximal.smoothed_risk(objectives)
        latest = _Evaluated(schedule, costs, weights)
        gradient = costs.gradient(weights) * unit / scale
        return (risk + costs.penalty) / scale, gradient.ravel()

    def stop_if_optimal(_: np.ndarray) -> None:
        """End L-BFGS-B once the residual of the latest schedule is well within the tolerance."""
        assert latest is not None
        residual = ensemble.residual(latest.schedule, latest.costs, latest.weights)
        if residual <= _INNER_SHARE * ensemble.tolerance:
            raise StopIteration

    lower = (ensemble.box.lower / unit).ravel()
    upper = (ensemble.box.upper / unit).ravel()
    result = optimize.minimize(
        value_and_gradient,
        (start / unit).ravel(),
        method="L-BFGS-B",
        jac=True,
        bounds=np.stack([lower, upper], axis=1),
        callback=stop_if_optimal,
        options=_LBFGS_OPTIONS,
    )
    # The last evaluation may have been of a trial that was rejected.
    value_and_gradient(result.x)
    assert latest is not None
    return latest.schedule, latest.weights


def _nearest_weights(wanted: ByMember, weight_cap: float) -> ByMember:
    """Project `wanted` onto the weights that sum to 1 and are each from 0 to `weight_cap`."""
    members = len(wanted)
    if weight_cap * members <= 1 + _ROUNDING:
        return np.full(members, 1 / members)

    # The projection shifts all entries alike and clips them, so only the shift is unknown.
    def shifted(shift: float) -> ByMember:
        return np.clip(wanted - shift, 0, weight_cap)

    def excess_weight(shift: float) -> float:
        return shifted(shift).sum() - 1

    all_at_cap = wanted.min() - weight_cap
    all_at_zero = wanted.max()
    shift = optimize.brentq(excess_weight, all_at_cap, all_at_zero, xtol=_SHIFT_TOLERANCE)
    return shifted(shift)  # pyright: ignore[reportArgumentType]
