"""The cheapest constant effort under which the disease cannot persist.

The *levels* are the controls' constant values, and the *spend* is what they cost. At a backward
bifurcation endemic states exist below R0 = 1, down to a *critical value* of R0; otherwise that
value is 1.

`model` holds the equations and a `Setting` a scenario's numbers. `model.map_rows(f, settings)`
calls `f(model, setting)` for each row of a batch.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.stats import qmc

from malariajax.analysis.equilibria import branch_in_infection_factor
from malariajax.analysis.finding import Finding
from malariajax.analysis.preparation import prepare, require_concrete
from malariajax.analysis.reproduction import find_r0
from malariajax.analysis.safe_minimum import Points, cheapest_safe_point
from malariajax.analysis.transmission import Setting, Transmission
from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.control.batch.dispatch import hand_over
from malariajax.control.problem.statement import Problem, take
from malariajax.control.simulate import simulate
from malariajax.control.status import Status
from malariajax.control.system.separation import separate
from malariajax.control.transforms.costs import with_spend
from malariajax.control.transforms.limits import SPEND
from malariajax.errors import InputError

Levels = Float[np.ndarray, " controls"]

# R0 stays this far below its critical value, as a share of it, so that rounding cannot undo it.
_MARGIN = {"float64": 1e-6, "float32": 1e-3}
# How many Sobol points the first sample of levels has. That sequence is even at powers of two.
_SOBOL_POINTS = 32


class Elimination(Finding):
    """What `elimination` returns.

    Attributes:
        possible: Whether any levels within the bounds were found to eliminate the disease.
        controls: The cheapest such levels; or, if there are none, those that come nearest.
        spend: What those levels cost over the horizon, from the problem's initial state.
        r0: R0 under those levels.
        critical_r0: What R0 must be below under them: less than 1 at a backward bifurcation.
    """

    possible: Bool[Array, "*scenarios"]
    controls: dict[str, Float[Array, "*scenarios"]]
    spend: Float[Array, "*scenarios"]
    r0: Float[Array, "*scenarios"]
    critical_r0: Float[Array, "*scenarios"]


def elimination(
    problem: Problem, *, start: float | None = None, period: float = DAYS_IN_A_YEAR
) -> Elimination:
    """The constant levels of least spend that leave R0 below 1 and no endemic state.

    It uses the controls of the problem's strategy, within their bounds, and ignores imported
    infections. At the levels found the disease only just dies out, and slowly. Each scenario has
    a local search of its own, from the best of a sample of levels. `start` and `period` are as for
    `reproduction_number`.

    Returns:
        An `Elimination` with the levels, what they cost, and R0 under them.
    """
    model, setting, scenarios, _ = prepare(problem, None, start, period)
    require_concrete("elimination", setting)
    # This adds the output `SPEND`, if the problem lacks it: what the controls add to its cost.
    problem = with_spend(problem)
    lower, upper = _bounds_of_constant_levels(problem, scenarios or 1)

    answers = []
    for row in range(scenarios or 1):
        scenario = _Scenario(
            model=model,
            batch=setting,
            row=row,
            problem=take(problem, np.array(row)),  # This scenario alone, and not a batch.
            lower=lower[row],
            upper=upper[row],
        )
        answers.append(_eliminate(scenario))

    controls = model.system.controls
    results = {
        "status": np.array([answer.status for answer in answers], np.int32),
        "possible": np.array([answer.possible for answer in answers]),
        "controls": controls.named(np.array([answer.levels for answer in answers])),
        "spend": np.array([answer.spend for answer in answers]),
        "r0": np.array([answer.r0 for answer in answers]),
        "critical_r0": np.array([answer.critical_r0 for answer in answers]),
    }
    # Make them JAX arrays, without the axis of scenarios if the problem is not a batch.
    results = hand_over(results, scenarios)
    results["controls"] = controls.ordered(results["controls"])  # JAX has sorted their names.
    return Elimination(**results)


def _bounds_of_constant_levels(problem: Problem, scenarios: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest levels, by scenario and control, that every interval allows."""
    system, inputs = separate(problem, scenarios)  # The traced equations, and their numbers.
    require_concrete("elimination", inputs)
    # Their axes are scenarios, intervals and controls.
    lower_by_interval, upper_by_interval = system.bounds_of_each(inputs)
    lower = np.asarray(lower_by_interval).max(axis=1)
    upper = np.asarray(upper_by_interval).min(axis=1)
    for name, width in system.controls.named(upper - lower).items():
        if np.isinf(width).any():
            raise InputError(f"Elimination needs a lower and an upper bound on {name}.")
    return lower, upper


