"""A model's output in each period, with its slopes in the values that are being fitted."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job, compact
from malariajax.control.integrate.course import Options
from malariajax.control.integrate.scenario import Schedule
from malariajax.control.integrate.simulation_job import course_of
from malariajax.control.levels import read_levels
from malariajax.control.problem.statement import Problem
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate

RTOL, ATOL = 1e-7, 1e-9

# A trial that needs more steps than this is too far off to be worth finishing.
_MOST_STEPS_A_DAY, _SPARE_STEPS_IN_AN_INTERVAL = 50, 20


class _Wanted(NamedTuple):
    """What shapes the program."""

    integration: Options
    unknowns: tuple[str, ...]
    output: str


class Linearised:
    """Runs a problem at trial values of some parameters and starting states, as one batch."""

    def __init__(
        self,
        problem: Problem,
        unknowns: tuple[str, ...],
        output: str,
        levels: Mapping[str, np.ndarray],
    ):
        schedules, sites = read_levels(problem, levels, 0.0)
        system, inputs = separate(problem, sites or 1)
        days = float(np.ptp(problem.times)) / problem.intervals
        integration = Options(None, int(_MOST_STEPS_A_DAY * days) + _SPARE_STEPS_IN_AN_INTERVAL)
        self._job = Job(_totals_and_slopes, _Wanted(integration, unknowns, output), system)
        self._by_site = compact((inputs, schedules))

    def __call__(
        self, sites: Int[np.ndarray, " trials"], values: Float[np.ndarray, "trials unknowns"]
    ) -> tuple[
        Float[np.ndarray, "trials intervals"], Float[np.ndarray, "trials intervals unknowns"]
    ]:
        """Each trial's output and slopes. One that fails has NaN for its output, and no slope."""
        inputs, schedules = jax.tree.map(lambda a: a if len(a) == 1 else a[sites], self._by_site)
        return run(self._job, np.array([RTOL, ATOL]), (inputs, schedules, values)).results


def _totals_and_slopes(
    wanted: _Wanted, system: System, tolerances: Array, data: tuple[Inputs, Schedule, Array]
) -> tuple[Array, Array]:
    inputs, schedule, values = data

    def totals(values: Array) -> tuple[Array, tuple[Array, Array]]:
        trial, p = dict(zip(wanted.unknowns, values, strict=False)), inputs.parameters
        tried = lambda group: {name: trial.get(name, value) for name, value in group.items()}
        moved = inputs._replace(
            parameters=p._replace(named=tried(p.named)), initial_state=tried(inputs.initial_state)
        )
        course, status = course_of(wanted.integration, system, tolerances, (moved, schedule))
        return course.outputs[wanted.output], (course.outputs[wanted.output], status)

    # With only the reporting share to fit, there are no values, which `jacfwd` cannot take.
    slopes, (found, status) = jax.jacfwd(totals, has_aux=True)(
        values if len(values) else jnp.zeros(1)
    )
    return found, jnp.where(status == Status.CONVERGED.value, slopes[:, : len(values)], 0)
