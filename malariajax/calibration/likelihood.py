"""The negative binomial likelihood, and its maximum within a unit box by Fisher scoring.

A count with mean m has variance m + m²/k, where k is the dispersion. The steps are damped as in the
Levenberg-Marquardt method, and k is profiled out. Every array has a first axis of independent fits.

The *unit box* has an axis from 0 to 1 for each unknown, and a *point* is a place in it. The
Jacobian is that of the mean counts with respect to the point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln, xlogy

Counts = Float[np.ndarray, "fits periods"]
"""Counts of cases, or their means. A count that is missing is NaN."""
Points = Float[np.ndarray, "fits unknowns"]
Jacobian = Float[np.ndarray, "fits periods unknowns"]
ByFit = Float[np.ndarray, " fits"]
Predict = Callable[[Int[np.ndarray, " fits"], Points], tuple[Counts, Jacobian]]
"""From the numbers of some fits and a point for each, to their mean counts and the Jacobian."""

# The gain in log likelihood below which a fit has converged. A distance of z standard errors from
# the maximum costs z² / 2, so this leaves each unknown within a twentieth of its standard error.
_TOLERANCE = 1e-3
# This is added to each mean, so that no count is impossible.
_LEAST_MEAN = 1e-9
# This share of the information's diagonal is added to it, so that it can always be inverted.
RIDGE = 1e-12

# The dispersion is found within these limits, by bisection of its log to about 0.03%. The direction
# of rising likelihood is found by comparing values this far to each side.
_DISPERSION_LIMITS = (0.01, 1e6)
_BISECTIONS = 16
_LOG_DISPERSION_STEP = 0.01

# The rest are empirical.
_MOST_ITERATIONS = 80
_FIRST_DAMPING = 10.0
_HOPELESS_DAMPING = 1e7
# The damping falls after a step that gains over the good share of its predicted gain, and rises
# after one that gains no more than the poor share.
_GOOD_SHARE = 0.6
_POOR_SHARE = 0.2
_DAMPING_AFTER_GOOD = 0.2
_DAMPING_AFTER_POOR = 6


class Estimate(NamedTuple):
    """A point in the unit box, and the likelihood around it."""

    point: Points
    means: Counts
    dispersion: ByFit
    log_likelihood: ByFit
    """It is -inf where the model failed."""
    score: Points
    """The gradient of the log likelihood."""
    information: Float[np.ndarray, "fits unknowns unknowns"]
    """The Fisher information: the expected Hessian of minus the log likelihood."""

    def take(self, rows: np.ndarray) -> "Estimate":
        """The estimates of the fits at `rows`."""
        return Estimate(*(values[rows] for values in self))


def log_likelihood(counts: Counts, means: Counts, dispersion: ByFit) -> ByFit:
    """Each fit's negative binomial log likelihood, summed over the counts that are present."""
    k = dispersion[:, None]
    y = np.nan_to_num(counts)
    log_coefficient = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    log_powers = xlogy(y, means / (k + means)) - k * np.log1p(means / k)
    return np.where(np.isnan(counts), 0, log_coefficient + log_powers).sum(axis=1)


