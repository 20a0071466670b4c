"""What each kind of result says, in plain words. Only scenarios that converged count."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.decisions import uncertain
from malariajax.text import count, number, percent

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LIMITS = {"budget": "the budget", "yearly_budget": "a year's budget"}
_ACCURACY_OF_A_GAIN = 1e-3
_UNITS_AVERTED = {"infections": "infection", "deaths": "death"}


def of(result: "xr.Dataset") -> list[str]:
    """The findings of a result in which some scenario converged."""
    good = result.isel(scenario=np.flatnonzero(result["converged"].values))
    writers = {"comparison": _comparison, "analysis": _analysis, "allocation": _allocation}
    said = writers.get(result.kind, _plans)(good)
    if "finer_objective" in good:
        extra = (good["objective"].sum() / good["finer_objective"].sum(skipna=False)).item() - 1
        if np.isfinite(extra):
            said.append(
                f"Changing the levels only each {good.calendar} costs {percent(abs(extra))} "
                f"{'more' if extra >= 0 else 'less'} than the plan on the problem's own intervals."
            )
    return said


def ranking(table: "pd.DataFrame", effect: str = "each unit of effect") -> list[str]:
    """The frontier, step by step."""
    best = table[table["status"] == "frontier"].sort_values("cost")  # type: ignore
    names, ratios = best["strategy"].tolist(), best["icer"].tolist()
    steps = [f"{n}, at {number(r)}" for n, r in zip(names[1:], ratios[1:], strict=True)]
    said = f"Of {count(len(table), 'strategy')}, "
    if not steps:
        return [f"{said}{names[0]} is the cheapest, and no other does more."]
    said += f"{len(best)} are worth considering. "
    said += f"After {names[0]}, the best buy is {steps[0]} for {effect}."
    more = [f"Each further step costs more for that: {'; then '.join(steps[1:])}."] * bool(
        steps[1:]
    )
    tied = sum(map(bool, table["tie"]))
    ties = [
        f"{count(tied, 'strategy')} did no more than one that is no dearer, within the accuracy."
    ]
    return [said, *more, *ties[:tied]]


def spread(values: Any, form: Callable[[Any], str] = number) -> str:
    """One value, or the median with the range."""
    values = np.ravel(values)
    values = values[np.isfinite(values)]
    if not values.size:
        return "unknown"
    low, middle, high = map(form, np.quantile(values, [0, 0.5, 1]))
    return middle if low == high else f"{middle} (from {low} to {high})"


def _share_saved(with_plan: "xr.DataArray", without: "xr.DataArray") -> np.ndarray:
    return (1 - with_plan / without.where(without > 0)).values


def _plans(good: "xr.Dataset") -> list[str]:
    subjects = {
        "solution": "the best plan",
        "simulation": "the plan",
        "shared_plan": "the shared plan",
    }
    subject, several = subjects[good.kind], good.sizes["scenario"] > 1
    lead = f"In the median scenario, {subject}" if several else subject.capitalize()
    outputs, said = good["output"].values.tolist() if "totals" in good else [], []
    total = lambda name, prefix="": good[f"{prefix}totals"].sel(output=name)
    if "infections" in outputs and "uncontrolled_totals" in good:
        saved = _share_saved(total("infections"), total("infections", "uncontrolled_"))
        if np.isfinite(saved).any():
            said.append(
                f"{lead} averts {spread(saved, percent)} of the infections "
                "expected without control."
            )
    cost = f"{'It' if said else lead} costs {spread(good['objective'])} in all"
    if "uncontrolled_objective" in good:
        cost += f", against {spread(good['uncontrolled_objective'])} with no control"
    said.append(f"{cost}.")
    if "spend" in outputs:
        said.append(f"The spend on the controls is {spread(total('spend'))}.")
    means = good["mean_controls"].median("scenario").to_series().head(6)
    said.append(f"Mean levels: {', '.join(f'{n} {v:z.2g}' for n, v in means.round(6).items())}.")
    for name in (str(name) for name in good if str(name).endswith("_price")):
        key = name.removesuffix("_price")
        limit = _LIMITS.get(key, f"the ceiling on {key.removesuffix('_ceiling')}")
        if (good[name] == 0).all():
            said.append(f"There is room to spare in {limit}.")
        elif good[name].notnull().any():
            said.append(f"At the margin, a unit more of {limit} saves {spread(good[name])}.")
    if good.kind == "shared_plan":
        aim = f"the worst {percent(1 - good['cvar'].item())} of the" if good["cvar"] else "the"
        regret = spread((good["regret"] / abs(good["own_objective"])).round(6), percent)
        said.append(
            f"It minimises the mean cost of {aim} scenarios, to {number(good['risk'])}. Against a "
            f"scenario's own best plan, it costs {regret} more."
        )
    return said


def _allocation(good: "xr.Dataset") -> list[str]:
    if not good["shadow_price"] > 0:
        said = [
            f"The sites' best plans spend {number(good['spend'].sum())}, "
            f"within the budget of {number(good['budget'])}."
        ]
    else:
        said = [
            f"Each further unit of the budget of {number(good['budget'])} "
            f"would save {number(good['shadow_price'])}."
        ]
    if np.isfinite(good["gain"]):
        saved = good["gain"].item() / abs(good["objective_by_population"].sum().item() or 1)
        lead = (
            f"This split lowers the total cost by {percent(saved)} against a split by population."
        )
        alike = "This split is not measurably better than a split by population."
        said.insert(0, lead if saved > _ACCURACY_OF_A_GAIN else alike)
    place = int(good["share"].values.argmax())
    top = good.isel(scenario=place)
    name = next(
        (top[n].item() for n in ("name", "site") if n in top.coords),
        f"Site {good['scenario'].values[place]}",
    )
    return [
        *said,
        f"{name} gets the most: {percent(top['share'].item())} of the budget, for "
        f"{percent(top['share_by_population'].item())} of the people.",
        f"No split does more than {percent(max(good['gap'].item(), 1e-6))} better, provided "
        "that each site's solves found their global optimum.",
    ]


def _comparison(good: "xr.Dataset") -> list[str]:
    effect = f"each {_UNITS_AVERTED.get(good.effect, f'unit of {good.effect}')} averted"
    said = ranking(uncertain.cost_effectiveness(good), effect)
    if good.sizes["scenario"] > 1:
        value = uncertain.acceptability(good)["evpi"]
        said.append(
            f"These are means over {good.sizes['scenario']:,} scenarios, taken as equally likely."
        )
        if value.max() > 0:
            said.append(
                f"Knowing the true one would be worth up to {number(value.max())}, to someone "
                f"willing to pay {number(value.idxmax())} for {effect}."
            )
    return said


def _analysis(good: "xr.Dataset") -> list[str]:
    size, r0 = good.sizes["scenario"], good["r0"].values
    verdict = "so an outbreak can grow" if r0[0] > 1 else "so a small outbreak dies out"
    said = [
        f"R0 is {spread(r0)}, "
        + (
            f"and above 1 in {(r0 > 1).sum():,} of {size:,} scenarios."
            if size > 1
            else f"{verdict}."
        )
    ]
    if "period_start" in good:
        first = good.attrs.get("start", f"day {good['period_start'].item():g}")
        said.append(f"That is the periodic R0, with the year from {first} repeated.")
    if "r0_by_year" in good and good.sizes["year"] > 1:
        said.append(f"Taken year by year, it is {spread(good['r0_by_year'])}.")
    if "equilibria" in good:
        stable = good["prevalence"].where(good["stable"].astype(bool)).values
        lasting = np.isfinite(stable).any(axis=1)
        where = f" in {lasting.sum():,} of {size:,} scenarios" * (size > 1)
        said.append(
            f"The disease can persist{where}, at a prevalence of {spread(stable, percent)}."
            if lasting.any()
            else "No stable endemic state was found."
        )
    if "backward" in good and good["critical_r0"].notnull().any():
        back = good["backward"].values.astype(bool)
        where = f" in {back.sum():,} of {size:,} scenarios" * (size > 1)
        said.append(
            f"The bifurcation is backward{where}: to end the disease, "
            f"R0 must fall below {spread(good['critical_r0'].values[back])}."
            if back.any()
            else "The bifurcation at R0 = 1 is forward."
        )
    if "elimination_possible" in good:
        possible = good["elimination_possible"].values.astype(bool)
        where = f" in {possible.sum():,} of {size:,} scenarios" * (size > 1)
        if "year" in good.dims:
            where += f" if the climate of {count(good.sizes['year'], 'year')} recurs"
        said.append(
            f"Constant levels can eliminate it{where}, "
            f"for a spend of {spread(good['elimination_spend'].values[possible])}."
            if possible.any()
            else "No constant levels within the bounds eliminate it; "
            f"R0 falls only to {spread(good['elimination_r0'])}."
        )
    return said
