"""Fitting a model to counts of cases, for many sites at once.

    count ~ NegativeBinomial(mean = reporting × the period's output, variance = mean + mean² / k)

`multistart` and `likelihood` find the maximum, and `uncertainty` the intervals around it.

An *output* is a rate that the model integrates over each interval, such as infections, and
`reporting` is the share of it that is counted. The model first runs through a *spin-up*, before the
counts begin. The search works with *points* of the unit box, each of whose axes spans the range of
one unknown; `Unknowns.values` maps them back. An `Estimate` has each site's `point`, and there its
mean counts (`means`), `dispersion` k and `log_likelihood`, which is -inf if the model failed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from malariajax.calibration import record, uncertainty
from malariajax.calibration.cases import LONGEST_SPIN_UP, SPIN_UP, Cases, sites_in_climate
from malariajax.calibration.likelihood import Counts, Estimate
from malariajax.calibration.linearised import ATOL, RTOL, Linearised
from malariajax.calibration.multistart import CountModel, best_fits
from malariajax.calibration.unknowns import (
    Range,
    Unknowns,
    Wanted,
    checked_range,
    ranges_of,
    require_any_grid,
)
from malariajax.climate import gaps, periods
from malariajax.climate.periods import Date, as_date
from malariajax.climate.record import Climate, window_with_spin_up
from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import Problem, take, with_values
from malariajax.control.simulate import simulate
from malariajax.control.status import Status, explain
from malariajax.control.system.separation import separate
from malariajax.errors import InputError, require_known
from malariajax.labelled.dataset import dataset_of
from malariajax.labelled.variables import variable

REPORTING = "reporting"
"""The name of the share of the output that is counted, when it is among the unknowns."""

_SHARE = Quantity("", low=0, high=1, above_low=True)
# The spin-up is cut into intervals of at most a month, in days.
_LONGEST_SPIN_UP_INTERVAL = 31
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
        log_likelihood: The log likelihood of the periods that were fitted.
        expected: The mean count in every period, held out or not.
        converged: Whether the likelihood is at a maximum.
        warnings: Why a site failed, or why its values may mislead.
        held_out_error: The mean absolute error in the periods held out.
        seasonal_error: That error for a simple rival: the fitted periods' mean count at the same
            time of year.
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
    # From a number of draws and a seed to each unknown's values, by site and draw.
    _sample: Callable[[int, int], dict[str, np.ndarray]] = field(repr=False)
    # The problem over the spin-up and the counts, and the controls' levels that it ran under.
    _problem: Problem = field(repr=False)
    _controls: Mapping[str, np.ndarray] = field(repr=False)
    # The `Status` of each site that did not converge.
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
        values = self._sample(draws, seed) if draws else self.values
        site_of_row = np.repeat(np.arange(len(self.cases.sites)), max(draws, 1))
        kept = np.isfinite(self.log_likelihood)[site_of_row]
        site_of_row = site_of_row[kept]

        columns = {}
        for name, by_site in values.items():
            if name != REPORTING:  # It is no value of the model, so a scenario cannot set it.
                columns[name] = by_site.ravel()[kept]
        if states_on is not None and len(site_of_row):
            columns |= self._states_on(states_on, site_of_row, columns)
        return pd.DataFrame({"site": np.array(self.cases.sites)[site_of_row], **columns})

    def _states_on(
        self, date: Date, sites: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Each scalar state at the edge nearest to `date`, for these sites under these values.

        `sites` has the index of each row's site, and `values` an entry for each row.
        """
        # The spin-up's edges come before those of the cases, so count from the end.
        edge = _edge_nearest(self.cases, date) - len(self.cases.edges)
        problem = with_values(take(self._problem, sites), values)
        levels = {name: level[sites] for name, level in self._controls.items()}
        simulation = simulate(problem, levels, rtol=RTOL, atol=ATOL)

        states = {}
        for name, course in simulation.states.items():
            if not problem.shape_of(name):
                # Integration error can leave a state just below 0.
                states[name] = np.asarray(course)[..., edge].clip(0)
        return states


