"""The solver for loose tolerances: Bogacki and Shampine's (1989) pair, with its stages written out.

At a loose tolerance it is stability that limits the steps. For each evaluation of the equations,
this pair stays stable over a step half as long again as Tsit5's. diffrax's own version loops over
a tableau, which for a large model costs as much as the model.
"""

from typing import Any, ClassVar

import diffrax
import jax
from jaxtyping import Array, PyTree, ScalarLike


class BogackiShampine(diffrax.AbstractAdaptiveSolver):
    """An explicit method of third order, with one of second order to estimate its error."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        """The order of convergence."""
        return 3

    def init(
        self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree, args: PyTree
    ) -> PyTree:
        """The solver's first state: the first stage of the first step."""
        return terms.vf(t0, y0, args)

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        """The right-hand side at `t0` and `y0`."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: ScalarLike,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], PyTree, diffrax.RESULTS]:
        """Advance `y0` from `t0` to `t1`, between which the equations must have no break.

        Returns:
            What diffrax expects: the new `y`, its error estimate, the data to interpolate between
            the ends, the solver's next state, and a report of success.
        """
        h = t1 - t0

        def third_order(y: Array, k1: Array, k2: Array, k3: Array) -> Array:
            return y + h / 9 * (2 * k1 + 3 * k2 + 4 * k3)

        def third_less_second_order(k1: Array, k2: Array, k3: Array, k4: Array) -> Array:
            return h / 72 * (6 * k2 + 8 * k3 - 5 * k1 - 9 * k4)

        # A step's last stage is the next one's first, so the solver's state carries it over.
        k1 = solver_state
        y_half = jax.tree.map(lambda y, k: y + h / 2 * k, y0, k1)
        k2 = terms.vf(t0 + h / 2, y_half, args)
        y_three_quarters = jax.tree.map(lambda y, k: y + 0.75 * h * k, y0, k2)
        k3 = terms.vf(t0 + 0.75 * h, y_three_quarters, args)
        y1 = jax.tree.map(third_order, y0, k1, k2, k3)
        k4 = terms.vf(t1, y1, args)
        error = jax.tree.map(third_less_second_order, k1, k2, k3, k4)
        return y1, error, {"y0": y0, "y1": y1}, k4, diffrax.RESULTS.successful
