"""Setting one parameter from one observation, for users who have no series of cases.

The observation is a *burden*: a year's prevalence or incidence. The model runs through a *spin-up*
that ends at time 0, and its burden is that of the last year. A *scenario* is one set of values,
such as a site's, and each is matched apart. A *point* is a place in the parameter's range, from 0
at its low end to 1 at its high end, on a log scale if the range is above 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.optimize import elementwise

from malariajax.calibration import record
from malariajax.calibration.cases import LONGEST_SPIN_UP, SPIN_UP_WITHOUT_CASES
from malariajax.calibration.linearised import ATOL, RTOL
from malariajax.calibration.unknowns import Unknowns, Wanted, ranges_of, require_any_grid
from malariajax.climate.periods import DAYS_IN_A_YEAR
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import Problem, take, with_values
from malariajax.control.simulate import simulate
from malariajax.control.status import Status
from malariajax.errors import InputError
from malariajax.labelled.dataset import dataset_of
from malariajax.models.model import humans

OBSERVATIONS = {
    "prevalence": Quantity("share of people who are infectious", "1", 0, 1, above_low=True),
    "incidence": Quantity("new infections", "1/(1,000 people year)", 0, above_low=True),
}

# The spin-up is cut into intervals of about a week, and the burden is taken over the last 52.
_WEEKS = 52
# The search stops at a relative error in the burden, or at a bracket's width in the unit interval.
_SEARCH_TOLERANCES = {"fatol": 1e-5, "xatol": 1e-9}
# A narrow bracket may hold a discontinuity and not a root, so a match must also be this close.
_LARGEST_MISMATCH = 1e-3


class Match(NamedTuple):
    """What `match_burden` returns. Each array has one entry a scenario.

    Attributes:
        values: The parameter by name, with NaN where nothing in its range gives the observation.
        states: Each state at time 0, from which to plan.
        converged: Whether the observation was matched.
        reachable: The least and greatest burden that the range gives.
    """

    values: dict[str, Float[np.ndarray, " scenarios"]]
    states: dict[str, Float[np.ndarray, " scenarios"]]
    converged: Bool[np.ndarray, " scenarios"]
    reachable: Float[np.ndarray, "scenarios 2"]

    @property
    def status(self) -> Int[np.ndarray, " scenarios"]:
        """How each scenario ended, as a `Status`."""
        return np.where(self.converged, Status.CONVERGED, Status.OUT_OF_REACH)


def warnings_of(match: Match, observation: str) -> list[list[str]]:
    """Each scenario's warnings: if unmatched, what its range can give of the `observation`."""
    warnings = []
    for converged, (least, greatest) in zip(match.converged, match.reachable, strict=True):
        warning = (
            f"No value in the range gives this {observation}; "
            f"the range gives {least:.3g} to {greatest:.3g}."
        )
        warnings.append([] if converged else [warning])
    return warnings


@dataset_of.register
def _dataset_of_match(match: Match) -> xr.Dataset:
    """A match as a stored result, with the scenarios' numbers as the names of its sites."""
    sites = [str(row) for row in range(len(match.converged))]
    return record.dataset_of_values(sites, match.values, match.status, warnings_of(match, "burden"))


def match_burden(
    problem: Problem,
    *,
    prevalence: Any = None,
    incidence: Any = None,
    fit: Wanted = "habitat",
    controls: Mapping[str, Any] | None = None,
    spin_up: float = SPIN_UP_WITHOUT_CASES,
) -> Match:
    """Find the value of one parameter that gives an observed burden in the year before time 0.

    Args:
        problem: Its climate must reach back over the spin-up. People's states end in `_h`.
        prevalence: The year's mean share of people in `I_h`; one number, or one a scenario.
        incidence: Or the year's `infections` for each 1,000 people, reported or not.
        fit: The parameter, perhaps with its range, as for `calibrate`.
        controls: The constant levels in use.
        spin_up: How many days the model runs up to time 0.

    Returns:
        By scenario: the parameter's `values`, the `states` at time 0, whether it `converged`, and
        the least and greatest burden that is `reachable`.
    """
    require_any_grid(problem)  # The model must not depend on its intervals, which are replaced.
    kind, observed = _observation(prevalence, incidence)
    unknown = Unknowns.within(ranges_of(problem, fit))
    if len(unknown.names) != 1:
        raise InputError("One observation can set one parameter, no more.")
    if "I_h" not in problem.state_names or (kind == "incidence" and problem.outputs is None):
        raise InputError("This needs a state I_h and, for incidence, an output called infections.")
    if not DAYS_IN_A_YEAR <= spin_up < LONGEST_SPIN_UP:
        raise InputError(f"The spin-up must be from a year to 100,000 days, not {spin_up:g}.")
    size = problem.scenarios or np.size(observed)
    if np.size(observed) not in (1, size):
        raise InputError(f"There are {np.size(observed)} values of {kind} for {size} scenarios.")
    observed = np.broadcast_to(np.asarray(observed, float), size)

    weeks = int(np.ceil(spin_up / DAYS_IN_A_YEAR * _WEEKS))
    times = np.arange(-weeks, 1) * (spin_up / weeks)
    levels = {name: np.broadcast_to(level, size) for name, level in (controls or {}).items()}
    model = _BurdenModel(
        problem=problem.with_grid(times=times),
        levels=levels,
        unknown=unknown,
        kind=kind,
        days_observed=_WEEKS * spin_up / weeks,
    )
    return _match(model, observed)


