"""What every method provides, and the pieces that methods share."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, select
from malariajax.control.integrate import adjoint
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import Path, rollout, unset_path
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.tape import Tape
from malariajax.control.optimise import optimality
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.errors import InputError

# Armijo's condition: a step must save this share of what its first-order model predicts.
_SUFFICIENT_SHARE = 1e-2
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.2


class Point(NamedTuple):
    """A path, with what is known of the objective around it.

    Attributes:
        path: The schedule, its states and its cost.
        sensitivities: The objective's gradient, and the costates.
        curvature: Each control's second derivative of the Hamiltonian, over each interval.
    """

    path: Path
    sensitivities: Sensitivities
    curvature: Schedule

    @property
    def controls(self) -> Schedule:
        """The schedule, of shape (intervals, controls)."""
        return self.path.controls

    @property
    def objective(self) -> Scalar:
        """Its cost, or NaN if the integration failed."""
        return self.path.objective

    @property
    def gradient(self) -> Schedule:
        """The cost's derivative in each entry of the schedule."""
        return self.sensitivities.gradient


class Tolerances(NamedTuple):
    """A method's tolerances, once `solve` has filled in the defaults."""

    tolerance: Scalar
    integration_tolerance: Scalar


class Traits(NamedTuple):
    """What the loops around a method need to know of it. The defaults suit any method."""

    stuck_status: Status = Status.STALLED
    """How a scenario ends if the method stays stuck."""
    steps_onto_new_grids: bool = False
    """Whether a step planned on one grid may be taken on the next, saving an evaluation."""
    is_sure_footed: bool = False
    """Whether its failure more likely comes from the start than from the method."""
    usual_iterations: float = math.inf
    """More than this many suggest a plateau, on which it may have stopped too soon."""


class Method(eqx.Module):
    """The base of all methods. To write one, subclass it and define `init` and `step`.

    Both are pure JAX functions of one scenario. `solve` supplies the batch, the stopping test, the
    refinement of the steps, the constraints and the derivatives. A field that is not a number
    must be static. `examples/own_method.py` is a whole method.

    A `scenario` has the bounds `lower` and `upper`, the edges `times`, and `clip(controls)`. A
    `point` has its `controls`, of shape (intervals, controls), their `objective` and `gradient`,
    and the Hamiltonian's `curvature` in each.

    Attributes:
        tolerance: The greatest optimality residual that counts as converged. By default 1e-6,
            or 5e-5 in float32.
        integration_tolerance: The greatest relative error of the objective that counts as
            converged. By default 1e-6, or 3e-5 in float32.
        max_iterations: The most iterations that a scenario may take.
        max_steps: The most integration steps over the horizon, shared evenly among intervals.
        retry: Whether to try other starts, and the other method, where this one fails or local
            optima are likely. `solve` does so when it is given no method.
    """

    tolerance: float | None = eqx.field(default=None, kw_only=True)
    integration_tolerance: float | None = eqx.field(default=None, kw_only=True)
    max_iterations: int = eqx.field(default=2000, kw_only=True)
    max_steps: int = eqx.field(default=2**20, kw_only=True)
    retry: bool = eqx.field(default=False, kw_only=True)

    def __check_init__(self):
        for name in ("tolerance", "integration_tolerance", "max_iterations", "max_steps"):
            value = getattr(self, name)
            if isinstance(value, int | float) and not value > 0:
                raise InputError(f"{name} must be above 0, not {value}.")

    def _traits(self) -> Traits:
        return Traits()

    @staticmethod
    def evaluate(scenario: Scenario, point: Point, controls: Schedule, fresh: Flag) -> Point:
        """The point at other `controls`, clipped to the bounds, for use within `step`.

        It costs one pass forwards and one back. If `fresh`, it is `point` itself, evaluated.
        """
        controls = select(fresh, point.controls, controls)
        return examine(scenario, *rollout(scenario, controls, point.path.steps, fresh))

    @abc.abstractmethod
    def init(self, scenario: Scenario, point: Point) -> PyTree:
        """The method's own state, as a pytree of arrays. `point` has only its schedule so far."""

    @abc.abstractmethod
    def step(
        self, scenario: Scenario, point: Point, state: PyTree, fresh: Flag
    ) -> tuple[Point, PyTree, Flag]:
        """Improve one scenario's schedule once.

        Args:
            scenario: The problem.
            point: The best point so far.
            state: What `init` or the last `step` returned.
            fresh: Whether `point` has only a schedule and steps, as at the start or on a new
                grid. It must then be evaluated where it stands, as `evaluate` does.

        Returns:
            The new best point, the new state, and whether the method is stuck.
        """


