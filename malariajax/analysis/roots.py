"""Two root finders for one scenario: a safeguarded Newton's method, and the secant method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]

# The values of this file's constants are empirical.
_MOST_NEWTON_ITERATIONS = 60
# A step may go below 0 by this share of a state's size, and is then cut off at 0.
_ALLOWED_UNDERSHOOT = 1e-6
# The damping grows by the first factor after a rejected step, and shrinks by the second otherwise.
_DAMPING_GROWTH = 4
_DAMPING_DECAY = 3
# After a relative step this small, the root is near enough for undamped Newton steps.
_NEAR_THE_ROOT = 1e-3

_SECANT_TOLERANCE = 1e-5
_MOST_SECANT_EFFORT = 50
# An iteration that finds no finite value counts as this many, so a hopeless search ends early.
_EFFORT_OF_A_FAILURE = 10
_LONGEST_SECANT_STEP = 1
_STEP_WITHOUT_A_SLOPE = 0.3


def with_jacobian(
    function: Callable[[Vector], tuple[Array, PyTree]], x: Vector
) -> tuple[Array, Float[Array, "m n"], PyTree]:
    """The value, the Jacobian and the auxiliary result of `function`, from one forward pass.

    `function` returns a value and an auxiliary result, as with `jax.jacfwd(..., has_aux=True)`.
    """

    def along(direction: Vector) -> tuple[Array, Array, PyTree]:
        return jax.jvp(function, (x,), (direction,), has_aux=True)

    unit_vectors = jnp.eye(len(x), dtype=x.dtype)
    return jax.vmap(along, out_axes=(None, 1, None))(unit_vectors)


class Root(NamedTuple):
    """What `nonnegative_root` returns."""

    x: Vector
    sizes: Vector
    """The typical size of each entry, as the residual function last gave it."""
    converged: Bool[Array, ""]


class _NewtonState(NamedTuple):
    """The state of the loop in `nonnegative_root`."""

    iterations: Int[Array, ""]
    x: Vector
    damping: Scalar
    """One over the length of the implicit Euler step. At 0, the step is Newton's."""
    sizes: Vector
    converged: Bool[Array, ""]


def nonnegative_root(
    residual: Callable[[Vector], tuple[Vector, Vector]], guess: Vector, tolerance: float
) -> Root:
    """A steady state of x' = f(x) with no negative entry, by pseudo-transient continuation.

    This is Newton's method, which falls back on implicit Euler steps wherever it would go below 0,
    and so follows the dynamics away from an unstable empty state (Kelley and Keyes 1998,
    "Convergence analysis of pseudo-transient continuation"). optimistix's Newton would stop at
    that state.

    Args:
        residual: From x to f(x) and a typical size of each entry of x.
        guess: Where to start.
        tolerance: The search ends with a Newton step this small, relative to each entry's size.
    """
    # This is far below any real value, yet dividing by it does not overflow.
    tiny = jnp.finfo(guess.dtype).tiny ** 0.25
    least_scale = jnp.finfo(guess.dtype).eps * jnp.abs(guess) + tiny

    def iterate(state: _NewtonState) -> _NewtonState:
        """Try the step that solves (damping I - J) step = f(x), and adjust the damping."""
        x = state.x
        value, jacobian, sizes = with_jacobian(residual, x)
        # `tiny` keeps the matrix regular where a row of the Jacobian is 0.
        matrix = (state.damping + tiny) * jnp.eye(len(x)) - jacobian
        step = jnp.linalg.solve(matrix, value)

        scale = jnp.abs(x) + sizes + least_scale
        relative_step = jnp.abs(step / scale).max()
        stays_nonnegative = (x + step >= -_ALLOWED_UNDERSHOOT * scale).all()
        accepted = stays_nonnegative & jnp.isfinite(relative_step)
        # A damped step can be short far from the root, so only a Newton step shows convergence.
        converged = accepted & (relative_step <= tolerance) & (state.damping == 0)

        can_go_on = jnp.isfinite(value).all()
        return _NewtonState(
            iterations=jnp.where(can_go_on, state.iterations + 1, _MOST_NEWTON_ITERATIONS),
            x=jnp.where(accepted, jnp.maximum(x + step, 0), x),
            damping=_next_damping(state.damping, jacobian, accepted, relative_step),
            sizes=sizes,
            converged=converged,
        )

    def is_unfinished(state: _NewtonState) -> Array:
        return ~state.converged & (state.iterations < _MOST_NEWTON_ITERATIONS)

    first = _NewtonState(
        iterations=jnp.asarray(0),
        x=guess,
        damping=jnp.zeros_like(guess[0]),
        sizes=guess,
        converged=jnp.asarray(False),
    )
    last = lax.while_loop(is_unfinished, iterate, first)
    return Root(last.x, last.sizes, last.converged)


