"""A fit as a stored result of the kind `calibration`. docs/results.md describes it."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from malariajax.labelled.metadata import format_attributes
from malariajax.labelled.variables import outcome, variable


def dataset_of_values(
    sites: Sequence[str],
    values: Mapping[str, np.ndarray],
    status: np.ndarray,
    warnings: list[list[str]],
) -> xr.Dataset:
    """The dataset that every kind of fit starts from: each site's values, status and warnings.

    `values` has each fitted parameter or starting state by site, and `status` a `Status` code for
    each site. Sites lie along the axis `scenario`, which `variable` puts first, and the names of
    the values along `unknown`. `outcome` gives the variables `converged` and `status`.
    """
    fitted = np.column_stack(list(values.values()))
    warning_texts = [" ".join(of_site) for of_site in warnings]
    variables = outcome(status) | {
        "fitted": variable(fitted, "best value", "unknown"),
        "warnings": variable(warning_texts, "why its values may mislead"),
    }
    coordinates = {
        "scenario": np.arange(len(sites)),
        "site": ("scenario", list(sites)),
        "unknown": list(values),
    }
    return xr.Dataset(variables, coordinates, format_attributes("calibration"))
