"""The second-order Pontryagin sweep (Tassa, Mansard and Todorov 2014).

    u_k ← clip(u_k + size change_k + gains_k (new x_k - x_k))

The change and the gains come from `riccati`, and the size from a line search.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from malariajax.control.batch.lanes import Flag
from malariajax.control.integrate.forward import Feedback, Move, Path, rollout
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.integrate.tape import Tape
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Method, Point, Traits, alive, backtrack
from malariajax.control.optimise.methods.riccati import Policy, backward_sweep
from malariajax.control.problem.named import Scalar

# A damping of 1 lets the gradient alone move a control across its range, and no further.
_FIRST_DAMPING, _LEAST_DAMPING, _HOPELESS_DAMPING = 1.0, 1e-6, 1e8
# More damping mends a poor step better than a long line search, for which all lanes would wait.
_TRIALS = 2
_POOR_SHARE, _SHORT_STEP = 0.25, 0.6


class _State(NamedTuple):
    policy: Policy
    damping: Scalar
    size: Scalar
    """The step to try first."""


class Sweep(Method):
    """Pontryagin's forward-backward sweep, with second-order information.

    The backward pass carries the costates and their slopes in the states, and minimises the
    Hamiltonian within the bounds. The forward pass applies the result as feedback, under a line
    search and Levenberg-Marquardt damping. This is control-limited differential dynamic
    programming (Tassa, Mansard and Todorov 2014), with every derivative from automatic
    differentiation. It takes about ten iterations, on singular arcs too, and each costs the cube
    of the number of states.
    """

    max_iterations: int = eqx.field(default=500, kw_only=True)

    def _traits(self) -> Traits:
        return Traits(steps_onto_new_grids=True, is_sure_footed=True, usual_iterations=30)

    def init(self, scenario: Scenario, point: Point) -> _State:
        """No policy yet, and heavy damping."""
        damping = jnp.full_like(point.path.objective, _FIRST_DAMPING)
        return _State(Policy.none(point.path), damping, jnp.ones_like(damping))

    def step(
        self, scenario: Scenario, point: Point, state: _State, fresh: Flag
    ) -> tuple[Point, _State, Flag]:
        """Follow the last sweep's policy forwards, then sweep back for the next one."""
        old, policy = point.path, state.policy

        def trial(size: Scalar) -> tuple[Path, Tape, Scalar]:
            move = Move(size, policy.change, Feedback(policy.gains, old.states))
            return *rollout(scenario, old.controls, old.steps, fresh, move), size * policy.saving

        found = backtrack(scenario, trial, old, jnp.where(fresh, 0, state.size), _TRIALS)
        path, size = found.path, found.size
        lighter = jnp.maximum(0.4 * state.damping, _LEAST_DAMPING)
        heavier = jnp.maximum(jnp.where(size > 0, 3, 10) * state.damping, 0.1)
        damping = jnp.where(size == state.size, lighter, heavier)
        damping = jnp.where(fresh, jnp.minimum(state.damping, _FIRST_DAMPING), damping)
        # An exact model saves half of its first-order saving. Far less means that the step went
        # past the minimum, and the next would come straight back.
        overshot = (size == 1) & (old.objective - path.objective < _POOR_SHARE * policy.saving)
        next_size = jnp.where(overshot, _SHORT_STEP, jnp.ones_like(size))
        slopes, policy = backward_sweep(scenario, alive(path), found.tape, damping)
        point = Point(path, slopes, optimality.curvature(scenario, path, slopes))
        return point, _State(policy, damping, next_size), damping > _HOPELESS_DAMPING
