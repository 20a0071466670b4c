"""Plans that change only when a calendar month or quarter does."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.climate.periods import DAY, MONTH, Date, as_date
from malariajax.errors import require_known

if TYPE_CHECKING:
    import xarray as xr

    from malariajax.control.problem.statement import Problem

MONTHS_IN = {"month": 1, "quarter": 3}


def calendar_plan(
    problem: "Problem",
    start: Date,
    period: str = "month",
    plan: Callable[..., "xr.Dataset"] | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Solve with one level for each calendar `month` or `quarter`, from the date `start`.

    `options` go to `solve`, or to `plan` if that is `allocate` or `shared_plan`. The dataset has
    dates, and `finer_objective`: the cost on the problem's own intervals.
    """
    from malariajax.control.solve import solve
    from malariajax.control.transforms.constraints import require_fixed_horizon
    from malariajax.labelled import dataset

    require_fixed_horizon(options.get("constraints", ()), "A calendar")
    require_known("calendar period", period, MONTHS_IN)
    first, times = as_date(start), np.asarray(problem.times)
    ends = [(first + int(d) * DAY).astype("datetime64[M]") + MONTH for d in (0, np.ptp(times))]
    months = np.arange(ends[0], ends[1], MONTH)
    turns = months[months.astype(int) % MONTHS_IN[period] == 0].astype("datetime64[D]")
    days = times[0] + (turns - first).astype(float)
    edges = [times[0], *days[days < times[-1]], times[-1]]
    coarse = problem.with_grid(times=edges)
    if plan:
        finer, result = plan(problem, **options), plan(coarse, **options)
    else:
        finer = solve(problem, **options)
        options["guess"] = finer
        found = solve(coarse, **options)
        result = dataset.against_no_control(found)
    cost = np.where(finer.converged, finer.objective, np.nan).reshape(-1)
    result["finer_objective"] = dataset.variable(cost, "cost of the finer plan", units="cost")
    return dated(result, first).assign_attrs(calendar=period)


def dated(result: "xr.Dataset", start: np.datetime64) -> "xr.Dataset":
    """Add the date of each time, given that of the first."""
    days = result["time"].values - result["time"].values[0]
    return result.assign_coords(date=("time", start + np.round(days * 86400).astype("m8[s]")))
