"""Values fitted at each site, from `calibrate` or `match_burden`."""

from typing import TYPE_CHECKING

import numpy as np

from malariajax.results import tables
from malariajax.results.digest import Columns, Figures, drawing
from malariajax.results.findings import spread
from malariajax.results.kind import Kind
from malariajax.text import count

if TYPE_CHECKING:
    import xarray as xr

_MOST_FITS_DRAWN = 12


def _findings(good: "xr.Dataset") -> list[str]:
    fitted = good["fitted"]
    said = [f"The fitted {n} is {spread(fitted.sel(unknown=n))}." for n in good["unknown"].values]
    if "held_out_error" in good and good["held_out_error"].notnull().any():
        wins = int((good["held_out_error"] < good["seasonal_error"]).sum())
        sites = count(good.sizes["scenario"], "site")
        said.append(f"On the periods held out, it beats the seasonal mean at {wins} of {sites}.")
    return said


def _columns(part: "xr.Dataset") -> Columns:
    columns: Columns = {}
    for name in part["unknown"].values.tolist():
        one = part.sel(unknown=name)
        columns[name] = one["fitted"].values
        if "fitted_low" in part:
            ends = zip(one["fitted_low"].values, one["fitted_high"].values, strict=True)
            columns[f"{name} 95%"] = [f"{low:.3g} to {high:.3g}" for low, high in ends]
    for name in ("dispersion", "held_out_error", "seasonal_error"):
        if name in part and np.isfinite(part[name]).any():
            columns[name.replace("_", " ")] = part[name].values
    return columns


def _figures(shown: "xr.Dataset", _: "xr.Dataset") -> Figures:
    if "expected" not in shown:
        return {}
    sites, found = shown["site"].values.tolist(), {}
    for row, site in enumerate(sites[:_MOST_FITS_DRAWN]):
        which = f" (scenario {row})" if sites.count(site) > 1 else ""
        among = (
            f", the last drawn of {len(sites):,}"
            if row + 1 == _MOST_FITS_DRAWN < len(sites)
            else ""
        )
        found[f"The fit at {site}{which}{among}"] = drawing("calibration", shown, row)
    return found


def _warnings(result: "xr.Dataset") -> list[tuple[str, str]]:
    pairs = zip(result["site"].values.tolist(), result["warnings"].values.tolist(), strict=True)
    return [(f"Warnings for {site}", words) for site, words in pairs if words]


KIND = Kind(
    findings=_findings,
    tables=lambda showing: [tables.of_scenarios(showing, {}, _columns, "Sites")],
    figures=_figures,
    noun="site",
    has_plans=False,
    optimises=False,
    failures=_warnings,
)
