"""The disease-free state, in which only the healthy states are unknown and all others are 0."""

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
    """The healthy states' steady-state residual without the disease, and their mean values."""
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

    The root's `sizes` are those states' means over the period.
    """

    def residual(healthy: Healthy) -> tuple[Healthy, Healthy]:
        return disease_free_residual(model, healthy, setting, step)

    return roots.nonnegative_root(residual, guess, newton_tolerance(model))
