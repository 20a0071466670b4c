"""Checking a problem, and parting it into the equations and the numbers that analyses work on.

The equations are a `Transmission`, called `model`. The numbers are a `Setting`: the parameters, the
controls' constant levels, the initial state and the time at which the period starts. The *period*
is the span of time that a seasonal model is taken to repeat.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from malariajax.analysis.finding import Period
from malariajax.analysis.roles import roles_of
from malariajax.analysis.transmission import (
    Constants,
    Setting,
    Transmission,
    constant_schedules,
    edges_in,
    with_flows_as_outputs,
)
from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.config import mention_float32
from malariajax.control.levels import read_levels
from malariajax.control.problem.arrays import is_traced
from malariajax.control.problem.signal import Series
from malariajax.control.problem.statement import Problem
from malariajax.control.system.separation import for_each_scenario, separate
from malariajax.errors import InputError
from malariajax.models.compartments import Compartments

# An orbit is reported at the edges of this many intervals: about weekly, if the period is a year.
_INTERVALS_IN_AN_ORBIT = 52


class Prepared(NamedTuple):
    """A problem that is ready for analysis."""

    model: Transmission
    setting: Setting
    """The numbers, with a first axis of scenarios even if there is no batch."""
    scenarios: int | None
    """The size of the batch, if there is one."""
    period: Period
    """The problem over one period with its levels, from which a result can simulate its orbits."""


def prepare(
    problem: Problem,
    controls: Constants,
    start: float | None = None,
    period: float = DAYS_IN_A_YEAR,
) -> Prepared:
    """The problem under constant `controls`, over the period that begins at `start`."""
    if not (isinstance(period, int | float) and 0 < period < math.inf):
        raise InputError(f"period must be a finite number above 0, not {period!r}.")
    if not isinstance(controls, Mapping | None):
        raise InputError("Give constant levels as a dictionary by control name.")
    if isinstance(problem, Problem):  # `read_levels` says what is wrong with anything else.
        require_no_jumps(problem)
        first_time = problem.times[0] if start is None else start
        problem = _over_one_period(problem, first_time, period)

    # The axes of `schedules` are scenarios, the one interval, and controls. A control that is not
    # named gets the level 0.
    schedules, scenarios = read_levels(problem, constant_schedules(problem, controls or {}), 0.0)
    model, setting = model_and_setting(problem, scenarios or 1, float(period))
    setting = setting._replace(levels=schedules[:, 0])

    orbit_times = problem.times[0] + np.linspace(0, period, _INTERVALS_IN_AN_ORBIT + 1)
    orbit_levels = model.system.controls.named(schedules if scenarios else schedules[0])
    one_period = Period(problem.with_grid(times=orbit_times), orbit_levels)
    return Prepared(model, setting, scenarios, one_period)


def model_and_setting(
    problem: Problem, scenarios: int, period: float
) -> tuple[Transmission, Setting]:
    """A problem's equations and its numbers, with every control at 0 and no imported infections.

    Each number has a first axis of `scenarios`. The factor on all infection flows is 1.
    """
    require_no_jumps(problem)
    if not isinstance(problem.dynamics, Compartments):
        raise InputError(
            "The analysis must know which flows are new infections. State the dynamics as "
            "Compartments(flows), and mark those flows infection=True."
        )
    mention_float32()
    # Trace the equations, with each flow's rate as an output. `inputs` has the numbers by scenario.
    system, inputs = separate(with_flows_as_outputs(problem), scenarios)
    if len(problem.initial_state) == len(problem.state_names):
        initial_state = system.states.gather(inputs.initial_state, 1)  # Scenarios by states.
    else:  # Some states start at a function of the parameters.
        initial_state = system.initial_state_of_each(inputs)

    # `for_each_scenario` repeats a value in an array of the given shape, for each scenario.
    ones = for_each_scenario(1.0, (), scenarios)
    setting = Setting(
        parameters=inputs.parameters,
        levels=for_each_scenario(0.0, (system.controls.size,), scenarios),
        initial_state=initial_state,
        start=inputs.times[:, 0],
        infection_factor=ones,
        keeps_imports=0 * ones,
    )
    # The graph of the flows tells which states are healthy and which infected.
    roles = roles_of(system.states.names, edges_in(system))
    return Transmission(system, roles, period), setting


def require_concrete(analysis: str, *values: PyTree) -> None:
    """Raise under a JAX transformation, for an analysis that searches or samples outside JAX."""
    if is_traced(values):
        raise InputError(f"{analysis} cannot run under jit, vmap or grad.")


def require_no_jumps(problem: Problem) -> None:
    """Raise if the problem has a *jump*: a change of the states at the start of each interval."""
    if problem.jump is not None:
        raise InputError(
            "This model's states jump at the start of each interval, but R0 and equilibria are "
            "found from flows alone. Use simulate or solve."
        )


def _over_one_period(problem: Problem, start: float | Array, period: float) -> Problem:
    """The problem with one interval, from `start` to a period later.

    A parameter that is a `Series`, a record in time, may be used only within its `span`. A record
    of 365 days may stand for a year of 365.25: its last value is held for the quarter day.
    """
    slack = period / DAYS_IN_A_YEAR / 4  # A quarter of a day for each year.
    for name, signal in problem.parameters.items():
        if isinstance(signal, Series) and not is_traced((start, signal.span)):
            signal.check_covers(name, float(start), float(start) + period - slack)
            longer_span = signal.span + np.array([0, slack])
            longer = eqx.tree_at(lambda series: series.span, signal, longer_span)
            problem = problem.with_parameters(**{name: longer})
    return problem.with_grid(times=[start, start + period])
