"""Which figures suit a result: the choices that several kinds share."""

from typing import TYPE_CHECKING

import numpy as np

from malariajax import text
from malariajax.results import tables
from malariajax.results.digest import Figures, drawing

if TYPE_CHECKING:
    import xarray as xr

_MOST_CONTROLS_WITH_BANDS = 3


def example(shown: "xr.Dataset", brief: "xr.Dataset") -> tuple[int, str]:
    """The first scenario shown that converged, and what a caption adds to name it."""
    first = int(shown["converged"].values.argmax())
    labels = ", ".join(f"{n} {text.label(v[first])}" for n, v in tables.labels(shown).items())
    return first, f" ({labels or f'scenario {first}'})" if brief.sizes["scenario"] > 1 else ""


def of_plans(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """One scenario's plan and what it changes, and the range over the rest."""
    (first, which), found = example(shown, brief), {}
    if "budget" in varied(brief) and "budget_price" in brief:
        found["The least cost at each budget, with its slope"] = drawing("budget_curve", brief)
    if "controls" in shown:
        found[f"The plan{which}"] = drawing("schedule", shown, first)
        found[f"What it changes{which}"] = drawing("infections", shown, first)
        if brief.sizes["scenario"] > 2:
            sample = f"over {shown.sizes['scenario']:,} scenarios"
            differing = shown["controls"].std("scenario").max("interval") > 1e-9
            controls = shown["control"].values[differing.values].tolist()
            for name in (main_outcome(shown), *controls[:_MOST_CONTROLS_WITH_BANDS]):
                found[f"The range of {name} {sample}"] = drawing("bands", shown, name)
        elif "marginal_cost" in shown:
            caption = f"Switching functions: more effort pays where one is below 0{which}"
            found[caption] = drawing("switching", shown, first)
    if "residual_history" in shown:
        found[f"Convergence{which}"] = drawing("convergence", shown, first)
    return found


def over_scenarios(
    brief: "xr.Dataset", variable: str = "objective", words: str = "The cost"
) -> Figures:
    """One number of each scenario: on a map, and against whatever was varied."""
    names, found = varied(brief), {}
    if "latitude" in brief.coords and brief.sizes["climate_site"] > 1:
        found[f"{words} at each site"] = drawing("site_map", brief, variable)
    if len(names) > 1:
        found[f"{words} over {names[0]} and {names[1]}"] = drawing(
            "heat_map", brief, *names[:2], variable
        )
    elif names and "budget" not in names:
        found[f"{words} against {names[0]}"] = drawing("against", brief, names[0], variable)
    return found


def varied(result: "xr.Dataset") -> list[str]:
    """The names of the numbers that differ between scenarios."""
    coordinates = result["status"].coords.items()
    return [str(n) for n, v in coordinates if v.dtype.kind == "f" and np.ptp(v.values) != 0]


def main_outcome(result: "xr.Dataset") -> str:
    """What a plan is judged by: its infections, or else its first output or likeliest state."""
    outputs = (
        [n for n in result["output"].values.tolist() if n != "spend"] if "output" in result else []
    )
    states = sorted(result["state"].values.tolist(), key=lambda name: name[0] not in "Ii")
    return "infections" if "infections" in outputs else [*outputs, *states][0]
