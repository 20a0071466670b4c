"""The product of the potential's Hessian with a direction, once the free controls have adapted.

The *potential* is the objective as a function of the inputs, of *tilts* (multiples of its results
that are added to the cost) and of *offsets* (which are added to the controls and states). A
`Vector` has an entry for each of those.

With `H` the Hessian, `d` the direction and `f` the controls that are off their bounds, an offset
`s` of those controls keeps their gradient at zero if

    H_ff s = -(H d)_f

Preconditioned conjugate gradients solve this (Nocedal and Wright, "Numerical Optimization",
algorithm 5.3). What is wanted is not `s` but `H (d + s)`, which is summed along the way.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, select
from malariajax.control.derivatives.potential import Vector
from malariajax.control.integrate.scenario import Schedule
from malariajax.control.problem.named import Scalar

# In exact arithmetic, one iteration for each unknown would do. Rounding slows an ill-conditioned
# system; the factor is empirical.
_ITERATIONS_PER_UNKNOWN = 20


class _Iterate(NamedTuple):
    """The state of conjugate gradients.

    Attributes:
        is_unfinished: Whether the residual is still above the tolerance.
        product: The Hessian times the direction and the offset so far.
        residual: Minus the change of the free controls' gradient that is left.
        search: The next search direction.
        squared_norm: The residual's squared norm, under the preconditioner.
        first_squared_norm: The same before any offset.
    """

    is_unfinished: Flag
    product: Vector
    residual: Schedule
    search: Schedule
    squared_norm: Scalar
    first_squared_norm: Scalar


def adapted_product(
    hessian_times: Callable[[Vector], Vector],
    direction: Vector,
    is_free: Bool[Array, "intervals controls"],
    diagonal: Schedule,
    tolerance: float,
) -> Vector:
    """`hessian_times(direction + s)`, for the offset `s` that keeps the free controls optimal.

    The first iteration applies `direction` itself and later ones add to the product, so the
    Hessian, the largest program here, is compiled once. With lineax's solver, a derivative of the
    preset `district`'s schedule takes 1.9 times as long on the first call, and 1.3 times after.

    Args:
        hessian_times: The product of the potential's Hessian with a vector.
        direction: A change of the inputs, tilts and offsets.
        is_free: Which controls are off their bounds.
        diagonal: A positive estimate of the Hessian's diagonal in the controls, to precondition by.
        tolerance: The share of its first norm to which the residual must fall.

    Returns:
        The product, or NaN if the iterations do not converge.
    """
    zero_vector = jax.tree.map(jnp.zeros_like, direction)
    most_iterations = _ITERATIONS_PER_UNKNOWN * (diagonal.size + 1)

    def goes_on(loop: tuple[Count, _Iterate]) -> Flag:
        count, iterate = loop
        return (count < most_iterations) & in_any_lane(iterate.is_unfinished)

    def iteration(loop: tuple[Count, _Iterate]) -> tuple[Count, _Iterate]:
        """One step of conjugate gradients; or at `count` 0, the product with `direction` itself."""
        count, old = loop
        is_first = count == 0
        # In a direction, `results.gradient` holds the controls' offsets. In its product with the
        # Hessian, the same field holds the change of the objective's gradient in the controls.
        offsets = zero_vector.results._replace(gradient=old.search)
        search_vector = zero_vector._replace(results=offsets)
        applied = hessian_times(select(is_first, direction, search_vector))
        gradient_change = jnp.where(is_free, applied.results.gradient, 0)

        curvature = (old.search * gradient_change).sum()
        step = jnp.where(is_first, 1, old.squared_norm / curvature)
        product = jax.tree.map(lambda total, new: total + step * new, old.product, applied)
        residual = old.residual - step * gradient_change

        squared_norm = (residual**2 / diagonal).sum()
        first_squared_norm = jnp.where(is_first, squared_norm, old.first_squared_norm)
        share_of_last_search = jnp.where(is_first, 0, squared_norm / old.squared_norm)
        new = _Iterate(
            is_unfinished=squared_norm > tolerance**2 * first_squared_norm,
            product=product,
            residual=residual,
            search=residual / diagonal + share_of_last_search * old.search,
            squared_norm=squared_norm,
            first_squared_norm=first_squared_norm,
        )
        # A scenario that has converged stands still while others in lockstep (other lanes) go on.
        return count + 1, select(old.is_unfinished, new, old)

    zeros = jnp.zeros_like(diagonal)
    one = jnp.ones((), diagonal.dtype)
    first = _Iterate(
        is_unfinished=jnp.asarray(True),
        product=zero_vector,
        residual=zeros,
        search=zeros,
        squared_norm=one,
        first_squared_norm=one,
    )
    _, last = lax.while_loop(goes_on, iteration, (jnp.int32(0), first))
    return jax.tree.map(lambda leaf: jnp.where(last.is_unfinished, jnp.nan, leaf), last.product)
