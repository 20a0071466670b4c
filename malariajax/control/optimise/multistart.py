"""Other starting schedules, and choosing between the results of two starts.

A start is given as *shares*: how far each control stands from its lower bound towards its upper.
The choice of starts and the constants here are empirical.

Under constraints a start also has the augmented Lagrangian's first *penalty parameter*. A result's
`integration_error` is relative, and its `objective_scale` is the amount of cost that the
`tolerance` is a share of. `namespace` gives NumPy, or `jax.numpy` if anything is traced.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from malariajax.control.batch.job import compact, expand
from malariajax.control.optimise.multipliers import FIRST_PENALTY
from malariajax.control.optimise.optimum import Optimum, Start
from malariajax.control.optimise.progress import DEFAULT_SHARE
from malariajax.control.problem.arrays import AnyArray, namespace, working_dtype
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs

# The first starts are constant in time. The rest are random, and constant in each of a few phases.
_CONSTANT_SHARES = (DEFAULT_SHARE, 0.5, 0.0, 1.0, 0.1)
_RANDOM_PHASES = 6
_RESTARTS = 8

# A gentle penalty comes at the limits from beyond them, and a firm one keeps a start within them.
_GENTLE_PENALTY = 0.03
FIRM_PENALTY = 30.0
# Under constraints: each restart's number among the `standard_shares`, and its penalty parameter.
# Number 1 is midway between the bounds, 2 is on the lower bounds, and 4 is near them.
_CONSTRAINED_RESTARTS = (
    (2, FIRST_PENALTY),
    (1, _GENTLE_PENALTY),
    (2, FIRM_PENALTY),
    *((number, _GENTLE_PENALTY) for number in range(2, _RESTARTS + 1)),
    (1, FIRST_PENALTY),
    (4, FIRST_PENALTY),
)
# Further restarts use all controls in one of this many parts of the horizon, or one control alone.
_PARTS_OF_THE_HORIZON = 3
_MOST_CONTROLS_ALONE = 3

# One result must beat another by this many times what the tolerances leave open.
_MARGIN = 5
# An inaccurate result is compared only if its integration error is below this, and it is then
# charged this many times that error.
_WORST_USABLE_ERROR = 1e-3
_INACCURACY_CHARGE = 100
# The objective of such a result is not that of a feasible schedule.
_UNTRUSTED = (Status.INFEASIBLE, Status.CONSTRAINTS_UNMET, Status.UNFINISHED)

Shares = Float[np.ndarray, "starts intervals controls"]


class Restarts(NamedTuple):
    """The starts to try after the first, in order."""

    shares: Shares
    penalty_parameters: Float[np.ndarray, " starts"]
    """The augmented Lagrangian's first penalty parameter, which only constraints make use of."""


def standard_shares(starts: int, intervals: int, controls: int) -> Shares:
    """Return the first `starts` of a fixed sequence of starts: constant ones, then random ones."""
    by_phase = np.random.default_rng(0).random((starts, _RANDOM_PHASES, controls))
    phase_of_interval = np.arange(intervals) * _RANDOM_PHASES // intervals
    shares = by_phase[:, phase_of_interval]
    for number, share in enumerate(_CONSTANT_SHARES[:starts]):
        shares[number] = share
    return shares.astype(working_dtype())


def restarts(schedule_shape: tuple[int, ...], is_constrained: bool) -> Restarts:
    """Return the starts to try when the first may not have led to the best optimum."""
    intervals, controls = schedule_shape
    standard = standard_shares(_RESTARTS + 1, intervals, controls)
    dtype = standard.dtype
    if not is_constrained:
        # Number 0 is the default start. The penalty parameters only fill their place.
        return Restarts(standard[1:], np.ones(_RESTARTS, dtype))

    shares = []
    penalty_parameters = []
    for number, penalty_parameter in _CONSTRAINED_RESTARTS:
        shares.append(standard[number])
        penalty_parameters.append(penalty_parameter)
    for concentrated in _concentrated_shares(intervals, controls):
        shares.append(concentrated)
        penalty_parameters.append(FIRM_PENALTY)
    return Restarts(np.array(shares, dtype), np.array(penalty_parameters, dtype))


def _concentrated_shares(intervals: int, controls: int) -> list[np.ndarray]:
    """Return starts that put all effort into one part of the horizon, or into one control.

    A budget is often best spent in such a way, which no evenly spread start leads to.
    """
    starts = []
    part_of_interval = np.arange(intervals) * _PARTS_OF_THE_HORIZON // intervals
    for part in range(_PARTS_OF_THE_HORIZON):
        shares = np.zeros((intervals, controls))
        shares[part_of_interval == part] = 1
        starts.append(shares)
    if controls > 1:
        for control in range(min(controls, _MOST_CONTROLS_ALONE)):
            shares = np.zeros((intervals, controls))
            shares[:, control] = 1
            starts.append(shares)
    return starts