@dataclass(frozen=True)
class _Scenario:
    """One scenario, whose methods evaluate a batch of constant levels.

    The levels are given as points of the unit box: 0 is a control's lower bound, and 1 its upper.
    """

    model: Transmission
    batch: Setting
    """The settings of all scenarios, of which this one is at `row`."""
    row: int
    problem: Problem
    lower: Levels
    upper: Levels

    def levels(self, points: Points) -> Float[np.ndarray, "points controls"]:
        """The controls' levels at each point."""
        levels = self.lower + points * (self.upper - self.lower)
        return levels.astype(self.lower.dtype)

    def settings(self, points: Points) -> Setting:
        """A batch with one copy of this scenario under each point's levels."""
        rows = np.full(len(points), self.row)
        copies = jax.tree.map(lambda values: values[rows], self.batch)
        return copies._replace(levels=self.levels(points))

    def r0(self, points: Points) -> np.ndarray:
        """R0 under each point's levels."""
        return self.model.map_rows(find_r0, self.settings(points)).r0

    def persistence(self, points: Points) -> np.ndarray:
        """R0 over its critical value, under each point's levels. Below 1, the disease dies out.

        It is NaN where the branch of endemic states could not be followed to its end.
        """
        r0_result, branch = branch_in_infection_factor(self.model, self.settings(points))
        # The branch has the endemic states with all infections scaled by exp(λ), where λ is its
        # `log_ratio`, padded with NaN. They end at its least λ. R0 is proportional to the factor,
        # so its critical value is the lesser of R0 exp(λ) and 1.
        least_log_factor = np.nan_to_num(branch.log_ratio, nan=np.inf).min(axis=1)
        ratio = np.maximum(r0_result.r0, np.exp(-least_log_factor))
        return np.where(branch.complete, ratio, np.nan)

    def spend(self, points: Points) -> np.ndarray:
        """The spend over the horizon under each point's levels."""
        # Each point is one scenario of the simulation, with one level for all of its intervals.
        schedules = self.model.system.controls.named(self.levels(points)[:, None])
        simulation = simulate(self.problem, schedules)
        return np.asarray(simulation.outputs[SPEND]).sum(axis=1)  # Over the intervals.


class _Answer(NamedTuple):
    """One scenario's part of an `Elimination`."""

    status: int
    possible: bool
    levels: Levels
    spend: float
    r0: float
    critical_r0: float


def _eliminate(scenario: _Scenario) -> _Answer:
    """The cheapest levels that eliminate the disease in one scenario, or else the nearest."""
    margin = _MARGIN[scenario.lower.dtype.name]
    sample = _first_sample(len(scenario.lower))

    # Each search is for the least spend at which its second function is below 1. R0 is far cheaper
    # to find than the persistence, and is all that matters unless the bifurcation is backward.
    search = cheapest_safe_point(scenario.spend, scenario.r0, sample, margin)
    best = search.point[None]
    if _may_persist_below_threshold(scenario, best):
        search = cheapest_safe_point(scenario.spend, scenario.persistence, sample, margin)
        best = search.point[None]

    r0_result = scenario.model.map_rows(find_r0, scenario.settings(best))
    r0 = r0_result.r0[0]
    persistence = scenario.persistence(best)[0]
    return _Answer(
        status=_status(r0_result.status[0], persistence, search.converged),
        possible=persistence < 1,
        levels=scenario.levels(best)[0],
        spend=scenario.spend(best)[0],
        r0=r0,
        # The persistence is 0 only if R0 is, and then there is no branch to bend back.
        critical_r0=1.0 if persistence == 0 else r0 / persistence,
    )


def _may_persist_below_threshold(scenario: _Scenario, point: Points) -> bool:
    """Whether R0 is below 1 at this one point, and yet the disease is not shown to die out."""
    is_below_threshold = scenario.r0(point)[0] < 1
    if not is_below_threshold:
        return False
    dies_out = scenario.persistence(point)[0] < 1
    return not dies_out


def _first_sample(controls: int) -> Points:
    """The points of the unit box of levels from whose best a search starts."""
    spread_evenly = qmc.Sobol(controls, scramble=False).random(_SOBOL_POINTS)
    all_in_full = np.ones(controls)
    all_but_one = 1 - np.eye(controls)
    one_alone = np.eye(controls)
    return np.vstack([spread_evenly, all_in_full, all_but_one, one_alone])


def _status(r0_status: int, persistence: float, search_converged: bool) -> int:
    """The first failure among R0, the endemic branch and the search, or else success."""
    if r0_status != Status.CONVERGED:
        return r0_status
    if np.isnan(persistence):
        return Status.BRANCH_LOST
    if not search_converged:
        return Status.STALLED
    return Status.CONVERGED
