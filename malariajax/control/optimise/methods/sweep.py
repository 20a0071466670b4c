"""The second-order Pontryagin sweep (Tassa, Mansard and Todorov 2014).

    u_k ← clip(u_k + size change_k + gains_k (new x_k - x_k))

Here `k` is an interval, and `x_k` the states at its start. The change and the gains, which make up
the *policy*, come from `riccati`, and the size from a line search. A policy's `saving` is what its
change saves to first order. The constants here are empirical.

A *point* is a schedule with its states, cost and gradient. It is *fresh* if it has yet to be
evaluated on its *grid*, the number of integration steps in each interval. Scenarios run side by
side in lockstep, one in each *lane*.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from malariajax.control.batch.lanes import Flag
from malariajax.control.integrate.forward import Feedback, Move, rollout
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Method, Point, Traits, skipped_if_failed
from malariajax.control.optimise.methods.line_search import Trial, backtrack
from malariajax.control.optimise.methods.riccati import Policy, backward_sweep
from malariajax.control.problem.named import Scalar

# A damping of 1 lets the gradient alone move a control across its range, and no further.
_FIRST_DAMPING = 1.0
_LEAST_DAMPING = 1e-6
# Beyond this damping the steps are too short to matter, and the sweep is stuck.
_MOST_DAMPING = 1e8
# The factors on the damping after a step that was accepted at once, was shortened, or failed.
_AFTER_FULL_STEP = 0.4
_AFTER_SHORTENED_STEP = 3
_AFTER_FAILED_STEP = 10
# After a poor step the damping rises at least to this, where it has an effect.
_LEAST_RAISED_DAMPING = 0.1
# More damping mends a poor step better than a long line search, for which all lanes would wait.
_MOST_TRIALS = 2
# An exact model saves half of its first-order saving. A full step that saves less than this share
# went past the minimum, and the next would come straight back, so that one is shortened.
_POOR_SHARE = 0.25
_SIZE_AFTER_OVERSHOOT = 0.6
# About ten iterations are usual, so more than this suggest a plateau.
_USUAL_ITERATIONS = 30


class _State(NamedTuple):
    """What one sweep hands to the next."""

    policy: Policy
    damping: Scalar
    size: Scalar
    """The step size to try first."""


class Sweep(Method):
    """Pontryagin's forward-backward sweep, with second-order information.

    The backward pass carries the costates and their derivatives in the states, and minimises the
    Hamiltonian within the bounds. The forward pass applies the result as feedback, under a line
    search and Levenberg-Marquardt damping. This is control-limited differential dynamic
    programming (Tassa, Mansard and Todorov 2014), with every derivative from automatic
    differentiation. It takes about ten iterations, on singular arcs too, and each costs the cube
    of the number of states.
    """

    max_iterations: int = eqx.field(default=500, kw_only=True)

    def _traits(self) -> Traits:
        # A policy stays usable on a new grid, and a failure more likely comes from the start.
        return Traits(steps_onto_new_grids=True, is_robust=True, usual_iterations=_USUAL_ITERATIONS)

    def init(self, scenario: Scenario, point: Point) -> _State:
        """Return the first state: a policy that changes nothing, and heavy damping."""
        return _State(
            policy=Policy.no_change(point.path),
            damping=jnp.full_like(point.objective, _FIRST_DAMPING),
            size=jnp.ones_like(point.objective),
        )

    def step(
        self, scenario: Scenario, point: Point, state: _State, fresh: Flag
    ) -> tuple[Point, _State, Flag]:
        """Follow the last sweep's policy forwards, then sweep back for the next policy.

        Returns the new point, the new state, and whether the sweep is stuck.
        """
        old = point.path
        policy = state.policy

        def try_size(size: Scalar) -> Trial:
            """Integrate under the policy, with its change multiplied by `size`."""
            move = Move(size, policy.change, Feedback(policy.gains, old.states))
            # Steps are added to the grid where it is unstable, and if `fresh` with room to spare.
            path, tape = rollout(scenario, old.controls, old.steps, fresh, move)
            return Trial(path, tape, predicted_saving=size * policy.saving)

        # A size of 0 evaluates the point where it stands. A failed line search ends with 0 too.
        first_size = jnp.where(fresh, 0, state.size)
        search = backtrack(scenario, try_size, old, first_size, _MOST_TRIALS)
        path = search.path
        damping = _next_damping(state, search.size, fresh)

        saving = old.objective - path.objective
        has_overshot = (search.size == 1) & (saving < _POOR_SHARE * policy.saving)
        next_size = jnp.where(has_overshot, _SIZE_AFTER_OVERSHOOT, jnp.ones_like(search.size))

        # The sweep goes back over the integration steps on the tape: none, if the path failed.
        sensitivities, next_policy = backward_sweep(
            scenario, skipped_if_failed(path), search.tape, damping
        )
        curvature = optimality.curvature(scenario, path, sensitivities)
        new_point = Point(path, sensitivities, curvature)
        new_state = _State(policy=next_policy, damping=damping, size=next_size)
        return new_point, new_state, damping > _MOST_DAMPING


def _next_damping(state: _State, accepted_size: Scalar, fresh: Flag) -> Scalar:
    """Return less damping if the line search accepted its first trial, and otherwise more."""
    lighter = jnp.maximum(_AFTER_FULL_STEP * state.damping, _LEAST_DAMPING)
    growth = jnp.where(accepted_size > 0, _AFTER_SHORTENED_STEP, _AFTER_FAILED_STEP)
    heavier = jnp.maximum(growth * state.damping, _LEAST_RAISED_DAMPING)
    after_step = jnp.where(accepted_size == state.size, lighter, heavier)
    # A fresh point has taken no step, and failures on an earlier grid are not held against it.
    return jnp.where(fresh, jnp.minimum(state.damping, _FIRST_DAMPING), after_step)
