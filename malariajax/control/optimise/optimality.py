"""How far a schedule is from satisfying Pontryagin's principle.

The principle says that in each interval the controls minimise the Hamiltonian
`H = L(t, x, u) + λ·f(t, x, u)` within their bounds (Lenhart and Workman 2007, "Optimal Control
Applied to Biological Models", chapter 8). The gradient and a curvature give a quadratic model of
`H` in each control, and the *gap* is what minimising that model everywhere would save.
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

# The Hamiltonian's curvature leaves out the coupling through the states, which may flatten the
# objective, so the residual counts on only this share of it.
_TRUSTED_CURVATURE = 0.1
# Bounds further apart than this many times the controls' size say nothing of their scale.
_WIDEST_RANGE = 1e3


def hamiltonian(
    scenario: Scenario, index: Count, states: Trajectory, costates: Trajectory
) -> Callable[[Controls], Scalar]:
    """An interval's Hamiltonian times its length, with that of any jump, by the controls."""
    now, system = scenario.during(index), scenario.system
    interval = scenario.interval(index, scenario.step_multiple)
    middle = lambda edges: (row(edges, index) + row(edges, index + 1)) / 2
    forcing = system.forcing(middle(scenario.times), now.parameters)
    x, costate = middle(states), middle(costates)

    def value(u: Controls) -> Scalar:
        slopes, cost = system.rates(forcing, x, u, now.parameters)
        total = (interval.end - interval.start) * (cost + (costate * slopes).sum())
        if system.jumps:
            after, cost = now.jump(interval, row(states, index), u)
            total += cost + (row(costates, index + 1) * after).sum()
        return total

    return value


def curvature(scenario: Scenario, path: Path, slopes: Sensitivities) -> Schedule:
    """Each control's second derivative of the Hamiltonian, integrated over each interval."""

    def diagonal(index: Count) -> Controls:
        value = hamiltonian(scenario, index, path.states, slopes.costates)
        of_controls = scenario.system.entry_by_entry(lambda u: jnp.diagonal(jax.hessian(value)(u)))
        return of_controls(row(path.controls, index))

    return lax.map(diagonal, jnp.arange(scenario.intervals, dtype=jnp.int32))


def reach(scenario: Scenario, controls: Schedule) -> Float[Array, "#intervals controls"]:
    """A large move for each control: its range, or without one its present size."""
    width, size = scenario.upper - scenario.lower, jnp.maximum(jnp.abs(controls).max(), 1)
    return jnp.where(width < _WIDEST_RANGE * size, width, size)


def hamiltonian_step(
    scenario: Scenario, controls: Schedule, gradient: Schedule, curvature: Schedule
) -> Schedule:
    """The change that minimises a quadratic model of the Hamiltonian within the bounds."""
    flat_step = -jnp.sign(gradient) * reach(scenario, controls)
    step = jnp.where(curvature > 0, -gradient / curvature, flat_step)
    return scenario.clip(controls + step) - controls


def gap(scenario: Scenario, controls: Schedule, gradient: Schedule, curvature: Schedule) -> Scalar:
    """What minimising the Hamiltonian in every interval would save, in units of cost.

    It is 0 exactly where Pontryagin's principle holds. For a convex problem that is linear in
    its controls, it bounds the distance of the objective from the optimum.
    """
    trusted = _TRUSTED_CURVATURE * jnp.maximum(curvature, 0)
    step = hamiltonian_step(scenario, controls, gradient, trusted)
    return (-step * (gradient + trusted * step / 2)).sum()