def _observation(prevalence: Any, incidence: Any) -> tuple[str, Any]:
    """The name of the one burden that was given, and its checked values."""
    if (prevalence is None) == (incidence is None):
        raise InputError("Give either a prevalence or an incidence.")
    kind = "prevalence" if incidence is None else "incidence"
    observed = prevalence if incidence is None else incidence
    OBSERVATIONS[kind].check(kind, observed)
    return kind, observed


class _LastYear(NamedTuple):
    """The end of a spin-up, for each scenario that was run."""

    burden: Float[np.ndarray, " scenarios"]
    final_states: dict[str, Float[np.ndarray, " scenarios"]]


@dataclass(frozen=True)
class _BurdenModel:
    """The burden as a function of one parameter, which is given as a point of the unit interval."""

    problem: Problem
    """The problem over the spin-up, in intervals of about a week."""
    levels: dict[str, Float[np.ndarray, " scenarios"]]
    """Each control's constant level."""
    unknown: Unknowns
    """The parameter's name, and the map from points to its values."""
    kind: str
    """`prevalence` or `incidence`."""
    days_observed: float
    """The length of the last `_WEEKS` intervals, which is about a year."""

    def values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The parameter's values at these points, under its name."""
        (name,) = self.unknown.names
        as_column = self.unknown.values(points[:, None])
        return {name: as_column.ravel()}

    def run(self, points: np.ndarray, rows: np.ndarray) -> _LastYear:
        """The burden and the final states of the scenarios at `rows`, each at its own point.

        `I_h` is the infectious people, and `humans` all of them. The states are at the intervals'
        ends, and an output is its total over each interval.
        """
        problem = with_values(take(self.problem, rows), self.values(points))
        levels = {name: level[rows, None] for name, level in self.levels.items()}
        simulation = simulate(problem, levels, rtol=RTOL, atol=ATOL)
        states = {name: _last_year(values) for name, values in simulation.states.items()}

        if self.kind == "prevalence":
            burden = (states["I_h"] / humans(states)).mean(axis=1)
        else:
            infections_a_person = _last_year(simulation.outputs["infections"]) / humans(states)
            for_a_thousand = 1000 * infections_a_person.sum(axis=1)
            burden = for_a_thousand * DAYS_IN_A_YEAR / self.days_observed
        final_states = {name: values[:, -1] for name, values in states.items()}
        return _LastYear(burden, final_states)


def _last_year(weekly: Any) -> np.ndarray:
    """The last year of each scenario's weekly values."""
    return np.asarray(weekly)[:, -_WEEKS:]


def _match(model: _BurdenModel, observed: Float[np.ndarray, " scenarios"]) -> Match:
    """Find each scenario's parameter by a bracketing search between the ends of its range."""

    def relative_error(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """How far the model's burden is above the observed, as a share of it, at these `rows`."""
        # SciPy passes only the scenarios that it is still searching, and may cast their rows.
        rows = rows.astype(int)
        return model.run(points, rows).burden / observed[rows] - 1

    rows = np.arange(len(observed))
    ends = (np.zeros(len(rows)), np.ones(len(rows)))
    root = elementwise.find_root(relative_error, ends, args=(rows,), tolerances=_SEARCH_TOLERANCES)
    converged = root.success & (np.abs(root.f_x) < _LARGEST_MISMATCH)

    def if_matched(values: np.ndarray) -> np.ndarray:
        return np.where(converged, values, np.nan)

    points = np.where(converged, root.x, 0)  # A failed search may end at NaN, which cannot be run.
    final_states = model.run(points, rows).final_states
    burden_at_ends = np.column_stack([model.run(end, rows).burden for end in ends])
    return Match(
        values={name: if_matched(values) for name, values in model.values(points).items()},
        # Integration error can leave a state just below 0, from which no problem could start.
        states={name: if_matched(values.clip(0)) for name, values in final_states.items()},
        converged=converged,
        reachable=np.sort(burden_at_ends),
    )
