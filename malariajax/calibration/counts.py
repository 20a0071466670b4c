"""Fitting a model to counts of cases, for many sites at once.

    count ~ NegativeBinomial(mean = reporting × the period's output, variance = mean + mean² / k)

`likelihood` finds the maximum, and `uncertainty` the intervals around it.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.stats import qmc

from malariajax.calibration import likelihood, record, uncertainty
from malariajax.calibration.cases import SPIN_UP, Cases, sites_in_climate
from malariajax.calibration.likelihood import Counts, Estimate
from malariajax.calibration.linearised import ATOL, RTOL, Linearised
from malariajax.calibration.unknowns import (
    Range,
    Unknowns,
    Wanted,
    checked_range,
    present_value,
    ranges_of,
    require_any_grid,
)
from malariajax.climate import gaps, periods
from malariajax.climate.periods import Date, as_date
from malariajax.climate.record import Climate, covering
from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import Problem, take, with_values
from malariajax.control.simulate import simulate
from malariajax.control.status import Status, explain
from malariajax.control.system.separation import separate
from malariajax.errors import InputError, require_known
from malariajax.labelled.dataset import dataset_of, variable

REPORTING = "reporting"

_SHARE = Quantity("", low=0, high=1, above_low=True)
_FAILED_AT_EVERY_START = (
    "The model failed at every start. Check this site's values, or narrow the ranges."
)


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
    _cause: Int[np.ndarray, " sites"] | int = field(default=Status.NO_MAXIMUM, repr=False)

    @property
    def status(self) -> Int[np.ndarray, " sites"]:
        """How each site's fit ended, as a `Status`."""
        return np.where(self.converged, Status.CONVERGED, self._cause)

    @property
    def message(self) -> str | list[str]:
        """Each site's status in words, with the remedy."""
        return explain(self.status)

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
            states = simulate(problem, levels, rtol=RTOL, atol=ATOL).states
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
    require_any_grid(problem)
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
    run = Linearised(problem, names, output, levels)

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
    outcomes = {
        Status.CONVERGED: converged,
        Status.TOO_FEW_COUNTS: ~usable,
        Status.NOT_FINITE: ~np.isfinite(best.log_likelihood),
    }
    status = np.select(list(outcomes.values()), list(outcomes), Status.NO_MAXIMUM)
    for row in np.flatnonzero(~converged):
        failed = status[row] == Status.NOT_FINITE
        warnings[row].insert(0, _FAILED_AT_EVERY_START if failed else Status(status[row]).message)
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
        _cause=status,
    )


def _over_the_record(
    problem: Problem, cases: Cases, climate: Climate | None, spin_up: float
) -> Problem:
    """The problem with an interval for each period, after some for the spin-up."""
    edges = (cases.edges - cases.edges[0]).astype(float)
    before = np.linspace(-spin_up, 0, int(np.ceil(spin_up / min(edges[1], 31))) + 1)[:-1]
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


def _by_name(unknowns: Unknowns, found: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
    values = np.where(found, unknowns.values(points).T, np.nan)
    return {name: column.T for name, column in zip(unknowns.names, values, strict=True)}


def _held_out_errors(cases: Cases, training: Counts, means: Counts) -> list[np.ndarray]:
    held = np.where(np.isnan(training), cases.counts, np.nan)
    seasons = periods.seasons(cases.edges, periods.period_of(cases.edges) or "month")
    seasonal = gaps.by_season(training, seasons, seasons.max() + 1)[:, seasons]
    return [gaps.mean_present(np.abs(held - guess), axis=1) for guess in (means, seasonal)]


@dataset_of.register
def _(fit: Calibration) -> xr.Dataset:
    """A fit to counts of cases, with its uncertainty and the counts themselves."""
    low, high = np.stack(list(fit.intervals.values()), axis=-1).transpose(1, 0, 2)
    result = record.of_values(fit.cases.sites, fit.values, fit.status, fit.warnings).assign(
        fitted_low=variable(low, "low end of the 95% interval", "unknown"),
        fitted_high=variable(high, "high end of the 95% interval", "unknown"),
        dispersion=variable(fit.dispersion, "the k in a count's variance m + m²/k"),
        log_likelihood=variable(fit.log_likelihood, "of the periods that were fitted"),
        held_out_error=variable(fit.held_out_error, "mean absolute error in the periods held out"),
        seasonal_error=variable(fit.seasonal_error, "the same for the seasonal mean"),
        counts=variable(fit.cases.counts, "cases counted", "case_period"),
        expected=variable(fit.expected, "mean count under the fit", "case_period"),
    )
    edges = fit.cases.edges
    periods = ("case_period", edges[:-1].astype("datetime64[s]"), {"end": str(edges[-1])})
    return result.assign_coords(case_period=periods)
