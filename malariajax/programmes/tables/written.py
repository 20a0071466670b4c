"""A result's rounds as the table that `evaluate` reads back."""

import math
from typing import TYPE_CHECKING

import numpy as np

from malariajax.programmes.model.structure import VACCINES

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def rounds_table(result: "xr.Dataset") -> "pd.DataFrame":
    """A row for each round. A vaccine has one when its coverage changes, for all until the next."""
    import pandas as pd

    coverage, quantity, cost = (result[name].values for name in ("coverage", "quantity", "cost"))
    labels = {name: result[name].values.tolist() for name in ("site", "intervention", "product")}
    days, rows = result["month"].values.astype("datetime64[D]").astype(str), []
    coverage = coverage[:, : result.plan_months] * result["converged"].values[:, None, None]
    is_vaccine = np.isin(labels["product"], VACCINES)
    changes = np.diff(coverage, axis=1, prepend=0) != 0
    is_stopped = coverage[..., is_vaccine].sum(axis=2, keepdims=True) == 0
    listed = np.where(is_vaccine, changes & ((coverage > 0) | is_stopped), coverage > 0)
    for site, month, product in np.argwhere(listed):
        lasting = (
            1 + np.append(changes[site, month + 1 :, product], True).argmax() * is_vaccine[product]
        )
        place = site, slice(month, month + lasting), product
        kind, name = labels["intervention"][product], labels["product"][product]
        amounts = (
            coverage[site, month, product],
            math.ceil(quantity[place].sum()),
            cost[place].sum(),
        )
        rows.append((labels["site"][site], days[month], kind, name, *amounts))
    headings = ["site", "date", "intervention", "product", "coverage", "quantity", "cost"]
    return pd.DataFrame(rows, columns=headings)
