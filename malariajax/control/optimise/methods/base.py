"""What every method provides, and the pieces that methods share.

A *grid* is the number of integration steps in each interval. `rollout` integrates a schedule
forwards, and records its steps on a *tape* for the backward pass. The optimality *residual* is
about how much a small change of the controls could still save, as a share of the objective's size.
`solve` tests it against the tolerance.
"""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from malariajax.control.batch.lanes import Count, Flag, select
from malariajax.control.integrate import adjoint
from malariajax.control.integrate.adjoint import Sensitivities
from malariajax.control.integrate.forward import Path, rollout
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.tape import Tape
from malariajax.control.optimise import optimality
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.errors import InputError

# Rounding alone can move the objective by this many epsilons of its size. The value is empirical.
_ROUNDING_IN_EPS = 16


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
        """The schedule's cost, or NaN if the integration failed."""
        return self.path.objective

    @property
    def gradient(self) -> Schedule:
        """The cost's derivative in each entry of the schedule."""
        return self.sensitivities.gradient


class Tolerances(NamedTuple):
    """A method's tolerances, once `solve` has filled in the defaults.

    The first is for the optimality residual, and the second for the objective's relative error.
    """

    tolerance: Scalar
    integration_tolerance: Scalar


class Traits(NamedTuple):
    """What the loops around a method need to know of it. The defaults suit any method."""

    stuck_status: Status = Status.STALLED
    """How a scenario ends if the method stays stuck."""
    steps_onto_new_grids: bool = False
    """Whether a step found on one grid may be taken on the next, saving an evaluation."""
    is_robust: bool = False
    """Whether a failure more likely comes from the start than from the method."""
    usual_iterations: float = math.inf
    """More iterations than this suggest a plateau, on which it may have stopped too soon."""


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
        """Return what the loops around this method need to know of it."""
        return Traits()

    @staticmethod
    def evaluate(scenario: Scenario, point: Point, controls: Schedule, fresh: Flag) -> Point:
        """Return the point at other `controls`, clipped to the bounds, for use within `step`.

        It costs one pass forwards and one back. If `fresh`, it is `point` itself, evaluated.
        """
        controls = select(fresh, point.controls, controls)
        # Steps are added to the grid where it is unstable, and if `fresh` with room to spare.
        path, tape = rollout(scenario, controls, point.path.steps, fresh)
        return differentiate(scenario, path, tape)

    @abc.abstractmethod
    def init(self, scenario: Scenario, point: Point) -> PyTree:
        """Return the method's own state, a pytree of arrays. `point` has only a schedule so far."""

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
    """Return a method's two tolerances as JAX arrays, once `solve` has filled in the defaults."""
    return Tolerances(jnp.asarray(method.tolerance), jnp.asarray(method.integration_tolerance))


def traits_of(method: Method) -> Traits:
    """Return a method's traits, which are no part of the interface of a user's own method."""
    return method._traits()


class Iterate(NamedTuple):
    """The latest point of a method that does not always descend, which may not be its best."""

    point: Point
    iterations_without_gain: Count
    """How many iterations have passed since the best objective last fell."""

    @classmethod
    def at(cls, point: Point) -> "Iterate":
        """Return an iterate that begins at `point`."""
        return cls(point, jnp.int32(0))

    def step_to(self, new: Point, best: Point, fresh: Flag) -> tuple[Point, "Iterate"]:
        """Return the better of `new` and `best`, and the iterate at `new`.

        If `fresh`, then `best` has not been evaluated on the present grid, and `new` replaces it.
        """
        saving = best.objective - new.objective
        without_gain = jnp.where(fresh | (saving > 0), 0, self.iterations_without_gain + 1)
        is_as_good = saving >= -rounding_error(best.path)
        return select(fresh | is_as_good, new, best), Iterate(new, without_gain)


def differentiate(scenario: Scenario, path: Path, tape: Tape) -> Point:
    """Return a path with its gradient, costates and curvature, given what `rollout` returned."""
    sensitivities = adjoint.sensitivities(scenario, skipped_if_failed(path), tape)
    curvature = optimality.curvature(scenario, path, sensitivities)
    return Point(path, sensitivities, curvature)


def skipped_if_failed(path: Path) -> Path:
    """Return `path`, with no steps if its objective is not finite, so that later passes skip it."""
    return path.only_if(jnp.isfinite(path.objective))


def rounding_error(path: Path) -> Scalar:
    """Return how far two objectives near that of `path` can differ by rounding alone.

    A rise within this is not held against a step, since the gradient still points the way.
    """
    return _ROUNDING_IN_EPS * jnp.finfo(path.objective.dtype).eps * path.magnitude()
