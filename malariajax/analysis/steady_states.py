"""One equation for equilibria and periodic orbits alike: the mean derivative over a period is 0.

Without seasons, that is f(x) = 0. With them it is the shooting equation (x(T) - x(0)) / T = 0,
where T is the period. Here *steady state* means a solution of either.

`model` holds the equations, and `setting` one scenario's numbers. The *forcing* is the terms that
depend on time alone. The states are either one flat `Vector` or `Parts`, an array for each:
`states.split` and `states.join` convert between them, and `states.named` and `states.gather` to and
from a dictionary. A *sink* is a state that nothing leaves, such as a counter, and a *population* is
a group of states that exchange members.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.analysis import loops, seasons
from malariajax.analysis.roles import Edge
from malariajax.analysis.transmission import FlowWeights, Setting, Transmission, Vector
from malariajax.control.system.layout import Parts

RightHandSide = Callable[[Transmission, Parts, Parts, Setting], Parts]
"""A method of `Transmission` that maps the forcing, the states and the setting to derivatives."""

# Under seasons each Newton step integrates a period, so it is worth stopping sooner. Convergence is
# quadratic, so a step of this size leaves an error of the order of its square.
_SEASONAL_NEWTON_TOLERANCE = 1e-4
# A sum of flows counts as 0 if it is within this many rounding errors of the flows. Empirical.
_ROUNDING_ERRORS = 64


class Means(NamedTuple):
    """Averages over the period. Without seasons, they are the values at the state itself."""

    states: Vector
    prevalence: Float[Array, ""]


class _WithIntegrals(NamedTuple):
    """The states, with the integrals over time from which `Means` are found."""

    states: Parts
    state_integrals: Parts
    prevalence_integral: Float[Array, ""]


@functools.partial(jax.jit, static_argnames=("model", "right_hand_side", "reverse_mode"))
def steady_state_residual(
    model: Transmission,
    right_hand_side: RightHandSide,
    x: Vector,
    setting: Setting,
    step: Float[Array, ""],
    reverse_mode: bool = False,
) -> tuple[Vector, Means]:
    """The residual that is 0 at an equilibrium or at the start of a periodic orbit, and the means.

    Under seasons the period is integrated with steps of `step`, in a loop that can be
    differentiated either in `reverse_mode` or forward.
    """
    if model.seasonal:
        end, means = _one_period_later(model, right_hand_side, x, setting, step, reverse_mode)
        mean_derivative = (end - x) / model.period
        restoring = restoring_term(model, right_hand_side, x, setting)
        # So scaled, the term turns the Floquet multiplier 1 of a sink or conserved total into 0.
        return mean_derivative + restoring / model.period, means

    states = model.system.states
    no_forcing = ()
    derivative = states.join(right_hand_side(model, no_forcing, states.split(x), setting))
    means = Means(x, model.prevalence(states.split(x)))
    return derivative + restoring_term(model, right_hand_side, x, setting), means


def endemic_residual(
    model: Transmission, x: Vector, setting: Setting, step: Float[Array, ""]
) -> tuple[Vector, Means]:
    """The steady-state residual of the whole model and its means, differentiable in every mode."""
    residual = functools.partial(steady_state_residual, model, Transmission.derivatives)
    if model.seasonal:
        # This passes `reverse_mode` as the last argument, true or false as each derivative needs.
        return loops.in_any_mode(residual, x, setting, step)
    return residual(x, setting, step)


def newton_tolerance(model: Transmission) -> float:
    """The relative size of a Newton step after which a steady state counts as found."""
    # The error after a step is about the step's square, so this leaves only rounding error.
    tolerance = float(jnp.finfo(float).eps) ** 0.5
    if model.seasonal:
        return max(tolerance, _SEASONAL_NEWTON_TOLERANCE)
    return tolerance


def _one_period_later(
    model: Transmission,
    right_hand_side: RightHandSide,
    x: Vector,
    setting: Setting,
    step: Float[Array, ""],
    reverse_mode: bool,
) -> tuple[Vector, Means]:
    """The states one period after `x`, and the means over that period."""
    states = model.system.states

    def state_derivatives(forcing: Parts, x: Parts) -> Parts:
        return right_hand_side(model, forcing, x, setting)

    def derivatives(forcing: Parts, y: _WithIntegrals) -> _WithIntegrals:
        """The derivatives of the states, and the integrands of their means and the prevalence's."""
        return _WithIntegrals(
            states=state_derivatives(forcing, y.states),
            state_integrals=y.states,
            prevalence_integral=model.prevalence(y.states),
        )

    start = _WithIntegrals(
        states=states.split(x),
        state_integrals=states.split(jnp.zeros_like(x)),
        prevalence_integral=jnp.zeros_like(step),
    )
    end = seasons.integrate_period(
        model,
        setting,
        step,
        start,
        derivatives=derivatives,
        stiff_part=state_derivatives,
        reverse_mode=reverse_mode,
    )
    means = Means(
        states=states.join(end.state_integrals) / model.period,
        prevalence=end.prevalence_integral / model.period,
    )
    return states.join(end.states), means


