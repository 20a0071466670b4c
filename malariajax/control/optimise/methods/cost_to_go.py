"""The sweep's quadratic model of the cost to go, and how it is carried backwards in time.

The *cost to go* is all later cost, if later controls follow the sweep's feedback *policy*. The
adjoint carries the gradient with those controls held, and the model holds the policy's *shift* of
that gradient.

Within an interval the model is in `z = (x, u)`, the states and then the controls. Its Hessian `Q`
follows the Lyapunov equation `-Q' = AᵀQ + QA + ∂²H/∂z²`, where `A = ∂z'/∂z` and `H` is the
Hamiltonian (Jacobson and Mayne 1970, "Differential Dynamic Programming").

These second derivatives only steer, and come from the equations frozen at the middle of each step.
That costs a fraction of the exact ones and, on the problems tried, no more iterations.

A *jump* is an instant change of the states at an interval's start.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.integrate.adjoint import Adjoint, Transition
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.integrate.tape import Step, advance
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]

matmul = functools.partial(jnp.matmul, precision="highest")
"""A product in the working precision, which an accelerator would otherwise be free to lower."""


class Quadratic(NamedTuple):
    """The cost to go under the policy: in the states, and within an interval the controls too."""

    gradient_shift: Vector
    """Its gradient, less the gradient without the policy, which the adjoint carries."""
    hessian: Matrix


def symmetric(matrix: Matrix) -> Matrix:
    """Return the lower triangle, mirrored. Rounding cannot skew it, and half the work drops out."""
    is_lower = np.tri(len(matrix), dtype=bool)
    return lax.select(is_lower, matrix, matrix.T)


def with_controls(controls: int, to_go: Quadratic) -> Quadratic:
    """Return a quadratic in the states as one in `z`, with zeros for this many controls."""

    def padded(values: Array) -> Array:
        at_end_of_each_axis = [(0, controls, 0)] * values.ndim  # Zeros before, after and between.
        return lax.pad(values, values.dtype.type(0), at_end_of_each_axis)

    return Quadratic(padded(to_go.gradient_shift), padded(symmetric(to_go.hessian)))


def before_step(
    scenario: Scenario, step: Step, u: Controls, costate: States, to_go: Quadratic
) -> Quadratic:
    """Return the quadratic before a step, given `step.x` and `costate` at the step's middle.

    With `h` the step's length, `M ≈ exp(A h / 2)` and `C = ∂²H/∂z²`, Simpson's rule gives

        Q ← Mᵀ (Mᵀ (Q + C h / 6) M + 4 C h / 6) M + C h / 6
    """
    gradient_shift, hessian = to_go
    costate_under_policy = costate + gradient_shift[: len(costate)]
    jacobian, curvature = _frozen_derivatives(scenario, step, u, costate_under_policy)

    # The controls are constant, so their rows of A are 0. The exponential is to second order.
    rows_of_controls = [(0, len(u), 0), (0, 0, 0)]
    exponent = lax.pad(step.length / 2 * jacobian, u.dtype.type(0), rows_of_controls)
    identity = np.eye(len(gradient_shift), dtype=u.dtype)
    half_step = identity + exponent + matmul(0.5 * exponent, exponent)

    sixth = step.length / 6 * curvature
    hessian = symmetric(hessian + sixth)
    for simpson_weight in (4, 1):
        carried = matmul(matmul(half_step.T, hessian), half_step)
        hessian = symmetric(carried + simpson_weight * sixth)
        gradient_shift = matmul(gradient_shift, half_step)
    return Quadratic(gradient_shift, hessian)


def exact_shift_before_step(
    scenario: Scenario, step: Step, u: Controls, gradient_shift: Vector
) -> Vector:
    """Return the gradient's shift before a step, by the derivative of the Runge-Kutta step itself.

    While a limit holds an epidemic down, the shift cancels nearly all of the gradient, and the
    error of `before_step` would be greater than what is left.
    """

    def next_states(x: States, u: Controls) -> States:
        return advance(scenario, step._replace(x=x), u)[0]

    n = len(step.x)
    _, pull_back = jax.vjp(next_states, step.x, u)
    by_states, by_controls = pull_back(gradient_shift[:n])
    return jnp.concatenate([by_states, gradient_shift[n:] + by_controls])


def with_penalty(
    penalty: Callable[[States, Controls], Scalar],
    x: States,
    u: Controls,
    so_far: tuple[Adjoint, Quadratic],
) -> tuple[Adjoint, Quadratic]:
    """Return the adjoint and the quadratic, with the derivatives of a step's penalty added.

    `penalty(x, u)` is the augmented Lagrangian's charge for the constraints within the step that
    starts from `x`. Its weight is large, so its derivatives are the exact ones.
    """
    adjoint, to_go = so_far
    n = len(x)
    z = jnp.concatenate([x, u])

    @jax.grad
    def penalty_gradient(z: Vector) -> Scalar:
        x, u = jnp.split(z, [n])
        return penalty(x, u)

    def gradient_and_hessian_row(direction: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(penalty_gradient, (z,), (direction,))

    # A loop over the directions compiles several times sooner than `jacfwd`. Each turn of it gives
    # the same gradient, so the first is taken.
    directions = jnp.eye(len(z), dtype=z.dtype)
    gradients, hessian = lax.map(gradient_and_hessian_row, directions)
    adjoint = Adjoint(
        costate=adjoint.costate + gradients[0, :n],
        gradient=adjoint.gradient + gradients[0, n:],
    )
    return adjoint, to_go._replace(hessian=to_go.hessian + hessian)


def before_jump(
    jump: Transition, x: States, u: Controls, costate: States, to_go: Quadratic
) -> Quadratic:
    """Return the quadratic before a jump from `x`, given it and the `costate` after the jump.

    With `F` the jump's Jacobian in `z`, the Hessian becomes `Fᵀ Q F + ∂²(cost + λ·jump)/∂z²`.
    """
    n = len(x)

    def jump_from(z: Vector) -> tuple[States, Scalar]:
        x, u = jnp.split(z, [n])
        return jump(x, u)

    def next_z_and_gradient(z: Vector) -> tuple[Vector, Vector]:
        """Return `z` after the jump, and the gradient of `cost + λ·jump` in `z` before it."""
        (states, cost), pull_back = jax.vjp(jump_from, z)
        costate_under_policy = costate + to_go.gradient_shift[:n]
        (gradient,) = pull_back((costate_under_policy, jnp.ones_like(cost)))
        return jnp.concatenate([states, z[n:]]), gradient

    jacobian, curvature = jax.jacfwd(next_z_and_gradient)(jnp.concatenate([x, u]))
    carried = matmul(matmul(jacobian.T, symmetric(to_go.hessian)), jacobian)
    return Quadratic(matmul(to_go.gradient_shift, jacobian), carried + curvature)


def _frozen_derivatives(
    scenario: Scenario, step: Step, u: Controls, costate: States
) -> tuple[Float[Array, "states size"], Matrix]:
    """Return the right-hand side's Jacobian and the Hamiltonian's Hessian in `z`, at mid-step."""
    # All in the equations that depends on time alone, at the step's start, middle and end.
    _, midpoint_forcing, _ = step.forcings

    def derivatives_and_cost(z: Vector) -> tuple[States, Scalar]:
        x, u = jnp.split(z, [len(costate)])
        return scenario.system.rates(midpoint_forcing, x, u, scenario.parameters)

    def derivatives_and_hamiltonian_gradient(z: Vector) -> tuple[States, Vector]:
        (derivatives, cost), pull_back = jax.vjp(derivatives_and_cost, z)
        (gradient,) = pull_back((costate, jnp.ones_like(cost)))
        return derivatives, gradient

    z = jnp.concatenate([step.x, u])
    return jax.jacfwd(derivatives_and_hamiltonian_gradient)(z)
