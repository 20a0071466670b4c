"""The objective scale: the amount of cost that the relative tolerances are shares of.

It is the smaller of the objective's magnitude (the sum of its parts' absolute values) and an
estimate of how far the controls can change the objective. A constant added to the cost then does
not loosen the stopping test. The constants here are empirical.

The *optimality gap* is an estimate of what better controls could still save, and the *residual* is
that gap over the scale. The *guess* is the first schedule. The *marginal cost* is the cost's
derivative in each interval's controls with the states held, and a point's `curvature` is the
Hamiltonian's second derivative in them. A control's *reach* is the width of its bounds, or a
stand-in if one is absent or very far.
"""

from typing import NamedTuple

import jax.numpy as jnp

from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Point, Tolerances
from malariajax.control.problem.named import Scalar
from malariajax.control.transforms.penalty import Tables

# An objective has vanished once it is below eps to this power (2e-12 in float64) times that of
# the guess, and below this share of the optimality gap.
_NEGLIGIBLE_POWER = 0.75
_VANISHED_SHARE_OF_GAP = 1e-3
# The scale is then eps to this power (0.01 in float64) times the objective of the guess.
_VANISHED_SCALE_POWER = 0.125
# A control's range counts only up to this many times its greatest level.
_WIDEST_MOVE = 4
# The estimate at one schedule is believed only if it is this many times the optimality gap there.
_CLEAR_OF_THE_GAP = 100
# A new estimate must be below this share of the old to replace it, so that it does not creep.
_WORTH_TIGHTENING = 0.3
# A tolerance times its scale is kept above this many epsilons of the objective's magnitude.
_ROUNDING_IN_EPS = 64


class ObjectiveScale(NamedTuple):
    """What is known so far of the size of a scenario's objective.

    Attributes:
        guess_objective: The objective of the guess, or NaN before it is known.
        guess_magnitude: The sum of the absolute values of its parts.
        greatest_change: The most that the controls have been seen to change the objective.
        controllable: How far they can change it near the present schedule. It is infinite until
            it is estimated, and for as long as it is most of the objective.
    """

    guess_objective: Scalar
    guess_magnitude: Scalar
    greatest_change: Scalar
    controllable: Scalar

    @classmethod
    def unknown(cls, like: Scalar) -> "ObjectiveScale":
        """Return the state before the first evaluation, in the float type of `like`."""
        return cls(
            guess_objective=jnp.full_like(like, jnp.nan),
            guess_magnitude=jnp.full_like(like, jnp.nan),
            greatest_change=jnp.full_like(like, 0),
            controllable=jnp.full_like(like, jnp.inf),
        )

    def with_guess(self, path: Path) -> "ObjectiveScale":
        """Return a copy that takes `path` as the guess, unless the guess is already known."""
        is_first = jnp.isnan(self.guess_objective)
        return self._replace(
            guess_objective=jnp.where(is_first, path.objective, self.guess_objective),
            guess_magnitude=jnp.where(is_first, path.magnitude(), self.guess_magnitude),
        )

    def at(self, path: Path, optimality_gap: Scalar) -> Scalar:
        """Return the scale by which the optimality gap of `path` is divided for the residual."""
        magnitude = path.magnitude()
        precision = jnp.finfo(optimality_gap.dtype)
        negligible = self.guess_magnitude * precision.eps**_NEGLIGIBLE_POWER
        negligible = jnp.maximum(negligible, precision.tiny)
        usual_scale = jnp.minimum(magnitude, self.controllable)

        # As a squared error tends to 0, the optimality gap falls only as its square root, so their
        # ratio would never pass the test. Such an optimum is judged against the guess.
        is_far_below_gap = magnitude <= _VANISHED_SHARE_OF_GAP * optimality_gap
        has_vanished = (magnitude <= negligible) & is_far_below_gap
        vanished_scale = self.guess_magnitude * precision.eps**_VANISHED_SCALE_POWER
        scale = jnp.where(has_vanished, vanished_scale, usual_scale)
        return jnp.maximum(scale, negligible)

    def updated(
        self,
        scenario: Scenario,
        point: Point,
        marginal_cost: Schedule,
        optimality_gap: Scalar,
        tolerances: Tolerances,
    ) -> "ObjectiveScale":
        """Return a copy with a new estimate, made at `point`, of what the controls can change."""
        greatest_levels = jnp.abs(point.controls).max(axis=0, keepdims=True)
        reach = optimality.reach(scenario, point.controls)
        moves = jnp.minimum(reach, _WIDEST_MOVE * greatest_levels)
        nearby = _possible_change(scenario, point, marginal_cost, moves)
        nearby = jnp.maximum(nearby, optimality_gap)
        saved_so_far = self.guess_objective - point.objective
        greatest_change = jnp.fmax(self.greatest_change, jnp.fmax(nearby, saved_so_far))

        # Where the controls act only through the states, `nearby` vanishes with the gradient.
        is_believed = nearby > _CLEAR_OF_THE_GAP * optimality_gap
        estimate = jnp.where(is_believed, nearby, greatest_change)
        magnitude = point.path.magnitude()
        estimate = jnp.maximum(estimate, _least_scale(magnitude, tolerances.tolerance))

        # The estimate may always rise, but it falls only by a clear step.
        is_much_smaller = estimate < _WORTH_TIGHTENING * jnp.minimum(magnitude, self.controllable)
        is_greater = estimate > self.controllable
        controllable = jnp.where(is_much_smaller | is_greater, estimate, self.controllable)
        return self._replace(greatest_change=greatest_change, controllable=controllable)

    def for_integration(
        self,
        scenario: Scenario,
        point: Point,
        marginal_cost: Schedule,
        optimality_gap: Scalar,
        tolerances: Tolerances,
    ) -> Scalar:
        """Return the scale of the integration error, which is at least that of the residual.

        A part of the cost that varies in time has an error even if no control can change it, so
        it counts here too.
        """
        path = point.path
        magnitude = path.magnitude()
        reach = optimality.reach(scenario, point.controls)
        by_controls = _possible_change(scenario, point, marginal_cost, reach)
        varying = jnp.maximum(by_controls, _variation_in_time(scenario, path))
        least = _least_scale(magnitude, tolerances.integration_tolerance)
        # As in `updated`, the scale falls below the magnitude only if what varies is much smaller.
        scale = jnp.minimum(magnitude, jnp.fmax(varying / _WORTH_TIGHTENING, least))
        return jnp.maximum(self.at(path, optimality_gap), scale)


