"""Descent through the ODE solve."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
from jaxtyping import PyTree

from malariajax.control.forward import Chunk
from malariajax.control.methods import descent, quasi_newton
from malariajax.control.methods.base import Mask, Method, Point
from malariajax.errors import InputError

if TYPE_CHECKING:
    import optax


class Direct(Method):
    """Descends the objective's gradient, and projects each step onto the bounds.

    It is the quickest method where the cost is quadratic in the controls or the model is large.
    Singular arcs take it sixty iterations or more; `Sweep` takes about ten.

    Args:
        optimizer: Any optax optimiser, such as `optax.adam(0.05)`. Its learning rate is a share
            of each control's range. Its steps are halved whenever the cost stops falling, and the
            best schedule met is returned. The default is projected L-BFGS, preconditioned by the
            Hamiltonian's curvature.
    """

    optimizer: "optax.GradientTransformation | None" = eqx.field(default=None, static=True)

    def __check_init__(self):
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError(
                f"Direct needs an optax optimiser such as optax.adam(0.05), not {self.optimizer!r}."
            )

    def _init(self, chunk: Chunk, point: Point) -> PyTree:
        if self.optimizer is None:
            return quasi_newton.empty(point.path.controls)
        return descent.init(self.optimizer, chunk, point)

    def _iterate(
        self, chunk: Chunk, point: Point, state: Any, active: Mask, fresh: Mask
    ) -> tuple[Point, PyTree, Mask]:
        if self.optimizer is None:
            return quasi_newton.iterate(chunk, point, state, active, fresh)
        return descent.iterate(self.optimizer, chunk, point, state, active, fresh)
