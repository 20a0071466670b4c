"""All that is tried on one scenario with one method: a loop of solves, of which the best is kept.

Most scenarios take one. Another follows only for a reason:

- the Hamiltonian is lower elsewhere (see `doubts`): start from there;
- the schedule may be on a saddle: start from a little way off it;
- the start blew up, or the method stalled or crawled, or local optima are likely: start afresh;
- there are constraints: start once from the lower bounds, and go on if that ends elsewhere.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from malariajax.control.batch.lanes import Count, Flag, in_any_lane, row, select
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import (
    driver,
    minimum_checks,
    multipliers,
    multistart,
    optimality,
    smoothing,
)
from malariajax.control.optimise.methods.base import Method, tolerances_of, traits_of
from malariajax.control.optimise.optimum import (
    HALTED,
    Optimum,
    Solver,
    Start,
    blank,
    within_reach_of,
)
from malariajax.control.status import Remedy, Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import Tables

# What to try next. The first three are probes of the best schedule so far, in their order.
_ALL_DIPS, _DEEPEST_DIP, _NUDGE, _OTHER_START, _NOTHING = range(5)
_REMEDIES = np.array(
    [Remedy.LOWER_HAMILTONIAN, Remedy.LOWER_HAMILTONIAN, Remedy.NUDGE, Remedy.OTHER_STARTS, 0],
    np.int32,
)
_MOST_ATTEMPTS, _OTHER_STARTS_AFTER_A_LOSS = 100, 4
_NUDGE_SIZE = 0.1
# Two optima are different ones if their costs differ by this many margins.
_APART = 100
_LOST = (Status.NOT_FINITE, Status.TOO_STIFF, Status.INFEASIBLE)


class Effort(NamedTuple):
    """How hard to try. A batch adds a first axis to each array."""

    is_wanted: Any
    """Whether to solve the scenario at all."""
    starts_afresh: Any
    """Whether other starts may be tried. A user who gives several has chosen their own."""
    is_last_method: Any
    """Whether no other method will follow if this one fails."""


class _Search(NamedTuple):
    """Where a scenario stands between attempts."""

    attempts: Count
    best: Optimum
    plan: Count
    start: Start
    probed: Count
    """The first kind of probe that the best schedule has not had."""
    starts: Count
    """How many other starts have been tried."""
    is_rugged: Flag
    """Whether there is a sign of several local optima."""


def optimise(
    history: int, system: System, method: Method, data: tuple[Inputs, Start, Effort]
) -> Optimum:
    """The function of a batch's job: solve one scenario, and record `history` iterations."""
    (inputs, given, effort), solve = data, _solver(history, system)
    scenario, retries = Scenario.of(system, inputs), jnp.asarray(method.retry) > 0
    tolerance, dtype = tolerances_of(method).tolerance, inputs.times.dtype
    first_strength = jnp.asarray(multipliers.FIRST_PENALTY, dtype)
    given = given._replace(strength=first_strength)
    has_guess = system.constrained & ~jnp.isnan(given.controls).all()
    others, strengths = map(jnp.asarray, multistart.others(given.share.shape, system.constrained))
    nudge = jnp.asarray(np.random.default_rng(1).uniform(-1, 1, given.share.shape), dtype)

    def attempt(old: _Search) -> _Search:
        running, is_first = old.plan != _NOTHING, old.attempts == 0
        has_rival = (
            ~is_first & (old.plan == _OTHER_START) & (old.best.status == Status.CONVERGED.value)
        )
        new = solve(within_reach_of(old.best, method, has_rival), (inputs, old.start), running)
        new = minimum_checks.unless_it_crosses_a_jump(scenario, new)
        improves = running & (is_first | multistart.is_better(new, old.best, tolerance))
        tried = old.best.tried | new.tried | jnp.where(is_first, 0, row(_REMEDIES, old.plan))  # pyright: ignore[reportArgumentType]
        apart = jnp.abs(new.objective - old.best.objective) / multistart.margin(old.best, tolerance)
        has_converged = new.status == Status.CONVERGED.value
        has_differed = has_rival & ((apart > _APART) | ~has_converged)
        tried |= (has_differed & has_converged) * np.int32(Remedy.SEVERAL_OPTIMA)
        best = select(improves, new, old.best)
        best = best._replace(tried=jnp.where(running, tried, old.best.tried))
        has = lambda *statuses: (best.status == np.array(statuses, np.int32)).any()

        is_probed = running & (has(Status.CONVERGED) | retries & has(*HALTED))
        enough = jnp.where(is_probed, multistart.margin(best, tolerance), jnp.inf)
        dips = minimum_checks.dips(scenario, best, enough)
        dips_matter = dips.savings.sum() > enough
        may_be_saddle = is_probed & (dips_matter | minimum_checks.has_symmetry(scenario, best))
        # A better start that ran out of its ration of steps goes on without one.
        is_nudged = may_be_saddle | has_rival & improves & has(Status.INACCURATE)

        has_crawled = has(Status.CONVERGED) & (best.iterations > _crawl(system, method))
        has_halted = (
            retries & has(*HALTED) & (effort.is_last_method | traits_of(method).is_sure_footed)
        )
        is_rugged = old.is_rugged | has_crawled | has_halted | dips_matter | has_differed
        is_unchecked = retries & (old.starts < _second_opinions(scenario))
        is_lost = retries & has(*_LOST) & (old.starts < _OTHER_STARTS_AFTER_A_LOSS)
        probed = jnp.where(improves, _ALL_DIPS, old.probed)
        plan = driver.first_that_holds(
            [
                (~running | (old.attempts + 1 >= _MOST_ATTEMPTS), _NOTHING),
                (has(Status.CROSSES_A_JUMP), _NOTHING),
                (dips_matter & (probed <= _ALL_DIPS), _ALL_DIPS),
                (dips_matter & (probed <= _DEEPEST_DIP), _DEEPEST_DIP),
                (is_nudged & (probed <= _NUDGE), _NUDGE),
                (
                    effort.starts_afresh
                    & (is_rugged | is_lost | is_unchecked)
                    & (old.starts < len(others)),
                    _OTHER_START,
                ),
            ],
            _NOTHING,
        )
        is_cut_short = running & (old.attempts + 1 >= _MOST_ATTEMPTS) & dips_matter
        status = jnp.where(is_cut_short, Status.OUT_OF_ITERATIONS.value, best.status)

        controls = system.controls.gather(best.controls, 1)
        strength = jnp.where(plan == _OTHER_START, row(strengths, old.starts), first_strength)
        # The first penalty is weak, and may have let a good guess slide away.
        holds_guess = has_guess & (plan == _OTHER_START) & (old.starts == 0)
        start = Start(
            jnp.where(holds_guess, given.controls, _probe(scenario, plan, controls, dips, nudge)),
            jnp.where(plan == _OTHER_START, row(others, old.starts), given.share),
            strength=jnp.where(holds_guess, multistart.FIRM, strength),
        )
        return _Search(
            old.attempts + 1,
            best._replace(status=status.astype(jnp.int32)),
            plan,
            start,
            jnp.minimum(plan + 1, _OTHER_START),
            old.starts + (plan == _OTHER_START),
            is_rugged,
        )

    zero, nothing = jnp.int32(0), blank(solve, method, (inputs, given), effort.is_wanted)
    plan = jnp.where(effort.is_wanted, _OTHER_START, _NOTHING).astype(jnp.int32)
    first = _Search(zero, nothing, plan, given, zero, zero, retries & _looks_rugged(scenario))
    best = lax.while_loop(lambda search: in_any_lane(search.plan != _NOTHING), attempt, first).best
    return _unless_slopeless(scenario, best)


