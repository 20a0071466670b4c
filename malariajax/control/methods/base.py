"""What every method provides, and the line search that they share."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from malariajax.control import adjoint, optimality
from malariajax.control.adjoint import Slopes
from malariajax.control.forward import Chunk, Path, Schedule
from malariajax.control.lanes import select
from malariajax.control.status import Status
from malariajax.errors import InputError

Mask = Bool[Array, " lanes"]


class Point(NamedTuple):
    """A path, with what is known of the objective around it."""

    path: Path
    slopes: Slopes
    curvature: Schedule


class Method(eqx.Module):
    """The base of all methods. It holds the limits that they share.

    Attributes:
        tolerance: The greatest optimality residual that counts as converged. By default 1e-6,
            or 5e-5 in float32.
        integration_tolerance: The greatest relative error of the objective that counts as
            converged. By default 1e-6, or 3e-5 in float32.
        max_iterations: The most iterations that a scenario may take.
        max_steps: The most integration steps over the horizon, shared evenly among intervals.
    """

    tolerance: float | None = eqx.field(default=None, kw_only=True)
    integration_tolerance: float | None = eqx.field(default=None, kw_only=True)
    max_iterations: int = eqx.field(default=2000, kw_only=True)
    max_steps: int = eqx.field(default=2**20, kw_only=True)

    _stuck_status: ClassVar[Status] = Status.STALLED
    _steps_onto_new_grids: ClassVar[bool] = False
    """Whether a step planned on one grid may be taken on the next, saving an evaluation."""

    def __check_init__(self):
        for name in ("tolerance", "integration_tolerance", "max_iterations", "max_steps"):
            value = getattr(self, name)
            if isinstance(value, int | float) and not value > 0:
                raise InputError(f"{name} must be above 0, not {value}.")

    @abc.abstractmethod
    def _init(self, chunk: Chunk, point: Point) -> PyTree:
        """The method's own state, with lanes on the last axis of every array."""

    @abc.abstractmethod
    def _iterate(
        self, chunk: Chunk, point: Point, state: PyTree, active: Mask, fresh: Mask
    ) -> tuple[Point, PyTree, Mask]:
        """Improve the schedule once, and say which lanes are stuck.

        A `fresh` lane has a schedule and steps but nothing else, as at the start or on a new
        grid: it is evaluated where it stands. A lane that is not `active` must come back as it
        was. Evaluating it again does that, and is quicker than copying.
        """


class Wander(NamedTuple):
    """Where a method that does not always descend has got to."""

    here: Point
    idle: Int[Array, " lanes"]
    """Iterations since the cost last fell."""

    @classmethod
    def at(cls, point: Point) -> "Wander":
        """Begin at `point`."""
        return cls(point, jnp.zeros(point.path.objective.shape, jnp.int32))

    def step_to(self, new: Point, best: Point, fresh: Mask) -> tuple[Point, "Wander"]:
        """Move to `new`, and return the best point so far."""
        saved = best.path.objective - new.path.objective
        idle = jnp.where(fresh | (saved > 0), 0, self.idle + 1)
        return select(fresh | (saved >= -_rounding(best.path)), new, best), Wander(new, idle)


def examine(chunk: Chunk, path: Path) -> Point:
    """Find the slopes and curvature along `path`."""
    slopes = adjoint.slopes(chunk, alive(path))
    return Point(path, slopes, optimality.curvature(chunk, path, slopes))


def _rounding(path: Path) -> Float[Array, " lanes"]:
    """How far costs can differ by rounding alone. The gradient still points the way within it."""
    return 16 * jnp.finfo(path.objective.dtype).eps * path.magnitude()


def backtrack(
    trial: Callable[[Float[Array, " lanes"]], tuple[Path, Float[Array, " lanes"]]],
    path: Path,
    first: Float[Array, " lanes"],
    most_trials: int,
) -> tuple[Path, Float[Array, " lanes"]]:
    """Shorten each lane's step until it lowers the cost.

    Args:
        trial: From step sizes to a path and the saving predicted for it.
        path: Where the lanes stand.
        first: The sizes to try first. A lane with 0 is evaluated where it stands.
        most_trials: When to give up. All lanes wait for the one that tries longest.

    Returns:
        The new path and the step sizes, which are 0 where no step helped.
    """
    rounding = _rounding(path)

    def attempt(loop: tuple) -> tuple:
        count, _, size, _ = loop
        tried, predicted = trial(size)
        saved = path.objective - tried.objective
        enough = jnp.isfinite(saved) & (saved >= 1e-2 * jnp.maximum(predicted, 0) - rounding)
        rejected = (size > 0) & ~enough
        # The minimum of the parabola through what was predicted and what was found.
        shrink = jnp.clip(jnp.nan_to_num(predicted / (2 * (predicted - saved))), 0.2, 0.5)
        shorter = jnp.where(count < most_trials, size * shrink, 0)
        return count + 1, rejected.any(), jnp.where(rejected, shorter, size), tried

    start = (1, True, first, jax.tree.map(jnp.zeros_like, path))
    _, _, size, tried = lax.while_loop(lambda loop: loop[1], attempt, start)
    return tried, size


def only(mask: Mask, path: Path) -> Path:
    """`path` with no steps outside `mask`, so that those lanes cost nothing."""
    return path._replace(steps=jnp.where(mask[None], path.steps, 0))


def alive(path: Path) -> Path:
    """`path` with steps only in the lanes that have a finite cost."""
    return only(jnp.isfinite(path.objective), path)
