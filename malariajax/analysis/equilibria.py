"""Every endemic equilibrium or periodic orbit, and its stability.

All infection flows are multiplied by one factor. The endemic states form a branch in that factor,
which starts where it makes R0 equal to 1; those of the model are where it passes through 1.

The branch is a list of *nodes*, each with its states and its λ or `log_ratio`, the log of the
factor. `model` holds the equations and `setting` the numbers, and `model.map_rows(f, *data)` calls
`f(model, *row)` for each scenario. *Imports* are infections that arrive although nobody is
infected. A `step` is the integration step, which matters only under seasons.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from malariajax.analysis import implicit, roots, seasons
from malariajax.analysis.branch import Branch, Route, exponents_for
from malariajax.analysis.continuation import follow_branch
from malariajax.analysis.finding import Finding, Period
from malariajax.analysis.next_generation import R0Result
from malariajax.analysis.preparation import prepare
from malariajax.analysis.reproduction import find_r0
from malariajax.analysis.stability import describe
from malariajax.analysis.steady_states import (
    endemic_residual,
    newton_tolerance,
    steady_state_residual,
)
from malariajax.analysis.transmission import Constants, Setting, Transmission, Vector
from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.control.batch.dispatch import hand_over
from malariajax.control.problem.arrays import is_traced, namespace
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import Simulation
from malariajax.control.status import Status

MOST_EQUILIBRIA = 3
"""Compiled programs need arrays of a fixed size, so results have room for this many."""

# A branch may fold back, so it is followed until the factor on infections is this many times beyond
# both 1 and its value at R0 = 1. Seasons get less, since a large factor makes a year's run stiff.
_REACH_WITHOUT_SEASONS = 100
_REACH_UNDER_SEASONS = 2
_REACH_DOWNWARDS = 1e4
# Imported infections are looked for at this many times: about daily, if the period is a year.
_IMPORT_CHECKS = 366
# A state near 0 has its change measured against this share of the largest state.
_LEAST_RELATIVE_SIZE = 1e-12


class Equilibria(Finding):
    """What `equilibria` returns. There is room for three, most prevalent first; NaN pads the end.

    Attributes:
        count: How many there are.
        states: Each state's value; under seasons, at the period's start.
        prevalence: The infectious as a share of their population, averaged over the period.
        growth_rate: The largest real part of an eigenvalue, or of a Floquet exponent. A decay
            by more than a million times in a period is given as that much.
    """

    count: Int[Array, "*scenarios"]
    states: dict[str, Float[Array, "*scenarios 3"]]
    prevalence: Float[Array, "*scenarios 3"]
    growth_rate: Float[Array, "*scenarios 3"]
    _period: Period

    @property
    def stable(self) -> Bool[Array, "*scenarios 3"]:
        """Whether small disturbances die away."""
        return self.growth_rate < 0

    def orbit(self, index: int = 0) -> Simulation:
        """The simulation of one period from the endemic state at `index`.

        A scenario that has no such state does not converge.
        """
        axis = np.ndim(self.count)  # The equilibria lie along the axis after the scenarios, if any.
        start = {name: jnp.take(values, index, axis) for name, values in self.states.items()}
        return self._period.run_from(start)


def equilibria(
    problem: Problem,
    controls: Constants = None,
    *,
    start: float | None = None,
    period: float = DAYS_IN_A_YEAR,
) -> Equilibria:
    """The endemic equilibria of each scenario or, under seasons, its endemic periodic orbits.

    The arguments are those of `reproduction_number`, but imported infections count. It works under
    `jit` and `vmap`, and the states, prevalence and growth rate have derivatives of any order.

    Returns:
        An `Equilibria` with how many there are, their states, and whether each is stable.

    Examples:
        >>> import malariajax as mj
        >>> found = mj.equilibria(mj.preset("okosun-backward"))
        >>> int(found.count), found.stable.tolist()
        (2, [True, False, False])
    """
    model, setting, scenarios, one_period = prepare(problem, controls, start, period)
    # `keeps_imports` is 1 to count imports, and 0 to drop them.
    setting = setting._replace(keeps_imports=setting.infection_factor)  # That factor is all ones.

    # The branch only gives guesses, so it is not differentiated.
    constants = lax.stop_gradient(setting) if is_traced(setting) else setting
    r0_result, branch = branch_in_infection_factor(model, constants)
    crossings = model.map_rows(_crossings, r0_result, branch)
    found = _polish_each(model, setting, r0_result.step, crossings.guesses)

    states = model.system.states
    results = {
        "status": _overall_status(crossings, found),
        "count": crossings.number,
        "states": states.named(found.states),
        "prevalence": found.prevalence,
        "growth_rate": found.growth_rate,
    }
    # Make them JAX arrays, without the axis of scenarios if the problem is not a batch.
    results = hand_over(results, scenarios)
    results["states"] = states.ordered(results["states"])  # JAX has sorted their names.
    return Equilibria(**results, _period=one_period)


def branch_in_infection_factor(model: Transmission, setting: Setting) -> tuple[R0Result, Branch]:
    """Each scenario's R0, and its branch of endemic states as all infection flows are scaled.

    The branch's continuation parameter λ is the log of the factor on those flows.
    """
    r0_result = model.map_rows(find_r0, setting)
    xp = namespace((setting, r0_result))  # `jax.numpy` if they are traced, and else NumPy.
    has_imports = model.map_rows(_has_imports, setting, r0_result.disease_free)
    with np.errstate(divide="ignore"):
        onset = -xp.log(r0_result.r0)  # R0 is proportional to the factor, so here it is 1.

    # With imports there is no threshold. The branch then comes up from a very small factor.
    far_below = xp.minimum(onset, 0) - math.log(_REACH_DOWNWARDS)
    last_of_interest = xp.where(has_imports, 0, xp.maximum(onset, 0))
    reach = _REACH_UNDER_SEASONS if model.seasonal else _REACH_WITHOUT_SEASONS
    # The route says what to scale (`None` for all infections), and where λ starts and must end.
    route = Route(
        exponents=exponents_for(model, setting, None),
        disease_free=r0_result.disease_free,
        start=xp.where(has_imports, far_below, onset),
        low=far_below - 1,  # The branch may start at `far_below`, and must not end there.
        high=last_of_interest + math.log(reach),
        step=2 * r0_result.step,  # The last halving of the step showed that this one is enough.
    )
    setting = setting._replace(keeps_imports=has_imports.astype(onset.dtype))
    branch = model.map_rows(follow_branch, setting, route)

    # If R0 is 0, no factor makes the disease persist, so an empty branch is complete.
    has_no_branch = (onset == np.inf) & ~has_imports
    return r0_result, branch._replace(complete=branch.complete | has_no_branch)


def _has_imports(model: Transmission, setting: Setting, disease_free: Vector) -> Bool[Array, ""]:
    """Whether, at any time in the period, infections arrive although nobody is infected."""
    states = model.system.states
    infected = model.indices_of(model.roles.infected)

    def arrivals(t: Array) -> Array:
        """The infected states' derivatives at the disease-free state, `t` into the period."""
        # The forcing is the terms of the equations that depend on time alone. `split` makes a flat
        # vector into an array for each state, and `join` undoes that.
        forcing = model.forcing(t, setting)
        derivatives = model.derivatives(forcing, states.split(disease_free), setting)
        return states.join(derivatives)[infected]

    times = jnp.linspace(0, model.period, _IMPORT_CHECKS)
    return (jax.vmap(arrivals)(times) != 0).any()


