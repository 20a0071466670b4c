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
        """The right-hand side at `t0` and `y0`."""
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
        """Advance `y0` from `t0` to `t1`.

        Returns:
            What diffrax expects: the new `y`, its error estimate (none), the data to interpolate
            between the ends, the solver's state (none), and a report of success.
        """
        h = terms.contr(t0, t1)
        middle = (t0 + t1) / 2

        def euler_step(derivative: PyTree, length: Array) -> PyTree:
            return jax.tree.map(jnp.add, y0, terms.prod(derivative, length))

        k1 = terms.vf(t0, y0, args)
        k2 = terms.vf(middle, euler_step(k1, h / 2), args)
        k3 = terms.vf(middle, euler_step(k2, h / 2), args)
        k4 = terms.vf(t1, euler_step(k3, h), args)
        weighted_sum = jax.tree.map(_weighted_sum, k1, k2, k3, k4)
        y1 = euler_step(weighted_sum, h * (1 / 6))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def _weighted_sum(k1: Array, k2: Array, k3: Array, k4: Array) -> Array:
    """The four stages with the method's weights, which add up to 6."""
    return k1 + 2 * (k2 + k3) + k4


class _StepTerm(diffrax.AbstractTerm):
    """An ODE over one step, in a time that runs from 0 to 1, with its forcing already computed.

    Attributes:
        field: The right-hand side, from the forcing and `y`.
        forcings: All that depends on time alone, at the step's start, middle and end.
        length: The step's length in the problem's own time.
    """

    field: Callable[[Parts, PyTree], PyTree]
    forcings: tuple[Parts, ...]
    length: Array

    def vf(self, t: Any, y: PyTree, args: PyTree) -> PyTree:
        """The right-hand side at `t`, which is one of the Python numbers 0, 0.5 and 1."""
        forcing = self.forcings[round(2 * t)]
        return self.field(forcing, y)

    def contr(self, t0: Any, t1: Any, **kwargs: PyTree) -> Array:
        """The time that passes over the step, which diffrax calls the term's control."""
        return self.length

    def prod(self, vf: PyTree, control: PyTree) -> PyTree:
        """The change of `y` when the derivatives `vf` act for the time `control`."""
        return jax.tree.map(lambda derivative: control * derivative, vf)


def step(
    field: Callable[[Parts, PyTree], PyTree],
    forcings: tuple[Parts, ...],
    length: Array,
    y: PyTree,
) -> PyTree:
    """The value of `y` after one step of `y' = field(forcing, y)` of this `length`.

    `forcings` holds all that depends on time alone, at the step's start, middle and end.
    """
    term = _StepTerm(field, forcings, length)
    y1, *_ = RK4().step(term, t0=0.0, t1=1.0, y0=y, args=None, solver_state=None, made_jump=False)
    return y1
