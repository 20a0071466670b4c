"""R0 without seasons, by the next-generation matrix (van den Driessche and Watmough 2002).

`model` holds the equations, and `setting` one scenario's numbers. The *healthy* states are those
that can be occupied without the disease, and the *infected* those that only an infection leads to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from malariajax.analysis import implicit
from malariajax.analysis.disease_free import (
    Healthy,
    disease_free_residual,
    find_disease_free,
    padded_with_zeros,
)
from malariajax.analysis.eigenvalues import perron_root
from malariajax.analysis.transmission import Setting, Transmission, Vector, traced_once
from malariajax.control.status import Status


class R0Result(NamedTuple):
    """One scenario's R0 and disease-free state."""

    r0: Float[Array, ""]
    disease_free: Vector
    """The disease-free equilibrium or, under seasons, the periodic solution at its start."""
    step: Float[Array, ""]
    """The integration step that R0 was found with. It is 0 without seasons."""
    status: Int[Array, ""]
    """How the search ended, as a `Status`."""


def autonomous_r0(model: Transmission, setting: Setting, guess: Healthy) -> R0Result:
    """The R0 of a model without seasons, from a guess of its disease-free state."""

    def residual(healthy: Healthy, setting: Setting) -> Healthy:
        """The healthy states' steady-state residual, which is 0 at the disease-free equilibrium."""
        no_step = jnp.zeros_like(setting.start)  # Without seasons, nothing is integrated.
        return disease_free_residual(model, healthy, setting, no_step)[0]

    def r0_at(healthy: Healthy, setting: Setting) -> Array:
        x = padded_with_zeros(model, healthy)
        # Nothing depends on the time, so the period's start will do for it.
        return next_generation_radius(model, setting.start[None], x, setting)

    # The search is not differentiated. The implicit function theorem gives its root's derivatives.
    constants = lax.stop_gradient(setting)
    no_step = jnp.zeros_like(setting.start)
    root = find_disease_free(model, constants, guess, no_step)
    succeeded = root.converged & jnp.isfinite(r0_at(root.x, constants))
    # A scenario that failed gets no derivatives, so that its NaN cannot spread to others.
    setting = implicit.only_if(succeeded, setting)
    healthy = implicit.root_of(residual, root.x, setting)

    return R0Result(
        r0=r0_at(healthy, setting),
        disease_free=padded_with_zeros(model, healthy),
        step=no_step,
        status=jnp.where(root.converged, Status.CONVERGED.value, Status.NO_STEADY_STATE.value),
    )


@traced_once
def next_generation_radius(
    model: Transmission, times: Float[Array, " times"], x: Vector, setting: Setting
) -> Float[Array, ""]:
    """The spectral radius of the next-generation matrix F V⁻¹ at the disease-free state `x`.

    F is the Jacobian of the new infections in the infected states, and -V that of all other flows.
    Each is averaged over `times`.
    """
    states = model.system.states
    infected = model.indices_of(model.roles.infected)

    def inflows(t: Array, infected_values: Array) -> tuple[Array, Array]:
        """The infected states' new infections and other net inflows, at these values of them."""
        # The forcing is the terms that depend on time alone. `split` makes a flat vector into an
        # array for each state, and `join` undoes that.
        forcing = model.system.forcing(t, setting.parameters)
        parts = states.split(x.at[infected].set(infected_values))
        new_infections = states.join(model.new_infections(forcing, parts, setting))
        transitions = states.join(model.transitions(forcing, parts, setting))
        return new_infections[infected], transitions[infected]

    jacobians = jax.vmap(jax.jacfwd(inflows, argnums=1), in_axes=(0, None))
    infection_jacobians, transition_jacobians = jacobians(times, x[infected])
    f = infection_jacobians.mean(axis=0)
    v = -transition_jacobians.mean(axis=0)
    return perron_root(jnp.linalg.solve(v, f))  # V⁻¹ F has the eigenvalues of F V⁻¹.
