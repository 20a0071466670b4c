"""R0 under seasons (Wang and Zhao 2008).

Near the disease-free periodic solution, the infected states w obey w' = (F(t) - V(t)) w, where F
holds the new infections and V the other flows. R0 is the number by which F must be divided for the
monodromy matrix of that equation to have a spectral radius of 1.

`model` holds the equations, and `setting` one scenario's numbers. The *healthy* states are those
that can be occupied without the disease. The *forcing* is the terms that depend on time alone. The
states are either one flat `Vector` or `Parts`, an array for each, and `states.split` and
`states.join` convert between them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.analysis import implicit, loops, roots, seasons
from malariajax.analysis.disease_free import (
    Healthy,
    disease_free_residual,
    find_disease_free,
    padded_with_zeros,
)
from malariajax.analysis.eigenvalues import log_spectral_radius
from malariajax.analysis.next_generation import R0Result, next_generation_radius
from malariajax.analysis.transmission import Setting, Transmission, Vector
from malariajax.control.status import Status
from malariajax.control.system.layout import Parts

Scalar = Float[Array, ""]

# Far from the threshold, a year's growth would overflow, so powers of this are counted apart. It is
# a power of two, so dividing by it is exact.
_GROWTH_BASE = 2.0**30
# An R0 below this is found to an absolute tolerance, not a relative one.
_NEGLIGIBLE_R0 = 1e-3
# The first guess of R0 averages the model over this many times in the period.
_MONTHS = 12


class _Estimate(NamedTuple):
    """What one length of integration step hands on to the next."""

    healthy: Healthy
    """The disease-free periodic solution at the period's start."""
    log_r0: Scalar
    slope: Scalar
    """The derivative of the log of the largest Floquet multiplier with respect to `log_r0`."""


def periodic_r0(model: Transmission, setting: Setting, guess: Healthy) -> R0Result:
    """The R0 of a seasonal model, from a guess of its disease-free state."""
    # The search is not differentiated. The implicit function theorem gives its root's derivatives.
    constants = lax.stop_gradient(setting)
    unknown = jnp.full_like(constants.start, jnp.nan)
    # Solve on halved integration steps, until two answers in a row agree.
    estimate, step, status = seasons.refine_step(
        model,
        constants,
        solve=functools.partial(_improve_estimate, model, constants),
        guess=_Estimate(healthy=guess, log_r0=unknown, slope=unknown),
        step=seasons.first_step(model),
    )

    def residual(root: Array, given: tuple[Setting, Scalar]) -> Array:
        """`_joint_residual`, with its `reverse_mode` chosen as each derivative needs."""
        return loops.in_any_mode(functools.partial(_joint_residual, model), root, given)

    succeeded = (status == Status.CONVERGED.value) & jnp.isfinite(estimate.log_r0)
    # A scenario that failed gets no derivatives, so that its NaN cannot spread to others.
    setting = implicit.only_if(succeeded, setting)
    root = jnp.append(estimate.healthy, estimate.log_r0)
    root = implicit.root_of(residual, root, (setting, step))
    return R0Result(
        r0=jnp.exp(root[-1]),
        disease_free=padded_with_zeros(model, root[:-1]),
        step=step,
        status=status,
    )


def _improve_estimate(
    model: Transmission, setting: Setting, step: Scalar, previous: _Estimate
) -> seasons.Attempt:
    """Find the disease-free solution and then R0, with integration steps of length `step`.

    The searches start from `previous`, whose `log_r0` is NaN the first time. The attempt's `change`
    is the relative change of R0 from it.
    """
    disease_free = find_disease_free(model, setting, previous.healthy, step)

    # The first search starts from the R0 of the model averaged over the period.
    mid_months = setting.start + model.period * np.arange(0.5, _MONTHS) / _MONTHS
    mean_state = padded_with_zeros(model, disease_free.sizes)  # `sizes` has the period's means.
    averaged_r0 = next_generation_radius(model, mid_months, mean_state, setting)
    guess = jnp.where(jnp.isnan(previous.log_r0), jnp.log(averaged_r0), previous.log_r0)

    def log_multiplier(log_r0: Scalar) -> Scalar:
        return _log_floquet_multiplier(model, disease_free.x, log_r0, setting, step)

    root = roots.secant_root(log_multiplier, guess, previous.slope)
    r0 = jnp.exp(root.x)
    previous_r0 = jnp.exp(previous.log_r0)
    return seasons.Attempt(
        answer=_Estimate(healthy=disease_free.x, log_r0=root.x, slope=root.slope),
        change=jnp.abs(r0 - previous_r0) / jnp.maximum(r0, _NEGLIGIBLE_R0),
        succeeded=disease_free.converged & root.converged,
    )


