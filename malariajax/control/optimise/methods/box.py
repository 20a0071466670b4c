"""The minimum of a small quadratic within bounds, and how it moves with the state.

    minimise  k·(gradient + coupling dx) + k·hessian k / 2    over  lower ≤ k ≤ upper

Here `k` is a change of one interval's controls, and `dx` a change of the states at its start.
This is the box QP of Tassa, Mansard and Todorov (2014). A library's solver would not do: the
work must be a fixed, short sequence of arithmetic that several scenarios can take in lockstep.
The *gains* are the minimiser's derivative in `dx`. The constants here are empirical.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from malariajax.control.batch.lanes import Count, Flag, row, with_row
from malariajax.control.system.inputs import Controls

Square = Float[Array, "controls controls"]
Gains = Float[Array, "controls states"]
ControlFlags = Bool[Array, " controls"]

# Coordinate descent passes over the controls this many times before each Newton step.
_PASSES = 2
# More controls than this take several Newton steps to find their bounds, and too long to unroll.
_FEW_CONTROLS = 4
_NEWTON_STEPS_FOR_MANY = 3
# A pivot is at least this share of its diagonal entry, so a singular Hessian gives a finite step.
_LEAST_PIVOT_SHARE = 1e-3
# Under a stiff penalty true pivots are far smaller, so there the share is this many epsilons.
_LEAST_EXACT_PIVOT_IN_EPS = 1e3
# The active-set method stops after about this many turns for each control, in case it cycles.
_MOST_TURNS_PER_CONTROL = 3


class BoxQP(NamedTuple):
    """The problem: minimise `k·(gradient + coupling dx) + k·hessian k / 2` within the bounds."""

    hessian: Square
    gradient: Controls
    coupling: Gains
    lower: Controls
    upper: Controls

    def gradient_at(self, change: Controls) -> Controls:
        """Return the quadratic's gradient at `k = change`, with `dx = 0`."""
        return self.gradient + jnp.matmul(self.hessian, change, precision="highest")


class Minimum(NamedTuple):
    """The minimiser at `dx = 0`, its derivative in `dx`, and the Hessian as it was modified."""

    change: Controls
    gains: Gains
    hessian: Square


class _ActiveSet(NamedTuple):
    """The state of `minimise_exactly`."""

    turns: Count
    change: Controls
    gains: Gains
    is_free: ControlFlags
    is_done: Flag


def minimise(qp: BoxQP, damping: Controls) -> Minimum:
    """Return an approximate minimum, with `damping` added to the Hessian's diagonal.

    Coordinate descent finds which controls rest on a bound, and a Newton step solves for the rest.
    Negative curvature is mirrored, so the result is a descent direction even far from a minimum.
    """
    size = len(qp.gradient)
    curvature = jnp.abs(jnp.diagonal(qp.hessian))
    diagonal = curvature + damping
    least_pivot = _LEAST_PIVOT_SHARE * curvature + damping
    qp = _with_diagonal(qp, diagonal)
    hessian, gradient, coupling, lower, upper = qp
    inverse_diagonal = 1 / diagonal
    has_few_controls = size <= _FEW_CONTROLS

    def minimise_one_coordinate(turn: Count, change: Controls) -> Controls:
        """Move the next control in rotation to its own minimum within its bounds."""
        index = lax.rem(turn, jnp.asarray(size, turn.dtype))
        derivative = row(gradient, index) + (row(hessian, index) * change).sum()
        unbounded = row(change, index) - derivative * row(inverse_diagonal, index)
        bounded = lax.clamp(row(lower, index), unbounded, row(upper, index))
        return with_row(change, index, bounded)

    def improve(_: Count, so_far: tuple[Controls, Gains]) -> tuple[Controls, Gains]:
        """Return the change and its gains, after coordinate descent and one Newton step."""
        change = so_far[0]
        change = lax.fori_loop(
            0, _PASSES * size, minimise_one_coordinate, change, unroll=has_few_controls
        )
        is_free = (change > lower) & (change < upper)
        step, gains = _newton_step(qp, change, is_free, least_pivot)
        return lax.clamp(lower, change + step, upper), gains

    newton_steps = 1 if has_few_controls else _NEWTON_STEPS_FOR_MANY
    # The first gains are never read, so `coupling` stands in for them by its shape.
    change, gains = lax.fori_loop(0, newton_steps, improve, (jnp.zeros_like(gradient), coupling))
    return Minimum(change, gains, hessian)


