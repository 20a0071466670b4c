"""Finding the EIR whose history ends at a given prevalence, and its derivatives.

The log odds of prevalence are nearly linear in the logarithm of the EIR, so the secant method on
those scales needs few histories. A *history* is a simulation of the years before a plan, from the
equilibrium at some EIR, and `last_year` runs it. The *residual* is the log odds of its last year's
prevalence, less the target. `xp` is NumPy, or `jax.numpy` if anything is traced.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from malariajax.control.derivatives import linear
from malariajax.control.derivatives.jvp_rule import as_body_of
from malariajax.control.problem.arrays import is_traced, namespace, working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.programmes.fitting.history import BySite, LastYear, last_year
from malariajax.programmes.values import GREATEST_EIR

State = TypeVar("State")

GREATEST_LOG_EIR = np.log(GREATEST_EIR).item()
# Its prevalence is far below what any survey could measure.
_LEAST_LOG_EIR = np.log(1e-7).item()
# The line that gives the first guess and the first step: its slope, and one point on it.
_USUAL_SLOPE = 0.67
_LOG_EIR_AT_ONE_HALF = np.log(30.0).item()
# Empirical safeguards: on a secant's slope, on a step in the log of the EIR, and on effort.
_SLOPES = (0.05, 5)
_LONGEST_STEP = 3
_MOST_HISTORIES = 16
# In the log odds of prevalence, by precision.
_TOLERANCES = {"float64": 2e-5, "float32": 1e-3}


class _Iterate(NamedTuple):
    """The latest history that was run at each site, and the EIR to try next."""

    histories: Int[Array, ""]
    """How many have been run at each site."""
    log_eir: BySite
    year: LastYear
    residual: BySite
    next_log_eir: BySite


def fitted_history(history: Problem, target: BySite) -> tuple[BySite, LastYear]:
    """The log of the EIR at which the log odds of prevalence are `target`, and that history's end.

    Where none is found, they are the last that were tried. Both can be differentiated.
    """
    if not is_traced((history, target)):
        found = _search(history, target)
        return found.log_eir, found.year
    log_eir = _root(history, target)
    return log_eir, last_year(history, log_eir)


def log_odds(share: BySite) -> BySite:
    """ln(share / (1 - share))."""
    xp = namespace(share)
    with np.errstate(all="ignore"):
        return xp.log(share) - xp.log1p(-share)


def tolerance() -> float:
    """The error in the log odds of prevalence at which the search stops."""
    return _TOLERANCES[working_dtype().name]


def _search(history: Problem, target: BySite) -> _Iterate:
    """The secant method, for all sites in step. One that has converged stays where it is."""
    xp = namespace((history, target))

    def tried(log_eir: BySite, previous: _Iterate | None) -> _Iterate:
        """Run the histories at `log_eir`, and find the safeguarded secant step from there."""
        year = last_year(history, log_eir)
        residual = log_odds(year.prevalence) - target
        slope = _USUAL_SLOPE if previous is None else _secant(previous, log_eir, residual)
        step = xp.clip(residual / slope, -_LONGEST_STEP, _LONGEST_STEP)
        step = xp.where(abs(residual) > tolerance(), step, 0)
        next_log_eir = xp.clip(log_eir - step, _LEAST_LOG_EIR, GREATEST_LOG_EIR)
        histories = xp.asarray(1) if previous is None else previous.histories + 1
        return _Iterate(histories, log_eir, year, residual, next_log_eir)

    def is_moving(latest: _Iterate) -> Bool[Array, ""]:
        has_step = (latest.next_log_eir != latest.log_eir).any()
        return has_step & (latest.histories < _MOST_HISTORIES)

    # A target that is NaN still gets a finite guess, from which it takes no step. Every guess is
    # below the greatest EIR, so that the first step can go either way.
    guess = xp.nan_to_num(_LOG_EIR_AT_ONE_HALF + target / _USUAL_SLOPE)
    guess = xp.clip(guess, _LEAST_LOG_EIR, GREATEST_LOG_EIR - 1)
    first = tried(guess, None)
    return _while_loop(is_moving, lambda latest: tried(latest.next_log_eir, latest), first)


def _secant(previous: _Iterate, log_eir: BySite, residual: BySite) -> BySite:
    """The slope through the last two points; or the usual one, where that is not above 0."""
    xp = namespace(residual)
    moved = log_eir - previous.log_eir
    slope = (residual - previous.residual) / xp.where(moved == 0, 1, moved)
    is_usable = (moved != 0) & (slope > 0)
    return xp.where(is_usable, xp.clip(slope, *_SLOPES), _USUAL_SLOPE)


def _while_loop(
    goes_on: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    """`lax.while_loop`, which outside a transformation is Python's, and so compiles nothing."""
    if is_traced(state):
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


@jax.custom_jvp
def _root(history: Problem, target: BySite) -> BySite:
    """The log of the EIR, with derivatives that do not go through the search."""

    def search(history: Problem, target: BySite) -> BySite:
        return jnp.asarray(_search(history, target).log_eir)

    # This calls `search`, in a form that JAX can differentiate only by `_root_jvp`.
    return as_body_of(_root, search, history, target)


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: PyTree, tangents: PyTree) -> tuple[BySite, BySite]:
    """By the implicit function theorem, the root moves so as to keep the residual at 0."""
    log_eir = _root(*primals)
    # The *moving* inputs are those whose tangents, `changes`, are not known to be 0.
    is_moving, changes = linear.nonzero_tangents(tangents)
    moving = linear.moving_leaves(is_moving, primals)

    def residual(moving: list[Array], log_eir: BySite) -> BySite:
        history, target = linear.with_moving_leaves(is_moving, primals, moving)
        return log_odds(last_year(history, log_eir).prevalence) - target

    # Sites are independent, so one tangent of ones gives each site's own derivative.
    ones = jnp.ones_like(log_eir)
    _, by_log_eir = jax.jvp(lambda log_eir: residual(moving, log_eir), (log_eir,), (ones,))
    _, by_inputs = jax.jvp(lambda moving: residual(moving, log_eir), (moving,), (changes,))
    # Where prevalence does not rise with the EIR, the derivative is taken as 0.
    return log_eir, -by_inputs / jnp.where(by_log_eir > 0, by_log_eir, jnp.inf)
