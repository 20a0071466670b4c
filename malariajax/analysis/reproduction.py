"""The disease-free state and R0.

Without seasons, R0 is the spectral radius of the next-generation matrix (van den Driessche and
Watmough 2002). With them, it is the number by which new infections must be divided for the
disease to hold its own over a period (Wang and Zhao 2008).

`model` holds the equations and `setting` the numbers, and `model.map_rows(f, *data)` calls
`f(model, *row)` for each scenario. The *healthy* states are those that can be occupied without the
disease. `model.cured(x)` moves everyone else to their population's susceptible state. `hand_over`
makes results JAX arrays, and drops their axis of scenarios if there is no batch. It also sorts the
keys of dictionaries, which `states.ordered` puts back in the model's order.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.analysis.finding import Finding, Period
from malariajax.analysis.next_generation import R0Result, autonomous_r0, next_generation_radius
from malariajax.analysis.periodic_r0 import periodic_r0
from malariajax.analysis.preparation import model_and_setting, prepare
from malariajax.analysis.transmission import Constants, Setting, Transmission
from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.control.batch.dispatch import hand_over
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import Simulation
from malariajax.control.status import Status
from malariajax.errors import InputError


class Reproduction(Finding):
    """What `reproduction_number` returns.

    Attributes:
        r0: The basic reproduction number; NaN in a scenario that failed.
        disease_free: Each state without the disease; under seasons, at the period's start.
    """

    r0: Float[Array, "*scenarios"]
    disease_free: dict[str, Float[Array, "*scenarios"]]
    _period: Period

    def orbit(self) -> Simulation:
        """The disease-free solution through one period."""
        return self._period.run_from(self.disease_free, infections=False)


def reproduction_number(
    problem: Problem,
    controls: Constants = None,
    *,
    start: float | None = None,
    period: float = DAYS_IN_A_YEAR,
) -> Reproduction:
    """R0 and the disease-free state of each scenario. Works under `jit`, `vmap` and `grad`.

    Every flow marked as an infection counts as a generation, so for malaria R0 is the square
    root of the number of cases that one case causes. Imported infections are ignored.

    Args:
        problem: Its dynamics must be `Compartments`.
        controls: Constant levels by name, each one number or one a scenario; by default 0.
        start: If any flow depends on the time, the period from `start` is repeated for ever. By
            default it is the problem's first.
        period: The length of that period.

    Returns:
        A `Reproduction`, whose `r0` has an entry for each scenario.

    Examples:
        >>> import malariajax as mj
        >>> round(float(mj.reproduction_number(mj.preset("osman")).r0), 4)
        1.4946
    """
    model, setting, scenarios, one_period = prepare(problem, controls, start, period)
    states = model.system.states
    found = model.map_rows(find_r0, setting)
    results = (found.status, found.r0, states.named(found.disease_free))
    status, r0, disease_free = hand_over(results, scenarios)
    return Reproduction(
        status=status, r0=r0, disease_free=states.ordered(disease_free), _period=one_period
    )


def find_r0(model: Transmission, setting: Setting) -> R0Result:
    """One scenario's R0 and disease-free state. Both are NaN if the search failed."""
    cured = model.cured(lax.stop_gradient(setting.initial_state))
    guess = cured[model.indices_of(model.roles.healthy)]
    method = periodic_r0 if model.seasonal else autonomous_r0
    found = method(model, setting, guess)

    is_not_finite = (found.status == Status.CONVERGED.value) & ~jnp.isfinite(found.r0)
    status = jnp.where(is_not_finite, Status.NOT_FINITE.value, found.status).astype(jnp.int32)
    converged = status == Status.CONVERGED.value
    return R0Result(
        r0=jnp.where(converged, found.r0, jnp.nan),
        disease_free=jnp.where(converged, found.disease_free, jnp.nan),
        step=found.step,
        status=status,
    )


def instantaneous_r0(result: Simulation) -> Float[Array, "*scenarios intervals"]:
    """R0 along a solution or simulation, with the model frozen at the start of each interval.

    It takes that moment's climate, controls and population sizes, with everyone susceptible
    who is not otherwise healthy. It shows the seasons of risk, but is no threshold for
    persistence: its mean can be on either side of the periodic R0.

    Returns:
        An array with an entry for each interval, after any axis of scenarios.
    """
    if not isinstance(result, Simulation):
        raise InputError("instantaneous_r0 needs the result of solve or simulate.")
    problem = result.problem
    size = np.size(result.objective)
    is_batch = np.ndim(result.objective) > 0
    model, setting = model_and_setting(problem, size, DAYS_IN_A_YEAR)

    states = result.states
    controls = result.controls
    if not is_batch:  # Give one scenario the first axis that a batch has.
        states, controls = jax.tree.map(lambda values: values[None], (states, controls))
    # Both get the axes scenarios, intervals, and entries. The last state starts no interval.
    starting_states = model.system.states.gather(states, 2)[:, :-1]
    schedules = model.system.controls.gather(controls, 2)
    elapsed = problem.times[:-1] - problem.times[0]
    times = setting.start[:, None] + elapsed[None]

    r0 = model.map_rows(_frozen_r0_by_interval, setting, times, starting_states, schedules)
    return hand_over(r0, size if is_batch else None)


def _frozen_r0_by_interval(
    model: Transmission,
    setting: Setting,
    times: Float[Array, " intervals"],
    states: Float[Array, "intervals states"],
    schedule: Float[Array, "intervals controls"],
) -> Float[Array, " intervals"]:
    """One scenario's R0 at each of `times`, with the climate, levels and populations frozen."""

    def frozen_r0(moment: tuple[Array, Array, Array]) -> Array:
        t, x, levels = moment
        frozen = setting._replace(levels=levels)
        # It averages the model over a list of times, which here has this moment alone.
        return next_generation_radius(model, t[None], model.cured(x), frozen)

    return lax.map(frozen_r0, (times, states, schedule))
