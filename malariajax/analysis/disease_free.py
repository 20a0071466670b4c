"""The disease-free state, in which only the healthy states are unknown and all others are 0.

The *healthy* states are those that can be occupied without the disease. `model` holds the
equations, `setting` one scenario's numbers, and `step` is the integration step, which matters only
under seasons.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.analysis import roots
from malariajax.analysis.steady_states import newton_tolerance, steady_state_residual
from malariajax.analysis.transmission import Setting, Transmission, Vector

Healthy = Float[Array, " healthy"]
"""The entries of the healthy states alone."""


def padded_with_zeros(model: Transmission, healthy: Healthy) -> Vector:
    """The vector of all states that has these healthy entries, and 0 for the others."""
    x = jnp.zeros(model.system.states.size, healthy.dtype)
    return x.at[model.indices_of(model.roles.healthy)].set(healthy)


def disease_free_residual(
    model: Transmission,
    healthy: Healthy,
    setting: Setting,
    step: Float[Array, ""],
    reverse_mode: bool = False,
) -> tuple[Healthy, Healthy]:
    """The healthy states' steady-state residual without the disease, and their mean values.

    The residual is their derivative, and under seasons of period T it is (x(T) - x(0)) / T. It has
    a term that holds each conserved population at its starting size. The means are over the period.
    `reverse_mode` makes the integration differentiable in reverse mode, in place of forward mode.
    """
    x = padded_with_zeros(model, healthy)
    residual, means = steady_state_residual(
        model, Transmission.disease_free_derivatives, x, setting, step, reverse_mode
    )
    indices = model.indices_of(model.roles.healthy)
    return residual[indices], means.states[indices]


def find_disease_free(
    model: Transmission, setting: Setting, guess: Healthy, step: Float[Array, ""]
) -> roots.Root:
    """The healthy states at the disease-free equilibrium, or at the start of the periodic solution.

    They are the root's `x`, and its `sizes` are their means over the period.
    """

    def residual(healthy: Healthy) -> tuple[Healthy, Healthy]:
        return disease_free_residual(model, healthy, setting, step)

    return roots.nonnegative_root(residual, guess, newton_tolerance(model))