def _edge_nearest(cases: Cases, date: Date) -> int:
    """The index of the edge of a period that is nearest to a date within the record."""
    day = as_date(date)
    edges = cases.edges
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

    Returns:
        A `Calibration` with each site's values, their 95% intervals, and how its fit ended.
    """
    require_any_grid(problem)  # The model must not depend on its intervals, which are replaced.
    _check_settings(spin_up, hold_out, starts)
    sites = len(cases.sites)
    if problem.scenarios not in (None, sites):
        raise InputError(f"The problem has {problem.scenarios} scenarios for {sites} sites.")
    model_ranges = ranges_of(problem, fit)
    unknowns = _with_reporting(model_ranges, reporting)

    problem = _over_the_record(problem, cases, climate, spin_up)
    system, _ = separate(problem, problem.scenarios or 1)  # Tracing shows what outputs there are.
    require_known("output", output, system.outputs.names)
    levels = _levels_by_site(controls or {}, sites)

    # The model gives the mean counts at any point, and their Jacobian, for the search to climb by.
    model = CountModel(
        linearised=Linearised(problem, tuple(model_ranges), output, levels),
        unknowns=unknowns,
        fixed_share=None if np.ndim(reporting) else cast("float", reporting),
        counts=_without_held_out(cases.counts, hold_out),
    )
    best, converged = best_fits(model, problem, starts)
    return _calibration(cases, model, best, converged, problem, levels)


def _check_settings(spin_up: float, hold_out: float, starts: int) -> None:
    """Raise unless JAX computes in float64 and these settings of `calibrate` are in range."""
    if working_dtype() != np.float64:
        raise InputError("Calibration needs float64. Call malariajax.configure() first.")
    if not (0 <= spin_up < LONGEST_SPIN_UP and 0 <= hold_out < 1 and starts >= 1):
        raise InputError("spin_up must be 0 to 100,000, hold_out 0 to below 1, and starts 1 up.")


def _with_reporting(model_ranges: Mapping[str, Range], reporting: float | Range) -> Unknowns:
    """The unknowns: the model's own, and then the reporting share if a range is given for it."""
    if REPORTING in model_ranges:
        raise InputError(
            f"A calibration uses the name {REPORTING} for the share of cases that is counted. "
            "To fit the model's own value of that name, rename it."
        )
    ranges = dict(model_ranges)
    if np.ndim(reporting):
        ranges[REPORTING] = checked_range(REPORTING, reporting, _SHARE)
    else:
        _SHARE.check(REPORTING, reporting)
    if not ranges:
        raise InputError("There is nothing to fit.")
    return Unknowns.within(ranges)


def _over_the_record(
    problem: Problem, cases: Cases, climate: Climate | None, spin_up: float
) -> Problem:
    """The problem with an interval for each period of the cases, after some for the spin-up.

    Time 0 is the cases' first day. A climate, if there is one, drives it at the cases' sites.
    """
    first_day = cases.edges[0]
    edges = (cases.edges - first_day).astype(float)
    # The spin-up's intervals are no longer than the first period.
    longest_interval = min(edges[1], _LONGEST_SPIN_UP_INTERVAL)
    spin_up_intervals = int(np.ceil(spin_up / longest_interval))
    spin_up_edges = np.linspace(-spin_up, 0, spin_up_intervals + 1)[:-1]
    problem = problem.with_grid(times=np.concatenate([spin_up_edges, edges]))
    if climate is None:
        return problem

    climate = climate.select(sites_in_climate(cases, climate.sites, climate.aliases))
    # Cut it to the days of the spin-up and the counts. The average year fills in for the spin-up.
    climate = window_with_spin_up(climate, first_day, days=edges[-1], lead=spin_up)
    return problem.with_climate(climate, first_day)


def _levels_by_site(controls: Mapping[str, Any], sites: int) -> dict[str, np.ndarray]:
    """Each constant level as a schedule with one row a site and one column for all intervals."""
    schedules = {}
    for name, level in controls.items():
        by_site = np.broadcast_to(level, sites).astype(float)
        schedules[name] = by_site[:, None]
    return schedules


def _without_held_out(counts: Counts, hold_out: float) -> Counts:
    """The counts, with NaN in the share `hold_out` of the periods at the end."""
    total = counts.shape[1]
    is_fitted = np.arange(total) < round(total * (1 - hold_out))
    return np.where(is_fitted, counts, np.nan)


