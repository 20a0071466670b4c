"""Plans that change only when a calendar month or quarter does, and their dated table."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.climate.periods import DAY, MONTH, Date, as_date
from malariajax.decisions.rounds_table import rounds_table
from malariajax.errors import InputError, require_known
from malariajax.labelled.axes import Result, true_times
from malariajax.labelled.conversion import as_dataset

if TYPE_CHECKING:
    import pandas as pd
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


def plan_table(result: Result) -> "pd.DataFrame":
    """A row for each scenario and interval: its `first_day` and `last_day`, levels and outputs.

    Without dates, or with intervals under a day, the times `start` and `end` take their place.
    For a result of `evaluate` or `national_plan`, there is a row for each round.
    """
    import pandas as pd

    result = as_dataset(result)
    if "plan_months" in result.attrs:
        return rounds_table(result)
    if "controls" not in result or result["controls"].ndim != 3:
        raise InputError("This result holds no schedule for each scenario.")
    size, intervals = result.sizes["scenario"], result.sizes["interval"]
    labels = {"scenario": result["scenario"]} | dict(result["status"].coords)
    columns = {name: np.repeat(values.values, intervals) for name, values in labels.items()}
    columns["converged"] = np.repeat(result["converged"].values, intervals)
    if "date" in result.coords and np.diff(result["time"].values).min() >= 1:
        # A day belongs to the interval that holds its start.
        days = (result["date"].values + np.timedelta64(86399, "s")).astype("datetime64[D]")
        ends = {"first_day": days[:-1], "last_day": days[1:] - DAY}
    else:
        edges = result["date"].values if "date" in result.coords else true_times(result)
        ends = {"start": edges[..., :-1], "end": edges[..., 1:]}
    columns |= {name: np.broadcast_to(v, (size, intervals)).ravel() for name, v in ends.items()}
    for axis in ("control", "output"):
        if axis in result.dims:
            values = result[f"{axis}s"].values.reshape(size * intervals, -1)
            for name, column in zip(result[axis].values, values.T, strict=True):
                columns[f"{name}_" if name in columns else name] = column
    return pd.DataFrame(columns)
