"""The cost's gradient in given schedules, by the discrete adjoint on stable steps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job
from malariajax.control.batch.lanes import Count
from malariajax.control.integrate import adjoint
from malariajax.control.integrate.forward import rollout
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.timing import with_timing
from malariajax.control.optimise.methods.base import alive
from malariajax.control.problem.statement import Problem
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate

_MOST_STEPS = 2**17


def gradients(
    problem: Problem, schedules: Float[np.ndarray, "scenarios intervals controls"], steps: int
) -> Float[np.ndarray, "scenarios intervals controls"]:
    """With `steps` in each interval, or more where those would be unstable. NaN if that fails."""
    system, inputs = separate(problem, len(schedules))
    job = Job(_gradient, None, system)
    data = (with_timing(job, inputs), schedules.astype(inputs.times.dtype))
    return run(job, np.int32(steps), data).results


def _gradient(_: None, system: System, steps: Count, data: tuple[Inputs, Schedule]) -> Array:
    scenario = Scenario.of(system, data[0], _MOST_STEPS)
    multiple = scenario.step_multiple
    planned = jnp.maximum(multiple * ((steps + multiple - 1) // multiple), scenario.fewest_steps)
    path, tape = rollout(scenario, data[1], planned, jnp.asarray(False))
    found = adjoint.sensitivities(scenario, alive(path), tape).gradient
    return jnp.where(jnp.isfinite(path.objective), found, jnp.nan)
