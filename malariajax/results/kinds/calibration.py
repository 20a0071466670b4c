"""Values fitted at each site, from `calibrate` or `match_burden`.

The result's `fitted` values lie along its axis `unknown`. A fit to a series also has the
`dispersion` of its negative binomial counts, and two mean absolute errors over the periods held
out: the fit's `held_out_error`, and the `seasonal_error` of the mean count at the same time of
year.
"""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.results import tables
from malariajax.results.digest import Columns, Failure, Figures, Table, drawing
from malariajax.results.findings import median_and_range
from malariajax.results.kind import Kind, Showing
from malariajax.text import count

if TYPE_CHECKING:
    import xarray as xr

# Each fit takes a figure of its own, and more would crowd the page.
_MAX_FITS_DRAWN = 12


def _findings(converged: "xr.Dataset") -> list[str]:
    """Each fitted value over the sites, and how well the fits predict any periods held out."""
    sentences = []
    for name in converged["unknown"].values:
        fitted = converged["fitted"].sel(unknown=name)
        sentences.append(f"The fitted {name} is {median_and_range(fitted)}.")
    if "held_out_error" in converged and converged["held_out_error"].notnull().any():
        beats_seasonal_mean = converged["held_out_error"] < converged["seasonal_error"]
        wins = int(beats_seasonal_mean.sum())
        sites = count(converged.sizes["scenario"], "site")
        sentences.append(
            f"On the periods held out, it beats the seasonal mean at {wins} of {sites}."
        )
    return sentences


def _tables(showing: Showing) -> list[Table]:
    return [tables.of_scenarios(showing, headings={}, more_columns=_fit_columns, caption="Sites")]


def _fit_columns(sites: "xr.Dataset") -> Columns:
    """The columns of each fitted value with its 95% interval, and of the quality of the fit."""
    columns: Columns = {}
    for name in sites["unknown"].values.tolist():
        fit = sites.sel(unknown=name)
        columns[name] = fit["fitted"].values
        if "fitted_low" in sites:
            intervals = zip(fit["fitted_low"].values, fit["fitted_high"].values, strict=True)
            columns[f"{name} 95%"] = [f"{low:.3g} to {high:.3g}" for low, high in intervals]
    for name in ("dispersion", "held_out_error", "seasonal_error"):
        if name in sites and np.isfinite(sites[name]).any():
            columns[name.replace("_", " ")] = sites[name].values
    return columns


def _figures(shown: "xr.Dataset", _brief: "xr.Dataset") -> Figures:
    """The expected against the counted cases, at each of the first few sites `shown`."""
    if "expected" not in shown:  # A match to one observation has no series to draw.
        return {}
    sites = shown["site"].values.tolist()
    figures = {}
    for row, site in enumerate(sites[:_MAX_FITS_DRAWN]):
        caption = f"The fit at {site}"
        if sites.count(site) > 1:
            caption += f" (scenario {shown['scenario'].values[row]})"
        is_last_drawn = row == _MAX_FITS_DRAWN - 1
        if is_last_drawn and len(sites) > _MAX_FITS_DRAWN:
            caption += f", the last drawn of {len(sites):,}"
        figures[caption] = drawing("calibration", shown, row)
    return figures


def _warnings_by_site(result: "xr.Dataset") -> list[Failure]:
    """An entry for each site whose fit has warnings, which say more than its status."""
    sites = result["site"].values.tolist()
    warnings = result["warnings"].values.tolist()
    return [
        Failure(scenarios=f"Warnings for {site}", remedy=warning)
        for site, warning in zip(sites, warnings, strict=True)
        if warning
    ]


KIND = Kind(
    findings=_findings,
    tables=_tables,
    figures=_figures,
    noun="site",
    has_plans=False,
    optimises=False,
    failures=_warnings_by_site,
)
