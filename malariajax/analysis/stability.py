"""The stability of an equilibrium by its eigenvalues, or of an orbit by its Floquet multipliers.

`model` holds the equations, and `setting` one scenario's numbers. The *steady-state residual* is
f(x) without seasons, and (x(T) - x(0)) / T under seasons of period T. It includes a *restoring
term*, which pulls each state that nothing leaves to 0, and each conserved population to its
starting size. Without that, either would give an eigenvalue of 0.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from malariajax.analysis import implicit, roots
from malariajax.analysis.eigenvalues import differentiable_eigenvalue
from malariajax.analysis.steady_states import Means, endemic_residual, restoring_term
from malariajax.analysis.transmission import Setting, Transmission, Vector

# A Floquet multiplier below this is lost in rounding, so it stands for all that are smaller.
_LEAST_MULTIPLIER = {"float64": 1e-6, "float32": 1e-2}
# Rounding splits a double eigenvalue by up to about eps^0.5 of its size. So two count as one that
# is repeated if their relative distance is within the wider limit of eps to this power.
_REPEATED_EXPONENT = 0.4


class Description(NamedTuple):
    """What is reported of an equilibrium or periodic orbit, beside its states."""

    growth_rate: Float[Array, ""]
    """How fast a small disturbance grows, per unit of time. Below 0, the state is stable."""
    prevalence: Float[Array, ""]
    """The infectious as a share of their population, averaged over the period."""


def describe(
    model: Transmission, setting: Setting, x: Vector, step: Float[Array, ""]
) -> Description:
    """The growth rate and mean prevalence of the equilibrium `x`, or of the orbit from `x`.

    `step` is the integration step, which matters only under seasons.
    """

    def residual(x: Vector) -> tuple[Vector, Means]:
        return endemic_residual(model, x, setting, step)

    def restoring(x: Vector) -> Vector:
        return restoring_term(model, Transmission.derivatives, x, setting)

    _, jacobian, means = roots.with_jacobian(residual, x)
    if not model.seasonal:
        # The residual's restoring term adds eigenvalues of -1, which are not the model's. Make the
        # term faster than the model's own rates, so that those eigenvalues cannot be the leading.
        restoring_jacobian = jax.jacfwd(restoring)(x)
        sum_of_rates = jnp.abs(jnp.diag(jacobian - restoring_jacobian)).sum()
        jacobian += 2 * sum_of_rates * restoring_jacobian
    return Description(_growth_rate(model, jacobian), means.prevalence)


def _growth_rate(model: Transmission, jacobian: Float[Array, "states states"]) -> Float[Array, ""]:
    """The largest real part of an eigenvalue or, under seasons, of a Floquet exponent.

    `jacobian` is that of the steady-state residual. Under seasons it is (M - I) / T, where M is the
    monodromy matrix and T the period, so its eigenvalue λ gives the Floquet multiplier 1 + T λ.

    A multiplier that is lost in rounding is given as `_LEAST_MULTIPLIER`, with no derivative. The
    result is NaN if the Jacobian is not finite.
    """

    def multiplier(eigenvalue: Array) -> Array:
        return jnp.abs(1 + model.period * eigenvalue)

    def rate(eigenvalue: Array) -> Array:
        if model.seasonal:
            return jnp.log(multiplier(eigenvalue)) / model.period
        return eigenvalue.real

    is_finite = jnp.isfinite(jacobian).all()
    finite_jacobian = jnp.where(is_finite, jacobian, 0)
    eigenvalues, eigenvectors = jnp.linalg.eig(lax.stop_gradient(finite_jacobian))
    index = rate(eigenvalues).argmax()
    leading = eigenvalues[index]

    least_multiplier = _LEAST_MULTIPLIER[jacobian.dtype.name]
    is_lost_in_rounding = model.seasonal & (multiplier(leading) < least_multiplier)
    jacobian = implicit.only_if(~is_lost_in_rounding, jacobian)  # If lost, it has no derivative.

    # A repeated eigenvalue has no derivative, and rounding would make one up. The NaN reaches the
    # derivative alone, since the eigenvalue itself is already known.
    size = multiplier(leading) / model.period if model.seasonal else jnp.abs(leading)
    resolution = jnp.finfo(size.dtype).eps ** _REPEATED_EXPONENT * size
    is_repeated = (jnp.abs(eigenvalues - leading) <= resolution).sum() > 1
    jacobian = jacobian * jnp.where(is_repeated, jnp.nan, 1)

    # The value is still `leading`, but now with its derivatives in the Jacobian.
    growth_rate = rate(differentiable_eigenvalue(jacobian, leading, eigenvectors[:, index]))
    least_rate = math.log(least_multiplier) / model.period
    growth_rate = jnp.where(is_lost_in_rounding, least_rate, growth_rate)
    return jnp.where(is_finite, growth_rate, jnp.nan)
