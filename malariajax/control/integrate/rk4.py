"""One step of the classical Runge-Kutta method, as a diffrax solver with its stages written out.

    k1 = f(t, y)              k2 = f(t + h/2, y + h k1/2)      k3 = f(t + h/2, y + h k2/2)
    k4 = f(t + h, y + h k3)   y ← y + h (k1 + 2 k2 + 2 k3 + k4) / 6            (Kutta 1901)

diffrax's own Runge-Kutta solvers loop over a tableau, which costs several times the arithmetic
of a small model.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, ScalarLike

from malariajax.control.system.layout import Parts


class RK4(diffrax.AbstractSolver):
    """The classical fourth-order method. It has no error estimate of its own."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        """The order of convergence."""
        return 4

    def init(self, terms: diffrax.AbstractTerm, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        """The method carries nothing between steps."""

    def func(self, terms: diffrax.AbstractTerm, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        """The vector field."""
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ScalarLike,
    ) -> tuple[PyTree, None, dict[str, PyTree], None, diffrax.RESULTS]:
        """Advance `y0` from `t0` to `t1`."""
        length, middle = terms.contr(t0, t1), (t0 + t1) / 2

        def advance(slope: PyTree, by: Array) -> PyTree:
            return jax.tree.map(jnp.add, y0, terms.prod(slope, by))

        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(middle, advance(k1, length / 2), args)
        k3 = terms.vf(middle, advance(k2, length / 2), args)
        k4 = terms.vf(t1, advance(k3, length), args)
        slope = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
        y1 = advance(slope, length * (1 / 6))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class _StepTerm(diffrax.AbstractTerm):
    """An ODE over one step, in a time that runs from 0 to 1, with its forcing already computed."""

    field: Callable[[Parts, PyTree], PyTree]
    forcings: tuple[Parts, ...]
    length: Array

    def vf(self, t: Any, y: PyTree, args: PyTree) -> PyTree:
        return self.field(self.forcings[round(2 * t)], y)

    def contr(self, t0: Any, t1: Any, **kwargs: PyTree) -> Array:
        return self.length

    def prod(self, vf: PyTree, control: PyTree) -> PyTree:
        return jax.tree.map(lambda slope: control * slope, vf)


def step(
    field: Callable[[Parts, PyTree], PyTree],
    forcings: tuple[Parts, ...],
    length: Array,
    y: PyTree,
) -> PyTree:
    """Advance `y` by `length`, given the forcing at the step's start, middle and end."""
    return RK4().step(_StepTerm(field, forcings, length), 0.0, 1.0, y, None, None, False)[0]
