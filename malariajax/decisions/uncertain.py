"""A comparison summed up over its scenarios, which count as equally likely. Free of JAX."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from malariajax.decisions.frontier import INFEASIBLE, frontier, with_ranking
from malariajax.errors import InputError
from malariajax.labelled.conversion import as_dataset

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def cost_effectiveness(comparison: "xr.Dataset", coverage: float = 0.95) -> "pd.DataFrame":
    """The frontier of each strategy's mean spend and effect, as `icer` gives it.

    With several scenarios, columns such as `cost_low` and `effect_high` hold the central
    `coverage` of them. Scenarios where any strategy failed are left out. A strategy is
    `infeasible` if it is so in any scenario.
    """
    import pandas as pd

    if not 0 < coverage <= 1:
        raise InputError(f"coverage must be above 0 and at most 1, not {coverage}.")
    comparison = _checked(comparison)
    effect, kept = f"{comparison.effect}_averted", usable(comparison)
    others = [str(n) for n in comparison if str(n).endswith("_averted") and n != effect]
    columns = {"strategy": comparison["strategy"].values.tolist()}
    for heading, name in {"cost": "spend", "effect": effect, **{n: n for n in others}}.items():
        values = comparison[name].values[kept]
        columns[heading] = values.mean(axis=0)
        if len(values) > 1:
            ends = np.quantile(values, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0)
            columns |= {f"{heading}_low": ends[0], f"{heading}_high": ends[1]}
    errors = (comparison[f"{name}_error"].values[kept].mean(axis=0) for name in ("spend", "effect"))
    found = frontier(columns["cost"], columns["effect"], *errors)
    found.standing[(comparison["standing"].values[kept] == INFEASIBLE).any(axis=0)] = INFEASIBLE
    return with_ranking(pd.DataFrame(columns), found)


def acceptability(comparison: "xr.Dataset", willingness: ArrayLike | None = None) -> "xr.Dataset":
    """How the choice depends on the willingness to pay for a unit of effect.

    Args:
        comparison: From `compare`, over scenarios drawn from the uncertainty.
        willingness: The values to try; by default, evenly spaced on a log scale around the ratios.

    Returns:
        By `willingness`: each strategy's `probability` of the greatest net benefit; the `best` on
        average; and `evpi`, the expected value of perfect information.
    """
    import xarray as xr

    comparison = _checked(comparison)
    kept = usable(comparison)
    if not comparison["converged"].any():
        raise InputError(
            "Every scenario has a strategy that did not converge, so none can be called best. "
            "See strategy_status, and mend or leave out those strategies."
        )
    names = ("spend", f"{comparison.effect}_averted", "icer", "spend_error", "effect_error")
    spend, effect, ratios, *errors = (comparison[name].values[kept] for name in names)
    if willingness is None:
        ratios = ratios[ratios > 0]
        low, high = np.quantile(ratios, [0.01, 0.99]) if ratios.size else (1, 1)
        willingness = np.geomspace(low / 3, high * 3, 101)
    values = np.atleast_1d(np.asarray(willingness, float))
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("The willingness to pay must be finite numbers from 0 up.")
    candidates = cost_effectiveness(comparison)["status"] == "frontier"
    probability, best, evpi = [], [], []
    for value in values:
        benefit = np.nan_to_num(value * effect - spend, nan=-np.inf, neginf=-np.inf)
        # Of those that cannot be told from the best, the simplest comes first and wins.
        doubt = np.nan_to_num(errors[0] + value * errors[1])
        winners = (benefit + doubt >= (benefit - doubt).max(axis=1, keepdims=True)).argmax(axis=1)
        best.append(np.where(candidates, benefit.mean(axis=0), -np.inf).argmax())
        probability.append(np.bincount(winners, minlength=spend.shape[1]) / len(spend))
        evpi.append(max((benefit[np.arange(len(spend)), winners] - benefit[:, best[-1]]).mean(), 0))
    strategies = comparison["strategy"].values
    return xr.Dataset(
        {
            "probability": (("willingness", "strategy"), probability),
            "best": ("willingness", strategies[best]),
            "evpi": ("willingness", evpi, {"units": comparison["spend"].units}),
        },
        {"willingness": values, "strategy": strategies},
    )


def usable(comparison: "xr.Dataset") -> np.ndarray:
    """The scenarios where every strategy converged; or if there is none, the first alone."""
    rows = np.flatnonzero(comparison["converged"].values)
    return rows if len(rows) else np.array([0])


def _checked(comparison: "xr.Dataset") -> "xr.Dataset":
    if getattr(comparison, "attrs", {}).get("kind") != "comparison":
        raise InputError("This needs the result of compare.")
    return as_dataset(comparison)
