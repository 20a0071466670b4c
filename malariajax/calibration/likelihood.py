"""The negative binomial likelihood, and its maximum within a unit box by Fisher scoring.

A count with mean m has variance m + m²/k, where k is the dispersion. Every array has a first
axis of independent fits.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln, xlogy

Counts = Float[np.ndarray, "fits periods"]
Predict = Callable[[np.ndarray, np.ndarray], tuple[Counts, np.ndarray]]
"""From which fits and their points, to mean counts and their slopes (fits, periods, unknowns)."""

_DISPERSIONS = np.log([0.01, 1e6])
_LEAST_MEAN = 1e-9
# In units of log likelihood: this leaves each unknown within a twentieth of its standard error.
_TOLERANCE = 1e-3
_MOST_ITERATIONS, _HOPELESS_DAMPING = 80, 1e7


class Estimate(NamedTuple):
    """A point in the unit box, and the likelihood around it."""

    point: Float[np.ndarray, "fits unknowns"]
    means: Counts
    dispersion: Float[np.ndarray, " fits"]
    log_likelihood: Float[np.ndarray, " fits"]
    score: Float[np.ndarray, "fits unknowns"]
    information: Float[np.ndarray, "fits unknowns unknowns"]


def log_likelihood(counts: Counts, means: Counts, dispersion: np.ndarray) -> np.ndarray:
    """The sum over the counts that are present."""
    k, y = dispersion[:, None], np.nan_to_num(counts)
    terms = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    terms += xlogy(y, means / (k + means)) - k * np.log1p(means / k)
    return np.where(np.isnan(counts), 0, terms).sum(axis=1)


def maximise(predict: Predict, counts: Counts, start: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Climb from `start` by damped steps. Returns where each fit ended, and if at a maximum."""
    best = _evaluate(predict, counts, np.arange(len(start)), start.copy())
    damping = np.full(len(start), 10.0)
    for _ in range(_MOST_ITERATIONS):
        alive = np.isfinite(best.log_likelihood) & (damping < _HOPELESS_DAMPING)
        rows = np.flatnonzero(alive & ~_is_maximum(best))
        if not len(rows):
            break
        point = (best.point + _step(best, damping))[rows].clip(0, 1)
        trial = _evaluate(predict, counts[rows], rows, point)
        gained, moved = trial.log_likelihood - best.log_likelihood[rows], point - best.point[rows]
        bend = np.einsum("fi,fij,fj->f", moved, best.information[rows], moved)
        hoped = (moved * best.score[rows]).sum(axis=1) - bend / 2
        damping[rows] *= np.select(
            [gained > 0.6 * hoped.clip(0), gained > 0.2 * hoped.clip(0)], [0.2, 1], 6
        )
        for whole, part in zip(best, trial, strict=True):
            whole[rows[gained > 0]] = part[gained > 0]
    return best, _is_maximum(best)


def _evaluate(predict: Predict, counts: Counts, rows: np.ndarray, point: np.ndarray) -> Estimate:
    means, slopes = predict(rows, point)
    failed: np.ndarray = ~np.isfinite(means.sum(axis=1) + slopes.sum(axis=(1, 2)))
    means = np.where(failed[:, None], 1, means.clip(0) + _LEAST_MEAN)
    slopes = np.where(failed[:, None, None], 0, slopes)
    dispersion = _best_dispersion(counts, means)
    weights = ~np.isnan(counts) / (means + means**2 / dispersion[:, None])
    return Estimate(
        point,
        np.where(failed[:, None], np.nan, means),
        dispersion,
        np.where(failed, -np.inf, log_likelihood(counts, means, dispersion)),
        np.einsum("fp,fpi->fi", weights * np.nan_to_num(counts - means), slopes),
        np.einsum("fp,fpi,fpj->fij", weights, slopes, slopes),
    )


def _best_dispersion(counts: Counts, means: Counts) -> np.ndarray:
    low, high = np.repeat(_DISPERSIONS[:, None], len(counts), axis=1)
    for _ in range(16):
        middle = (low + high) / 2
        above, below = (log_likelihood(counts, means, np.exp(middle + d)) for d in (0.01, -0.01))
        low, high = np.where(above > below, (middle, high), (low, middle))
    return np.exp((low + high) / 2)


def _step(at: Estimate, damping: np.ndarray | float) -> np.ndarray:
    """Newton's step in the unknowns that are not pressed against a bound."""
    free = np.where(at.score > 0, at.point < 1, at.point > 0)
    identity = np.eye(free.shape[1])
    matrix = at.information * free[:, None] * free[:, :, None]
    ridge = np.reshape(damping, (-1, 1, 1)) + 1e-12 * matrix
    return np.linalg.solve(matrix + ridge * identity, (at.score * free)[..., None])[..., 0]


def _is_maximum(at: Estimate) -> Bool[np.ndarray, " fits"]:
    # A damping of 1 keeps a flat direction from promising more than the box has room for.
    gain = (_step(at, 1.0) * at.score).sum(axis=1) / 2
    return np.isfinite(at.log_likelihood) & (gain < _TOLERANCE)
