"""A fit as a stored result of the kind `calibration`. docs/results.md describes it."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from malariajax.labelled.dataset import format_attributes, outcome, variable


def of_values(
    sites: Sequence[str],
    values: Mapping[str, np.ndarray],
    status: np.ndarray,
    warnings: list[list[str]],
) -> xr.Dataset:
    """What every fit has: each site's values, and how it ended."""
    variables = outcome(status) | {
        "fitted": variable(np.column_stack(list(values.values())), "best value", "unknown"),
        "warnings": variable([" ".join(own) for own in warnings], "why its values may mislead"),
    }
    coordinates = {
        "scenario": np.arange(len(sites)),
        "site": ("scenario", list(sites)),
        "unknown": list(values),
    }
    return xr.Dataset(variables, coordinates, format_attributes("calibration"))