def tolerances_of(method: Method) -> Tolerances:
    """A method's two tolerances, during a solve."""
    return Tolerances(jnp.asarray(method.tolerance), jnp.asarray(method.integration_tolerance))


def traits_of(method: Method) -> Traits:
    """A method's traits, which are no part of the interface of a user's own method."""
    return method._traits()


class Wander(NamedTuple):
    """Where a method that does not always descend has got to."""

    here: Point
    idle: Count
    """Iterations since the cost last fell."""

    @classmethod
    def at(cls, point: Point) -> "Wander":
        """Begin at `point`."""
        return cls(point, jnp.int32(0))

    def step_to(self, new: Point, best: Point, fresh: Flag) -> tuple[Point, "Wander"]:
        """Move to `new`, and return the best point so far."""
        saved = best.path.objective - new.path.objective
        idle = jnp.where(fresh | (saved > 0), 0, self.idle + 1)
        return select(fresh | (saved >= -_rounding(best.path)), new, best), Wander(new, idle)


def examine(scenario: Scenario, path: Path, tape: Tape) -> Point:
    """Find the slopes and curvature along a path, from what `rollout` returned."""
    slopes = adjoint.sensitivities(scenario, alive(path), tape)
    return Point(path, slopes, optimality.curvature(scenario, path, slopes))


def alive(path: Path) -> Path:
    """`path`, with steps only if its cost is finite."""
    return path.only_if(jnp.isfinite(path.objective))


class Search(NamedTuple):
    """The state of a line search, and at its end the result."""

    trials: Count
    rejected: Flag
    size: Scalar
    """The step's size: in the end that of `path`, or 0 if no step helped."""
    path: Path
    tape: Tape


def backtrack(
    scenario: Scenario,
    trial: Callable[[Scalar], tuple[Path, Tape, Scalar]],
    path: Path,
    first: Scalar,
    most_trials: int,
) -> Search:
    """Shorten a step until it lowers the cost (Nocedal and Wright 2006, section 3.5).

    Args:
        scenario: The problem.
        trial: From a step's size to its path and tape, and the saving predicted for it.
        path: Where the search starts.
        first: The size to try first. With 0, `path` is evaluated where it stands.
        most_trials: When to give up. All lanes wait for the one that tries longest.
    """
    rounding = _rounding(path)

    def attempt(search: Search) -> Search:
        tried, tape, predicted = trial(search.size)
        saved, needed = (
            path.objective - tried.objective,
            _SUFFICIENT_SHARE * jnp.maximum(predicted, 0),
        )
        rejected = (search.size > 0) & ~(jnp.isfinite(saved) & (saved >= needed - rounding))
        # The minimum of the parabola through what was predicted and what was found.
        shrink = predicted / (2 * (predicted - saved))
        shrink = jnp.where(shrink > _MOST_SHRINK, jnp.minimum(shrink, _LEAST_SHRINK), _MOST_SHRINK)
        shorter = jnp.where(search.trials + 1 < most_trials, search.size * shrink, 0)
        size = jnp.where(rejected, shorter, search.size)
        return Search(search.trials + 1, rejected, size, tried, tape)

    start = Search(
        jnp.int32(0), jnp.asarray(True), first, unset_path(scenario), Tape.blank(scenario)
    )
    return lax.while_loop(lambda search: in_any_lane(search.rejected), attempt, start)


def _rounding(path: Path) -> Scalar:
    """How far costs can differ by rounding alone. The gradient still points the way within it."""
    return 16 * jnp.finfo(path.objective.dtype).eps * path.magnitude()
