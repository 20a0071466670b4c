"""The objective's gradient at given schedules, by the discrete adjoint on stable steps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job
from malariajax.control.batch.lanes import Count
from malariajax.control.integrate import adjoint
from malariajax.control.integrate.forward import rollout
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.timing import with_timing
from malariajax.control.optimise.methods.base import skipped_if_failed
from malariajax.control.problem.statement import Problem
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate

# A scenario that needs more steps than this over its horizon fails, and holds up no others.
_MOST_STEPS = 2**17


def gradients(
    problem: Problem, schedules: Float[np.ndarray, "scenarios intervals controls"], steps: int
) -> Float[np.ndarray, "scenarios intervals controls"]:
    """Return the objective's gradient at each schedule, or NaN where the integration fails.

    Each interval takes `steps` steps, or more where those would be unstable. The integration
    error is not checked.
    """
    system, inputs = separate(problem, len(schedules))  # The equations, and the numbers.
    job = Job(_gradient_of_one_scenario, None, system)
    schedules = schedules.astype(inputs.times.dtype)
    # Find where the equations change abruptly in time, and how many steps their variation needs.
    inputs = with_timing(job, inputs)
    # Run `_gradient_of_one_scenario(None, system, steps, (inputs, schedule))` on each scenario.
    return run(job, np.int32(steps), (inputs, schedules)).results


def _gradient_of_one_scenario(
    _options: None, system: System, least_steps: Count, data: tuple[Inputs, Schedule]
) -> Schedule:
    """Integrate forwards with at least `least_steps` in each interval, then run the adjoint."""
    inputs, controls = data
    scenario = Scenario.of(system, inputs, _MOST_STEPS)
    # To follow all that varies in time, each interval needs a multiple of this, and `fewest_steps`.
    multiple = scenario.step_multiple
    rounded_up = multiple * ((least_steps + multiple - 1) // multiple)
    steps = jnp.maximum(rounded_up, scenario.fewest_steps)
    # Steps are added only where they would be unstable, and not to leave room to spare.
    makes_new_grid = jnp.asarray(False)
    path, tape = rollout(scenario, controls, steps, makes_new_grid)
    # The adjoint goes back over the steps that the tape recorded: none, if the path failed.
    gradient = adjoint.sensitivities(scenario, skipped_if_failed(path), tape).gradient
    return jnp.where(jnp.isfinite(path.objective), gradient, jnp.nan)