class _Crossings(NamedTuple):
    """The places where a branch passes through the model as it was stated."""

    guesses: Float[Array, "equilibria states"]
    """The node just after each crossing, most prevalent first, and padded with NaN."""
    number: Int[Array, ""]
    status: Int[Array, ""]


def _crossings(model: Transmission, r0_result: R0Result, branch: Branch) -> _Crossings:
    """Where one scenario's branch crosses λ = 0, at which the factor on infections is 1."""
    is_below = branch.log_ratio < 0
    changes_side = is_below[:-1] != is_below[1:]
    is_node = ~jnp.isnan(branch.log_ratio)  # The rest is padding.
    has_crossed = jnp.append(False, changes_side) & is_node

    def prevalence_of(x: Vector) -> Array:
        return model.prevalence(model.system.states.split(x))

    prevalence = jax.vmap(prevalence_of)(branch.states)
    # A node that follows no crossing gets -1, and so ranks below every prevalence.
    _, nodes = lax.top_k(jnp.where(has_crossed, prevalence, -1), MOST_EQUILIBRIA)
    is_crossing = has_crossed[nodes]

    found_all = branch.complete & (has_crossed.sum() <= MOST_EQUILIBRIA)
    status = jnp.where(found_all, Status.CONVERGED.value, Status.BRANCH_LOST.value)
    status = jnp.where(r0_result.status == Status.CONVERGED.value, status, r0_result.status)
    return _Crossings(
        guesses=jnp.where(is_crossing[:, None], branch.states[nodes], jnp.nan),
        number=is_crossing.sum(dtype=jnp.int32),
        status=status.astype(jnp.int32),
    )


