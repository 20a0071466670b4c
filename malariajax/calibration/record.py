"""A fit as a stored result of the kind `calibration`. docs/results.md describes it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from malariajax.labelled.dataset import format_attributes, outcome, variable

if TYPE_CHECKING:
    from malariajax.calibration.counts import Calibration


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


def of_counts(fit: "Calibration") -> xr.Dataset:
    """A fit to counts of cases, with its uncertainty and the counts themselves."""
    low, high = np.stack(list(fit.intervals.values()), axis=-1).transpose(1, 0, 2)
    result = of_values(fit.cases.sites, fit.values, fit.status, fit.warnings).assign(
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
    periods = ("case_period", edges[:-1].astype("datetime64[s]"), {"end": str(edges[-1])})
    return result.assign_coords(case_period=periods)
