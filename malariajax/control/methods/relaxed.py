"""The textbook forward-backward sweep."""

from typing import ClassVar

from malariajax.control import optimality
from malariajax.control.forward import Chunk, rollout
from malariajax.control.lanes import select
from malariajax.control.methods.base import Mask, Method, Point, Wander, examine, only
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

    _stuck_status: ClassVar[Status] = Status.CYCLING

    def __check_init__(self):
        if isinstance(self.relaxation, int | float) and not 0 < self.relaxation <= 1:
            raise InputError(f"relaxation must be above 0 and at most 1, not {self.relaxation}.")

    def _init(self, chunk: Chunk, point: Point) -> Wander:
        return Wander.at(point)

    def _iterate(
        self, chunk: Chunk, point: Point, state: Wander, active: Mask, fresh: Mask
    ) -> tuple[Point, Wander, Mask]:
        path, slopes, curvature = state.here
        step = optimality.hamiltonian_step(chunk, path.controls, slopes.gradient, curvature)
        moved = path._replace(controls=path.controls + self.relaxation * step)
        start = select(fresh, point.path, moved)
        path = rollout(chunk, start.controls, only(active, start).steps, active)
        new = state.step_to(examine(chunk, path), point, fresh)
        best, state = select(active, new, (point, state))
        return best, state, state.idle >= _PATIENCE
