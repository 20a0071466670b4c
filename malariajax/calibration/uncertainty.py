"""Intervals, draws and warnings from the Laplace approximation to the likelihood.

The unknowns are taken to be normal about their best values, with the inverse of the Fisher
information as their covariance. They are measured in the unit box that spans their ranges.

A *fit* is one search for a maximum, such as a site's. An `Estimate` has, for each fit, its best
`point` in the box and the `information` there. It also has the counts' `means` and their negative
binomial `dispersion`. `Counts` are by fit and period, with NaN for what is missing.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from malariajax.calibration.likelihood import RIDGE, Counts, Estimate, variance

# A uniform spread over the unit box has variance 1/12. As a prior, it keeps draws near the box.
_PRECISION_OF_THE_BOX = 12
# Intervals take a prior so weak that it only keeps them finite where the data say nothing.
_NEGLIGIBLE_PRECISION = 1e-6
# A 95% interval leaves 2.5% above it.
_UPPER_QUANTILE = 0.975
# This limit ends the drawing for a fit that has hardly any probability inside the box.
_MOST_REDRAWS = 200

# The thresholds of the warnings are empirical. The data say something about an unknown if, with all
# others fixed, its standard error is below one over this, which is half of its range.
_LEAST_ROOT_INFORMATION = 2
# Unknowns are confounded if some combination of them has a standard error this many times theirs
# one by one.
_CONFOUNDED = 30
# An unknown takes part in such combinations if its squared weights in them sum to more than this.
_LEAST_PART = 0.02
# Errors run in streaks if their lag-one autocorrelation is above this.
_STREAKY = 0.4
# This keeps a perfect fit from dividing by 0.
_TINY = 1e-300


def half_widths(estimate: Estimate, counts: Counts) -> Float[np.ndarray, "fits unknowns"]:
    """Half of each 95% interval, in the unit box.

    It uses Student's t in place of the normal distribution, because the dispersion was fitted too.
    """
    covariance = _covariance(estimate, counts, _NEGLIGIBLE_PRECISION)
    standard_errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    t_quantile = stdtrit(_degrees_of_freedom(estimate, counts), _UPPER_QUANTILE)
    return t_quantile[:, None] * standard_errors


def draws(
    estimate: Estimate, counts: Counts, count: int, seed: int
) -> Float[np.ndarray, "fits count unknowns"]:
    """`count` points for each fit from the Laplace approximation, truncated to the unit box.

    A point outside the box is drawn again. One that stays outside is moved to the box's edge.
    """
    cholesky = np.linalg.cholesky(_covariance(estimate, counts, _PRECISION_OF_THE_BOX))
    generator = np.random.default_rng(seed)
    fits, unknowns = estimate.point.shape
    points = np.full((fits, count, unknowns), np.inf)  # All are outside, so all are drawn.
    for _ in range(_MOST_REDRAWS):
        is_outside = ((points < 0) | (points > 1)).any(axis=2, keepdims=True)
        if not is_outside.any():
            break
        deviations = generator.standard_normal(points.shape) @ cholesky.transpose(0, 2, 1)
        points = np.where(is_outside, estimate.point[:, None] + deviations, points)
    return points.clip(0, 1)


def cautions(estimate: Estimate, counts: Counts, names: Sequence[str]) -> list[list[str]]:
    """For each fit, the warnings that its values may mislead. A fit that failed gets none."""
    warnings = []
    for row, widths in enumerate(half_widths(estimate, counts)):
        if not np.isfinite(estimate.log_likelihood[row]):
            warnings.append([])
            continue
        own = _about_unknowns(estimate.point[row], estimate.information[row], widths, names)
        correlation = _autocorrelation(counts[row], estimate.means[row], estimate.dispersion[row])
        if correlation > _STREAKY:
            own.append(
                f"The errors run in streaks (autocorrelation {correlation:.2f}): the model misses "
                "something, and the intervals are too narrow."
            )
        warnings.append(own)
    return warnings


def _about_unknowns(
    point: np.ndarray, information: np.ndarray, half_widths: np.ndarray, names: Sequence[str]
) -> list[str]:
    """One fit's warnings of unknowns that are confounded, barely informed, or at a bound."""
    warnings = []
    confounded = _confounded(information)
    if len(confounded) > 1:
        *others, last = [names[int(index)] for index in confounded]
        listed = f"{', '.join(others)} and {last}"
        warnings.append(f"The data cannot tell {listed} apart. Fix one of them.")
    for index, name in enumerate(names):
        fills_the_box = half_widths[index] > 0.5
        if fills_the_box and index not in confounded:
            warnings.append(f"The data say little about {name}: its interval fills its range.")
        if point[index] in (0, 1):
            warnings.append(f"{name} is at an end of its range.")
    return warnings


def _confounded(information: Float[np.ndarray, "unknowns unknowns"]) -> Int[np.ndarray, " some"]:
    """The indices of the unknowns that the data inform one by one, but cannot tell apart.

    Scaled to a unit diagonal, the information has a small eigenvalue for each combination of
    unknowns that hardly changes the likelihood. The eigenvector says which unknowns take part.
    """
    root_information = np.sqrt(information.diagonal())
    informed = np.flatnonzero(root_information > _LEAST_ROOT_INFORMATION)
    scales = root_information[informed]
    scaled = information[np.ix_(informed, informed)] / np.outer(scales, scales)

    eigenvalues, eigenvectors = np.linalg.eigh(scaled)
    flat_directions = eigenvectors[:, eigenvalues < _CONFOUNDED**-2]
    parts = (flat_directions**2).sum(axis=1)
    return informed[parts > _LEAST_PART]


def _degrees_of_freedom(estimate: Estimate, counts: Counts) -> Int[np.ndarray, " fits"]:
    """The number of counts that are present, less the number of unknowns, but at least 1."""
    present = (~np.isnan(counts)).sum(axis=1)
    return np.maximum(present - estimate.point.shape[1], 1)


def _covariance(
    estimate: Estimate, counts: Counts, prior_precision: float
) -> Float[np.ndarray, "fits unknowns unknowns"]:
    """The inverse of the information, to whose diagonal a prior's precision is added."""
    # Maximum likelihood understates the variance of n counts by about (n - p) / n for p unknowns.
    present = (~np.isnan(counts)).sum(axis=1)
    correction = _degrees_of_freedom(estimate, counts) / np.maximum(present, 1)
    precision = estimate.information * correction[:, None, None]

    identity = np.eye(estimate.point.shape[1])
    ridge = prior_precision + RIDGE * precision  # A tiny share of the diagonal, for the inversion.
    return np.linalg.inv(precision + ridge * identity)


def _autocorrelation(counts: np.ndarray, means: np.ndarray, dispersion: np.ndarray) -> float:
    """The lag-one autocorrelation of one fit's Pearson residuals, with 0 for a missing count."""
    residuals = (counts - means) / np.sqrt(variance(means, dispersion))
    residuals = np.nan_to_num(residuals)
    lagged_products = residuals[1:] @ residuals[:-1]
    squares = residuals @ residuals
    return float(lagged_products / max(squares, _TINY))