def minimise_exactly(qp: BoxQP, damping: Controls) -> Minimum:
    """Return the minimum by an active-set method (Nocedal and Wright 2006, algorithm 16.3).

    The Hessian's diagonal is made positive, and `damping` is added to it. This is for problems
    with a constraint's penalty, which ties the controls so tightly that coordinate descent cannot
    move them.
    """
    size = len(qp.gradient)
    curvature = jnp.abs(jnp.diagonal(qp.hessian))
    least_pivot = _LEAST_EXACT_PIVOT_IN_EPS * jnp.finfo(curvature.dtype).eps * curvature + damping
    qp = _with_diagonal(qp, curvature + damping)
    hessian, gradient, coupling, lower, upper = qp

    def can_descend(change: Controls) -> ControlFlags:
        """Return which controls have room to move against the gradient."""
        return jnp.where(qp.gradient_at(change) > 0, change > lower, change < upper)

    def take_turn(old: _ActiveSet) -> _ActiveSet:
        """Take a Newton step in the free controls, and then revise which of them are free."""
        step, gains = _newton_step(qp, old.change, old.is_free, least_pivot)

        # Go along the step as far as the first bound in its way.
        bound = jnp.where(step > 0, upper, lower)
        share_to_bound = jnp.where(step != 0, (bound - old.change) / step, jnp.inf)
        share = jnp.minimum(share_to_bound.min(), 1)
        is_blocking = share_to_bound <= share
        change = jnp.where(is_blocking, bound, old.change + share * step)

        # Hold the controls that blocked it. If none did, release those that can leave their bounds.
        without_blocking = old.is_free & ~is_blocking
        with_released = old.is_free | can_descend(change)
        is_free = jnp.where(is_blocking.any(), without_blocking, with_released)
        is_unchanged = (is_free == old.is_free).all()
        return _ActiveSet(
            turns=old.turns + 1,
            change=change,
            gains=jnp.where(is_blocking[:, None], 0, gains),
            is_free=is_free,
            is_done=is_unchanged | (old.turns >= _MOST_TURNS_PER_CONTROL * size),
        )

    no_change = jnp.zeros_like(gradient)
    is_between_bounds = (lower < 0) & (upper > 0)
    first = _ActiveSet(
        turns=jnp.int32(0),
        change=no_change,
        gains=coupling,  # Never read: it has the right shape.
        is_free=can_descend(no_change) | is_between_bounds,
        is_done=jnp.asarray(False),
    )
    last = lax.while_loop(lambda state: ~state.is_done, take_turn, first)
    return Minimum(last.change, last.gains, hessian)


def _with_diagonal(qp: BoxQP, diagonal: Controls) -> BoxQP:
    """Return the problem with this diagonal in its Hessian."""
    is_diagonal = jnp.eye(len(diagonal), dtype=bool)
    return qp._replace(hessian=jnp.where(is_diagonal, diagonal[None], qp.hessian))


def _newton_step(
    qp: BoxQP, change: Controls, is_free: ControlFlags, least_pivot: Controls
) -> tuple[Controls, Gains]:
    """Return the step from `change` to the minimum in the free controls, and its gains in `dx`."""
    gradient = qp.gradient_at(change)
    right_sides = jnp.concatenate([gradient[:, None], qp.coupling], axis=1)
    solution = -_solve_free_rows(qp.hessian, right_sides, is_free, least_pivot)
    return solution[:, 0], solution[:, 1:]


def _solve_free_rows(
    matrix: Square,
    right_sides: Float[Array, "controls columns"],
    is_free: ControlFlags,
    least_pivot: Controls,
) -> Float[Array, "controls columns"]:
    """Solve for the free rows by Gauss-Jordan elimination. The other rows of the answer are 0.

    Each pivot is taken without its sign, and as at least `least_pivot`.
    """

    def eliminate(index: Count, augmented: Array) -> Array:
        column = row(augmented.T, index)
        pivot = jnp.maximum(jnp.abs(row(column, index)), row(least_pivot, index))
        inverse_pivot = jnp.where(row(is_free, index), 1 / pivot, 0)
        pivot_row = inverse_pivot * row(augmented, index)
        eliminated = augmented - column[:, None] * pivot_row[None]
        return with_row(eliminated, index, pivot_row)

    size = len(matrix)
    augmented = jnp.concatenate([matrix, right_sides], axis=1)
    reduced = lax.fori_loop(0, size, eliminate, augmented, unroll=size <= _FEW_CONTROLS)
    return reduced[:, size:]
