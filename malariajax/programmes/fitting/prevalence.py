"""Fitting the programme model's transmission to a site's prevalence.

A site's history is six seasonal years from an equilibrium, under its steady supply of nets. The
equilibrium's EIR is chosen so that the mean PfPR2-10 of the sixth year is the site's.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from malariajax.control.derivatives import linear
from malariajax.control.derivatives.lasting import as_body_of
from malariajax.control.problem.arrays import as_floats, is_traced, namespace, working_dtype
from malariajax.control.problem.statement import Problem, on_edges
from malariajax.control.simulate import simulate
from malariajax.control.solution import Simulation
from malariajax.control.status import Status
from malariajax.errors import InputError
from malariajax.programmes.model import people
from malariajax.programmes.model.equilibrium import before_any_round
from malariajax.programmes.model.problem import MonthlyProblem, problem_of
from malariajax.programmes.model.structure import NETS, YEAR
from malariajax.programmes.model.values import GREATEST_EIR, PREVALENCE

BySite = Float[Array, " sites"]

_YEARS, _MOST_RUNS = 6, 16
_LOG_EIRS = np.log(1e-7).item(), np.log(GREATEST_EIR).item()
# Of the log odds of prevalence in the log of the EIR: the usual slope, and one point on the line.
_SLOPE, _EIR_AT_ONE_HALF = 0.67, 30.0
# The integrator's relative and absolute tolerance, and that of the log odds.
_TOLERANCES = {"float64": (1e-6, 1e-10, 2e-5), "float32": (1e-5, 1e-7, 1e-3)}
_STAND_IN_FOR_0 = 0.05
_INFECTED = ("T", "D", "A", "U", "P", "Iv", "bites_delayed", "force_delayed", "incubating")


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
    """
    if not isinstance(problem, MonthlyProblem):
        raise InputError("fit_prevalence is for mj.programme(). For other models see match_burden.")
    target = as_floats("prevalence", prevalence)
    if not is_traced(target):
        PREVALENCE.check("prevalence", target)
    if target.ndim > 1 or (target.ndim and problem.scenarios not in (None, len(target))):
        raise InputError(
            f"prevalence needs one value, or one for each of {problem.scenarios} sites."
        )
    is_batch, xp = bool(target.ndim or problem.scenarios), namespace((problem, target))
    target = xp.broadcast_to(target, (problem.scenarios or target.size,))
    history, is_free = _history(problem), target == 0
    wanted = _log_odds(xp.where(is_free, _STAND_IN_FOR_0, xp.minimum(target, 1 - 1e-6)))
    if xp is np:
        log_eir, run = _search(history, wanted)
    else:
        log_eir = _differentiable(history, wanted)
        run = _run(history, log_eir)

    assert run is not None
    run = run if xp is jnp else jax.device_get(run)
    reached = run.outputs["prevalence_days"][:, -1] / YEAR
    missed = _log_odds(reached) - wanted
    is_beyond = (log_eir >= _LOG_EIRS[1]) & (missed < 0)
    status = xp.where(is_beyond, Status.OUT_OF_REACH.value, Status.OUT_OF_ITERATIONS.value)
    status = xp.where(abs(missed) <= 2 * _tolerances()[2], Status.CONVERGED.value, status)
    status = xp.where(run.converged, status, run.status)
    converged = status == Status.CONVERGED.value

    states = {name: values[:, -1] for name, values in run.states.items()}
    healthy = {"S": sum(states[name] for name in people.COMPARTMENTS), "Sv": states["M"]}
    for name, value in states.items():
        by_site = lambda flags, value=value: flags.reshape(-1, *[1] * (value.ndim - 1))
        value = xp.where(
            by_site(is_free), 0 if name in _INFECTED else healthy.get(name, value), value
        )
        states[name] = xp.where(by_site(converged), value, np.nan)
    eir = run.outputs["bites"][:, -1]
    found = states, xp.where(is_free, 0, eir), xp.where(is_free, 0, reached), status, converged
    states, *rest = found if is_batch else jax.tree.map(lambda a: a[0], found)
    return Fitted(problem.with_initial_state(**states | before_any_round(problem.structure)), *rest)