def _joint_residual(
    model: Transmission, root: Array, given: tuple[Setting, Scalar], reverse_mode: bool
) -> Array:
    """The residual that is 0 where `root` is the disease-free healthy states and then log R0."""
    setting, step = given
    healthy = root[:-1]
    log_r0 = root[-1]
    log_multiplier = _log_floquet_multiplier(model, healthy, log_r0, setting, step, reverse_mode)
    periodicity, _ = disease_free_residual(model, healthy, setting, step, reverse_mode)
    return jnp.append(periodicity, log_multiplier)


class _Perturbed(NamedTuple):
    """The disease-free solution, with a small perturbation of its infected states."""

    states: Parts
    perturbation: Parts
    exponent: Scalar
    """The true perturbation is `perturbation` times `_GROWTH_BASE` to this power."""


@functools.partial(jax.jit, static_argnames=("model", "reverse_mode"))
def _log_floquet_multiplier(
    model: Transmission,
    healthy: Healthy,
    log_r0: Scalar,
    setting: Setting,
    step: Scalar,
    reverse_mode: bool = False,
) -> Scalar:
    """The log of the infected states' largest Floquet multiplier, with infections divided by R0.

    It is 0 at the true R0, and falls as `log_r0` rises.
    """
    states = model.system.states
    infected = model.indices_of(model.roles.infected)
    setting = setting._replace(infection_factor=setting.infection_factor * jnp.exp(-log_r0))

    def transitions(forcing: Parts, x: Parts) -> Parts:
        """The net inflows by all flows but infections. Steps are divided where these are stiff."""
        return model.transitions(forcing, x, setting)

    def monodromy_column(unit_vector: Vector) -> tuple[Array, Scalar]:
        """What one period makes of this perturbation, in the infected states, and its exponent."""
        start = _Perturbed(
            states=states.split(padded_with_zeros(model, healthy)),
            perturbation=states.split(unit_vector),
            exponent=jnp.zeros_like(step),
        )
        end = seasons.integrate_period(
            model,
            setting,
            step,
            start,
            derivatives=functools.partial(_variational_equation, model, setting),
            stiff_part=transitions,
            reverse_mode=reverse_mode,
            after_step=_rescaled,
        )
        return states.join(end.perturbation)[infected], end.exponent

    unit_vectors = jnp.eye(states.size, dtype=step.dtype)[infected]
    columns, exponents = jax.vmap(monodromy_column)(unit_vectors)
    # Bring the columns to one exponent. Stacked as rows, they give the transpose of the monodromy
    # matrix, which has the same spectral radius.
    exponent = exponents.max()
    factors = _GROWTH_BASE ** (exponents - exponent)
    monodromy = columns * factors[:, None]
    return log_spectral_radius(monodromy) + exponent * np.log(_GROWTH_BASE).item()


def _variational_equation(
    model: Transmission, setting: Setting, forcing: Parts, y: _Perturbed
) -> _Perturbed:
    """The derivatives of the disease-free states, and w' = (F - V) w for their perturbation w."""
    roles = model.roles

    def net_inflows(x: Parts) -> Parts:
        """The function of the states whose Jacobian in the infected ones is F - V."""
        transitions = model.transitions(forcing, x, setting)
        new_infections = model.new_infections(forcing, x, setting)
        return jax.tree.map(jnp.add, transitions, new_infections)

    x = model.keep_only(roles.healthy, y.states)  # The other states become 0.
    perturbation = model.keep_only(roles.infected, y.perturbation)
    _, linearised = jax.jvp(net_inflows, (x,), (perturbation,))
    return _Perturbed(
        states=model.disease_free_derivatives(forcing, x, setting),
        perturbation=model.keep_only(roles.infected, linearised),
        exponent=jnp.zeros_like(y.exponent),
    )


def _rescaled(y: _Perturbed) -> _Perturbed:
    """`y`, with a factor moved into its exponent if the perturbation is huge or tiny."""
    size = sum(jnp.abs(part).sum() for part in y.perturbation)
    is_large = size > _GROWTH_BASE
    is_small = size < 1 / _GROWTH_BASE
    factor = jnp.where(is_small, _GROWTH_BASE, 1)
    factor = jnp.where(is_large, 1 / _GROWTH_BASE, factor)
    return y._replace(
        perturbation=tuple(factor * part for part in y.perturbation),
        exponent=y.exponent + is_large - is_small,
    )
