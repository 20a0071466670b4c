"""Descent along the gradient of the discretised objective: L-BFGS, or an optax optimiser."""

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

# L-BFGS that takes more iterations than this is probably on a plateau. The value is empirical.
_USUAL_ITERATIONS = 1000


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
        if self.optimizer is None:
            return Traits(usual_iterations=_USUAL_ITERATIONS)
        return Traits()

    def init(self, scenario: Scenario, point: Point) -> PyTree:
        """Return an empty memory for L-BFGS, or the optimiser's first state."""
        if self.optimizer is None:
            return quasi_newton.empty_memory(point.controls)
        from malariajax.control.optimise.methods import descent  # Loading optax takes a while.

        return descent.init(self.optimizer, scenario, point)

    def step(
        self, scenario: Scenario, point: Point, state: PyTree, fresh: Flag
    ) -> tuple[Point, PyTree, Flag]:
        """Step by L-BFGS or the optimiser. Return the point, the state, and whether it is stuck.

        If `fresh`, `point` has yet to be evaluated on its integration steps, and is only evaluated.
        """
        if self.optimizer is None:
            return quasi_newton.step(scenario, point, state, fresh)
        from malariajax.control.optimise.methods import descent

        return descent.step(self.optimizer, scenario, point, state, fresh)
