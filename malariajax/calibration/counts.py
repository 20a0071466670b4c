"""Fitting a model to counts of cases, for many sites at once."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float
from scipy.stats import qmc

from malariajax.calibration import likelihood, uncertainty
from malariajax.calibration.cases import SPIN_UP, Cases, sites_in_climate
from malariajax.calibration.likelihood import Counts, Estimate
from malariajax.calibration.unknowns import (
    Range,
    Unknowns,
    Wanted,
    checked_range,
    present_value,
    ranges_of,
    with_values,
)
from malariajax.climate import gaps, periods
from malariajax.climate.periods import Date, as_date
from malariajax.climate.record import Climate, covering
from malariajax.control.batch.job import cores
from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import Problem, take
from malariajax.control.simulate import simulate
from malariajax.control.system.equations import separate
from malariajax.errors import InputError, require_known

REPORTING = "reporting"

_SHARE = Quantity("", low=0, high=1, above_low=True)
_TOLERANCES: dict[str, Any] = {"rtol": 1e-7, "atol": 1e-9}
# A trial that needs more steps a day than this is too far off to be worth finishing.
_MOST_STEPS_A_DAY = 50
_LANES, _FEWEST_FOR_LANES = 34, 100


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` returns. Each array has one row a site.

    Attributes:
        cases: What was fitted to.
        values: The best value of each unknown, `reporting` among them if it was fitted.
        intervals: The low and high end of each unknown's 95% interval.
        dispersion: The k in a count's variance m + m²/k.
        log_likelihood: Of the periods that were fitted.
        expected: The mean count in every period, held out or not.
        converged: Whether the likelihood is at a maximum.
        warnings: Why a site failed, or why its values may mislead.
        held_out_error: The mean absolute error in the periods held out.
        seasonal_error: The same for the fitted periods' mean count at that time of year.
    """

    cases: Cases
    values: dict[str, Float[np.ndarray, " sites"]]
    intervals: dict[str, Float[np.ndarray, "sites 2"]]
    dispersion: Float[np.ndarray, " sites"]
    log_likelihood: Float[np.ndarray, " sites"]
    expected: Float[np.ndarray, "sites periods"]
    converged: Bool[np.ndarray, " sites"]
    warnings: list[list[str]]
    held_out_error: Float[np.ndarray, " sites"]
    seasonal_error: Float[np.ndarray, " sites"]
    _sample: Callable[[int, int], dict[str, np.ndarray]] = field(repr=False)
    _problem: Problem = field(repr=False)
    _controls: Mapping[str, np.ndarray] = field(repr=False)

    def table(
        self, draws: int = 0, *, states_on: Date | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """The fitted values by site, as `--scenarios` takes them. Failed sites are left out.

        Args:
            draws: Give this many rows a site, drawn from the fit's uncertainty.
            states_on: Add each state at the period's edge nearest to this date, to plan from it.
            seed: For the draws.
        """
        rows = np.repeat(np.arange(len(self.cases.sites)), max(draws, 1))
        values = self._sample(draws, seed) if draws else self.values
        kept = np.isfinite(self.log_likelihood)[rows]
        rows, values = rows[kept], {n: v.ravel()[kept] for n, v in values.items() if n != REPORTING}
        if states_on is not None and len(rows):
            edge = edge_nearest(self.cases, states_on) - len(self.cases.edges)
            problem = with_values(take(self._problem, rows), values)
            levels = {name: level[rows] for name, level in self._controls.items()}
            states = simulate(problem, levels, **_TOLERANCES).states
            scalars = [name for name in states if not problem.shape_of(name)]
            values |= {name: np.asarray(states[name])[..., edge].clip(0) for name in scalars}
        return pd.DataFrame({"site": np.array(self.cases.sites)[rows], **values})


def edge_nearest(cases: Cases, date: Date) -> int:
    """The index of the edge nearest to a date within the record."""
    day, edges = as_date(date), cases.edges
    if not edges[0] <= day <= edges[-1]:
        raise InputError(f"The states are known from {edges[0]} to {edges[-1]}, not on {day}.")
    return int(np.abs(edges - day).argmin())


def calibrate(
    problem: Problem,
    cases: Cases,
    fit: Wanted,
    *,
    climate: Climate | None = None,
    controls: Mapping[str, Any] | None = None,
    output: str = "infections",
    reporting: float | Range = (1e-4, 1.0),
    spin_up: float = SPIN_UP,
    hold_out: float = 0,
    starts: int = 4,
) -> Calibration:
    """Find the values under which each site's counts are most likely.

    A count is negative binomial, and its mean is `reporting` times the period's total of `output`.

    Args:
        problem: One scenario, or one for each site of `cases`. Its time 0 is their first day.
        cases: The counts.
        fit: The parameters and starting states to fit: names, or a `(low, high)` by name. The
            default range is from a thousandth to 30 times the problem's value.
        climate: Drives the model at the sites and dates of the cases. If it does not reach back
            over the spin-up, each site's average year does.
        controls: The constant levels that were in use; each one number or one a site.
        output: Which of the problem's outputs the cases count.
        reporting: The share of it that is counted, or the range in which to fit that share.
        spin_up: How many days the model runs before the first count. Starting states are for then.
        hold_out: The share of the periods, at the end, to leave out of the fit and score it on.
        starts: How many starting points to try at each site.
    """
    if working_dtype() != np.float64:
        raise InputError("Calibration needs float64. Call malariajax.configure() first.")
    if not (0 <= spin_up < 1e5 and 0 <= hold_out < 1 and starts >= 1):
        raise InputError("spin_up must be 0 to 100,000, hold_out 0 to below 1, and starts 1 up.")
    sites, count = cases.counts.shape
    if problem.scenarios not in (None, sites):
        raise InputError(f"The problem has {problem.scenarios} scenarios for {sites} sites.")
    ranges = ranges_of(problem, fit)
    names = tuple(ranges)
    if np.ndim(reporting):
        ranges[REPORTING] = checked_range(REPORTING, reporting, _SHARE)
    else:
        _SHARE.check(REPORTING, reporting)
    if not ranges:
        raise InputError("There is nothing to fit.")
    unknowns = Unknowns.within(ranges)
    problem = _over_the_record(problem, cases, climate, spin_up)
    require_known("output", output, separate(problem, problem.scenarios or 1)[0].outputs.names)
    levels = {
        n: np.broadcast_to(v, sites).astype(float)[:, None] for n, v in (controls or {}).items()
    }

    training = np.where(np.arange(count) < round(count * (1 - hold_out)), cases.counts, np.nan)
    usable = ((~np.isnan(training)).sum(axis=1) > len(ranges) + 1) & (np.nansum(training, 1) > 0)
    site_of = np.repeat(np.arange(sites), starts)
    run = _Runner(problem, names, output, levels, _LANES if len(site_of) > _FEWEST_FOR_LANES else 1)

    def predict(rows: np.ndarray, point: np.ndarray) -> tuple[Counts, np.ndarray]:
        values = unknowns.values(point)
        totals, slopes = (a[:, -count:] for a in run(site_of[rows], values[:, : len(names)]))
        totals = np.where(usable[site_of[rows], None], totals, np.nan)
        share = values[:, -1:] if REPORTING in ranges else np.full((1, 1), reporting)
        slopes = np.dstack([share[..., None] * slopes, totals])[..., : len(ranges)]
        return share * totals, slopes * unknowns.slopes(point)[:, None]

    first = _starting_points(problem, unknowns, names, sites, starts)
    if REPORTING in ranges:  # Start where the totals agree.
        values, means = unknowns.values(first), predict(np.arange(len(first)), first)[0]
        with np.errstate(all="ignore"):
            ratio = np.nansum(training, 1)[site_of] / (means * ~np.isnan(training[site_of])).sum(1)
        values[:, -1] *= np.nan_to_num(ratio, nan=1, posinf=1)
        first = unknowns.point(values)
    tried, at_maximum = likelihood.maximise(predict, training[site_of], first)
    merit = (tried.log_likelihood + 0.01 * at_maximum).reshape(sites, starts)
    winners = merit.argmax(axis=1) + starts * np.arange(sites)
    best, converged = Estimate(*(a[winners] for a in tried)), at_maximum[winners]

    warnings = uncertainty.cautions(best, training, unknowns.names)
    for row in np.flatnonzero(~converged):
        warnings[row].insert(0, _failure(usable[row], np.isfinite(best.log_likelihood[row])))
    for row in np.flatnonzero((unknowns.values(best.point)[:, -1] == 1) & (REPORTING in ranges)):
        warnings[row].append("Every infection would be counted: is the population too small?")
    by_name = functools.partial(_by_name, unknowns, np.isfinite(best.log_likelihood))
    spread = uncertainty.half_widths(best, training)[:, None] * np.array([[-1], [1]])
    held_out_error, seasonal_error = _held_out_errors(cases, training, best.means)
    return Calibration(
        cases,
        by_name(best.point),
        by_name((best.point[:, None] + spread).clip(0, 1)),
        np.where(np.isfinite(best.log_likelihood), best.dispersion, np.nan),
        best.log_likelihood,
        best.means,
        converged,
        warnings,
        held_out_error,
        seasonal_error,
        lambda draws, seed: by_name(uncertainty.draws(best, training, draws, seed)),
        problem,
        levels,
    )


def _over_the_record(
    problem: Problem, cases: Cases, climate: Climate | None, spin_up: float
) -> Problem:
    """The problem with an interval for each period, after some for the spin-up."""
    edges = (cases.edges - cases.edges[0]).astype(float)
    before = np.linspace(-spin_up, 0, int(np.ceil(spin_up / edges[1])) + 1)[:-1]
    problem = problem.with_grid(times=np.concatenate([before, edges]))
    if climate is None:
        return problem
    climate = climate.select(sites_in_climate(cases, climate.sites, climate.aliases))
    return problem.with_climate(
        covering(climate, cases.edges[0], edges[-1], spin_up), cases.edges[0]
    )


def _starting_points(
    problem: Problem, unknowns: Unknowns, names: tuple[str, ...], sites: int, starts: int
) -> np.ndarray:
    """For each site, the problem's own values and then points spread over the middle of the box."""
    values = np.tile(unknowns.high, (sites, 1))
    for index, name in enumerate(names):
        values[:, index] = present_value(problem, name)
    spread = 0.15 + 0.7 * qmc.LatinHypercube(len(unknowns.names), rng=0).random(max(starts - 1, 1))
    others = np.tile(spread[: starts - 1], (sites, 1, 1))
    return np.hstack([unknowns.point(values)[:, None], others]).reshape(sites * starts, -1)


@dataclass(frozen=True)
class _Runner:
    """Gives an output and its slopes in the fitted values, in chunks of one size on every core."""

    problem: Problem
    names: tuple[str, ...]
    output: str
    levels: dict[str, np.ndarray]
    width: int

    def __call__(self, sites: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
        most = int(_MOST_STEPS_A_DAY * np.ptp(self.problem.times)) + 20 * self.problem.intervals

        def chunk(start: int) -> tuple:
            rows = np.minimum(np.arange(start, start + self.width), len(sites) - 1)
            levels = {name: level[sites[rows]] for name, level in self.levels.items()}
            given = (take(self.problem, sites[rows]), values[rows], levels)
            with jax.enable_x64():
                return jax.device_get(_linearised(self.names, self.output, most, *given))

        with ThreadPoolExecutor(cores()) as threads:
            parts = list(threads.map(chunk, range(0, len(sites), self.width)))
        return [np.concatenate(part)[: len(sites)] for part in zip(*parts, strict=True)]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _linearised(
    names: tuple[str, ...], output: str, most: int, problem: Problem, values: Array, levels: dict
) -> tuple[Array, Array]:
    def totals(shift: Array) -> tuple[Array, Array]:
        batch = with_values(problem, {n: values[:, k] + shift[k] for k, n in enumerate(names)})
        found = simulate(batch, levels, max_steps=most, **_TOLERANCES).outputs[output]
        found = jnp.broadcast_to(jnp.atleast_2d(found), (len(values), problem.intervals))
        return found, found

    slopes, found = jax.jacfwd(totals, has_aux=True)(jnp.zeros(max(len(names), 1)))
    return found, slopes[..., : len(names)]


def _by_name(unknowns: Unknowns, found: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
    values = np.where(found, unknowns.values(points).T, np.nan)
    return {name: column.T for name, column in zip(unknowns.names, values, strict=True)}


def _failure(usable: bool, finite: bool) -> str:
    if not usable:
        return "There are too few counts to fit, or all are 0."
    if not finite:
        return "The model failed at every start. Check this site's values, or narrow the ranges."
    return "The fit did not reach a maximum. Fit fewer values, narrow their ranges, or add starts."


def _held_out_errors(cases: Cases, training: Counts, means: Counts) -> list[np.ndarray]:
    held = np.where(np.isnan(training), cases.counts, np.nan)
    seasons = periods.seasons(cases.edges, periods.period_of(cases.edges) or "month")
    seasonal = gaps.by_season(training, seasons, seasons.max() + 1)[:, seasons]
    return [gaps.mean_present(np.abs(held - guess), axis=1) for guess in (means, seasonal)]