def _solver(history: int, system: System) -> Solver:
    """One attempt. `jit` lets each loop trace what it calls only once."""
    within_limits = multipliers.optimise if system.constrained else driver.optimise
    solve = jax.jit(functools.partial(within_limits, history, system))
    if system.is_smoothed:
        return jax.jit(functools.partial(smoothing.optimise, solve, system))
    return solve


def _second_opinions(scenario: Scenario) -> Count | int:
    """How many other starts must agree. A limit on the end, such as a budget, leaves more ways."""
    if not scenario.system.constrained:
        return 0
    is_limited = Tables.of(scenario.parameters).limit < jnp.inf
    return jnp.where((is_limited[-1] & ~is_limited[0]).any(), 2, 1)


def _looks_rugged(scenario: Scenario) -> Flag:
    """Whether the problem is of a kind that often has several local optima."""
    system = scenario.system
    # With no bound on either side, the first start is arbitrary and `doubts` has no range.
    is_rugged = ((scenario.lower == -jnp.inf) & (scenario.upper == jnp.inf)).any()
    if system.constrained:
        has_equality = (Tables.of(scenario.parameters).least_price < 0).any()
        is_rugged |= has_equality | (not system.cost_curves_in_every_control)
    return is_rugged


def _crawl(system: System, method: Method) -> float:
    """More iterations than this mean a plateau. A loop of solves takes many in any case."""
    return (
        np.inf if system.constrained or system.is_smoothed else traits_of(method).usual_iterations
    )


def _probe(
    scenario: Scenario, plan: Count, controls: Schedule, dips: minimum_checks.Dips, nudge: Schedule
) -> Schedule:
    """The schedule to start from, or NaN for another start."""
    is_deepest = (jnp.arange(scenario.intervals) == dips.savings.argmax())[:, None]
    change = _NUDGE_SIZE * nudge * optimality.reach(scenario, controls)
    is_within = (controls + change >= scenario.lower) & (controls + change <= scenario.upper)
    return jnp.select(
        [plan == _ALL_DIPS, plan == _DEEPEST_DIP, plan == _NUDGE],
        [
            dips.levels,
            jnp.where(is_deepest, dips.levels, controls),
            controls + jnp.where(is_within, change, -change),
        ],
        jnp.nan,
    )


def _unless_slopeless(scenario: Scenario, best: Optimum) -> Optimum:
    """No slope can vouch for a control that acts in steps, unless its bounds leave no choice."""
    system = scenario.system
    if not system.controls_without_slope:
        return best
    room = system.controls.named(scenario.upper - scenario.lower)
    is_free = jnp.stack([(room[name] > 0).any() for name in system.controls_without_slope]).any()
    has_schedule = (best.status == np.array([Status.CONVERGED, *HALTED], np.int32)).any()
    status = jnp.where(is_free & has_schedule, Status.NO_SLOPE.value, best.status)
    return best._replace(status=status.astype(jnp.int32))