def repeated(
    inputs: Inputs, guess: Float[AnyArray, "scenarios intervals controls"], starts: int
) -> tuple[Inputs, Start]:
    """Return a batch that has each scenario in `starts` adjacent rows, with a start for each.

    A scenario's first row keeps its guess. The other rows have NaN for it, and so start from the
    `standard_shares`. An array with a single row stands for every row.
    """
    schedule_shape = guess.shape[1:]
    if starts == 1:
        share = np.full((1, *schedule_shape), DEFAULT_SHARE, working_dtype())
        return inputs, Start(guess, share)

    def repeat_rows(values: AnyArray) -> AnyArray:
        return namespace(values).repeat(values, starts, 0)

    def repeat_unless_shared(values: AnyArray) -> AnyArray:
        return values if len(values) == 1 else repeat_rows(values)

    scenarios = max(len(leaf) for leaf in jax.tree.leaves((inputs, guess)))
    # `compact` leaves one row of an array that is broadcast from one, and `expand` undoes that.
    inputs = jax.tree.map(repeat_unless_shared, compact(inputs))
    guess = repeat_rows(expand(guess, scenarios))
    is_first_start = np.arange(len(guess)) % starts == 0
    guess = namespace(guess).where(is_first_start[:, None, None], guess, np.nan)
    shares = standard_shares(starts, *schedule_shape)
    return inputs, Start(guess, np.tile(shares, (scenarios, 1, 1)))


def best(results: Optimum, starts: int, tolerance: ArrayLike) -> Optimum:
    """Return each scenario's cheapest trusted result, from a batch laid out by `repeated`."""
    if starts == 1:
        return results
    xp = namespace((results, tolerance))
    scores = _score(results, tolerance).reshape(-1, starts)
    rows = scores.argmin(axis=1) + starts * np.arange(len(scores))
    return jax.tree.map(lambda values: xp.asarray(values)[rows], results)


def margin(result: Optimum, tolerance: ArrayLike) -> Array:
    """Return the least saving on a result that its own errors cannot explain."""
    xp = namespace((result, tolerance))
    integration_error = xp.minimum(result.integration_error, _WORST_USABLE_ERROR)
    return _MARGIN * result.objective_scale * (tolerance + integration_error)


def is_better(new: Optimum, old: Optimum, tolerance: ArrayLike) -> Bool[Array, "*scenarios"]:
    """Return whether `new` should replace `old`.

    It should if it is clearly cheaper; or about as cheap, and the only one that converged; or the
    only one with a finite objective.
    """
    xp = namespace((new, old, tolerance))
    only_new_converged = _has_converged(new) & ~_has_converged(old)
    with np.errstate(invalid="ignore"):
        either_margin = xp.fmax(margin(new, tolerance), margin(old, tolerance))
        allowance = xp.where(only_new_converged, either_margin, -either_margin)
        is_cheaper = _trusted_cost(new) < _trusted_cost(old) + allowance
    only_new_is_finite = xp.isfinite(new.objective) & ~xp.isfinite(old.objective)
    return is_cheaper | only_new_is_finite


def _has_converged(result: Optimum) -> Bool[Array, "*scenarios"]:
    return result.status == Status.CONVERGED.value


def _score(result: Optimum, tolerance: ArrayLike) -> Array:
    """Return the trusted cost, plus the margin as a handicap if the result did not converge."""
    xp = namespace((result, tolerance))
    cost = _trusted_cost(result)
    has_handicap = ~_has_converged(result) & xp.isfinite(cost)
    handicap = xp.nan_to_num(margin(result, tolerance))
    return cost + xp.where(has_handicap, handicap, 0)


def _trusted_cost(result: Optimum) -> Array:
    """Return the most that a result may really cost: infinity if it is infeasible or failed."""
    xp = namespace(result)
    error = result.integration_error
    is_inaccurate = result.status == Status.INACCURATE.value
    is_usable = ~is_inaccurate | (error < _WORST_USABLE_ERROR)
    is_trusted = xp.isfinite(result.objective) & is_usable
    for status in _UNTRUSTED:
        is_trusted &= result.status != status.value
    charge = xp.where(is_inaccurate, _INACCURACY_CHARGE * error * xp.abs(result.objective), 0)
    return xp.where(is_trusted, result.objective + charge, np.inf)
