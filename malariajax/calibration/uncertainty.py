"""What the likelihood's curvature says: intervals, draws, and what the data cannot settle."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from malariajax.calibration.likelihood import Counts, Estimate

# A uniform spread over the unit box has this precision. It keeps draws near the box.
_PRECISION_OF_THE_BOX = 12
# Unknowns are confounded if a combination of them is known this much less well than each alone.
_CONFOUNDED = 30
_STREAKY = 0.4


def half_widths(estimate: Estimate, counts: Counts) -> np.ndarray:
    """Half of each 95% interval, in the unit box, allowing for the fitted dispersion."""
    freedom, covariance = _covariance(estimate, counts, 1e-6)
    return stdtrit(freedom, 0.975)[:, None] * np.sqrt(np.einsum("fii->fi", covariance))


def draws(estimate: Estimate, counts: Counts, count: int, seed: int) -> np.ndarray:
    """Points (fits, count, unknowns) from the normal approximation, cut off at the box."""
    roots = np.linalg.cholesky(_covariance(estimate, counts, _PRECISION_OF_THE_BOX)[1])
    generator, centre = np.random.default_rng(seed), estimate.point[:, None]
    points = np.full((len(centre), count, centre.shape[-1]), np.inf)
    for _ in range(200):
        outside = ((points < 0) | (points > 1)).any(axis=2, keepdims=True)
        if not outside.any():
            break
        fresh = centre + generator.standard_normal(points.shape) @ roots.transpose(0, 2, 1)
        points = np.where(outside, fresh, points)
    return points.clip(0, 1)


def cautions(estimate: Estimate, counts: Counts, names: Sequence[str]) -> list[list[str]]:
    """For each fit, the reasons not to take its values at their word."""
    found = []
    for row, widths in enumerate(half_widths(estimate, counts)):
        said, information = [], estimate.information[row]
        size = np.sqrt(information.diagonal())
        seen = np.flatnonzero(size > 2)
        scaled = information[np.ix_(seen, seen)] / np.outer(size[seen], size[seen])
        strengths, directions = np.linalg.eigh(scaled)
        tangled = seen[(directions[:, strengths < _CONFOUNDED**-2] ** 2).sum(axis=1) > 0.02]
        if len(tangled) > 1:
            *most, last = (names[int(index)] for index in tangled)
            which = f"{', '.join(most)} and {last}"
            said.append(f"The data cannot tell {which} apart. Fix one of them.")
        for index, name in enumerate(names):
            if widths[index] > 0.5 and index not in tangled:
                said.append(f"The data say little about {name}: its interval fills its range.")
            if estimate.point[row, index] in (0, 1):
                said.append(f"{name} is at an end of its range.")
        if (streak := _autocorrelation(estimate, counts, row)) > _STREAKY:
            said.append(
                f"The errors run in streaks (autocorrelation {streak:.2f}): the model misses "
                "something, and the intervals are too narrow."
            )
        found.append(said if np.isfinite(estimate.log_likelihood[row]) else [])
    return found


def _covariance(estimate: Estimate, counts: Counts, prior: float) -> tuple[np.ndarray, np.ndarray]:
    present, unknowns = (~np.isnan(counts)).sum(axis=1), estimate.point.shape[1]
    freedom = np.maximum(present - unknowns, 1)
    precision = estimate.information * (freedom / np.maximum(present, 1))[:, None, None]
    return freedom, np.linalg.inv(precision + (prior + 1e-12 * precision) * np.eye(unknowns))


def _autocorrelation(estimate: Estimate, counts: Counts, row: int) -> float:
    means = estimate.means[row]
    errors = np.nan_to_num(
        (counts[row] - means) / np.sqrt(means + means**2 / estimate.dispersion[row])
    )
    return float(errors[1:] @ errors[:-1] / max(errors @ errors, 1e-300))
