"""Fitting the programme model's transmission to a site's prevalence.

A site's history starts from an equilibrium, whose EIR is chosen so that the mean PfPR2-10 of the
history's last year is the site's.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from malariajax.control.problem.arrays import AnyArray, as_floats, is_traced, namespace
from malariajax.control.problem.statement import Problem
from malariajax.control.status import Status
from malariajax.errors import InputError
from malariajax.programmes.fitting import secant
from malariajax.programmes.fitting.history import BySite, LastYear, history_of
from malariajax.programmes.model import people
from malariajax.programmes.model.problem import MonthlyProblem
from malariajax.programmes.model.rounds import states_without_rounds
from malariajax.programmes.values import PREVALENCE

# No EIR gives a prevalence of 0. Such a site is fitted to this, and then cleared of infection.
_STAND_IN_FOR_0 = 0.05
# Keeps the log odds finite. The model reaches nothing near it.
_GREATEST_PREVALENCE = 1 - 1e-6
# The states that are 0 where there is no malaria: all people but the susceptible, the infectious
# mosquitoes, and what is on its way between the two.
_OF_INFECTION = ("T", "D", "A", "U", "P", "Iv", "bites_delayed", "force_delayed", "incubating")


class Fitted(NamedTuple):
    """What `fit_prevalence` returns. A batch adds a first axis to each array.

    Attributes:
        problem: Starting from the end of each site's history. A site that failed starts from NaN.
        eir: The infectious bites on an adult in the last year of that history.
        prevalence: That year's mean PfPR2-10. If it is out of reach, the most there can be.
        status: How each fit ended, as a `Status`.
        converged: Whether the prevalence was met.
    """

    problem: Problem
    eir: Float[Array, "*sites"]
    prevalence: Float[Array, "*sites"]
    status: Int[Array, "*sites"]
    converged: Bool[Array, "*sites"]


def fit_prevalence(problem: Problem, prevalence: ArrayLike) -> Fitted:
    """Give each site of the programme model the history that ends at its prevalence.

    Works under `jit`, `vmap` and `grad`, in the prevalence and in every parameter. The history
    has no `warming` or `rain_scale`. A prevalence of 0 gives a site without infection.

    Args:
        problem: From `programme`: one site or a batch.
        prevalence: PfPR2-10 by microscopy, as a share: one, or one a site.

    Returns:
        The problem that starts where each history ends, with its EIR and how the fit ended.
    """
    if not isinstance(problem, MonthlyProblem):
        raise InputError("fit_prevalence is for mj.programme(). For other models see match_burden.")
    observed = _checked(prevalence, problem.scenarios)
    is_batch = bool(observed.ndim or problem.scenarios)
    # NumPy; or `jax.numpy` if anything is traced.
    xp = namespace((problem, observed))
    observed = xp.broadcast_to(observed, (problem.scenarios or observed.size,))

    has_no_malaria = observed == 0
    reachable = xp.minimum(observed, _GREATEST_PREVALENCE)
    target = secant.log_odds(xp.where(has_no_malaria, _STAND_IN_FOR_0, reachable))
    log_eir, year = secant.fitted_history(history_of(problem), target)
    status = _status(log_eir, year, target)
    converged = status == Status.CONVERGED.value

    by_site = (
        _starting_states(year, has_no_malaria, converged),
        xp.where(has_no_malaria, 0, year.eir),
        xp.where(has_no_malaria, 0, year.prevalence),
        status,
        converged,
    )
    states, *summary = by_site if is_batch else jax.tree.map(lambda values: values[0], by_site)
    # The history lacks the states of interventions that only a plan brings, so those start unused.
    started = problem.with_initial_state(**states | states_without_rounds(problem.structure))
    return Fitted(started, *summary)


def _checked(prevalence: ArrayLike, sites: int | None) -> AnyArray:
    """The prevalence as an array of shares: one, or one for each of so many `sites`."""
    shares = as_floats("prevalence", prevalence)
    if not is_traced(shares):
        PREVALENCE.check("prevalence", shares)
    has_wrong_length = shares.ndim == 1 and sites not in (None, len(shares))
    if shares.ndim > 1 or has_wrong_length:
        raise InputError(f"prevalence needs one value, or one for each of {sites} sites.")
    return shares


def _status(log_eir: BySite, year: LastYear, target: BySite) -> Int[Array, " sites"]:
    """How each site's search ended, where `target` is the log odds of its prevalence."""
    xp = namespace((log_eir, year, target))
    residual = secant.log_odds(year.prevalence) - target
    is_beyond_reach = (log_eir >= secant.GREATEST_LOG_EIR) & (residual < 0)
    status = xp.where(is_beyond_reach, Status.OUT_OF_REACH.value, Status.OUT_OF_ITERATIONS.value)
    # Twice the search's tolerance, since under `jit` or `grad` the history is run once more.
    is_met = abs(residual) <= 2 * secant.tolerance()
    status = xp.where(is_met, Status.CONVERGED.value, status)
    has_run = year.status == Status.CONVERGED.value
    return xp.where(has_run, status, year.status)


def _starting_states(
    year: LastYear, has_no_malaria: Bool[Array, " sites"], converged: Bool[Array, " sites"]
) -> dict[str, Array]:
    """Each history's last states: without infection where there is none, and NaN if it failed."""
    xp = namespace((year, has_no_malaria, converged))
    everyone = sum(year.states[name] for name in people.COMPARTMENTS)
    healthy = year.states | dict.fromkeys(_OF_INFECTION, 0)
    # S and Sv are the susceptible people and mosquitoes, and M is all the mosquitoes.
    healthy |= {"S": everyone, "Sv": year.states["M"]}

    states = {}
    for name, values in year.states.items():
        by_site = (-1,) + (1,) * (values.ndim - 1)
        values = xp.where(has_no_malaria.reshape(by_site), healthy[name], values)
        states[name] = xp.where(converged.reshape(by_site), values, np.nan)
    return states
