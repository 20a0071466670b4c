"""Setting one parameter from one observation, for users who have no series of cases."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.optimize import elementwise

from malariajax.calibration import record
from malariajax.calibration.cases import SPIN_UP_WITHOUT_CASES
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

_WEEKS = 52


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
    """For each scenario that was not matched, what its range can give of the `observation`."""
    advice = "No value in the range gives this {}; the range gives {:.3g} to {:.3g}."
    pairs = zip(match.converged, match.reachable, strict=True)
    return [[] if done else [advice.format(observation, *ends)] for done, ends in pairs]


@dataset_of.register
def _(match: Match) -> xr.Dataset:
    sites = [str(row) for row in range(len(match.converged))]
    return record.of_values(sites, match.values, match.status, warnings_of(match, "burden"))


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
    """
    require_any_grid(problem)
    if (prevalence is None) == (incidence is None):
        raise InputError("Give either a prevalence or an incidence.")
    kind, observed = ("prevalence", prevalence) if incidence is None else ("incidence", incidence)
    OBSERVATIONS[kind].check(kind, observed)
    unknowns = Unknowns.within(ranges_of(problem, fit))
    if len(unknowns.names) != 1:
        raise InputError("One observation can set one parameter, no more.")
    if "I_h" not in problem.state_names or (kind == "incidence" and problem.outputs is None):
        raise InputError("This needs a state I_h and, for incidence, an output called infections.")
    if not DAYS_IN_A_YEAR <= spin_up < 1e5:
        raise InputError(f"The spin-up must be from a year to 100,000 days, not {spin_up:g}.")
    size = problem.scenarios or np.size(observed)
    if np.size(observed) not in (1, size):
        raise InputError(f"There are {np.size(observed)} values of {kind} for {size} scenarios.")
    observed = np.broadcast_to(np.asarray(observed, float), size)
    weeks = int(np.ceil(spin_up / DAYS_IN_A_YEAR * _WEEKS))
    problem = problem.with_grid(times=np.arange(-weeks, 1) * (spin_up / weeks))
    days = _WEEKS * spin_up / weeks

    def run(point: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        values = {unknowns.names[0]: unknowns.values(point[:, None])[:, 0]}
        levels = {n: np.broadcast_to(v, size)[rows, None] for n, v in (controls or {}).items()}
        course = simulate(with_values(take(problem, rows), values), levels, rtol=1e-7, atol=1e-9)
        year = {name: np.asarray(v)[:, -_WEEKS:] for name, v in course.states.items()}
        if kind == "prevalence":
            return (year["I_h"] / humans(year)).mean(axis=1), year
        new = np.asarray(course.outputs["infections"])[:, -_WEEKS:] / humans(year)
        return 1000 * new.sum(axis=1) * DAYS_IN_A_YEAR / days, year

    def miss(point: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return run(point, rows.astype(int))[0] / observed[rows.astype(int)] - 1

    rows, ends = np.arange(size), (np.zeros(size), np.ones(size))
    root = elementwise.find_root(
        miss, ends, args=(rows,), tolerances={"fatol": 1e-5, "xatol": 1e-9}
    )
    converged = root.success & (np.abs(root.f_x) < 1e-3)
    point = np.where(converged, root.x, 0)
    known = lambda values: np.where(converged, values, np.nan)
    return Match(
        {unknowns.names[0]: known(unknowns.values(point[:, None])[:, 0])},
        {name: known(v[:, -1].clip(0)) for name, v in run(point, rows)[1].items()},
        converged,
        np.sort(np.column_stack([run(end, rows)[0] for end in ends])),
    )
