"""A result of rounds in sentences.

A *round* is one delivery of an intervention. The result's scenarios are sites, and `good` is those
that converged. The prefix `uncontrolled_` marks an outcome of doing nothing. A *future* is one set
of uncertain values that all sites share. Outcomes are means over the futures, and sums over the
months that *count*: the plan's `plan_months`, and any follow-up.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.control.status import Status
from malariajax.results.digest import Failure
from malariajax.text import count, number, percent

if TYPE_CHECKING:
    import xarray as xr

WORDS = {"cases": "cases", "severe_cases": "severe cases", "deaths": "deaths", "dalys": "DALYs"}
"""Each outcome's name in a sentence."""

# The quantiles over the futures that an interval runs between.
_INTERVAL = (0.05, 0.95)
# How many of the sites that failed for one reason are named.
_MOST_NAMED = 12


def dollars(amount: Any) -> str:
    """An amount like `$12.5 million`."""
    amount = float(amount)
    return f"${number(amount / 1e6)} million" if amount >= 1e6 else f"${number(amount)}"


def title(result: "xr.Dataset") -> str:
    """How many sites, months and futures a result has."""
    months = int(result.plan_months)
    follow_up = result.sizes.get("month", 0) - months
    sites = count(result.sizes["scenario"], "site")
    parts = [f"{sites}, {count(months, 'month')} from {result.start}"]
    if follow_up > 0:
        parts.append(f"followed for {follow_up} more")
    if "future" in result.sizes:
        parts.append(f"in {result.sizes['future']:,} futures")
    return ", ".join(parts)


def averted(result: "xr.Dataset", name: str) -> "xr.DataArray":
    """How much less of an outcome there is with the plan."""
    return result[f"uncontrolled_{name}"] - result[name]


def has_rounds(result: "xr.Dataset") -> bool:
    """Whether the plan does anything: it spends money, or it changes the cases.

    The spend alone would miss rounds that are free, and the coverages may not have been kept.
    """
    return bool((result["spend"] > 0).any() or (abs(averted(result, "cases")) > 0).any())


def findings(good: "xr.Dataset") -> list[str]:
    """What the plan averts and costs, and what comes after it, the most important first."""
    on_intervals = []
    if "cases_by_future" in good:
        on_intervals = [
            "Outcomes are means over the futures; brackets hold the middle 90% of them."
        ]
    is_planned = has_rounds(good)
    cases, deaths, dalys = (_total(good, name, is_planned) for name in ("cases", "deaths", "dalys"))
    if not is_planned:
        return [f"With no rounds there are {cases}, {deaths} and {dalys}.", *on_intervals]

    spend = good["spend"].sum().item()
    said = [f"For {dollars(spend)}, the plan averts {deaths} and {cases}, against doing nothing."]
    dalys_averted = averted(good, "dalys").sum().item()
    if dalys_averted > 0:
        share = dalys_averted / good["uncontrolled_dalys"].sum().item()
        said.append(
            f"That is {dalys}, {percent(share)} of the burden, at {dollars(spend / dalys_averted)} "
            f"each. Treating cases costs {dollars(good['care_cost'].sum())} beside the spend, in "
            f"place of {dollars(good['uncontrolled_care_cost'].sum())}."
        )
    return said + on_intervals + _rebound(good)


def failures(result: "xr.Dataset") -> list[Failure]:
    """For each reason why sites failed: their names, and that reason."""
    status = result["status"].values
    sites_by_reason: dict[str, list[str]] = {}
    for row in np.flatnonzero(status):  # The status of a site that converged is 0.
        # The result of a run that was stopped has no name or reason for a site not yet reached.
        is_finished = status[row] != Status.UNFINISHED
        reason = str(result["reason"].values[row]) if is_finished else Status.UNFINISHED.message
        name = str(result["site"].values[row]) or f"#{row}"
        sites_by_reason.setdefault(reason, []).append(name)

    def listed(sites: list[str]) -> str:
        return "; ".join(sites if len(sites) <= _MOST_NAMED else [*sites[:_MOST_NAMED], "..."])

    return [Failure(listed(sites), reason) for reason, sites in sites_by_reason.items()]


def json_keys(result: "xr.Dataset") -> dict[str, Any]:
    """What `--json` has beside the variables: the names of the sites, and each one's message."""
    pairs = zip(result["reason"].values.tolist(), result["status"].values, strict=True)
    messages = [reason or Status(status).message for reason, status in pairs]
    return {"site": result["site"].values.tolist(), "message": messages}


def _total(good: "xr.Dataset", outcome: str, is_averted: bool) -> str:
    """An outcome, or what is averted of it, over all sites; with its interval over any futures."""

    def over_sites(name: str) -> np.ndarray:
        by_site = averted(good, name) if is_averted else good[name]
        return by_site.sum("scenario").values

    mean = f"{number(over_sites(outcome))} {WORDS[outcome]}"
    if f"{outcome}_by_future" not in good:
        return mean
    low, high = np.quantile(over_sites(f"{outcome}_by_future"), _INTERVAL)
    return f"{mean} ({number(low)} to {number(high)})"


def _rebound(good: "xr.Dataset") -> list[str]:
    """A sentence on the two years after those that count, if the result has them.

    Deaths can rebound once control ends, because less immunity was gained. `later_deaths` has those
    24 months, with no further rounds.
    """
    if "later_deaths" not in good:
        return []
    by_month = averted(good, "later_deaths").sum("scenario").values
    first, second = (
        f"{number(abs(deaths))} {'fewer' if deaths >= 0 else 'more'}"
        for deaths in by_month.reshape(-1, 12).sum(axis=1)
    )
    return [
        f"If no rounds follow, the first year that is not counted has {first} deaths than without "
        f"the plan, and the next has {second}. A longer --follow-up counts them."
    ]
