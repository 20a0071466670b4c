"""The axes of time that results share. Free of JAX."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

Result = Any
"""What a function of the library returned, or the dataset of that."""

LONG_AXES = {
    "time",
    "interval",
    "node",
    "day",
    "iteration",
    "climate_period",
    "case_period",
    "month",
    "later_month",
}
"""The axes that can make a result large. A summary has none of these.

All are of time, except a solver's `iteration` and the `node` along a branch of equilibria.
"""


def is_stretched(result: "xr.Dataset") -> bool:
    """Whether each scenario has its own `horizon`, so that `time` is a share of the way to it.

    `time` then runs from 0 to 1, and the attribute `start` of `horizon` is the true time at 0.
    """
    return "horizon" in result and "start" in result["horizon"].attrs


def true_times(result: "xr.Dataset") -> np.ndarray:
    """The times of the intervals' edges, with a row for each scenario if the horizon was free."""
    times = result["time"].values
    if not is_stretched(result):
        return times
    start = result["horizon"].attrs["start"]
    durations = result["horizon"].values[..., None] - start
    return start + times * durations


def summaries(result: "xr.Dataset") -> "xr.Dataset":
    """The result without the variables that have any of the `LONG_AXES`."""
    long_variables = [name for name, values in result.items() if LONG_AXES & set(values.dims)]
    return result.drop_vars(long_variables)
