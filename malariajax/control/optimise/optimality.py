"""How far a schedule is from satisfying Pontryagin's principle.

The principle says that in each interval the controls minimise the Hamiltonian
`H = L(t, x, u) + λ·f(t, x, u)` within their bounds (Lenhart and Workman 2007, "Optimal Control
Applied to Biological Models", chapter 8). The gradient and a curvature give a quadratic model of
`H` in each control, and the *optimality gap* is what minimising that model everywhere would save.

The controls are constant within each *interval*, whose ends are its *edges*. A *jump* is an instant
change of the states at an interval's start.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls

Trajectory = Float[Array, "intervals+1 states"]
"""The states or the costates on every edge of the intervals."""

# The Hamiltonian's curvature leaves out the coupling through the states, which may flatten the
# objective, so the optimality gap counts on only this share of it.
_TRUSTED_CURVATURE = 0.1
# Bounds further apart than this many times the controls' size say nothing of their scale.
_WIDEST_RANGE = 1e3


def hamiltonian(
    scenario: Scenario, index: Count, states: Trajectory, costates: Trajectory
) -> Callable[[Controls], Scalar]:
    """Return the Hamiltonian's integral over one interval, as a function of its controls.

    The integral is by the midpoint rule, with the states and costates held fixed. A jump at the
    interval's start adds its cost, and the states after it times the costates at the
    interval's end.
    """

    def at_midpoint(on_edges: Array) -> Array:
        return (row(on_edges, index) + row(on_edges, index + 1)) / 2

    system = scenario.system
    now = scenario.during(index)  # Tells the equations which interval they are in.
    # Only the interval's edges are read, so any number of steps will do.
    interval = scenario.interval(index, scenario.step_multiple)
    # All in the equations that depends on time alone.
    forcing = system.forcing(at_midpoint(scenario.times), now.parameters)
    x = at_midpoint(states)
    costate = at_midpoint(costates)

    def integral(u: Controls) -> Scalar:
        derivatives, running_cost = system.rates(forcing, x, u, now.parameters)
        length = interval.end - interval.start
        total = length * (running_cost + (costate * derivatives).sum())
        if system.jumps:
            after_jump, jump_cost = now.jump(interval, row(states, index), u)
            total += jump_cost + (row(costates, index + 1) * after_jump).sum()
        return total

    return integral


def curvature(scenario: Scenario, path: Path, sensitivities: Sensitivities) -> Schedule:
    """Return the Hamiltonian's second derivative in each control, integrated over each interval."""

    def in_interval(index: Count) -> Controls:
        integral = hamiltonian(scenario, index, path.states, sensitivities.costates)

        @scenario.system.entry_by_entry  # A mark for the compiler to write out small matrices.
        def hessian_diagonal(u: Controls) -> Controls:
            return jnp.diagonal(jax.hessian(integral)(u))

        return hessian_diagonal(row(path.controls, index))

    indices = jnp.arange(scenario.intervals, dtype=jnp.int32)
    return lax.map(in_interval, indices)


def reach(scenario: Scenario, controls: Schedule) -> Float[Array, "#intervals controls"]:
    """Return the length of a large move for each control.

    That is the distance between its bounds. If a bound is absent or very far, it is the greatest
    absolute level in the schedule, and at least 1.
    """
    width = scenario.upper - scenario.lower
    size = jnp.maximum(jnp.abs(controls).max(), 1)
    return jnp.where(width < _WIDEST_RANGE * size, width, size)


def hamiltonian_step(
    scenario: Scenario, controls: Schedule, gradient: Schedule, curvature: Schedule
) -> Schedule:
    """Return the change `d` that minimises `gradient d + curvature d² / 2` within the bounds."""
    # Without positive curvature the model has no minimum, so go downhill by a large move.
    flat_step = -jnp.sign(gradient) * reach(scenario, controls)
    newton_step = -gradient / curvature
    step = jnp.where(curvature > 0, newton_step, flat_step)
    return scenario.clip(controls + step) - controls


def gap(scenario: Scenario, controls: Schedule, gradient: Schedule, curvature: Schedule) -> Scalar:
    """Return the optimality gap: what minimising the Hamiltonian's model everywhere would save.

    It is in units of cost, and is 0 exactly where the first-order conditions hold. For a convex
    problem that is linear in its controls, it bounds the objective's distance from the optimum.
    """
    trusted = _TRUSTED_CURVATURE * jnp.maximum(curvature, 0)
    step = hamiltonian_step(scenario, controls, gradient, trusted)
    savings = -step * (gradient + trusted * step / 2)
    return savings.sum()
