"""The digests of what is not a run's dataset: a calibration, and a user's table of strategies."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax import text
from malariajax.results import findings, tables
from malariajax.results.digest import Digest, Table

if TYPE_CHECKING:
    import pandas as pd

_MOST_FITS_DRAWN = 12


def ranking(table: "pd.DataFrame", title: str) -> Digest:
    """From `icer`."""
    figures = {
        "Cost against effect, with the frontier": partial(_draw, "cost_effectiveness", table)
    }
    return Digest(title, findings.ranking(table), [tables.ranking(table, {})], figures=figures)


def calibration(fit: Any) -> Digest:
    """From `calibrate`."""
    sites = fit.cases.sites
    figures = {
        f"The fit at {site}" + f" (scenario {row})" * (sites.count(site) > 1): partial(
            _draw, "calibration", fit, row
        )
        for row, site in enumerate(sites[:_MOST_FITS_DRAWN])
    }
    return fitted(calibration_fields(fit), figures)


def calibration_fields(fit: Any) -> dict[str, Any]:
    """A calibration's arrays, by name."""
    keys = ("converged", "values", "intervals", "dispersion", "log_likelihood", "warnings")
    keys += ("held_out_error", "seasonal_error", "expected")
    return {"site": fit.cases.sites} | {key: getattr(fit, key) for key in keys}


def fitted(fields: Mapping[str, Any], figures: dict | None = None) -> Digest:
    """From the fields of a calibration, or of a matched burden."""
    sites, good = list(fields["site"]), np.asarray(fields["converged"])
    columns: dict[str, Any] = {"site": sites}
    said = [] if good.any() else ["No fit converged, so there is no finding."]
    for name, values in fields["values"].items():
        columns[name] = np.asarray(values)
        if "intervals" in fields:
            columns[f"{name} 95%"] = [f"{a:.3g} to {b:.3g}" for a, b in fields["intervals"][name]]
        said += [f"The fitted {name} is {findings.spread(columns[name][good])}."] * bool(good.any())
    for key in ("dispersion", "held_out_error", "seasonal_error"):
        if np.isfinite(fields.get(key, np.nan)).any():
            columns[key.replace("_", " ")] = fields[key]
    if "held out error" in columns:
        wins = np.sum(good & (fields["held_out_error"] < fields["seasonal_error"]))
        said.append(
            "On the periods held out, it beats the seasonal mean "
            f"at {wins} of {text.count(len(sites), 'site')}."
        )
    columns["converged"] = ["yes" if done else "no" for done in good]
    pairs = zip(sites, fields["warnings"], strict=True)
    failures = [(f"Warnings for {site}", " ".join(own)) for site, own in pairs if own]
    notes = (
        [f"The figures show the first {len(figures)} sites."]
        if figures and len(figures) < len(sites)
        else []
    )
    title, outcome = (
        f"Calibration: {text.count(len(sites), 'site')}",
        f"{good.sum():,} of {len(sites):,} converged.",
    )
    return Digest(
        title, said, [Table("Sites", columns)], outcome, failures, figures or {}, notes=notes
    )


def _draw(name: str, *arguments: Any, ax: Any) -> None:
    from malariajax import plot  # Slow to import, and the terminal draws nothing.

    getattr(plot, name)(*arguments, ax=ax)
