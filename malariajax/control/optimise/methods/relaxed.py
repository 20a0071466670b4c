"""The textbook forward-backward sweep (Lenhart and Workman 2007, chapter 4).

u ← (1 - relaxation) u + relaxation argmin H(t, x, u, λ)
"""

import jax.numpy as jnp

from malariajax.control.batch.lanes import Flag, select
from malariajax.control.integrate.forward import rollout
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Method, Point, Traits, Wander, examine
from malariajax.control.status import Status
from malariajax.errors import InputError

_PATIENCE = 40


class RelaxedSweep(Method):
    """The sweep that the source papers use (Lenhart and Workman 2007), for comparison.

    Each iteration moves the controls a fixed share of the way to the Hamiltonian's minimiser.
    Nothing makes the cost fall, so it can cycle, and it cannot settle on a singular arc. Then
    the status says so, and the best schedule met is returned.

    Args:
        relaxation: That share, above 0 and at most 1.
    """

    relaxation: float = 0.5

    def _traits(self) -> Traits:
        return Traits(stuck_status=Status.CYCLING)

    def __check_init__(self):
        if isinstance(self.relaxation, int | float) and not 0 < self.relaxation <= 1:
            raise InputError(f"relaxation must be above 0 and at most 1, not {self.relaxation}.")

    def init(self, scenario: Scenario, point: Point) -> Wander:
        """The sweep begins at the guess."""
        return Wander.at(point)

    def step(
        self, scenario: Scenario, point: Point, state: Wander, fresh: Flag
    ) -> tuple[Point, Wander, Flag]:
        """One sweep, from where the last one ended, even if that was not the best point."""
        path, slopes, curvature = state.here
        change = optimality.hamiltonian_step(scenario, path.controls, slopes.gradient, curvature)
        moved = path._replace(controls=path.controls + self.relaxation * change)
        start = select(fresh, point.path, moved)
        new = examine(scenario, *rollout(scenario, start.controls, start.steps, jnp.asarray(True)))
        best, state = state.step_to(new, point, fresh)
        return best, state, state.idle >= _PATIENCE
