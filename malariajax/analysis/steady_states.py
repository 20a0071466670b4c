"""One equation for steady and periodic states alike: the mean derivative over a period is 0."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.analysis import implicit, loops, roots, seasons
from malariajax.analysis.transmission import Setting, Transmission, Vector
from malariajax.control.system.layout import Parts

Field = Callable[[Transmission, Parts, Parts, Setting], Parts]


class Means(NamedTuple):
    """Averages over the period."""

    states: Vector
    prevalence: Float[Array, ""]


@functools.partial(jax.jit, static_argnames=("model", "field", "reverse"))
def balance(
    model: Transmission, field: Field, x: Vector, s: Setting, step: Array, reverse: bool = False
) -> tuple[Vector, Means]:
    """What is 0 where `x` is steady under `field`, or returns after a period."""
    states = model.system.states
    if model.seasonal:
        slopes = lambda forcing, x: field(model, forcing, x, s)
        course = lambda forcing, y: (slopes(forcing, y[0]), y[0], model.prevalence(y[0]))
        start = (states.split(x), states.split(jnp.zeros_like(x)), jnp.zeros_like(step))
        end, area, burden = seasons.march(model, course, slopes, s, step, start, reverse)
        drift = (states.join(end) - x) / model.period
        means = Means(states.join(area) / model.period, burden / model.period)
    else:
        drift = states.join(field(model, (), states.split(x), s))
        means = Means(x, model.prevalence(states.split(x)))
    return drift + _pull(model, field, x, s) / (model.period if model.seasonal else 1), means


def endemic_balance(
    model: Transmission, x: Vector, s: Setting, step: Array
) -> tuple[Vector, Means]:
    """The balance of the whole model, with derivatives in every mode."""
    whole = functools.partial(balance, model, Transmission.endemic)
    return loops.in_any_mode(whole, x, s, step) if model.seasonal else whole(x, s, step)


def growth_rate(model: Transmission, jacobian: Float[Array, "states states"]) -> Float[Array, ""]:
    """How fast a small disturbance grows: below 0 where the state is stable."""
    known = jnp.isfinite(jacobian).all()
    values, vectors = jnp.linalg.eig(lax.stop_gradient(jnp.where(known, jacobian, 0)))
    # A multiplier below this is lost in rounding, so it stands for all that are smaller.
    least = 1e-6 if jacobian.dtype.itemsize == 8 else 1e-2
    multiplier = lambda value: jnp.abs(1 + model.period * value)
    rate = lambda value: jnp.log(multiplier(value)) / model.period if model.seasonal else value.real
    slowest = rate(values).argmax()
    value = values[slowest]
    lost = model.seasonal & (multiplier(value) < least)

    # A repeated eigenvalue has no derivative, and rounding would make one up.
    size = multiplier(value) / model.period if model.seasonal else jnp.abs(value)
    repeated = (jnp.abs(values - value) <= jnp.finfo(size.dtype).eps ** 0.4 * size).sum() > 1
    jacobian = implicit.only_if(~lost, jacobian) * jnp.where(repeated, jnp.nan, 1)
    found = rate(roots.eigenvalue(jacobian, value, vectors[:, slowest]))
    return jnp.where(known, jnp.where(lost, math.log(least) / model.period, found), jnp.nan)


def newton_tolerance(model: Transmission) -> float:
    """A Newton step this small leaves an error that does not matter."""
    precise = float(jnp.finfo(float).eps) ** 0.5
    return max(precise, 1e-4) if model.seasonal else precise


def describe(model: Transmission, s: Setting, x: Vector, step: Array) -> tuple[Array, Array]:
    """The growth rate and the prevalence at a steady or periodic state."""
    _, jacobian, means = roots.with_jacobian(lambda x: endemic_balance(model, x, s, step), x)
    if not model.seasonal:  # The pull's own eigenvalues must not be the slowest.
        pulls = jax.jacfwd(lambda x: _pull(model, Transmission.endemic, x, s))(x)
        jacobian += 2 * jnp.abs(jnp.diag(jacobian - pulls)).sum() * pulls
    return growth_rate(model, jacobian), means.prevalence


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pull(model: Transmission, field: Field, x: Vector, s: Setting) -> Vector:
    """Holds sinks at 0, and each total that the flows conserve at its starting value.

    Either would otherwise leave a line of solutions and a singular Jacobian.
    """
    states, roles = model.system.states, model.roles
    # A total that stands still at an arbitrary point is taken to stand still everywhere.
    held = lax.stop_gradient(s)
    spread = jnp.abs(held.initial_state) + 1e-3 * jnp.abs(held.initial_state).max()
    point = states.split(spread * (1.3 + np.cos(np.arange(states.size))).astype(x.dtype))
    forcing = model.forcing(jnp.asarray(0.3 * model.period), held)
    net = states.named(states.join(field(model, forcing, point, held)))
    outflows = model.sum_flows(forcing, point, held, lambda e: (None if e.infection else 1, None))
    gross = states.named(jnp.abs(states.join(outflows)))
    now, first = states.named(x), states.named(s.initial_state)

    pull = {name: -now[name] * (name in roles.sinks) for name in states.names}
    for members, susceptible in roles.populations:
        living = [name for name in members if name not in roles.sinks]
        change = sum((net[name] for name in living), jnp.zeros_like(now[susceptible]))
        noise = 64 * jnp.finfo(x.dtype).eps * sum(gross[n] + abs(net[n]) for n in living)
        excess = jnp.asarray(sum(now[n] for n in living) - sum(first[n] for n in members))
        by_entry, overall = abs(change) <= noise, abs(change.sum()) <= jnp.sum(noise)
        shared = jnp.where(overall & ~by_entry.all(), excess.mean(), 0)
        pull[susceptible] -= jnp.where(by_entry, excess, shared)
    return states.gather(jax.tree.map(jnp.asarray, pull), 0)
