"""The point of least cost in the unit box whose risk is below 1, by SLSQP from a sample's best.

The cost and the risk are any two functions of a point. A point is *safe* if its risk is below 1.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

Point = Float[np.ndarray, " size"]
Points = Float[np.ndarray, "points size"]
BatchFunction = Callable[[Points], Float[np.ndarray, " points"]]
"""From points of the unit box to a number for each, which is NaN where it could not be found."""

# The values of these constants are empirical.
_STARTS = 3
_MOST_ITERATIONS = 60
# SLSQP is given this for NaN. The functions are scaled to about 1, so it is far above their values.
_IN_PLACE_OF_NAN = 1e3
# SLSQP can leave a coordinate a hair above its lower bound. Anything below this is set to 0.
_NEARLY_ZERO = 1e-10


class Search(NamedTuple):
    """Where a search ended."""

    point: Point
    converged: bool


def cheapest_safe_point(
    cost: BatchFunction, risk: BatchFunction, sample: Points, margin: float
) -> Search:
    """The point of least cost whose risk is below 1 by `margin`, or else the point of least risk.

    The search is local, and starts from the best points of `sample`.
    """
    risks = np.nan_to_num(risk(sample), nan=np.inf)
    least_risk = risks.min()
    safest = sample[risks.argmin()]
    if not np.isfinite(least_risk):
        return Search(safest, converged=False)
    if least_risk < 1:
        return _cheapest_from(sample[risks < 1], cost, risk, margin)

    # No point of the sample is safe, so first look for one that is.
    relative_risk = _Differenced(lambda points: risk(points) / least_risk, margin)
    safer = _slsqp(relative_risk, safest, margin).x
    risk_there = risk(safer[None])[0]
    if risk_there < 1:
        return _cheapest_from(safer[None], cost, risk, margin)
    if np.isnan(risk_there):  # The search failed, so it is not known that no point is safe.
        return Search(safest, converged=False)
    return Search(safer, converged=True)


def _cheapest_from(safe: Points, cost: BatchFunction, risk: BatchFunction, margin: float) -> Search:
    """Lower the cost from the cheapest few of these safe points, keeping the risk below 1."""
    costs = np.nan_to_num(cost(safe), nan=np.inf)
    cheapest = safe[costs.argmin()]
    if not np.isfinite(costs.min()):
        return Search(cheapest, converged=False)
    # The origin stands for the least effort of all. If it is the cheapest, there is no search.
    if not cheapest.any():
        return Search(cheapest, converged=True)

    # SLSQP may break its constraint slightly, so ask it for twice the margin that is needed.
    cost_scale = abs(costs.min()) or 1
    relative_cost = _Differenced(lambda points: cost(points) / cost_scale, margin)
    slack = _Differenced(lambda points: 1 - 2 * margin - risk(points), margin)
    starts = safe[costs.argsort()[:_STARTS]]
    results = [_slsqp(relative_cost, start, margin, slack) for start in starts]
    feasible = [result for result in results if result.success and slack.value(result.x) > -margin]
    if not feasible:
        return Search(cheapest, converged=False)
    best = min(feasible, key=lambda result: result.fun).x
    return Search(np.where(best < _NEARLY_ZERO, 0, best), converged=True)


class _Differenced:
    """A batch function as SLSQP needs it: the value at one point, and the gradient there."""

    def __init__(self, function: BatchFunction, margin: float):
        self._function = function
        # A central difference errs by about its step squared: here a hundredth of the margin.
        self._step = 0.1 * margin**0.5
        # The same point is often asked for twice in a row.
        self._remembered_value = functools.lru_cache(maxsize=1)(self._compute_value)

    def value(self, point: Point) -> float:
        """The function at one point."""
        return self._remembered_value(tuple(point))

    def gradient(self, point: Point) -> Point:
        """The gradient by central differences that stay within the box, computed as one batch."""
        steps = self._step * np.eye(len(point))
        ahead = np.clip(point + steps, 0, 1)
        behind = np.clip(point - steps, 0, 1)
        values = self._function(np.vstack([ahead, behind]))
        values_ahead, values_behind = values.reshape(2, -1)
        distances = (ahead - behind).diagonal()
        return np.nan_to_num((values_ahead - values_behind) / distances).astype(float)

    def _compute_value(self, point: tuple[float, ...]) -> float:
        value = self._function(np.array([point]))[0]
        return float(np.nan_to_num(value, nan=_IN_PLACE_OF_NAN))


def _slsqp(
    objective: _Differenced, start: Point, margin: float, slack: _Differenced | None = None
) -> optimize.OptimizeResult:
    """Minimise `objective` over the unit box, to well within `margin`, with `slack` at least 0."""
    constraints: Any = ()
    if slack is not None:
        constraints = {"type": "ineq", "fun": slack.value, "jac": slack.gradient}
    return optimize.minimize(
        objective.value,
        start,
        jac=objective.gradient,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=constraints,
        options={"ftol": 0.01 * margin, "maxiter": _MOST_ITERATIONS},
    )
