"""All that is tried on one scenario with one method: a loop of solves, of which the best is kept.

Most scenarios take one. Another follows only for a reason:

- the Hamiltonian is lower elsewhere (see `minimum_checks`): start from there;
- the schedule may be on a saddle: start from a little way off it;
- the start blew up, or the method stalled or was slow, or local optima are likely: restart;
- there are constraints: confirm from one or two other starts, and go on if they end elsewhere.

The first two are *probes* of the best schedule so far. A solve has *halted* if it failed but left a
schedule to go on from. A result's *margin* is the least saving on it that its own errors cannot
explain. A `Start` has `controls`, which are NaN where its `share` of the way from the lower bound
to the upper is to be used instead. Under constraints it also has the augmented Lagrangian's first
`penalty_parameter`. Scenarios run side by side in lockstep, one in each *lane*.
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
    augmented_lagrangian,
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
    first_that_holds,
    placeholder,
    with_step_limit,
)
from malariajax.control.status import Remedy, Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.transforms.penalty import Tables

# What to try next. The first three are probes of the best schedule so far, in their order: the
# lowest Hamiltonian in every interval, that in the one interval where it saves most, and a nudge.
_LOWEST_IN_ALL, _LOWEST_IN_ONE, _NUDGE, _OTHER_START, _NOTHING = range(5)
# The flag by which a result records each of those as tried.
_REMEDIES = np.array(
    [Remedy.LOWER_HAMILTONIAN, Remedy.LOWER_HAMILTONIAN, Remedy.NUDGE, Remedy.OTHER_STARTS, 0],
    np.int32,
)
_MOST_ATTEMPTS, _OTHER_STARTS_AFTER_FAILURE = 100, 4
# A nudge moves each level by at most this share of its control's range.
_NUDGE_SIZE = 0.1
# Two optima are different ones if their costs differ by this many margins.
_APART = 100
_FAILED = (Status.NOT_FINITE, Status.TOO_STIFF, Status.INFEASIBLE)


class Effort(NamedTuple):
    """How hard to try. A batch adds a first axis to each array."""

    is_wanted: Any
    """Whether to solve the scenario at all."""
    may_restart: Any
    """Whether other starts may be tried. A user who gives several has chosen their own."""
    is_last_method: Any
    """Whether no other method will follow if this one fails."""


class _Search(NamedTuple):
    """Where a scenario stands between attempts."""

    attempts: Count
    best: Optimum
    next_try: Count
    """The kind of the next attempt, which begins from `start`. The first is an `_OTHER_START`."""
    start: Start
    probed: Count
    """The first kind of probe that the best schedule has not had."""
    starts: Count
    """How many other starts have been tried."""
    is_multimodal: Flag
    """Whether there is a sign of several local optima."""


def optimise(
    history: int, system: System, method: Method, data: tuple[Inputs, Start, Effort]
) -> Optimum:
    """Return the best result of all attempts on one scenario, with `history` iterations recorded.

    `data` holds the scenario's numbers, the start that it was given, and how hard to try.
    """
    (inputs, given, effort), solve = data, _solver(history, system)
    # `retries` is whether the method allows other starts after a failure, or to confirm a result.
    scenario, retries = Scenario.of(system, inputs), jnp.asarray(method.retry) > 0
    tolerance, dtype = tolerances_of(method).tolerance, inputs.times.dtype
    first_penalty = jnp.asarray(multipliers.FIRST_PENALTY, dtype)
    given = given._replace(penalty_parameter=first_penalty)
    has_guess = system.constrained & ~jnp.isnan(given.controls).all()
    # The other starts in order: their shares (starts, intervals, controls) and penalty parameters.
    others, penalties = map(jnp.asarray, multistart.restarts(given.share.shape, system.constrained))
    nudge = jnp.asarray(np.random.default_rng(1).uniform(-1, 1, given.share.shape), dtype)

    def attempt(old: _Search) -> _Search:
        """Solve from `old.start`, keep the better result, and choose what to try next."""
        running, is_first = old.next_try != _NOTHING, old.attempts == 0
        # Another start that competes with a converged result has its integration steps limited, in
        # case it strays towards a singularity.
        has_rival = (
            ~is_first & (old.next_try == _OTHER_START) & (old.best.status == Status.CONVERGED.value)
        )
        new = solve(with_step_limit(method, old.best, has_rival), (inputs, old.start), running)
        # Its status becomes `CROSSES_A_JUMP` if its path crosses a discontinuity of the rates.
        new = minimum_checks.flag_discontinuity(scenario, new)
        improves = running & (is_first | multistart.is_better(new, old.best, tolerance))
        # `tried` has a bit for each remedy, and gathers those of every attempt.
        tried = old.best.tried | new.tried | jnp.where(is_first, 0, row(_REMEDIES, old.next_try))  # pyright: ignore[reportArgumentType]
        # A rival that ends at another cost, or does not converge, is a sign of several optima.
        apart = jnp.abs(new.objective - old.best.objective) / multistart.margin(old.best, tolerance)
        has_converged = new.status == Status.CONVERGED.value
        has_differed = has_rival & ((apart > _APART) | ~has_converged)
        tried |= (has_differed & has_converged) * np.int32(Remedy.SEVERAL_OPTIMA)
        best = select(improves, new, old.best)
        best = best._replace(tried=jnp.where(running, tried, old.best.tried))
        has = lambda *statuses: (best.status == np.array(statuses, np.int32)).any()

        # Check the best result. It fails if other levels would lower the Hamiltonian by more than
        # its margin in all. An infinite `enough` skips the sampling.
        is_probed = running & (has(Status.CONVERGED) | retries & has(*HALTED))
        enough = jnp.where(is_probed, multistart.margin(best, tolerance), jnp.inf)
        lowest = minimum_checks.sample_hamiltonian(scenario, best, enough)
        fails_hamiltonian_check = lowest.savings.sum() > enough
        may_be_saddle = is_probed & (
            fails_hamiltonian_check | minimum_checks.has_symmetry(scenario, best)
        )
        # A better start that reached its limit on steps goes on without that limit.
        is_nudged = may_be_saddle | has_rival & improves & has(Status.INACCURATE)

        # Gather the reasons to try other starts. A halt is left to the next method, if there is
        # one, unless this method is so robust that the start is more likely at fault.
        was_slow = has(Status.CONVERGED) & (best.iterations > _usual_iterations(system, method))
        has_halted = retries & has(*HALTED) & (effort.is_last_method | traits_of(method).is_robust)
        is_multimodal = (
            old.is_multimodal | was_slow | has_halted | fails_hamiltonian_check | has_differed
        )
        is_unchecked = retries & (old.starts < _confirming_starts(scenario))
        has_failed = retries & has(*_FAILED) & (old.starts < _OTHER_STARTS_AFTER_FAILURE)
        # A new best schedule is due every probe again. The first case that holds is tried next.
        probed = jnp.where(improves, _LOWEST_IN_ALL, old.probed)
        next_try = first_that_holds(
            [
                (~running | (old.attempts + 1 >= _MOST_ATTEMPTS), _NOTHING),
                (has(Status.CROSSES_A_JUMP), _NOTHING),
                (fails_hamiltonian_check & (probed <= _LOWEST_IN_ALL), _LOWEST_IN_ALL),
                (fails_hamiltonian_check & (probed <= _LOWEST_IN_ONE), _LOWEST_IN_ONE),
                (is_nudged & (probed <= _NUDGE), _NUDGE),
                (
                    effort.may_restart
                    & (is_multimodal | has_failed | is_unchecked)
                    & (old.starts < len(others)),
                    _OTHER_START,
                ),
            ],
            _NOTHING,
        )
        # If the attempts run out while a lower Hamiltonian is known, the result is not optimal.
        is_cut_short = running & (old.attempts + 1 >= _MOST_ATTEMPTS) & fails_hamiltonian_check
        status = jnp.where(is_cut_short, Status.OUT_OF_ITERATIONS.value, best.status)

        # The next start is a probe's schedule, or else the shares of the next other start.
        controls = system.controls.gather(best.controls, 1)  # As one array: (intervals, controls).
        penalty = jnp.where(next_try == _OTHER_START, row(penalties, old.starts), first_penalty)
        # The first penalty is weak, and may have let a good guess slide away. So under constraints
        # the first restart is from the user's guess, if there is one, with a firm penalty.
        holds_guess = has_guess & (next_try == _OTHER_START) & (old.starts == 0)
        start = Start(
            jnp.where(
                holds_guess, given.controls, _probe(scenario, next_try, controls, lowest, nudge)
            ),
            jnp.where(next_try == _OTHER_START, row(others, old.starts), given.share),
            penalty_parameter=jnp.where(holds_guess, multistart.FIRM_PENALTY, penalty),
        )
        return _Search(
            old.attempts + 1,
            best._replace(status=status.astype(jnp.int32)),
            next_try,
            start,
            jnp.minimum(next_try + 1, _OTHER_START),  # No probe is repeated on the same schedule.
            old.starts + (next_try == _OTHER_START),
            is_multimodal,
        )

    # The placeholder is a result of zeros, which the first attempt replaces.
    zero, nothing = jnp.int32(0), placeholder(solve, method, (inputs, given), effort.is_wanted)
    next_try = jnp.where(effort.is_wanted, _OTHER_START, _NOTHING).astype(jnp.int32)
    first = _Search(
        zero, nothing, next_try, given, zero, zero, retries & _looks_multimodal(scenario)
    )
    best = lax.while_loop(
        lambda search: in_any_lane(search.next_try != _NOTHING), attempt, first
    ).best
    return _flag_stepwise_controls(scenario, best)


def _solver(history: int, system: System) -> Solver:
    """Return the solver of one attempt. `jit` lets each loop trace what it calls only once.

    It is the driver, within the augmented Lagrangian's loop if there are constraints, and within
    the loop of smoothing if the equations have kinks.
    """
    within_limits = augmented_lagrangian.optimise if system.constrained else driver.optimise
    solve = jax.jit(functools.partial(within_limits, history, system))
    if system.is_smoothed:
        return jax.jit(functools.partial(smoothing.optimise, solve, system))
    return solve


def _confirming_starts(scenario: Scenario) -> Count | int:
    """Return how many other starts to try even with no sign of trouble.

    That is none without constraints, and otherwise one; or two if some limit applies in the last
    interval but not in the first, as a budget for the whole horizon does.
    """
    if not scenario.system.constrained:
        return 0
    # The first axis is that of the intervals. A limit is infinite where it does not apply.
    is_limited = Tables.of(scenario.parameters).limit < jnp.inf
    return jnp.where((is_limited[-1] & ~is_limited[0]).any(), 2, 1)


def _looks_multimodal(scenario: Scenario) -> Flag:
    """Return whether the problem is of a kind that often has several local optima."""
    system = scenario.system
    # With neither bound, the first start is arbitrary and the Hamiltonian check has no range.
    is_multimodal = ((scenario.lower == -jnp.inf) & (scenario.upper == jnp.inf)).any()
    if system.constrained:
        # Only an equality's multiplier may be negative. A cost curves in a control if its
        # derivative in that control depends on it.
        has_equality = (Tables.of(scenario.parameters).least_multiplier < 0).any()
        is_multimodal |= has_equality | (not system.cost_curves_in_every_control)
    return is_multimodal


def _usual_iterations(system: System, method: Method) -> float:
    """Return how many iterations suggest a plateau. A loop of solves takes many in any case."""
    return (
        np.inf if system.constrained or system.is_smoothed else traits_of(method).usual_iterations
    )


def _probe(
    scenario: Scenario,
    next_try: Count,
    controls: Schedule,
    lowest: minimum_checks.LowestHamiltonian,
    nudge: Schedule,
) -> Schedule:
    """Return the schedule that the next probe starts from, or NaN if no probe is next.

    `lowest` has the `levels` with the lowest Hamiltonian in each interval, and their `savings`.
    `nudge` is random, from -1 to 1, and is reversed where it would leave the bounds.
    """
    saves_most = (jnp.arange(scenario.intervals) == lowest.savings.argmax())[:, None]
    # `reach` is each control's range: the width of its bounds, or a stand-in for it.
    change = _NUDGE_SIZE * nudge * optimality.reach(scenario, controls)
    is_within = (controls + change >= scenario.lower) & (controls + change <= scenario.upper)
    return jnp.select(
        [next_try == _LOWEST_IN_ALL, next_try == _LOWEST_IN_ONE, next_try == _NUDGE],
        [
            lowest.levels,
            jnp.where(saves_most, lowest.levels, controls),
            controls + jnp.where(is_within, change, -change),
        ],
        jnp.nan,
    )


def _flag_stepwise_controls(scenario: Scenario, best: Optimum) -> Optimum:
    """Give the status `NO_SLOPE` if a control that acts only in steps has room to move.

    Such a control reaches some rate or cost only through `round` or the like. The gradient misses
    that effect, so it cannot show a schedule to be optimal.
    """
    system = scenario.system
    if not system.stepwise_controls:
        return best
    room = system.controls.named(scenario.upper - scenario.lower)
    is_free = jnp.stack([(room[name] > 0).any() for name in system.stepwise_controls]).any()
    has_schedule = (best.status == np.array([Status.CONVERGED, *HALTED], np.int32)).any()
    status = jnp.where(is_free & has_schedule, Status.NO_SLOPE.value, best.status)
    return best._replace(status=status.astype(jnp.int32))
