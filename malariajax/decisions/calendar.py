"""Schedules that change only when a calendar month or quarter does."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.climate.periods import DAY, MONTH, Date, as_date
from malariajax.errors import require_known

if TYPE_CHECKING:
    import xarray as xr

    from malariajax.control.problem.statement import Problem

MONTHS_IN = {"month": 1, "quarter": 3}
_SECONDS_IN_A_DAY = 24 * 60 * 60


def calendar_plan(
    problem: "Problem",
    start: Date,
    period: str = "month",
    plan: Callable[..., "xr.Dataset"] | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Solve with each control constant in each calendar `month` or `quarter`, from `start` on.

    `options` go to `solve`, or to `plan` if that is `allocate` or `shared_plan`. The dataset has
    dates, and `finer_objective`: the cost on the problem's own intervals.
    """
    # These load JAX, which the command line does not need in order to read `MONTHS_IN`.
    from malariajax.control.solve import solve
    from malariajax.control.transforms.constraints import require_fixed_horizon
    from malariajax.labelled import dataset
    from malariajax.labelled.variables import variable

    require_fixed_horizon(options.get("constraints", ()), "A calendar")
    require_known("calendar period", period, MONTHS_IN)
    first_day = as_date(start)
    edges = _calendar_edges(np.asarray(problem.times), first_day, MONTHS_IN[period])
    on_calendar = problem.with_grid(times=edges)
    if plan:
        finer = plan(problem, **options)
        result = plan(on_calendar, **options)
    else:
        finer = solve(problem, **options)
        options["guess"] = finer
        result = dataset.against_no_control(solve(on_calendar, **options))
    cost = np.where(finer.converged, finer.objective, np.nan).reshape(-1)
    result["finer_objective"] = variable(cost, "cost of the finer plan", units="cost")
    return dated(result, first_day).assign_attrs(calendar=period)


def _calendar_edges(times: np.ndarray, first_day: np.datetime64, months_each: int) -> list[float]:
    """The ends of `times`, and between them each time at which a calendar period begins.

    Times are in days, and `times[0]` is `first_day`. A period has `months_each` months.
    """
    last_day = first_day + int(np.ptp(times)) * DAY
    first_month = first_day.astype("datetime64[M]")
    last_month = last_day.astype("datetime64[M]")
    later_months = np.arange(first_month + MONTH, last_month + MONTH, MONTH)
    # NumPy counts months from January 1970, so quarters begin at the multiples of 3.
    begins_a_period = later_months.astype(int) % months_each == 0
    first_days = later_months[begins_a_period].astype("datetime64[D]")
    inner_edges = times[0] + (first_days - first_day).astype(float)
    return [times[0], *inner_edges[inner_edges < times[-1]], times[-1]]


def dated(result: "xr.Dataset", start: np.datetime64) -> "xr.Dataset":
    """The result with a coordinate `date`, counted from `start`. Its times must be in days."""
    times = result["time"].values
    seconds = np.round((times - times[0]) * _SECONDS_IN_A_DAY)
    dates = start + seconds.astype("timedelta64[s]")
    return result.assign_coords(date=("time", dates))