def variance(means: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """The variance of negative binomial counts with these means."""
    return means + means**2 / dispersion


def maximise(
    predict: Predict, counts: Counts, start: Points
) -> tuple[Estimate, Bool[np.ndarray, " fits"]]:
    """Climb from `start` by damped steps. Returns each fit's end, and whether it converged.

    A step is kept only if it raises the likelihood. A fit stops at a maximum, if its model fails at
    the start, or once its damping has grown hopeless.
    """
    best = _evaluate(predict, counts, np.arange(len(start)), start.copy())
    damping = np.full(len(start), _FIRST_DAMPING)
    for _ in range(_MOST_ITERATIONS):
        can_improve = np.isfinite(best.log_likelihood) & (damping < _HOPELESS_DAMPING)
        rows = np.flatnonzero(can_improve & ~_is_maximum(best))
        if not len(rows):
            break

        current = best.take(rows)
        step = _scoring_step(best, damping)[rows]
        point = (current.point + step).clip(0, 1)
        trial = _evaluate(predict, counts[rows], rows, point)
        gain = trial.log_likelihood - current.log_likelihood
        damping[rows] *= _damping_factor(gain, _predicted_gain(current, point))

        improved = gain > 0
        for best_values, trial_values in zip(best, trial, strict=True):
            best_values[rows[improved]] = trial_values[improved]
    return best, _is_maximum(best)


def _evaluate(predict: Predict, counts: Counts, rows: np.ndarray, point: Points) -> Estimate:
    """The likelihood, score and information of the fits at `rows`, at their own points.

    `counts` and `point` hold only those fits. `rows` tells `predict` which they are.
    """
    means, jacobian = predict(rows, point)
    failed: np.ndarray = ~np.isfinite(means.sum(axis=1) + jacobian.sum(axis=(1, 2)))
    # A fit whose model failed gets harmless numbers for the arithmetic, and is marked at the end.
    means = np.where(failed[:, None], 1, means.clip(0) + _LEAST_MEAN)
    jacobian = np.where(failed[:, None, None], 0, jacobian)

    dispersion = _best_dispersion(counts, means)
    is_present = ~np.isnan(counts)
    weights = is_present / variance(means, dispersion[:, None])
    errors = np.nan_to_num(counts - means)
    return Estimate(
        point=point,
        means=np.where(failed[:, None], np.nan, means),
        dispersion=dispersion,
        log_likelihood=np.where(failed, -np.inf, log_likelihood(counts, means, dispersion)),
        score=np.einsum("fp,fpi->fi", weights * errors, jacobian),
        information=np.einsum("fp,fpi,fpj->fij", weights, jacobian, jacobian),
    )


def _best_dispersion(counts: Counts, means: Counts) -> ByFit:
    """The dispersion under which the counts are most likely, by bisection of its log."""
    least, greatest = np.log(_DISPERSION_LIMITS)
    low = np.full(len(counts), least)
    high = np.full(len(counts), greatest)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = log_likelihood(counts, means, np.exp(middle + _LOG_DISPERSION_STEP))
        below = log_likelihood(counts, means, np.exp(middle - _LOG_DISPERSION_STEP))
        is_rising = above > below
        low = np.where(is_rising, middle, low)
        high = np.where(is_rising, high, middle)
    return np.exp((low + high) / 2)


def _scoring_step(estimate: Estimate, damping: ByFit | float) -> Points:
    """The step that solves (information + damping I) step = score.

    An unknown that is at a bound of the box, with its score pointing outwards, does not move.
    """
    is_free = np.where(estimate.score > 0, estimate.point < 1, estimate.point > 0)
    both_are_free = is_free[:, :, None] & is_free[:, None, :]
    information = estimate.information * both_are_free
    score = estimate.score * is_free

    identity = np.eye(is_free.shape[1])
    ridge = np.reshape(damping, (-1, 1, 1)) + RIDGE * information
    damped = information + ridge * identity
    return np.linalg.solve(damped, score[..., None])[..., 0]


def _predicted_gain(estimate: Estimate, point: Points) -> ByFit:
    """The gain in log likelihood at `point`, by the quadratic model around `estimate`."""
    step = point - estimate.point
    linear = (step * estimate.score).sum(axis=1)
    quadratic = np.einsum("fi,fij,fj->f", step, estimate.information, step)
    return linear - quadratic / 2


def _damping_factor(gain: ByFit, predicted_gain: ByFit) -> ByFit:
    """The factor on the damping after a step, by how much of its predicted gain it made."""
    # A step that the box has cut short may be predicted to lose, but no loss may count as fair.
    predicted_gain = predicted_gain.clip(0)
    is_good = gain > _GOOD_SHARE * predicted_gain
    is_fair = gain > _POOR_SHARE * predicted_gain
    return np.select([is_good, is_fair], [_DAMPING_AFTER_GOOD, 1], default=_DAMPING_AFTER_POOR)


def _is_maximum(estimate: Estimate) -> Bool[np.ndarray, " fits"]:
    """Whether one more step would be predicted to gain less than the tolerance."""
    # A damping of 1 keeps a flat direction from promising more than the box has room for.
    step = _scoring_step(estimate, damping=1.0)
    gain = (step * estimate.score).sum(axis=1) / 2
    return np.isfinite(estimate.log_likelihood) & (gain < _TOLERANCE)
