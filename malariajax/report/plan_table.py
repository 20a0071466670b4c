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
