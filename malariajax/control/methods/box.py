"""The minimum of a small quadratic within bounds, and how it moves with the state."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from malariajax.control.methods import small
from malariajax.control.methods.small import Matrix, entrywise, product

_PASSES = 2


def minimise(
    hessian: Matrix,
    gradient: Matrix,
    coupling: Matrix,
    lower: Matrix,
    upper: Matrix,
    damping: Matrix,
) -> tuple[Matrix, Matrix, Matrix]:
    """Minimise `k·(gradient + coupling dx) + k·hessian k / 2` over `lower <= k <= upper`.

    Coordinate descent finds which controls rest on a bound, and elimination solves for the rest.
    Negative curvature is mirrored, so the result is a descent direction even far from a minimum.

    Returns:
        The minimiser at `dx = 0`, its derivative in `dx`, and the Hessian as modified.
    """
    size = len(gradient)
    identity = np.eye(size)
    diagonal = hessian.diagonal()
    lift = entrywise(lambda h, d: jnp.abs(h) - h + d, diagonal, damping)
    hessian = small.plus(hessian, small.scaled(identity, lift[None]))
    least_pivot = entrywise(lambda h, d: 1e-3 * jnp.abs(h) + d, diagonal, damping)

    def descend(index: Array | int, k: Matrix) -> Matrix:
        slope = gradient[index] + product(hessian[index], k)
        moved = jnp.clip(k[index] - slope * (1 / hessian[index, index]), lower[index], upper[index])
        return _with_row(k, index, moved)

    k, gains = small.scaled(0.0, gradient), coupling
    for _ in range(1 if size <= 4 else 3):  # Many controls take longer to find their bounds.
        for _ in range(_PASSES):
            k = _for_each(size, descend, k)
        free = entrywise(lambda k, low, high: (k > low) & (k < high), k, lower, upper)
        residual = small.plus(gradient, product(hessian, k))
        right = small.stacked([residual[:, None], coupling], axis=1)
        solved = small.scaled(-1.0, _solve_free(hessian, right, free, least_pivot))
        k, gains = entrywise(jnp.clip, small.plus(k, solved[:, 0]), lower, upper), solved[:, 1:]
    return k, gains, hessian


def _solve_free(matrix: Matrix, right: Matrix, free: Matrix, least_pivot: Matrix) -> Matrix:
    """Gauss-Jordan elimination on the free rows. The other rows of the answer are 0."""

    def eliminate(index: Array | int, rows: Matrix) -> Matrix:
        pivot = jnp.maximum(jnp.abs(rows[index, index]), least_pivot[index])
        leading = small.scaled(jnp.where(free[index], 1 / pivot, 0), rows[index])
        others = entrywise(lambda a, b, c: a - b * c, rows, rows[:, index][:, None], leading[None])
        return _with_row(others, index, leading)

    return _for_each(len(matrix), eliminate, small.stacked([matrix, right], axis=1))[
        :, len(matrix) :
    ]


def _for_each(count: int, update: Callable[[Any, Matrix], Matrix], matrix: Matrix) -> Matrix:
    if not small.is_spelled_out(matrix):
        return lax.fori_loop(0, count, update, matrix)
    for index in range(count):
        matrix = update(index, matrix)
    return matrix


def _with_row(matrix: Matrix, index: Array | int, value: Matrix) -> Matrix:
    if not small.is_spelled_out(matrix):
        return matrix.at[index].set(value)
    matrix = matrix.copy()
    matrix[index] = value
    return matrix
