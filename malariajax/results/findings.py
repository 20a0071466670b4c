"""Sentences that several kinds of result share. Only scenarios that converged count.

`converged` is an xarray dataset of those scenarios. In it, `objective` is the cost that is
minimised, and `totals` has each output's total over time, such as the `spend` on the controls. The
prefix `uncontrolled_` marks the same with every control at 0. A variable like `budget_price` is a
constraint's shadow price: what one more unit of its limit would save.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from malariajax.control.status import SEVERAL_OPTIMA, Remedy, remedies
from malariajax.text import count, number, percent

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Words for a constraint: by its whole name, or by the kind that ends a name like `I_h_ceiling`.
_WORDS_BY_NAME = {"budget": "the budget", "yearly_budget": "a year's budget"}
_WORDS_BY_KIND = {
    "ceiling": "the ceiling on",
    "floor": "the floor under",
    "equality": "the set value of",
    "budget": "the budget of",
}
# More controls would not read as one sentence.
_MAX_CONTROLS_NAMED = 6


def median_and_range(values: ArrayLike, to_text: Callable[[float], str] = number) -> str:
    """Describe the finite values like `2 (from 1 to 5)`, or by one number if all read the same."""
    values = np.ravel(values)
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "unknown"
    low, median, high = map(to_text, np.quantile(finite, [0, 0.5, 1]))
    if low == high:
        return median
    return f"{median} (from {low} to {high})"


def of_ranking(strategies: "pd.DataFrame", unit: str = "each unit of effect") -> list[str]:
    """Return sentences on the cost-effectiveness frontier, step by step from the cheapest.

    `strategies` has a row for each. Its `tie` names one, no dearer, with the same effect, or is
    empty. `unit` says what an ICER is the cost of.
    """
    is_on_frontier = strategies["status"] == "frontier"
    frontier = strategies[is_on_frontier].sort_values("cost")  # pyright: ignore[reportCallIssue]
    names = frontier["strategy"].tolist()
    icers = frontier["icer"].tolist()
    opening = f"Of {count(len(strategies), 'strategy')}"
    if not names:
        return [f"{opening}, none keeps the limits in every scenario."]
    if len(names) == 1:
        return [f"{opening}, {names[0]} is the cheapest, and no other does more."]

    # The cheapest has no ICER, since no strategy comes before it.
    steps = [f"{name}, at {number(icer)}" for name, icer in zip(names[1:], icers[1:], strict=True)]
    best_buy, *further_steps = steps
    sentences = [
        f"{opening}, {len(frontier)} are worth considering. "
        f"After {names[0]}, the best buy is {best_buy} for {unit}."
    ]
    if further_steps:
        sentences.append(f"Each further step costs more for that: {'; then '.join(further_steps)}.")
    ties = sum(map(bool, strategies["tie"]))
    if ties:
        sentences.append(
            f"{count(ties, 'strategy')} did no more than one that is no dearer, "
            "within the accuracy."
        )
    return sentences


def of_plans(converged: "xr.Dataset", plan_name: str) -> list[str]:
    """Return sentences on what the plans avert and cost, and what their constraints are worth.

    `plan_name` is what the sentences call a plan, such as `the best plan`.
    """
    if converged.sizes["scenario"] > 1:
        subject = f"In the median scenario, {plan_name}"
    else:
        subject = plan_name.capitalize()

    sentences = []
    share_averted = _share_of_infections_averted(converged)
    if np.isfinite(share_averted).any():
        sentences.append(
            f"{subject} averts {median_and_range(share_averted, percent)} of the infections "
            "expected without control."
        )
        subject = "It"
    sentences.append(_cost_sentence(converged, subject))
    if _has_total(converged, "spend"):
        spend = converged["totals"].sel(output="spend")
        sentences.append(f"The spend on the controls is {median_and_range(spend)}.")
    sentences.append(_mean_levels_sentence(converged))
    return sentences + _of_shadow_prices(converged)


def _has_total(result: "xr.Dataset", output: str) -> bool:
    """Whether the result has this output's total over time."""
    return "totals" in result and output in result["output"].values.tolist()


