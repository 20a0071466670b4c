"""The members of a shared plan: their costs under one schedule, and the constraints on them all.

A *member* is a scenario that takes part in the plan. The constants here are empirical.

An `Evaluation` has each member's `objective`, and its `gradient` and `curvature` (the Hamiltonian's
second derivative) in each entry of the schedule. A *residual* is about how much a small change of
the schedule could still save, as a share of the objective scale. `weights` by member say how much
each one's cost counts. They are not the penalty weights in the constraints' `Tables`.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job
from malariajax.control.integrate.timing import with_timing
from malariajax.control.optimise import driver, multipliers, multistart, optimality
from malariajax.control.optimise.evaluation import Evaluation, evaluate
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.control.solve import accepted_errors
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate
from malariajax.control.transforms.penalty import ConstraintValues, Tables
from malariajax.errors import InputError

Schedule = Float[np.ndarray, "intervals controls"]
ByMember = Float[np.ndarray, " members"]

# The objective scale is at most this many times what the controls can change near the schedule.
_SCALE_PER_CHANGE = 10
# The tolerance times that scale is kept above this many epsilons of the cost, for rounding's sake.
_ROUNDING_IN_EPS = 10
# Towards a bound that is absent, a control can move this many times the schedule's size.
_WIDEST_RANGE = 1e3


class Box(NamedTuple):
    """The bounds that all members allow."""

    lower: Schedule
    upper: Schedule

    def clip(self, controls: np.ndarray) -> np.ndarray:
        """Return the nearest schedule within the bounds."""
        return controls.clip(self.lower, self.upper)


class Costs(NamedTuple):
    """Each member's cost; and the penalty of all their constraints, which no weights apply to."""

    members: Evaluation
    penalty: float
    penalty_gradient: Schedule

    def gradient(self, weights: ByMember) -> Schedule:
        """Return the gradient of the members' weighted costs plus the penalty."""
        return np.tensordot(weights, self.members.gradient, 1) + self.penalty_gradient


class Ensemble:
    """The members, with the integration steps on which they are being optimised.

    Attributes:
        system: The members' equations.
        method: Gives the tolerances and the limit on steps.
        inputs: The members' numbers.
        tolerance: The optimality residual, and the violation of a constraint, that is allowed.
        shape: That of a schedule for each member: (members, intervals, controls).
        steps: Each member's integration steps in each interval.
        box: The bounds that all members allow.
        lagrangian: The augmented Lagrangian of their constraints, if there are any.
    """

    def __init__(self, problem: Problem, method: Method, rows: Int[np.ndarray, " members"]):
        """Take these `rows` of a batch as the members."""
        # The traced equations, and the numbers that they take, with a row for each scenario.
        self.system, all_inputs = separate(problem, problem.scenarios or 1)
        self.method = method
        # A job runs a function of one scenario on all of them. This function has no options.
        self._job = Job(evaluate, None, self.system)
        inputs = jax.tree.map(lambda values: values[rows], all_inputs)
        # This adds the times at which the equations change abruptly, and the steps that they need.
        self.inputs = with_timing(self._job, inputs)
        self.tolerance, _ = accepted_errors(method)
        self.shape = (len(rows), problem.intervals, self.system.controls.size)
        self.steps = np.zeros((len(rows), problem.intervals), np.int32)
        self.box = self._common_bounds()
        self.lagrangian = None
        if self.system.constrained:
            self.lagrangian = AugmentedLagrangian(Tables.of(self.inputs.parameters))

    def refine(self, schedule: Schedule) -> None:
        """Add integration steps wherever this schedule needs them to be accurate."""
        # With no iterations allowed, the driver only checks the integration and refines it.
        no_iterations = np.zeros((), working_dtype())
        method = dataclasses.replace(self.method, max_iterations=no_iterations)
        # The same equations, run by the optimiser, which is to record 0 iterations of its history.
        job = self._job.doing(driver.optimise, 0)
        # With one start, this only pairs each member's inputs with the schedule as its guess.
        data = multistart.repeated(self._penalised_inputs(), self._for_each(schedule), starts=1)
        checked = run(job, method, data).results
        # The driver reports a run on halved steps, so that is the one within tolerance.
        self.steps = np.maximum(self.steps, 2 * checked.steps)

    def costs(self, schedule: Schedule) -> Costs:
        """Return the members' costs and the penalty under a schedule, with their gradients."""
        plain = self._evaluate(self.inputs, schedule)
        if self.lagrangian is None:
            return Costs(plain, penalty=0.0, penalty_gradient=np.zeros_like(schedule))
        # An evaluation adds the penalty into the cost, so it is found as a difference.
        penalised = self._evaluate(self._penalised_inputs(), schedule)
        return Costs(
            plain,
            penalty=float(np.sum(penalised.objective - plain.objective, axis=0)),
            penalty_gradient=np.sum(penalised.gradient - plain.gradient, axis=0),
        )

    def residual(self, schedule: Schedule, costs: Costs, weights: ByMember) -> float:
        """Return the optimality residual of the members' weighted costs plus the penalty."""
        curvature = np.tensordot(weights, costs.members.curvature, 1)
        # The box stands in for a scenario, of which only the bounds are read.
        optimality_gap = _optimality_gap(self.box, schedule, costs.gradient(weights), curvature)
        return float(optimality_gap) / self.objective_scale(schedule, costs.members, weights)

    def objective_scale(self, schedule: Schedule, members: Evaluation, weights: ByMember) -> float:
        """Return what the tolerance is a share of.

        That is the size of the weighted costs, unless the controls can change only a small part
        of them. A constant added to the costs then does not loosen the stopping test.
        """
        magnitude = float(weights @ np.abs(members.objective))
        reach = self.reach(schedule)
        # About how much each entry could change each member's cost, to second order.
        changes = np.abs(members.gradient) * reach + np.abs(members.curvature) * reach**2
        controllable = float(weights @ changes.sum(axis=(1, 2)))
        least = _ROUNDING_IN_EPS * np.finfo(working_dtype()).eps * magnitude / self.tolerance
        scale = min(magnitude, max(_SCALE_PER_CHANGE * controllable, least))
        return scale or 1

    def reach(self, schedule: Schedule) -> Schedule:
        """Return how far each entry of the schedule could move: its range, if that is not huge."""
        widest = _WIDEST_RANGE * (np.abs(schedule).max() + 1)
        return np.minimum(self.box.upper - self.box.lower, widest)

    def _common_bounds(self) -> Box:
        """The tightest of the members' bounds. Raises if they leave no schedule."""
        lower, upper = self.system.bounds_of_each(self.inputs)
        schedule_shape = self.shape[1:]
        lower = np.broadcast_to(np.asarray(lower).max(axis=0), schedule_shape)
        upper = np.broadcast_to(np.asarray(upper).min(axis=0), schedule_shape)
        if not (lower <= upper).all():
            raise InputError("No schedule is within the bounds of every scenario.")
        return Box(lower, upper)

    def _evaluate(self, inputs: Inputs, schedule: Schedule) -> Evaluation:
        """Integrate every member under one schedule, on the present steps."""
        max_steps = np.int32(self.method.max_steps)
        data = (inputs, self._for_each(schedule), self.steps)
        return run(self._job, max_steps, data).results

    def _penalised_inputs(self) -> Inputs:
        """Return the members' inputs, with the present multipliers and weights if there are any."""
        if self.lagrangian is None:
            return self.inputs
        return self.lagrangian.tables.into(self.inputs)

    def _for_each(self, schedule: Schedule) -> Float[np.ndarray, "members intervals controls"]:
        return np.broadcast_to(schedule.astype(working_dtype()), self.shape)


