"""A comparison summed up over its scenarios, which count as equally likely. Free of JAX.

A *comparison* is the dataset from `compare`. By scenario and strategy, it has the `spend`, what is
averted of each harm, the numerical errors of the spend and the effect, and the `standing` against
the cost-effectiveness frontier. Its attribute `effect` names the harm that is ranked by.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from malariajax.decisions.frontier import INFEASIBLE, frontier, with_ranking
from malariajax.errors import InputError
from malariajax.labelled.conversion import as_dataset

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# By default, the willingness to pay spans these quantiles of the ICERs, which leave out the
# extremes, and this factor beyond them on each side. The choices are a matter of presentation.
_ICER_QUANTILES = (0.01, 0.99)
_WILLINGNESS_MARGIN = 3
_WILLINGNESS_POINTS = 101


class _Sample(NamedTuple):
    """A comparison's spend and effect, and their errors, each by scenario and strategy."""

    spend: np.ndarray
    effect: np.ndarray
    spend_error: np.ndarray
    effect_error: np.ndarray


class _Choice(NamedTuple):
    """The decision at one willingness to pay.

    Attributes:
        probability: For each strategy, the share of scenarios in which it is the best.
        best: The index of the strategy that is the best on average.
        evpi: The expected value of perfect information: the mean gain in net benefit from
            choosing in each scenario apart.
    """

    probability: np.ndarray
    best: int
    evpi: float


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
    kept = usable(comparison)
    columns = {"strategy": comparison["strategy"].values.tolist()}
    for heading, name in _variables_by_heading(comparison).items():
        values = comparison[name].values[kept]
        columns[heading] = values.mean(axis=0)
        if len(values) > 1:
            low, high = np.quantile(values, [(1 - coverage) / 2, (1 + coverage) / 2], axis=0)
            columns[f"{heading}_low"] = low
            columns[f"{heading}_high"] = high
    # Which strategies are dominated, and the incremental cost-effectiveness ratios of the rest. The
    # last line adds these to the table, as `status`, `icer`, `acer` and `tie`.
    found = frontier(
        columns["cost"],
        columns["effect"],
        cost_error=comparison["spend_error"].values[kept].mean(axis=0),
        effect_error=comparison["effect_error"].values[kept].mean(axis=0),
    )
    is_infeasible = comparison["standing"].values[kept] == INFEASIBLE
    found.standing[is_infeasible.any(axis=0)] = INFEASIBLE
    return with_ranking(pd.DataFrame(columns), found)


def _variables_by_heading(comparison: "xr.Dataset") -> dict[str, str]:
    """The variable behind each column: the cost, the effect, and whatever else is averted."""
    effect = f"{comparison.effect}_averted"
    variables = {"cost": "spend", "effect": effect}
    for name in map(str, comparison):
        if name.endswith("_averted") and name != effect:
            variables[name] = name
    return variables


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
    sample = _Sample(
        spend=comparison["spend"].values[kept],
        effect=comparison[f"{comparison.effect}_averted"].values[kept],
        spend_error=comparison["spend_error"].values[kept],
        effect_error=comparison["effect_error"].values[kept],
    )
    if willingness is None:
        willingness = _default_willingness(comparison["icer"].values[kept])
    values = np.atleast_1d(np.asarray(willingness, float))
    is_valid = np.isfinite(values) & (values >= 0)
    if values.ndim != 1 or not is_valid.all():
        raise InputError("The willingness to pay must be finite numbers from 0 up.")

    is_on_frontier = np.asarray(cost_effectiveness(comparison)["status"] == "frontier")
    choices = [_choice_at(value, sample, is_on_frontier) for value in values]
    strategies = comparison["strategy"].values
    probability = [choice.probability for choice in choices]
    best = [choice.best for choice in choices]
    evpi = [choice.evpi for choice in choices]
    return xr.Dataset(
        data_vars={
            "probability": (("willingness", "strategy"), probability),
            "best": ("willingness", strategies[best]),
            "evpi": ("willingness", evpi, {"units": comparison["spend"].units}),
        },
        coords={"willingness": values, "strategy": strategies},
    )


def _default_willingness(icers: np.ndarray) -> np.ndarray:
    """Values of the willingness to pay on a log scale, around those where the choice changes."""
    icers = icers[icers > 0]  # This also drops NaN, which marks strategies off the frontier.
    low, high = np.quantile(icers, _ICER_QUANTILES) if icers.size else (1, 1)
    return np.geomspace(low / _WILLINGNESS_MARGIN, high * _WILLINGNESS_MARGIN, _WILLINGNESS_POINTS)


def _choice_at(willingness: float, sample: _Sample, is_on_frontier: np.ndarray) -> _Choice:
    """Choose by the net benefit, `willingness * effect - spend`, in each scenario and on average.

    Only a strategy on the frontier of the means can be the best on average.
    """
    scenarios, strategies = sample.spend.shape
    benefit = willingness * sample.effect - sample.spend
    benefit = np.nan_to_num(benefit, nan=-np.inf, neginf=-np.inf)  # NaN marks the infeasible.
    error = np.nan_to_num(sample.spend_error + willingness * sample.effect_error)

    # Of those that cannot be told from the best, the simplest comes first and wins.
    surely_reached = (benefit - error).max(axis=1, keepdims=True)
    may_be_best = benefit + error >= surely_reached
    winners = may_be_best.argmax(axis=1)

    mean_benefit = np.where(is_on_frontier, benefit.mean(axis=0), -np.inf)
    best = int(mean_benefit.argmax())
    gain_from_knowing = benefit[np.arange(scenarios), winners] - benefit[:, best]
    return _Choice(
        probability=np.bincount(winners, minlength=strategies) / scenarios,
        best=best,
        evpi=max(gain_from_knowing.mean(), 0),  # Ties can leave the mean just below 0.
    )


def usable(comparison: "xr.Dataset") -> np.ndarray:
    """The indices of the scenarios where every strategy converged, or `[0]` if there are none."""
    rows = np.flatnonzero(comparison["converged"].values)
    return rows if len(rows) else np.array([0])


def _checked(comparison: "xr.Dataset") -> "xr.Dataset":
    """The result of `compare` with an axis of scenarios. Anything else raises."""
    if getattr(comparison, "attrs", {}).get("kind") != "comparison":
        raise InputError("This needs the result of compare.")
    return as_dataset(comparison)