def _least_scale(magnitude: Scalar, tolerance: Scalar) -> Scalar:
    """Return the scale below which `tolerance` would ask for less than the rounding error."""
    rounding = _ROUNDING_IN_EPS * jnp.finfo(magnitude.dtype).eps * magnitude
    return rounding / tolerance


def _possible_change(
    scenario: Scenario, point: Point, marginal_cost: Schedule, moves: Schedule
) -> Scalar:
    """Estimate how far moving each control by `moves` could change the objective.

    The terms of a second-order expansion are summed without their signs. The marginal cost is
    among them because, at an optimum, the marginal benefit cancels it in the gradient.
    """
    first_order = jnp.abs(marginal_cost) + jnp.abs(point.gradient)
    terms = moves * (first_order + moves * jnp.abs(point.curvature) / 2)
    terms = jnp.where(moves > 0, terms, 0)
    return terms.sum() + _cost_of_constraints(scenario, point.path)


def _cost_of_constraints(scenario: Scenario, path: Path) -> Scalar | float:
    """Return Σ |multiplier| scale: to first order, the effect of moving each limit by its size."""
    if path.peaks is None:  # There are no constraints.
        return 0.0
    tables = Tables.of(scenario.parameters)
    # The augmented Lagrangian's multipliers as updated at this path. `scale` is each limit's size.
    multipliers = tables.next_multipliers(path.peaks.constraint_values)
    return (jnp.abs(multipliers) * tables.scale).sum()


def _variation_in_time(scenario: Scenario, path: Path) -> Scalar:
    """Return the size of the cost without its constant part, which is integrated exactly."""
    running_costs = path.costs[:-1]
    lengths = jnp.diff(scenario.times)
    mean_rate = running_costs.sum() / lengths.sum()
    running_variation = jnp.abs(running_costs - lengths * mean_rate).sum()

    terminal_cost = path.costs[-1]
    at_initial_state = scenario.system.terminal_cost(scenario.initial_state, scenario.parameters)
    return running_variation + jnp.abs(terminal_cost - at_initial_state)