def _share_of_infections_averted(result: "xr.Dataset") -> np.ndarray:
    """The share in each scenario, against no control. It is NaN where it cannot be known."""
    if not _has_total(result, "infections") or "uncontrolled_totals" not in result:
        return np.full(result.sizes["scenario"], np.nan)
    with_plan = result["totals"].sel(output="infections")
    uncontrolled = result["uncontrolled_totals"].sel(output="infections")
    share_left = with_plan / uncontrolled.where(uncontrolled > 0)
    return 1 - share_left.values


def _cost_sentence(converged: "xr.Dataset", subject: str) -> str:
    sentence = f"{subject} costs {median_and_range(converged['objective'])} in all"
    if "uncontrolled_objective" in converged:
        uncontrolled = median_and_range(converged["uncontrolled_objective"])
        sentence += f", against {uncontrolled} with no control"
    return f"{sentence}."


def _mean_levels_sentence(converged: "xr.Dataset") -> str:
    """Each control's mean level over time, as the median over the scenarios."""
    levels = converged["mean_controls"].median("scenario").to_series()
    # Rounding lets a level that is 0 but for numerical noise read as 0.
    levels = levels.head(_MAX_CONTROLS_NAMED).round(6)
    listed = ", ".join(f"{control} {level:z.2g}" for control, level in levels.items())
    return f"Mean levels: {listed}."


def _of_shadow_prices(converged: "xr.Dataset") -> list[str]:
    """A sentence for each constraint, on what one more unit of its limit would save or cost."""
    sentences = []
    for name in map(str, converged):
        if not name.endswith("_price"):
            continue
        price = converged[name]
        limit = _constraint_in_words(name.removesuffix("_price"))
        if name == "horizon_price":  # The horizon was free, and its length says more.
            sentences.append(f"The best horizon is {median_and_range(converged['horizon'])}.")
        elif (price == 0).all():
            sentences.append(f"There is room to spare in {limit}.")
        elif price.notnull().any():
            if price.max() <= 0:  # As when a floor is raised.
                effect = f"costs {median_and_range(-price)}"
            else:
                effect = f"saves {median_and_range(price)}"
            sentences.append(f"At the margin, a unit more of {limit} {effect}.")
    return sentences


def _constraint_in_words(name: str) -> str:
    """Words for a constraint's name, like `the ceiling on I_h` for `I_h_ceiling`."""
    if name in _WORDS_BY_NAME:
        return _WORDS_BY_NAME[name]
    subject, _, kind = name.rpartition("_")
    if kind not in _WORDS_BY_KIND:
        return f"the limit {name}"
    # A name such as plain `ceiling` has no subject.
    subject = subject.replace("final_", "the final ") or "its function"
    return f"{_WORDS_BY_KIND[kind]} {subject}"


def of_remedies(result: "xr.Dataset") -> list[str]:
    """Return sentences on what the solver tried beyond a first solve, if it tried anything."""
    if "tried" not in result:
        return []
    tried = result["tried"].values  # Each scenario's `Remedy` flags.
    if not tried.any():
        return []
    where = ""
    if len(tried) > 1:
        where = f" in {count(int(np.count_nonzero(tried)), 'scenario')}"
    tried_anywhere = np.bitwise_or.reduce(tried)
    sentences = [f"Also tried{where}: {'; '.join(remedies(tried_anywhere))}."]
    if tried_anywhere & Remedy.SEVERAL_OPTIMA:
        # A warning that starts ended at different optima, so that a better one may exist.
        sentences.append(SEVERAL_OPTIMA)
    return sentences


def of_calendar(converged: "xr.Dataset") -> list[str]:
    """Return a sentence on the cost of changing the levels only on a calendar, if one was used.

    `finer_objective` is the least cost on the problem's own intervals, and the attribute `calendar`
    is `month` or `quarter`.
    """
    if "finer_objective" not in converged:
        return []
    on_calendar = converged["objective"].sum()
    # If any scenario lacks this cost, the two sums cannot be compared.
    on_own_intervals = converged["finer_objective"].sum(skipna=False)
    extra_share = (on_calendar / on_own_intervals).item() - 1
    if not np.isfinite(extra_share):
        return []
    direction = "more" if extra_share >= 0 else "less"
    return [
        f"Changing the levels only each {converged.calendar} costs {percent(abs(extra_share))} "
        f"{direction} than the plan on the problem's own intervals."
    ]
