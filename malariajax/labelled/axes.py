"""The axes of time that results share. Free of JAX."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

Result = Any
"""What a function of the library returned, or the dataset of that."""

LONG_AXES = {"time", "interval", "node", "day", "iteration", "climate_period", "case_period"}
LONG_AXES |= {"month", "later_month"}
"""A summary has none of these."""


def is_stretched(result: "xr.Dataset") -> bool:
    """Whether each scenario has its own `horizon`, so that `time` is a share of the way to it."""
    return "horizon" in result and "start" in result["horizon"].attrs


def true_times(result: "xr.Dataset") -> np.ndarray:
    """The intervals' edges; with a row a scenario if the result `is_stretched`."""
    times = result["time"].values
    if not is_stretched(result):
        return times
    start = result["horizon"].attrs["start"]
    return start + times * (result["horizon"].values[..., None] - start)


def summaries(result: "xr.Dataset") -> "xr.Dataset":
    """The result without the variables that have an axis of time."""
    return result.drop_vars([n for n, v in result.items() if LONG_AXES & set(v.dims)])
