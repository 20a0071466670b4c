"""Descent through the ODE solve."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import PyTree

from malariajax.control.batch.lanes import Flag
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise.methods import quasi_newton
from malariajax.control.optimise.methods.base import Method, Point, Traits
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

    def _traits(self) -> Traits:
        return Traits(usual_iterations=1000) if self.optimizer is None else Traits()

    def init(self, scenario: Scenario, point: Point) -> PyTree:
        """An empty memory, or the optimiser's first state."""
        if self.optimizer is None:
            return quasi_newton.empty(point.path.controls)
        from malariajax.control.optimise.methods import descent  # Loading optax takes a while.

        return descent.init(self.optimizer, scenario, point)

    def step(
        self, scenario: Scenario, point: Point, state: PyTree, fresh: Flag
    ) -> tuple[Point, PyTree, Flag]:
        """One step of L-BFGS or of the optimiser."""
        if self.optimizer is None:
            return quasi_newton.step(scenario, point, state, fresh)
        from malariajax.control.optimise.methods import descent

        return descent.step(self.optimizer, scenario, point, state, fresh)
