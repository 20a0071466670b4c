"""Integrating over one period, on steps that are halved until the answer stops changing.

`model` holds the equations and the period, and `setting` one scenario's numbers. The *forcing* is
the terms of the equations that depend on time alone, evaluated at one time. `Parts` is a tuple of
arrays, such as one for each state. A `Signal` is a parameter that varies in time, and a `Series` is
one that is given as data. Their *corners* are the times at which they are not smooth.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from malariajax.analysis.transmission import Setting, Transmission
from malariajax.control.integrate import rk4
from malariajax.control.problem.signal import Series, Signal
from malariajax.control.status import Status
from malariajax.control.system.equations import largest_diagonal
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts

# These limits on the work are empirical.
_FEWEST_STEPS = 64
_MOST_STEPS = 2**19
_MOST_HALVINGS = 9
_MOST_FAILURES = 3
# An integration gives up at once if its present pace would need this many steps for the period.
_HOPELESS_STEPS = 16 * _MOST_STEPS
# How many steps reverse mode keeps in memory. It computes the others again.
_CHECKPOINTS = 128

# The greatest product of a step and a rate of decay. RK4 is stable up to about 2.8.
_STABILITY_LIMIT = 2.0
# The relative change at which halving stops. For RK4, the change that halving makes is 15 times the
# error that it leaves, or 3 times at a corner of the forcing.
_MOST_CHANGE = {"float64": 2e-6, "float32": 3e-4}


def first_step(model: Transmission) -> float:
    """The length of the steps that are tried first.

    It is a power of two, so that halving brings the steps onto the corners of daily and monthly
    data.
    """
    return 2.0 ** math.floor(math.log2(model.period / _FEWEST_STEPS))


class _IntegrationState(NamedTuple):
    """How far the integration of a period has come."""

    steps: Int[Array, ""]
    t: Float[Array, ""]
    forcing: Parts
    """The forcing at `t`, which the last step has already computed."""
    y: PyTree


def integrate_period(
    model: Transmission,
    setting: Setting,
    step: Float[Array, ""],
    start: PyTree,
    *,
    derivatives: Callable[[Parts, PyTree], PyTree],
    stiff_part: Callable[[Parts, Parts], Parts],
    reverse_mode: bool,
    after_step: Callable[[PyTree], PyTree] | None = None,
) -> PyTree:
    """The solution y one period after `start`, by RK4. It is NaN if that takes too many steps.

    Args:
        model: The equations.
        setting: The scenario's numbers.
        step: The longest step. A step is divided where the model is too stiff for it.
        start: The first value of y: a named tuple that has the model's states as `states`.
        derivatives: From the forcing and y to the derivative of y.
        stiff_part: From the forcing and the states to the derivatives whose stiffness counts.
        reverse_mode: Whether the result will be differentiated in reverse mode, not forward.
        after_step: A function to apply to y after each step.
    """
    # The limit on step * rate halves along with `step`, so that divided steps are refined too.
    pieces_per_stiffness = first_step(model) / (step * _STABILITY_LIMIT)

    def advance(state: _IntegrationState) -> _IntegrationState:
        """One RK4 step, to the next multiple of `step`, or part of the way where it is stiff."""
        t = state.t
        next_multiple = (jnp.floor(t / step) + 1) * step
        edge = jnp.minimum(next_multiple, model.period)
        rate = _fastest_rate(stiff_part, state.forcing, state.y.states)
        pieces = jnp.ceil((edge - t) * rate * pieces_per_stiffness)
        end = jnp.where(pieces <= 1, edge, t + (edge - t) / pieces)
        end = lax.stop_gradient(end)

        middle_forcing = model.forcing((t + end) / 2, setting)
        end_forcing = model.forcing(end, setting)
        y = rk4.step(derivatives, (state.forcing, middle_forcing, end_forcing), end - t, state.y)
        if after_step is not None:
            y = after_step(y)

        # A step this short could never finish, and the rest of the batch would wait for it.
        is_hopeless = pieces * model.period > _HOPELESS_STEPS * step
        steps = jnp.where(is_hopeless, _MOST_STEPS, state.steps + 1)
        return _IntegrationState(steps=steps, t=end, forcing=end_forcing, y=y)

    def is_unfinished(state: _IntegrationState) -> Array:
        return (state.t < model.period) & (state.steps < _MOST_STEPS)

    zero = jnp.zeros_like(step)
    first = _IntegrationState(
        steps=jnp.int32(0), t=zero, forcing=model.forcing(zero, setting), y=start
    )
    if reverse_mode:  # JAX's own loop has forward mode only.
        last = eqxi.while_loop(
            is_unfinished, advance, first, kind="checkpointed", checkpoints=_CHECKPOINTS
        )
    else:
        last = lax.while_loop(is_unfinished, advance, first)
    finished = last.t >= model.period
    return jax.tree.map(lambda leaf: jnp.where(finished, leaf, jnp.nan), last.y)


def _fastest_rate(
    derivatives: Callable[[Parts, Parts], Parts], forcing: Parts, x: Parts
) -> Float[Array, ""]:
    """The size of the Jacobian's largest diagonal entry at `x`, as a measure of stiffness.

    It only chooses the step, so it has no derivative.
    """
    forcing = lax.stop_gradient(forcing)

    def derivative_of_state(index: int, x: Parts) -> Array:
        return derivatives(forcing, x)[index]

    return largest_diagonal(derivative_of_state, lax.stop_gradient(x))


class Attempt(NamedTuple):
    """The outcome of solving a periodic problem with one length of step."""

    answer: PyTree
    change: Float[Array, ""]
    """The relative difference between the answer and the guess that it started from."""
    succeeded: Bool[Array, ""]


class Refined(NamedTuple):
    """What `refine_step` returns."""

    answer: PyTree
    step: Float[Array, ""]
    """The last and shortest step that was tried."""
    status: Int[Array, ""]


class _RefinementState(NamedTuple):
    """How far the halving of the step has come."""

    attempts: Int[Array, ""]
    failures: Int[Array, ""]
    step: Float[Array, ""]
    answer: PyTree
    """The answer of the latest attempt that succeeded, or else the first guess."""
    converged: Bool[Array, ""]
    succeeded: Bool[Array, ""]
    """Whether the latest attempt succeeded."""


def refine_step(
    model: Transmission,
    setting: Setting,
    solve: Callable[[Array, PyTree], Attempt],
    guess: PyTree,
    step: Array | float,
) -> Refined:
    """Solve with `step`, then with half of it, and so on, until two answers in a row agree.

    `solve(step, guess)` makes one attempt. Each attempt starts from the answer of the one before.

    The status is `INACCURATE` if the last attempt succeeded but no two were found to agree on a
    step that is trusted, and `NO_STEADY_STATE` if it failed.
    """
    step = jnp.asarray(step, setting.start.dtype)
    most_change = _MOST_CHANGE[step.dtype.name]
    longest_step = _longest_trusted_step(model, setting.parameters)

    def halve(state: _RefinementState) -> _RefinementState:
        """Make one attempt with half the step, and see whether it agrees with the one before."""
        step = state.step / 2
        attempt = solve(step, state.answer)
        agrees = state.succeeded & attempt.succeeded & (attempt.change <= most_change)

        def new_if_it_succeeded(new: Array, old: Array) -> Array:
            return jnp.where(attempt.succeeded, new, old)

        return _RefinementState(
            attempts=state.attempts + 1,
            failures=state.failures + ~attempt.succeeded,
            step=step,
            answer=jax.tree.map(new_if_it_succeeded, attempt.answer, state.answer),
            converged=agrees & (step <= longest_step),
            succeeded=attempt.succeeded,
        )

    def is_unfinished(state: _RefinementState) -> Array:
        can_halve = state.attempts <= _MOST_HALVINGS
        return ~state.converged & can_halve & (state.failures < _MOST_FAILURES)

    first = _RefinementState(
        attempts=jnp.asarray(0),
        failures=jnp.asarray(0),
        step=2 * step,  # The loop begins by halving it.
        answer=guess,
        converged=jnp.asarray(False),
        succeeded=jnp.asarray(False),
    )
    last = lax.while_loop(is_unfinished, halve, first)
    failure = jnp.where(last.succeeded, Status.INACCURATE.value, Status.NO_STEADY_STATE.value)
    status = jnp.where(last.converged, Status.CONVERGED.value, failure)
    return Refined(last.answer, last.step, status.astype(jnp.int32))


def _longest_trusted_step(model: Transmission, parameters: Parameters) -> Float[Array, ""]:
    """The longest step at which two answers that agree are believed.

    Two coarse integrations can agree by chance if both step over the corners of a signal.
    """
    limits: list[ArrayLike] = [math.inf]
    for value in parameters.named.values():
        if isinstance(value, Signal):
            limits.append(value.spacing() / 2)  # Half the time between its corners.
        if isinstance(value, Series):
            # For a year this is half a day, which puts a step's edge on every noon and midnight.
            limits.append(first_step(model) / 8)
    return jnp.array(limits).min()
