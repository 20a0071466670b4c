"""`shared_plan`: one schedule for every scenario of a batch. `risk` has the minimisation.

The *members* of the `Ensemble` are the scenarios that take part. The *risk* is the greatest
weighted mean of their costs, with no weight above `weight_cap`. A *residual* is about how much a
small change of the schedule could still save, as a share of the cost.
"""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import is_traced
from malariajax.control.problem.statement import Problem, take
from malariajax.control.simulate import simulate
from malariajax.control.solve import chosen_method, solve
from malariajax.control.status import Status
from malariajax.control.transforms.constraints import constrain, require_fixed_horizon
from malariajax.control.transforms.limits import Constraint
from malariajax.decisions.ensemble import AugmentedLagrangian, Ensemble, Schedule
from malariajax.decisions.risk import minimise_risk, risk_of, worst_case_weights
from malariajax.errors import InputError
from malariajax.labelled import dataset
from malariajax.labelled.variables import outcome, prices, stacked, variable

# The candidates for a start: at most this many of the members' own optima, and this many constant
# levels, which is one at every 5% of the range. Both numbers are empirical.
_OWN_STARTS = 4
_CONSTANT_STARTS = 21
# The candidates need only be ranked, so they are simulated roughly and given up on early.
_RANKING_TOLERANCE = 1e-4
_RANKING_STEPS = 2**14

ByScenario = Float[np.ndarray, " scenarios"]


def shared_plan(
    problem: Problem,
    cvar: float = 0,
    *,
    method: Method | None = None,
    starts: int = 1,
    constraints: Sequence[Constraint] = (),
) -> xr.Dataset:
    """Find the one schedule that does best over all the scenarios, taken as equally likely.

    Args:
        problem: A batch. A scenario that cannot be solved on its own is left out, and says so.
        cvar: At 0 the mean cost is minimised. At 0.9 it is the mean of the worst tenth: the
            conditional value at risk.
        method: Gives the tolerances, and solves each scenario on its own.
        starts: As for `solve`, for each scenario on its own.
        constraints: As for `solve`, but no `FreeHorizon`. The plan keeps them in every scenario.

    Returns:
        A dataset like a simulation's, with each scenario's `own_objective` and `regret`, and the
        `risk` that was minimised. A constraint's price is what raising it in that scenario alone
        would save of the risk.
    """
    if not isinstance(problem, Problem) or is_traced(problem) or not problem.scenarios:
        raise InputError("A shared plan needs a batch of scenarios, outside jit, vmap and grad.")
    if not 0 <= cvar < 1:
        raise InputError(f"cvar must be at least 0 and below 1, like 0.9, not {cvar}.")
    require_fixed_horizon(constraints, "A shared plan")
    # If there are constraints: the problem that carries them, and what gives their prices.
    limited = constrain(problem, constraints) if constraints else None
    method = chosen_method(problem, method, limited is not None)

    # The members are the scenarios that can be solved on their own.
    own = solve(problem, method, starts=starts, constraints=constraints)
    own_costs = np.asarray(own.objective)
    is_member = np.isfinite(own_costs) & (np.asarray(own.status) != Status.INFEASIBLE)
    rows = np.flatnonzero(is_member)
    if not len(rows):
        raise InputError(f"No scenario could be solved on its own. {own.message[0]}")
    ensemble = Ensemble(limited.problem if limited else problem, method, rows)
    weight_cap = 1 / ((1 - cvar) * len(rows))

    # Start from a mean of the members' own optima, unless another candidate does better.
    # `stacked` gives those optima the axes (scenarios, intervals, controls).
    own_schedules = stacked(own.controls.values(), problem.scenarios, problem.intervals)
    own_schedules = own_schedules[rows]
    weights = worst_case_weights(own_costs[rows], weight_cap)
    start = ensemble.box.clip(np.tensordot(weights, own_schedules, 1))
    if not limited:  # The candidates are ranked by their risk, which ignores constraints.
        start = _best_start(take(problem, rows), ensemble, start, own_schedules, weight_cap)
    schedule, residual = minimise_risk(ensemble, start, weight_cap)
    plan_status = _plan_status(ensemble, residual)

    # Simulate the schedule in every scenario, member or not, and add the run without control.
    for_everyone = np.broadcast_to(schedule, (problem.scenarios, *schedule.shape))
    simulation = simulate(problem, ensemble.system.controls.named(for_everyone))
    result = dataset.against_no_control(simulation)
    # A scenario reports its simulation's failure, or else its own solve's, or else the plan's end.
    status = np.select(
        [~simulation.converged, ~own.converged],
        [simulation.status, own.status],
        default=plan_status,
    )
    result = result.assign(outcome(status))
    if limited and ensemble.lagrangian:
        multipliers = _multipliers_by_scenario(ensemble.lagrangian, rows, problem.scenarios)
        shadow_prices = limited.shadow_prices(multipliers)  # pyright: ignore[reportArgumentType]
        result = result.assign(prices(shadow_prices, problem.scenarios))

    costs = result["objective"].values
    is_feasible = plan_status == Status.CONVERGED or not limited
    result = _with_regret(result, own_costs, is_member, is_feasible)
    result = _with_risk(result, risk_of(costs[rows], weight_cap), cvar, residual)
    return result.assign_attrs(kind="shared_plan")