class AugmentedLagrangian:
    """The multipliers and the penalty of every member's constraints, between outer iterations.

    Attributes:
        tables: The multipliers and weights for the next minimisation. At first the weights are 0.
        is_met: Whether the last schedule kept all the constraints.
        is_hopeless: Whether the multipliers show that no schedule keeps them all.
    """

    def __init__(self, tables: Tables):
        self.tables = tables
        self.is_met = False
        self.is_hopeless = False
        # With the type that every later state has, the update compiles only once.
        penalty_parameter = np.asarray(multipliers.FIRST_PENALTY, working_dtype())
        unknown = np.asarray(np.inf, working_dtype())
        self._state = _first_state(tables, penalty_parameter, violation=unknown)

    @property
    def violation(self) -> float:
        """The last schedule's greatest relative violation; infinite if it is as yet unpenalised."""
        return float(self._state.violation)

    def update(self, members: Evaluation, unit_cost: float, tolerance: float) -> None:
        """Update the multipliers and weights, given the members' values at the last schedule.

        `unit_cost` is the objective scale, and `tolerance` the relative violation that is allowed.
        """
        had_penalty = np.any(self.tables.weight)
        update, weights = _update(self._state, self.tables, members, float(unit_cost), tolerance)
        self.tables = self.tables._replace(
            multiplier=np.asarray(update.multipliers),
            weight=np.asarray(weights),
            scale=np.asarray(members.scale),
        )
        self.is_met = bool(update.is_met)
        self.is_hopeless = bool(update.is_hopeless)
        self._state = update.state
        if not had_penalty and not self.is_met:
            # No penalty has acted on this violation, so the next must not be judged against it.
            unknown = np.full_like(update.state.violation, np.inf)
            self._state = update.state._replace(violation=unknown)


@jax.jit
def _update(
    state: multipliers.State,
    tables: Tables,
    members: Evaluation,
    unit_cost: float,
    tolerance: float,
) -> tuple[multipliers.Update, ConstraintValues]:
    """Return the update for all members together, and the penalty weights that follow from it.

    The update has the next multipliers and penalty parameter. It is made from how far each
    constraint value is above its limit, its `excess`, and from the limits' sizes, their `scale`.
    """
    assert members.constraint_values is not None
    assert members.scale is not None
    update = multipliers.update(
        state,
        tables,
        members.constraint_values,
        excess=tables.excess(members.constraint_values),
        scale=members.scale,
        unit_cost=unit_cost,
        tolerance=tolerance,
    )
    return update, update.state.weights(unit_cost, members.scale)


_first_state = jax.jit(multipliers.State.first)
_optimality_gap = jax.jit(optimality.gap)
