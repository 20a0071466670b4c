"""The cost and gradient of given schedules on given steps, for optimisers outside the driver."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count
from malariajax.control.integrate.forward import rollout
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.optimise import working_set
from malariajax.control.optimise.methods.base import examine
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import ByMeasure, ConstraintValues


class Evaluation(NamedTuple):
    """What `evaluate` returns. A batch adds a first axis to each array."""

    objective: Float[Array, "*scenarios"]
    gradient: Float[Array, "*scenarios intervals controls"]
    curvature: Float[Array, "*scenarios intervals controls"]
    constraint_values: ConstraintValues | None = None
    scale: ByMeasure | None = None


def evaluate(
    _: None, system: System, max_steps: Count, data: tuple[Inputs, Schedule, Steps]
) -> Evaluation:
    """The function of a batch's job."""
    inputs, controls, steps = data
    scenario = Scenario.of(system, inputs, max_steps)
    point = examine(scenario, *rollout(scenario, controls, steps, jnp.asarray(False)))
    path, found = point.path, Evaluation(point.objective, point.gradient, point.curvature)
    if path.peaks is None:
        return found
    scale = working_set.scale(scenario, path.states, path.controls)
    return found._replace(constraint_values=path.peaks.constraint_values, scale=scale)
