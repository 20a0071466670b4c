"""Roots, their derivatives, and the Perron root, each for one scenario."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from malariajax.control.derivatives import linear

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

_SQUARINGS, _MOST_ITERATIONS = 48, 60


def with_jacobian(function: Callable[[Vector], tuple], x: Vector) -> tuple[Vector, Matrix, PyTree]:
    """The value and the Jacobian of a function's first result, and its second result."""
    along = lambda direction: jax.jvp(function, (x,), (direction,), has_aux=True)
    return jax.vmap(along, out_axes=(None, 1, None))(jnp.eye(len(x), dtype=x.dtype))


class _Newton(NamedTuple):
    """The state of `settle`."""

    iterations: Array
    x: Vector
    damping: Array
    """One over the length of the implicit Euler step, or 0 for Newton's."""
    sizes: Vector
    done: Array


def settle(
    balance: Callable[[Vector], tuple[Vector, Vector]], x: Vector, tolerance: float
) -> tuple[Vector, Vector, Bool[Array, ""]]:
    """A root that is not negative, the sizes that `balance` gave with it, and whether it is one.

    Newton's method, which falls back on implicit Euler steps wherever it would go below 0, and
    so follows the dynamics away from an unstable empty state (Kelley and Keyes 1998, "Convergence
    analysis of pseudo-transient continuation"). optimistix's Newton would stop at that state.
    """
    tiny = jnp.finfo(x.dtype).tiny ** 0.25
    floor = jnp.finfo(x.dtype).eps * jnp.abs(x) + tiny

    def iterate(at: _Newton) -> _Newton:
        x, damping = at.x, at.damping
        value, jacobian, sizes = with_jacobian(balance, x)
        change = jnp.linalg.solve((damping + tiny) * jnp.eye(len(x)) - jacobian, value)
        scale = jnp.abs(x) + sizes + floor
        size = jnp.abs(change / scale).max()
        good = (x + change >= -1e-6 * scale).all() & jnp.isfinite(size)
        done = good & (size <= tolerance) & (damping == 0)
        more = jnp.maximum(4 * damping, jnp.abs(jnp.diag(jacobian)).max())
        damping = jnp.where(good, jnp.where(size < 1e-3, 0, damping / 3), more)
        count = jnp.where(jnp.isfinite(value).all(), at.iterations + 1, _MOST_ITERATIONS)
        return _Newton(count, jnp.where(good, jnp.maximum(x + change, 0), x), damping, sizes, done)

    going = lambda at: ~at.done & (at.iterations < _MOST_ITERATIONS)
    first = _Newton(jnp.asarray(0), x, jnp.zeros_like(x[0]), x, jnp.asarray(False))
    last = lax.while_loop(going, iterate, first)
    return last.x, last.sizes, last.done


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit(residual: Callable[..., Vector], loops: bool, root: Vector, given: PyTree) -> Vector:
    """`root`, with the derivative that keeps `residual(root, given, reverse)` at 0.

    A residual with `loops` of unknown length is told which mode of differentiation to suit.
    """
    return root


@functools.partial(implicit.defjvp, symbolic_zeros=True)
def _(residual: Callable[..., Vector], loops: bool, primals: tuple, tangents: tuple) -> tuple:
    root, given = implicit(residual, loops, *primals), primals[1]
    moves, changes = linear.perturbed(tangents[1])
    if not changes:
        return root, linear.no_change(root)

    def moved(point: tuple, reverse: bool, values: list[Array]) -> Vector:
        return residual(point[0], linear.replaced(moves, point[1], values), reverse)

    def forward(point: tuple, changes: list[Array]) -> Vector:
        function = functools.partial(moved, point, False)
        return jax.jvp(function, (linear.chosen(moves, point[1]),), (changes,))[1]

    def backward(point: tuple, weights: Vector) -> list[Array]:
        function = functools.partial(moved, point, True)
        return jax.vjp(function, linear.chosen(moves, point[1]))[1](weights)[0]

    point = (root, given)
    push = (
        linear.linear_map(forward, backward, point, changes, root)
        if loops
        else forward(point, changes)
    )
    return root, -jnp.linalg.solve(jax.jacfwd(residual)(root, given, False), push)


def only_if(good: Bool[Array, ""], tree: PyTree) -> PyTree:
    """`tree`, with no derivative unless `good`: a NaN would spread through shared parameters."""
    return jax.tree.map(lambda a: jnp.where(good, a, lax.stop_gradient(a)), tree)


@jax.jit
def log_spectral_radius(matrix: Matrix) -> Float[Array, ""]:
    """By Gelfand's formula, with repeated squaring. Unlike `eig`, it has every derivative."""

    def square(power: Matrix, weight: Array) -> tuple[Matrix, Array]:
        norm = jnp.abs(power).sum()
        safe = jnp.where(norm == 0, 1, norm)
        power /= safe
        term = jnp.where(norm == 0, -jnp.inf, weight * jnp.log(safe))
        return (power[:, :, None] * power[None]).sum(axis=1), term

    weights = 0.5 ** jnp.arange(_SQUARINGS, dtype=matrix.dtype)
    return lax.scan(square, matrix, weights)[1].sum()


def perron_root(matrix: Matrix) -> Float[Array, ""]:
    """The spectral radius of a matrix that is not negative."""
    rough = jnp.exp(log_spectral_radius(lax.stop_gradient(matrix)))
    # Hosts and vectors give the roots r and -r. The shift parts them, as the derivative needs.
    shifted = matrix / jnp.where(rough == 0, 1, rough) + jnp.eye(len(matrix))
    return rough * jnp.expm1(log_spectral_radius(shifted))
