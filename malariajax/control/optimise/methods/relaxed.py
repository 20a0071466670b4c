"""The textbook forward-backward sweep (Lenhart and Workman 2007, chapter 4).

u ← (1 - relaxation) u + relaxation argmin H(t, x, u, λ)
"""

import jax.numpy as jnp

from malariajax.control.batch.lanes import Flag, select
from malariajax.control.integrate.forward import rollout
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Iterate, Method, Point, Traits, differentiate
from malariajax.control.status import Status
from malariajax.errors import InputError

# After this many iterations without a better objective, it is cycling. The value is empirical.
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

    def init(self, scenario: Scenario, point: Point) -> Iterate:
        """Return the first iterate, which is the guess."""
        return Iterate.at(point)

    def step(
        self, scenario: Scenario, point: Point, state: Iterate, fresh: Flag
    ) -> tuple[Point, Iterate, Flag]:
        """Sweep once from where the last sweep ended, even if that was not the best point.

        Returns the best point so far, the new iterate (the latest point, and how long it is since
        the best objective fell), and whether the sweep is cycling. If `fresh`, `point` has yet to
        be evaluated on its integration steps, and is only evaluated.
        """
        latest = state.point
        to_minimiser = optimality.hamiltonian_step(
            scenario, latest.controls, latest.gradient, latest.curvature
        )
        relaxed = latest.controls + self.relaxation * to_minimiser
        start = select(fresh, point.path, latest.path._replace(controls=relaxed))
        # No line search can shorten a move whose integration proves unstable, so the grid (the
        # number of integration steps in each interval) must be free to grow.
        makes_new_grid = jnp.asarray(True)
        path, tape = rollout(scenario, start.controls, start.steps, makes_new_grid)
        new = differentiate(scenario, path, tape)
        best, state = state.step_to(new, point, fresh)
        return best, state, state.iterations_without_gain >= _PATIENCE