class _Equilibrium(NamedTuple):
    """An equilibrium or periodic orbit. All but the status is NaN if it was not found."""

    states: Vector
    prevalence: Float[Array, ""]
    growth_rate: Float[Array, ""]
    status: Int[Array, ""]


def _polish_each(
    model: Transmission,
    setting: Setting,
    step: Float[Array, " scenarios"],
    guesses: Float[Array, "scenarios equilibria states"],
) -> _Equilibrium:
    """The equilibrium near each guess, with first axes of scenarios and equilibria.

    All the guesses of all the scenarios run as one flat batch.
    """
    scenarios, _, size = guesses.shape

    def repeat_for_each_guess(values: Array) -> Array:
        return namespace(values).repeat(values, MOST_EQUILIBRIA, axis=0)

    def group_by_scenario(values: Array) -> Array:
        return values.reshape(scenarios, MOST_EQUILIBRIA, *values.shape[1:])

    settings, steps = jax.tree.map(repeat_for_each_guess, (setting, step))
    found = model.map_rows(_polish, settings, steps, guesses.reshape(-1, size))
    return jax.tree.map(group_by_scenario, found)


def _polish(model: Transmission, setting: Setting, r0_step: Array, guess: Vector) -> _Equilibrium:
    """The equilibrium or periodic orbit near `guess`, given the integration step that R0 took."""
    # The search is not differentiated. The implicit function theorem gives its root's derivatives.
    constants = lax.stop_gradient(setting)

    def solve(step: Array, guess: Vector) -> seasons.Attempt:
        return _newton_attempt(model, constants, step, guess)

    if model.seasonal:
        # Solve on halved steps until two answers in a row agree. The first two are the steps on
        # which those of R0 agreed.
        x, step, status = seasons.refine_step(model, constants, solve, guess, 2 * r0_step)
    else:
        step = r0_step
        x, _, succeeded = solve(step, guess)
        status = jnp.where(succeeded, Status.CONVERGED.value, Status.NO_STEADY_STATE.value)

    def residual(x: Vector, given: tuple[Setting, Array]) -> Vector:
        """The residual that is 0 at a steady state, without the means that come with it."""
        return endemic_residual(model, x, *given)[0]

    converged = status == Status.CONVERGED.value
    # A scenario that failed gets no derivatives, so that its NaN cannot spread to others.
    setting = implicit.only_if(converged, setting)
    x = implicit.root_of(residual, x, (setting, step))
    description = describe(model, setting, x, step)
    return _Equilibrium(
        states=jnp.where(converged, x, jnp.nan),
        prevalence=jnp.where(converged, description.prevalence, jnp.nan),
        growth_rate=jnp.where(converged, description.growth_rate, jnp.nan),
        status=status.astype(jnp.int32),
    )


def _newton_attempt(
    model: Transmission, setting: Setting, step: Array, guess: Vector
) -> seasons.Attempt:
    """The steady state that Newton's method finds from `guess`, and how far it lies from it.

    That distance is the largest relative change of a state.
    """

    def residual_and_sizes(x: Vector) -> tuple[Vector, Vector]:
        """The whole model's residual, and the states' means over the period as their sizes."""
        residual, means = steady_state_residual(model, Transmission.derivatives, x, setting, step)
        return residual, means.states

    root = roots.nonnegative_root(residual_and_sizes, guess, newton_tolerance(model))
    scale = root.x + root.sizes + _LEAST_RELATIVE_SIZE * root.sizes.max()
    change = jnp.nanmax(jnp.abs(root.x - guess) / scale)
    return seasons.Attempt(answer=root.x, change=change, succeeded=root.converged)


def _overall_status(crossings: _Crossings, found: _Equilibrium) -> Int[Array, " scenarios"]:
    """Each scenario's status: its branch's failure if any, or else that of an equilibrium."""
    xp = namespace(found)
    # The padding always fails, so it is left out. Every failure's code is above that of success.
    slots = xp.arange(MOST_EQUILIBRIA)
    is_real = slots[None] < crossings.number[:, None]
    polishing = xp.where(is_real, found.status, Status.CONVERGED.value).max(axis=1)
    return xp.where(crossings.status == Status.CONVERGED.value, polishing, crossings.status)
