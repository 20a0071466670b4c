"""A model's output in each period, with its Jacobian in the values that are being fitted.

A *trial* is one simulation, of one site at one set of those values. An *output* is a rate that the
model integrates over each interval, such as infections. A problem is separated into its equations,
a `System`, and its numbers, the `Inputs`. A `Schedule` has the controls' levels by interval and
control.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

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

# The relative and absolute tolerances of every simulation in a calibration. They are empirical.
RTOL = 1e-7
ATOL = 1e-9

# A trial that needs more steps than these allow is too far off to be worth finishing.
_MOST_STEPS_A_DAY = 50
_SPARE_STEPS_IN_AN_INTERVAL = 20


class Linearisation(NamedTuple):
    """The output of some trials, totalled over each interval, and its Jacobian.

    A trial that fails has NaN for its totals from that interval on, and 0 for all its Jacobian.
    """

    totals: Float[np.ndarray, "trials intervals"]
    jacobian: Float[np.ndarray, "trials intervals unknowns"]


class _ProgramOptions(NamedTuple):
    """What shapes the compiled program, beside the equations."""

    integration: Options
    unknowns: tuple[str, ...]
    output: str


class Linearised:
    """Runs a problem at trial values of some parameters and starting states, as one batch.

    Args:
        problem: One scenario, or one for each site.
        unknowns: The names of the parameters and starting states that trials set.
        output: The output to total over each interval.
        levels: The controls' levels, as `simulate` takes them.
    """

    def __init__(
        self,
        problem: Problem,
        unknowns: tuple[str, ...],
        output: str,
        levels: Mapping[str, np.ndarray],
    ):
        # A control that `levels` does not name is at 0. `sites` is None for a single scenario.
        schedules, sites = read_levels(problem, levels, 0.0)
        system, inputs = separate(problem, sites or 1)
        days_in_an_interval = float(np.ptp(problem.times)) / problem.intervals
        max_steps = int(_MOST_STEPS_A_DAY * days_in_an_interval) + _SPARE_STEPS_IN_AN_INTERVAL
        # None picks the default solver. `is_differentiated` makes the Jacobian follow the moment at
        # which a state crosses a threshold where the rates are discontinuous.
        integration = Options(solver=None, max_steps=max_steps, is_differentiated=True)
        options = _ProgramOptions(integration, unknowns, output)
        # A job runs its function on each trial, as (options, system, tolerances, trial).
        self._job = Job(_totals_and_jacobian, options, system)
        # Each array has a row for each site, or a single row that all share.
        self._by_site = compact((inputs, schedules))

    def __call__(
        self, sites: Int[np.ndarray, " trials"], values: Float[np.ndarray, "trials unknowns"]
    ) -> Linearisation:
        """The output's totals and their Jacobian, for each trial's site and values."""

        def for_each_trial(by_site: np.ndarray) -> np.ndarray:
            """The row of each trial's site. A row that all sites share stays single."""
            is_shared = len(by_site) == 1
            return by_site if is_shared else by_site[sites]

        inputs, schedules = jax.tree.map(for_each_trial, self._by_site)
        tolerances = np.array([RTOL, ATOL])
        # The job runs once for each row of these arrays, and its results are stacked by trial.
        ran = run(self._job, tolerances, (inputs, schedules, values))
        return Linearisation(*ran.results)


def _totals_and_jacobian(
    options: _ProgramOptions,
    system: System,
    tolerances: Array,
    trial: tuple[Inputs, Schedule, Array],
) -> tuple[Float[Array, " intervals"], Float[Array, "intervals unknowns"]]:
    """One trial's total output in each interval, and the Jacobian of that in the trial's values.

    `tolerances` holds the integration's relative tolerance, and then its absolute one.
    """
    inputs, schedule, values = trial
    unknowns = len(values)
    if not unknowns:  # Only the reporting share is fitted, but `jacfwd` cannot take an empty array.
        values = jnp.zeros(1)

    def totals_at(values: Array) -> tuple[Array, tuple[Array, Array]]:
        """The totals to differentiate; and as auxiliary data, the totals and the status."""
        by_name = dict(zip(options.unknowns, values, strict=False))
        scenario = (_with_values(inputs, by_name), schedule)
        # Integrate the model. The status is `CONVERGED` unless that failed.
        course, status = course_of(options.integration, system, tolerances, scenario)
        totals = course.outputs[options.output]
        return totals, (totals, status)

    jacobian, (totals, status) = jax.jacfwd(totals_at, has_aux=True)(values)
    converged = status == Status.CONVERGED.value
    return totals, jnp.where(converged, jacobian[:, :unknowns], 0)


def _with_values(inputs: Inputs, values: Mapping[str, Array]) -> Inputs:
    """`inputs`, with `values` in place of the parameters and starting states of those names."""

    def updated(group: Mapping[str, Any]) -> dict[str, Any]:
        return {name: values.get(name, value) for name, value in group.items()}

    parameters = inputs.parameters._replace(named=updated(inputs.parameters.named))
    return inputs._replace(parameters=parameters, initial_state=updated(inputs.initial_state))
