"""The state that the driver carries for one scenario, and its value before the first iteration.

A *grid* is the number of integration steps in each interval. The driver starts on a *coarse* one.
Now and then it *checks* the integration, by running the schedule again on halved steps. A *point*
is a schedule with its states, cost and derivatives. A start's `share` is how far to stand from a
control's lower bound towards its upper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from malariajax.control.batch.lanes import Count, Flag
from malariajax.control.integrate.accuracy import Detail
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.peaks import Peaks
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.optimise.methods.base import Method, Point
from malariajax.control.optimise.objective_scale import ObjectiveScale
from malariajax.control.optimise.optimum import Start
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.transforms.penalty import ConstraintValues, Tables

# The statuses of a scenario that is still under way. They are negative, and a `Status` is not.
FRESH = -1
"""The schedule has yet to be evaluated on its present grid."""
ITERATING = -2
"""The method is to take another step."""
CHECK_DUE = -3
"""The iterations have paused for a check of the integration."""
STUCK = -4
"""The method can get no further, and a check of the integration is due."""

DEFAULT_SHARE = 0.9
"""How far the default guess stands from the lower bounds towards the upper.

Heavy control keeps an epidemic small and its equations mild, so it is the safest first guess.
"""
# For choosing a start, bounds further apart than this are as good as absent.
_WIDEST_RANGE = 1e3
# Such a control starts at 0 by default. These factors spread the other shares to both sides of 0:
# a share of 0 gives 2.7, and a share of 1 gives -3.
_SPREAD_BELOW_DEFAULT = 3
_SPREAD_ABOVE_DEFAULT = 30


class Progress(NamedTuple):
    """Where a scenario stands."""

    status: Count
    point: Point
    method_state: PyTree
    optimality_gap: Scalar
    """An estimate of what better controls could still save, in units of cost."""
    objective_scale: ObjectiveScale
    """What is known of the amount of cost that the relative tolerances are shares of."""
    iterations: Count
    checks: Count
    """How many checks were made, not counting one after which it stayed on the coarse grid."""
    coarse_tolerance: Scalar
    """The residual at which to leave the coarse grid: infinite until a check has set it."""
    history: Float[Array, "history 2"]
    """The objective and the residual at each of the first iterations."""

    @property
    def scale(self) -> Scalar:
        """The objective scale at the present point."""
        return self.objective_scale.at(self.point.path, self.optimality_gap)

    @property
    def residual(self) -> Scalar:
        """The optimality gap as a share of the objective scale."""
        return self.optimality_gap / self.scale


class FineRun(NamedTuple):
    """The latest schedule's run on halved steps, which is the one that is reported."""

    objective: Scalar
    states: Float[Array, "intervals+1 states"]
    detail: Detail
    """By interval, the outputs' integrals, and the cost's derivative in the controls at fixed
    states."""
    error: Scalar
    """The estimated relative error of the integration, which is held to its tolerance."""
    constraint_values: ConstraintValues | None
    """Under constraints, the limited quantities at the moments and peaks where they are tested."""


def is_under_way(status: Count) -> Flag:
    """Return whether a scenario has yet to end with a `Status`."""
    return status < 0


def first_progress(
    history: int, method: Method, scenario: Scenario, start: Start, wanted: Flag
) -> Progress:
    """Return the state before the first evaluation, with NaN for all that is not yet known.

    There is room to record `history` iterations.
    """
    steps = jnp.minimum(scenario.fewest_steps, scenario.most_steps)
    checks = jnp.int32(0)
    if start.steps is not None:
        steps = jnp.maximum(steps, start.steps)
        # Steps from an earlier solve have had their first check. Without any, they are all 0.
        checks = jnp.minimum(start.steps[0], 1)

    controls = _first_schedule(scenario, start)
    point = _unevaluated_point(scenario, controls, steps)
    objective_scale = ObjectiveScale.unknown(like=point.objective)
    if start.greatest_change is not None:
        # The most that an earlier solve saw the controls change the objective.
        objective_scale = objective_scale._replace(greatest_change=start.greatest_change)

    # A scenario that is not wanted ends at once too, and its caller discards the result.
    can_start = wanted & (scenario.lower <= scenario.upper).all()
    status = jnp.where(can_start, FRESH, Status.CROSSED_BOUNDS.value)
    return Progress(
        status=status.astype(jnp.int32),
        point=point,
        method_state=jax.tree.map(jnp.asarray, method.init(scenario, point)),
        optimality_gap=jnp.full((), jnp.nan, controls.dtype),
        objective_scale=objective_scale,
        iterations=jnp.int32(0),
        checks=checks,
        coarse_tolerance=jnp.asarray(jnp.inf, controls.dtype),
        history=jnp.full((history, 2), jnp.nan, controls.dtype),
    )


def unknown_fine_run(scenario: Scenario, unevaluated: Point) -> FineRun:
    """Return a fine run that is all NaN, made from the NaN in a point that is not yet evaluated."""
    path = unevaluated.path
    outputs_shape = (scenario.intervals, scenario.system.outputs.size)
    outputs = jnp.full(outputs_shape, jnp.nan, path.controls.dtype)
    return FineRun(
        objective=path.objective,
        states=path.states,
        detail=Detail(outputs=outputs, marginal_cost=unevaluated.gradient),
        error=path.objective,
        constraint_values=None if path.peaks is None else path.peaks.constraint_values,
    )


def _first_schedule(scenario: Scenario, start: Start) -> Schedule:
    """Return the guess, with levels from `start.share` where it has none, within the bounds."""
    width = scenario.upper - scenario.lower
    between_bounds = scenario.lower + start.share * width
    # Towards a bound that is absent or very far, start near 0 instead.
    spread = jnp.where(start.share < DEFAULT_SHARE, _SPREAD_BELOW_DEFAULT, _SPREAD_ABOVE_DEFAULT)
    near_zero = spread * (DEFAULT_SHARE - start.share)
    from_share = jnp.where(width < _WIDEST_RANGE, between_bounds, near_zero)
    levels = jnp.where(jnp.isnan(start.controls), from_share, start.controls)
    return scenario.clip(levels)


def _unevaluated_point(scenario: Scenario, controls: Schedule, steps: Steps) -> Point:
    """Return a point that has a schedule and steps, and NaN for all that follows from them."""

    def unknown(*shape: int) -> Array:
        return jnp.full(shape, jnp.nan, controls.dtype)

    edges = scenario.intervals + 1
    on_edges = unknown(edges, scenario.system.states.size)
    by_control = unknown(*controls.shape)
    peaks = None
    if scenario.system.constrained:
        # There is a multiplier for each constraint value, so their table has the right shape.
        shape = Tables.of(scenario.parameters).multiplier.shape
        # `Peaks` holds the constraint values, and the number of the step in which each lies.
        peaks = Peaks(unknown(*shape), jnp.zeros(shape, jnp.int32))
    path = Path(
        controls=controls,
        states=on_edges,
        objective=unknown(),
        costs=unknown(edges),
        steps=steps,
        peaks=peaks,
    )
    sensitivities = Sensitivities(gradient=by_control, costates=on_edges)
    return Point(path, sensitivities, curvature=by_control)