@functools.partial(jax.jit, static_argnums=(0, 1))
def restoring_term(
    model: Transmission, right_hand_side: RightHandSide, x: Vector, setting: Setting
) -> Vector:
    """A term that pulls each sink to 0, and each conserved population to its starting size.

    Without it, either would leave a line of steady states, and so a singular Jacobian. A
    population's excess is taken from its susceptible state.
    """
    states = model.system.states
    sinks = model.roles.sinks
    current = states.named(x)
    initial = states.named(setting.initial_state)
    probe = _probe_flows(model, right_hand_side, lax.stop_gradient(setting), x.dtype)

    term = {name: jnp.zeros_like(current[name]) for name in states.names}
    for name in sinks:
        term[name] = -current[name]

    for members, susceptible in model.roles.populations:
        # Any who start in a sink count towards the starting size, but not the present one.
        living = [name for name in members if name not in sinks]
        size = sum(current[name] for name in living)
        initial_size = sum(initial[name] for name in members)
        excess = jnp.asarray(size - initial_size)
        term[susceptible] -= _conserved_part(excess, living, probe)
    return states.gather(term, 0)  # End to end along axis 0.


class _Probe(NamedTuple):
    """The flows at an arbitrary point, by state."""

    derivatives: dict[str, Array]
    outflows: dict[str, Array]
    """The outflows other than infections. They show how large the rounding errors are."""


def _probe_flows(
    model: Transmission, right_hand_side: RightHandSide, setting: Setting, dtype: np.dtype
) -> _Probe:
    """The flows at an arbitrary state and time, from which to tell what they conserve.

    A total that stands still there is taken to stand still everywhere. The numbers below only serve
    to make every state positive, and the point unlikely to be special.
    """
    states = model.system.states
    initial = jnp.abs(setting.initial_state)
    positive = initial + 1e-3 * initial.max()
    uneven_factors = 1.3 + np.cos(np.arange(states.size))
    x = states.split(positive * uneven_factors.astype(dtype))
    forcing = model.forcing(jnp.asarray(0.3 * model.period), setting)

    def weigh_outflow(edge: Edge) -> FlowWeights:
        """Make `sum_flows` add each flow's rate to its source, unless it is an infection."""
        return FlowWeights() if edge.infection else FlowWeights(source=1)

    derivatives = states.join(right_hand_side(model, forcing, x, setting))
    outflows = states.join(model.sum_flows(forcing, x, setting, weigh_outflow))
    return _Probe(states.named(derivatives), states.named(jnp.abs(outflows)))


def _conserved_part(excess: Array, members: list[str], probe: _Probe) -> Array:
    """A population's `excess` over its starting size where the flows conserve it, and else 0.

    If the states are arrays, such as age groups or patches, the flows may conserve each entry, or
    only the sum of the entries. In the second case every entry gets the mean excess.
    """
    # The population is conserved if its net growth at the probe is only the rounding error of the
    # flows through it.
    growth = jnp.zeros_like(excess)
    turnover = 0
    for name in members:
        growth += probe.derivatives[name]
        turnover += probe.outflows[name] + abs(probe.derivatives[name])
    rounding = _ROUNDING_ERRORS * jnp.finfo(excess.dtype).eps * turnover

    entry_is_conserved = abs(growth) <= rounding
    sum_is_conserved = abs(growth.sum()) <= jnp.sum(rounding)
    shared_excess = jnp.where(sum_is_conserved & ~entry_is_conserved.all(), excess.mean(), 0)
    return jnp.where(entry_is_conserved, excess, shared_excess)
