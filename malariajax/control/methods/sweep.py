"""The second-order Pontryagin sweep."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.control import optimality
from malariajax.control.forward import Chunk, Move, Path, rollout
from malariajax.control.methods.base import Mask, Method, Point, alive, backtrack
from malariajax.control.methods.riccati import Policy, backward_sweep

# A damping of 1 lets the gradient alone move a control across its range, and no further.
_FIRST_DAMPING, _LEAST_DAMPING, _HOPELESS_DAMPING = 1.0, 1e-6, 1e8
# More damping mends a poor step better than a long line search, for which all lanes would wait.
_TRIALS = 2
_POOR_SHARE, _SHORT_STEP = 0.25, 0.6


class _State(NamedTuple):
    policy: Policy
    damping: Float[Array, " lanes"]
    size: Float[Array, " lanes"]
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

    _steps_onto_new_grids: ClassVar[bool] = True

    def _init(self, chunk: Chunk, point: Point) -> _State:
        damping = jnp.full_like(point.path.objective, _FIRST_DAMPING)
        return _State(Policy.blank(chunk.system, point.path), damping, jnp.ones_like(damping))

    def _iterate(
        self, chunk: Chunk, point: Point, state: _State, active: Mask, fresh: Mask
    ) -> tuple[Point, _State, Mask]:
        old, policy = point.path, state.policy

        def trial(size: Array) -> tuple[Path, Array]:
            move = Move(size, policy.change, (policy.gains, old.states))
            return rollout(chunk, old.controls, old.steps, fresh, move), size * policy.saving

        path, size = backtrack(trial, old, jnp.where(active & ~fresh, state.size, 0), _TRIALS)
        damping = jnp.select(
            [~active, fresh, size == state.size, size > 0],
            [
                state.damping,
                jnp.minimum(state.damping, _FIRST_DAMPING),
                jnp.maximum(0.4 * state.damping, _LEAST_DAMPING),
                jnp.maximum(3 * state.damping, 0.1),
            ],
            jnp.maximum(10 * state.damping, 0.1),
        )
        # An exact model saves half of its first-order saving. Far less means that the step went
        # past the minimum, and the next would come straight back.
        overshot = (size == 1) & (old.objective - path.objective < _POOR_SHARE * policy.saving)
        next_size = jnp.where(active, jnp.where(overshot, _SHORT_STEP, 1), state.size)
        slopes, policy = backward_sweep(chunk, alive(path), damping)
        point = Point(path, slopes, optimality.curvature(chunk, path, slopes))
        return point, _State(policy, damping, next_size), damping > _HOPELESS_DAMPING