def _next_damping(
    damping: Scalar, jacobian: Float[Array, "n n"], accepted: Array, relative_step: Scalar
) -> Scalar:
    """Less damping after an accepted step, and more after a rejected one."""
    lowered = jnp.where(relative_step < _NEAR_THE_ROOT, 0, damping / _DAMPING_DECAY)
    # After a rejection, the Euler step is no longer than the model's fastest time scale.
    fastest_rate = jnp.abs(jnp.diag(jacobian)).max()
    raised = jnp.maximum(_DAMPING_GROWTH * damping, fastest_rate)
    return jnp.where(accepted, lowered, raised)


class SecantRoot(NamedTuple):
    """What `secant_root` returns."""

    x: Scalar
    slope: Scalar
    """The function's slope near the root, with which to start a search for a nearby one."""
    converged: Bool[Array, ""]


class _SecantState(NamedTuple):
    """The state of the loop in `secant_root`."""

    effort: Int[Array, ""]
    """The iterations so far. One that found no finite value counts as several."""
    x: Scalar
    slope: Scalar
    previous_x: Scalar
    previous_value: Scalar
    converged: Bool[Array, ""]


def secant_root(decreasing: Callable[[Scalar], Scalar], guess: Scalar, slope: Scalar) -> SecantRoot:
    """The root of a decreasing function, from a guess of it and of the slope, which may be NaN.

    It finds the log of the periodic R0, where each value costs a year's integration. Given the root
    and the slope from a coarser integration, it needs one or two values. optimistix has no secant
    method, and with its Newton's method the R0 of 500 `district` climates takes 1.45 times as long.
    """
    tolerance = max(_SECANT_TOLERANCE, float(jnp.finfo(guess.dtype).eps) ** 0.5)

    def iterate(state: _SecantState) -> _SecantState:
        """Evaluate the function once, update the slope, and step towards the root."""
        value = decreasing(state.x)
        secant_slope = (value - state.previous_value) / (state.x - state.previous_x)
        # The function decreases, so any other secant is noise, or NaN for want of a second point.
        slope = jnp.where(secant_slope < 0, secant_slope, state.slope)
        step = _secant_step(value, slope)
        return _SecantState(
            effort=state.effort + jnp.where(jnp.isfinite(value), 1, _EFFORT_OF_A_FAILURE),
            x=state.x + step,
            slope=slope,
            previous_x=state.x,
            previous_value=value,
            converged=jnp.abs(step) <= tolerance,
        )

    def is_unfinished(state: _SecantState) -> Array:
        has_effort_left = state.effort < _MOST_SECANT_EFFORT
        return ~state.converged & has_effort_left & jnp.isfinite(state.x)

    unknown = jnp.full_like(guess, jnp.nan)
    first = _SecantState(
        effort=jnp.asarray(0),
        x=guess,
        slope=slope,
        previous_x=unknown,
        previous_value=unknown,
        converged=jnp.asarray(False),
    )
    last = lax.while_loop(is_unfinished, iterate, first)
    # A guess of -inf is the log of an R0 of 0, which needs no search.
    return SecantRoot(last.x, last.slope, converged=last.converged | (last.x == -jnp.inf))


def _secant_step(value: Scalar, slope: Scalar) -> Scalar:
    """The step towards the root of a decreasing function with this value and estimated slope."""
    secant = jnp.clip(-value / slope, -_LONGEST_SECANT_STEP, _LONGEST_SECANT_STEP)
    by_sign_alone = jnp.where(value < 0, -_STEP_WITHOUT_A_SLOPE, _STEP_WITHOUT_A_SLOPE)
    step = jnp.where(slope < 0, secant, by_sign_alone)
    # A value that is not finite is taken for an overflow, which lies to the left of the root.
    return jnp.where(jnp.isfinite(value), step, _LONGEST_SECANT_STEP)
