"""What goes into the optimisation of a scenario, what comes out, and how its status is set.

A *loop of solves* calls a `Solver` again and again: to restart, to smooth kinks, or to update the
multipliers of constraints.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from malariajax.control.batch.job import Backend
from malariajax.control.batch.lanes import Count, Flag
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import AnyArray
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ByMeasure, ConstraintValues

RUNNING = -1
"""The status of a scenario that a loop of solves has not finished with."""
HALTED = (Status.STALLED, Status.OUT_OF_ITERATIONS, Status.CONSTRAINTS_UNMET, Status.CYCLING)
"""The failures that leave a schedule to go on from."""
TIGHTEST_TOLERANCE_IN_EPS = 200
"""A loop of solves tightens no tolerance below this many machine epsilons, for rounding's sake."""

# A later solve may take this many times the integration steps of an earlier one, which counts as
# having had at least a few in each interval. Both values are empirical.
_MOST_STEP_GROWTH = 16
_LEAST_STEPS_COUNTED = 4


class Start(NamedTuple):
    """Where a solve begins. A batch adds a first axis to each array."""

    controls: Float[AnyArray, "*scenarios intervals controls"]
    """The guess, or NaN where there is none."""
    share: Float[AnyArray, "*scenarios intervals controls"]
    """Where there is no guess, how far to stand from the lower bound towards the upper."""
    steps: Int[Array, "*scenarios intervals"] | None = None
    """The integration steps that an earlier solve found accurate, or 0."""
    greatest_change: Float[Array, "*scenarios"] | None = None
    """The most that the controls were seen to change the objective in an earlier solve."""
    penalty_parameter: Float[Array, "*scenarios"] | None = None
    """Under constraints, the augmented Lagrangian's first penalty parameter."""


class ConstraintState(NamedTuple):
    """How a schedule stands to the constraints.

    A *constraint value* is a limited quantity at one moment of an interval, or its peak over a part
    of it. The axes are (intervals, limited quantities, values).
    """

    constraint_values: ConstraintValues
    """The constraint values on the integration steps that were optimised."""
    finer: ConstraintValues
    """The constraint values on the halved steps."""
    multipliers: ConstraintValues
    scale: ByMeasure
    """The size of each limit, which its violation is a share of."""


class Optimum(NamedTuple):
    """The results. The dictionaries are by name, and a batch adds a first axis to each array."""

    objective: Array
    controls: dict[str, Array]
    states: dict[str, Array]
    costates: dict[str, Array]
    """Like the states, they are given at the start of each interval and at the horizon."""
    outputs: dict[str, Array]
    """Each output's integral over each interval."""
    gradient: dict[str, Array]
    marginal_cost: dict[str, Array]
    """The cost's derivative in each interval's controls, with the states held."""
    curvature: dict[str, Array]
    """The Hamiltonian's second derivative in each control, integrated over each interval."""
    steps: Array
    """Each interval's integration steps while optimising. The objective is from twice as many."""
    status: Array
    residual: Array
    """About how much better controls could still save, as a share of `objective_scale`."""
    integration_error: Array
    iterations: Array
    history: Array
    """The objective and the residual, in a row for each recorded iteration."""
    objective_scale: Array
    """What the residual is a share of."""
    greatest_change: Array
    """The most that the controls were seen to change the objective."""
    tried: Array
    """The remedies that were tried, as `status.Remedy` flags."""
    limits: ConstraintState | None = None
    smoothing: dict[str, Array] | None = None
    """Where the equations have kinks, the smoothing tables that this is an optimum of."""
    backend: Backend | None = None

    @property
    def limited(self) -> ConstraintState:
        """Return `limits`, for a problem that is known to have constraints."""
        assert self.limits is not None
        return self.limits


Solver = Callable[[Method, tuple[Inputs, Start], Flag], Optimum]
"""Solves one scenario, unless the flag says that it is not wanted."""


def is_one_of(status: Count, *statuses: Status) -> Flag:
    """Return whether one scenario's status is among `statuses`."""
    return (status == np.array(statuses, np.int32)).any()


def first_that_holds(cases: list[tuple[Flag, ArrayLike]], otherwise: int) -> Count:
    """Return the code of the first (condition, code) whose condition holds: a traced `elif`."""
    chosen = np.int32(otherwise)
    for condition, code in reversed(cases):
        if isinstance(code, int):
            code = np.int32(code)
        chosen = lax.select(condition, code, chosen)
    return jnp.asarray(chosen)


def with_step_limit(method: Method, earlier: Optimum, applies: Flag) -> Method:
    """Return `method` with `max_steps` cut to a multiple of an earlier result's, if that `applies`.

    A search that strays towards a singularity would otherwise take a million integration steps in
    each iteration.
    """
    intervals = float(len(earlier.steps))
    # `max_steps` is shared evenly among the intervals, so each is given what the hardest took.
    usual_steps = jnp.maximum(earlier.steps.max(), _LEAST_STEPS_COUNTED) * intervals
    limit = jnp.minimum(method.max_steps, _MOST_STEP_GROWTH * usual_steps)
    max_steps = jnp.where(applies, limit, method.max_steps)
    return dataclasses.replace(method, max_steps=max_steps)


def placeholder(solver: Solver, method: Method, data: PyTree, wanted: Flag) -> Optimum:
    """Return zeros in the shape of a solver's result, for a loop of solves to begin with.

    The status is `RUNNING` if the scenario is `wanted`, and otherwise `UNFINISHED`.
    """
    shapes = jax.eval_shape(solver, method, data, wanted)
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    status = jnp.where(wanted, RUNNING, Status.UNFINISHED.value)
    return zeros._replace(status=status.astype(jnp.int32))
