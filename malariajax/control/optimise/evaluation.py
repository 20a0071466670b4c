"""The cost and gradient of given schedules on given steps, for optimisers outside `solve`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count
from malariajax.control.integrate.forward import rollout
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.optimise.constraint_scale import constraint_scale
from malariajax.control.optimise.methods.base import differentiate
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ByMeasure, ConstraintValues


class Evaluation(NamedTuple):
    """What `evaluate` returns. A batch adds a first axis to each array."""

    objective: Float[Array, "*scenarios"]
    gradient: Float[Array, "*scenarios intervals controls"]
    curvature: Float[Array, "*scenarios intervals controls"]
    """The Hamiltonian's second derivative in each control, integrated over each interval."""
    constraint_values: ConstraintValues | None = None
    """By interval, each limited quantity at the ends of the time that its limit holds there, and
    its peaks between them."""
    scale: ByMeasure | None = None
    """The size of each limit, which its violation is a share of."""


def evaluate(
    _options: None, system: System, max_steps: Count, data: tuple[Inputs, Schedule, Steps]
) -> Evaluation:
    """Return the objective of one scenario's schedule, its derivatives and any constraint values.

    `data` holds the scenario's numbers, its schedule, and the integration steps of each interval.
    Steps are added only where those are unstable, within an even share of `max_steps`.
    """
    inputs, controls, steps = data
    scenario = Scenario.of(system, inputs, max_steps)
    makes_new_grid = jnp.asarray(False)  # A new grid would add steps to leave room to spare.
    # Integrate forwards, recording the steps on a tape, and then go back over them by the adjoint.
    path, tape = rollout(scenario, controls, steps, makes_new_grid)
    point = differentiate(scenario, path, tape)
    evaluation = Evaluation(point.objective, point.gradient, point.curvature)
    if path.peaks is None:  # There are no constraints.
        return evaluation
    return evaluation._replace(
        constraint_values=path.peaks.constraint_values,
        scale=constraint_scale(scenario, path.states, path.controls),
    )
