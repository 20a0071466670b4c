"""What goes into the optimisation of a scenario, and what comes out."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from malariajax.control.batch.job import Backend
from malariajax.control.batch.lanes import Flag
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import AnyArray
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ByMeasure, ConstraintValues

RUNNING = -1
"""The status of a scenario that a loop of solves has not finished with."""
HALTED = (Status.STALLED, Status.OUT_OF_ITERATIONS, Status.CONSTRAINTS_UNMET, Status.CYCLING)
"""The failures that leave a schedule to go on from."""
_MOST_GROWTH = 16


class Start(NamedTuple):
    """Where to begin. A batch adds a first axis to each array."""

    controls: Float[AnyArray, "*scenarios intervals controls"]
    """NaN where the user gave no guess."""
    share: Float[AnyArray, "*scenarios intervals controls"]
    """Where there is no guess, how far to stand from the lower bound towards the upper."""
    steps: Int[Array, "*scenarios intervals"] | None = None
    """Those that an earlier solve found accurate, or 0."""
    stake: Float[Array, "*scenarios"] | None = None
    """That of an earlier solve."""
    strength: Float[Array, "*scenarios"] | None = None
    """Under constraints, that of the first penalty."""


class Limited(NamedTuple):
    """How a schedule stands to the constraints."""

    constraint_values: ConstraintValues
    """On the steps that were optimised."""
    finer: ConstraintValues
    """On the halved steps."""
    prices: ConstraintValues
    scale: ByMeasure


class Optimum(NamedTuple):
    """The results. The dictionaries are by name, and a batch adds a first axis to each array."""

    objective: Array
    controls: dict[str, Array]
    states: dict[str, Array]
    costates: dict[str, Array]
    outputs: dict[str, Array]
    gradient: dict[str, Array]
    marginal_cost: dict[str, Array]
    curvature: dict[str, Array]
    steps: Array
    status: Array
    residual: Array
    integration_error: Array
    iterations: Array
    history: Array
    magnitude: Array
    """What the residual is a share of."""
    stake: Array
    """The most that the controls were seen to change the cost."""
    tried: Array
    """The remedies that were tried, as `status.Remedy` flags."""
    limits: Limited | None = None
    softening: dict[str, Array] | None = None
    """Where the equations have kinks, the tables of `system.kinks` that this is an optimum of."""
    backend: Backend | None = None

    @property
    def limited(self) -> Limited:
        """`limits`, of a problem that is known to have them."""
        assert self.limits is not None
        return self.limits


Solver = Callable[[Method, tuple[Inputs, Start], Flag], Optimum]
"""Solves one scenario, unless the flag says that it is not wanted."""


def within_reach_of(earlier: Optimum, method: Method, is_known: Flag) -> Method:
    """`method`, allowed only so many times the steps of an earlier result, if that `is_known`.

    A search that strays towards a singularity would otherwise take a million steps at each turn.
    """
    usual = jnp.maximum(earlier.steps.max(), 4) * float(len(earlier.steps))
    most = jnp.where(
        is_known, jnp.minimum(method.max_steps, _MOST_GROWTH * usual), method.max_steps
    )
    return dataclasses.replace(method, max_steps=most)


def blank(solver: Solver, method: Method, data: PyTree, wanted: Flag) -> Optimum:
    """Zeros in the shape of a solver's result, which is `RUNNING` if it is wanted."""
    shapes = jax.eval_shape(solver, method, data, wanted)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    status = jnp.where(wanted, RUNNING, Status.UNFINISHED.value)
    return zeros._replace(status=status.astype(jnp.int32))