def _best_start(
    members: Problem,
    ensemble: Ensemble,
    mean: Schedule,
    own_schedules: Float[np.ndarray, "members intervals controls"],
    weight_cap: float,
) -> Schedule:
    """Return the least risky of `mean`, a few of the members' own optima, and constant levels."""
    candidates = [mean]
    stride = math.ceil(len(own_schedules) / _OWN_STARTS)
    for own_schedule in own_schedules[::stride]:
        candidates.append(ensemble.box.clip(own_schedule))
    lower, upper = ensemble.box
    if np.isfinite(upper - lower).all():
        for share in np.linspace(0, 1, _CONSTANT_STARTS):
            candidates.append(lower + share * (upper - lower))

    def rough_risk(schedule: Schedule) -> float:
        controls = ensemble.system.controls.named(np.broadcast_to(schedule, ensemble.shape))
        simulation = simulate(members, controls, rtol=_RANKING_TOLERANCE, max_steps=_RANKING_STEPS)
        costs = np.ravel(simulation.objective)
        if not np.isfinite(costs).all():
            return np.inf
        return float(risk_of(costs, weight_cap))

    return min(candidates, key=rough_risk)


def _plan_status(ensemble: Ensemble, residual: float) -> Status:
    """Return how the search for the shared schedule ended.

    The ensemble has a `lagrangian` only under constraints. That is *hopeless* if its multipliers
    show that no schedule keeps them.
    """
    lagrangian = ensemble.lagrangian
    if lagrangian and lagrangian.violation > ensemble.tolerance:
        return Status.INFEASIBLE if lagrangian.is_hopeless else Status.CONSTRAINTS_UNMET
    return Status.CONVERGED if residual <= ensemble.tolerance else Status.OUT_OF_ITERATIONS


def _multipliers_by_scenario(
    lagrangian: AugmentedLagrangian, rows: Int[np.ndarray, " members"], scenarios: int
) -> Float[np.ndarray, "scenarios intervals measures values"]:
    """Return the multipliers: NaN for a scenario that is no member, and for all if infeasible.

    A *measure* is one number that a constraint limits. It is checked by a few *values* in each
    interval, and each of those has a multiplier.
    """
    by_member = lagrangian.tables.multiplier
    multipliers = np.full((scenarios, *by_member.shape[1:]), np.nan)
    if not lagrangian.is_hopeless:
        multipliers[rows] = by_member
    return multipliers


def _with_regret(
    result: xr.Dataset,
    own_costs: ByScenario,
    is_member: Bool[np.ndarray, " scenarios"],
    is_feasible: bool,
) -> xr.Dataset:
    """Add each member's least cost on its own, and how far the shared schedule's is above it."""
    costs = result["objective"].values
    least = own_costs
    if is_feasible:  # The shared schedule is then a candidate for each member's own optimum too.
        least = np.fmin(own_costs, costs)
    least = np.where(is_member, least, np.nan)
    regret = costs - least
    return result.assign(
        own_objective=variable(least, "cost of the scenario's own optimum", units="cost"),
        regret=variable(regret, "cost above the scenario's own optimum", units="cost"),
    )


def _with_risk(result: xr.Dataset, risk: np.floating, cvar: float, residual: float) -> xr.Dataset:
    """Add the scalars that describe the shared schedule as a whole."""
    return result.assign(
        risk=((), risk, {"long_name": "mean cost of the tail beyond cvar", "units": "cost"}),
        cvar=((), float(cvar), {"long_name": "share of the scenarios outside the tail"}),
        plan_residual=((), residual, {"long_name": "optimality residual of the plan"}),
    )