def _history(problem: MonthlyProblem) -> Problem:
    """The years before the start, without the states that record rounds."""
    plain = dataclasses.replace(
        problem.structure, products=NETS[:1], bands=(0,), vaccine_months=0, aim="dalys"
    )
    usual = problem_of(plain)
    values = {name: problem.parameters[name] for name in usual.parameters}
    history = usual.with_parameters(**values | {"net_supply": 1, "warming": 0, "rain_scale": 1})
    return on_edges(history, problem.times[0] + YEAR * np.arange(-_YEARS, 1.0))


def _run(history: Problem, log_eir: BySite) -> Simulation:
    rtol, atol, _ = _tolerances()
    eir = namespace(log_eir).exp(log_eir)
    return simulate(history.with_parameters(eir=eir), rtol=rtol, atol=atol)


def _missed(run: Simulation, wanted: BySite) -> BySite:
    days = run.outputs["prevalence_days"]
    return _log_odds((days if is_traced(days) else np.asarray(days))[:, -1] / YEAR) - wanted  # pyright: ignore[reportArgumentType]


class _Secant(NamedTuple):
    runs: Int[Array, ""]
    log_eir: BySite
    """The next to try."""
    tried: BySite
    missed: BySite


def _search(history: Problem, wanted: BySite) -> tuple[BySite, Simulation | None]:
    """The log of the EIR, by the secant method; and unless traced, the history from it."""
    xp = namespace((history, wanted))

    def after(at: _Secant, run: Simulation) -> _Secant:
        missed, moved = _missed(run, wanted), at.log_eir - at.tried
        slope = (missed - at.missed) / xp.where(moved == 0, 1, moved)
        slope = xp.where((moved != 0) & (slope > 0), xp.clip(slope, 0.05, 5), _SLOPE)
        step = xp.where(abs(missed) > _tolerances()[2], xp.clip(missed / slope, -3, 3), 0)
        return _Secant(at.runs + 1, xp.clip(at.log_eir - step, *_LOG_EIRS), at.log_eir, missed)

    is_moving = lambda at: (
        (at.runs == 0) | ((at.runs < _MOST_RUNS) & (at.log_eir != at.tried).any())
    )
    first = xp.nan_to_num(np.log(_EIR_AT_ONE_HALF).item() + wanted / _SLOPE)
    first = xp.clip(first, _LOG_EIRS[0], _LOG_EIRS[1] - 1)
    at, run = _Secant(xp.asarray(0), first, first, xp.zeros_like(first)), None
    if xp is jnp:
        at = lax.while_loop(is_moving, lambda at: after(at, _run(history, at.log_eir)), at)
    while xp is np and is_moving(at):
        run = _run(history, at.log_eir)
        at = after(at, run)
    return at.tried, run


@jax.custom_jvp
def _differentiable(history: Problem, wanted: BySite) -> BySite:
    body = lambda *given: jnp.asarray(_search(*given)[0])
    return as_body_of(_differentiable, body, history, wanted)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[BySite, BySite]:
    """By the implicit function theorem."""
    log_eir, (moves, changes) = _differentiable(*primals), linear.perturbed(tangents)

    def missed(moving: list[Array], log_eir: BySite) -> BySite:
        history, wanted = linear.replaced(moves, primals, moving)
        return _missed(_run(history, log_eir), wanted)

    moving = linear.chosen(moves, primals)
    slope = jax.jvp(functools.partial(missed, moving), (log_eir,), (jnp.ones_like(log_eir),))[1]
    change = jax.jvp(lambda moving: missed(moving, log_eir), (moving,), (changes,))[1]
    return log_eir, -change / jnp.where(slope > 0, slope, jnp.inf)


def _log_odds(share: BySite) -> BySite:
    xp = namespace(share)
    with np.errstate(all="ignore"):
        return xp.log(share) - xp.log1p(-share)


def _tolerances() -> tuple[float, float, float]:
    return _TOLERANCES[working_dtype().name]
