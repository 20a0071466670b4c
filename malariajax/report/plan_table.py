"""A result's plan as a dated table."""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.climate.periods import DAY
from malariajax.errors import InputError
from malariajax.labelled.axes import Result, true_times
from malariajax.labelled.conversion import as_dataset
from malariajax.programmes.tables.written import rounds_table

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def plan_table(result: Result) -> "pd.DataFrame":
    """A row for each scenario and interval: its `first_day` and `last_day`, levels and outputs.

    Without dates, or with intervals under a day, the times `start` and `end` take their place.
    For a result of `evaluate` or `national_plan`, there is a row for each round: one delivery
    of an intervention.
    """
    import pandas as pd

    result = as_dataset(result)
    if "plan_months" in result.attrs:  # Only a result of rounds has this.
        return rounds_table(result)
    # The axes must be (scenario, interval, control). A comparison has one of strategies too.
    if "controls" not in result or result["controls"].ndim != 3:
        raise InputError("This result holds no schedule for each scenario.")
    scenarios = result.sizes["scenario"]
    intervals = result.sizes["interval"]

    # The coordinates of `status` are what tells the scenarios apart, such as their sites.
    labels = {"scenario": result["scenario"], **result["status"].coords}
    labels["converged"] = result["converged"]
    columns = {name: np.repeat(values.values, intervals) for name, values in labels.items()}
    for name, values in _ends_of_intervals(result).items():
        columns[name] = np.broadcast_to(values, (scenarios, intervals)).ravel()
    for axis in ("control", "output"):
        if axis in result.dims:
            values = result[f"{axis}s"].values.reshape(scenarios * intervals, -1)
            for name, column in zip(result[axis].values, values.T, strict=True):
                heading = f"{name}_" if name in columns else name
                columns[heading] = column
    return pd.DataFrame(columns)


def _ends_of_intervals(result: "xr.Dataset") -> dict[str, np.ndarray]:
    """The two columns that say when each interval is, by heading."""
    is_dated = "date" in result.coords
    if is_dated and np.diff(result["time"].values).min() >= 1:
        # A day belongs to the interval that holds its start, so each edge is rounded up.
        nearly_a_day = DAY - np.timedelta64(1, "s")
        days = (result["date"].values + nearly_a_day).astype("datetime64[D]")
        return {"first_day": days[:-1], "last_day": days[1:] - DAY}
    # `true_times` has a row for each scenario if each has its own horizon.
    edges = result["date"].values if is_dated else true_times(result)
    return {"start": edges[..., :-1], "end": edges[..., 1:]}
