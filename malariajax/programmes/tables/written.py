"""A result's rounds as the table that `evaluate` reads back.

A *round* is one month's delivery of a product. A *routine* intervention, like the vaccine, goes on
every month once begun. A result's coverage, quantity and cost have the axes of `Coverage`.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from malariajax.programmes.catalogue import BUILT_IN
from malariajax.programmes.interventions.base import ROUTINE

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Coverage = Float[np.ndarray, "sites months products"]

_HEADINGS = ["site", "date", "intervention", "product", "coverage", "quantity", "cost"]


def rounds_table(result: "xr.Dataset") -> "pd.DataFrame":
    """A row for each round at each site that did not fail.

    A routine intervention has a row whenever its coverage changes, with the quantity and cost of
    all the months until the next change.
    """
    import pandas as pd

    sites = result["site"].values.tolist()
    days = result["month"].values.astype("datetime64[D]").astype(str)
    products = result["product"].values.tolist()
    interventions = result["intervention"].values.tolist()
    quantity = result["quantity"].values
    cost = result["cost"].values
    has_converged = result["converged"].values[:, None, None]
    coverage = result["coverage"].values[:, : result.plan_months] * has_converged
    is_routine = np.array(_deliveries(result)) == ROUTINE

    rows = []
    for site, month, product in np.argwhere(_has_row(coverage, interventions, is_routine)):
        from_now = coverage[site, month:, product]
        months = _months_unchanged(from_now) if is_routine[product] else 1
        entries = (site, slice(month, month + months), product)
        labels = (sites[site], days[month], interventions[product], products[product])
        amounts = (from_now[0], math.ceil(quantity[entries].sum()), cost[entries].sum())
        rows.append(labels + amounts)
    return pd.DataFrame(rows, columns=_HEADINGS)


def _deliveries(result: "xr.Dataset") -> list[str]:
    """How each product is delivered. A result that does not say has only the built-in ones."""
    if "delivery" in result.coords:
        return result["delivery"].values.tolist()
    return [BUILT_IN.by_product[product].delivery for product in result["product"].values.tolist()]


def _has_row(
    coverage: Coverage, interventions: list[str], is_routine: Bool[np.ndarray, " products"]
) -> Bool[np.ndarray, "sites months products"]:
    """Where the table needs a row, given each product's intervention."""
    is_on = coverage > 0
    has_changed = np.diff(coverage, axis=1, prepend=0) != 0
    # A routine product that ends needs a row of 0, unless another of its intervention takes over.
    are_alternatives = np.array(interventions)[:, None] == np.array(interventions)[None]
    has_stopped = ~(is_on @ are_alternatives)
    return np.where(is_routine, has_changed & (is_on | has_stopped), is_on)


def _months_unchanged(coverage: Float[np.ndarray, " months"]) -> int:
    """For how many months on end the coverage is that of the first."""
    differs = coverage != coverage[0]
    return int(differs.argmax()) if differs.any() else len(coverage)