def _calibration(
    cases: Cases,
    model: CountModel,
    best: Estimate,
    converged: Bool[np.ndarray, " sites"],
    problem: Problem,
    levels: Mapping[str, np.ndarray],
) -> Calibration:
    """The result of `calibrate`, from each site's best fit.

    `model.counts` has NaN for the periods that were held out. `problem` and `levels` are kept so
    that the result can simulate the states.
    """
    unknowns = model.unknowns
    fitted_counts = model.counts
    has_fit = np.isfinite(best.log_likelihood)
    status = np.select(
        [converged, ~model.has_enough_counts, ~has_fit],
        [Status.CONVERGED, Status.TOO_FEW_COUNTS, Status.NOT_FINITE],
        default=Status.NO_MAXIMUM,
    )

    def values_at(points: np.ndarray) -> dict[str, np.ndarray]:
        """The values by name at points whose first axis is the sites; NaN where a site failed."""
        values = unknowns.values(points)
        values[~has_fit] = np.nan
        return {name: values[..., column] for column, name in enumerate(unknowns.names)}

    def sample(draws: int, seed: int) -> dict[str, np.ndarray]:
        return values_at(uncertainty.draws(best, fitted_counts, draws, seed))

    half_widths = uncertainty.half_widths(best, fitted_counts)
    interval_ends = np.stack([best.point - half_widths, best.point + half_widths], axis=1)
    held_out = np.where(np.isnan(fitted_counts), cases.counts, np.nan)
    return Calibration(
        cases=cases,
        values=values_at(best.point),
        intervals=values_at(interval_ends.clip(0, 1)),
        dispersion=np.where(has_fit, best.dispersion, np.nan),
        log_likelihood=best.log_likelihood,
        expected=best.means,
        converged=converged,
        warnings=_warnings(model, best, status),
        held_out_error=_mean_absolute_error(held_out, best.means),
        seasonal_error=_mean_absolute_error(held_out, _seasonal_means(fitted_counts, cases.edges)),
        _sample=sample,
        _problem=problem,
        _controls=levels,
        _cause=status,
    )


def _warnings(model: CountModel, best: Estimate, status: np.ndarray) -> list[list[str]]:
    """For each site, why its fit failed if it did, and then why its values may mislead.

    `status` has each site's `Status`. Unless its share is fixed, `reporting` is the last unknown.
    """
    warnings = uncertainty.cautions(best, model.counts, model.unknowns.names)
    for site in np.flatnonzero(status != Status.CONVERGED):
        cause = Status(status[site])
        message = _FAILED_AT_EVERY_START if cause == Status.NOT_FINITE else cause.message
        warnings[site].insert(0, message)

    if model.fixed_share is None:
        fitted_share = model.unknowns.values(best.point)[:, -1]
        for site in np.flatnonzero(fitted_share == 1):
            warnings[site].append("Every infection would be counted: is the population too small?")
    return warnings


def _seasonal_means(counts: Counts, edges: np.ndarray) -> Counts:
    """For each period, the site's mean count at that time of year."""
    # Irregular periods have no kind, and are grouped by the month that they start in.
    period = periods.period_of(edges) or "month"
    seasons = periods.seasons(edges, period)
    by_season = gaps.by_season(counts, seasons, seasons.max() + 1)
    return by_season[:, seasons]


def _mean_absolute_error(counts: Counts, predictions: Counts) -> Float[np.ndarray, " sites"]:
    """Each site's mean absolute error, over the counts that are present."""
    return gaps.mean_present(np.abs(counts - predictions), axis=1)


@dataset_of.register
def _dataset_of_calibration(fit: Calibration) -> xr.Dataset:
    """A fit to counts of cases as a stored result, with its intervals and the counts themselves.

    `variable` takes the values, their description, and the names of any axes after the sites'.
    """
    low = np.column_stack([ends[:, 0] for ends in fit.intervals.values()])
    high = np.column_stack([ends[:, 1] for ends in fit.intervals.values()])
    result = record.dataset_of_values(fit.cases.sites, fit.values, fit.status, fit.warnings)
    result = result.assign(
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
    first_days = edges[:-1].astype("datetime64[s]")
    return result.assign_coords(case_period=("case_period", first_days, {"end": str(edges[-1])}))
