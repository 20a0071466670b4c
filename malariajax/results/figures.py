"""Which figures suit a result: the choices that several kinds share.

Throughout, `shown` holds the scenarios that an HTML page lists, in full, and `brief` holds the
variables with no axis of time, for all scenarios. `drawing` names a function of `plot` and its
arguments, to be drawn later. Figures are returned by caption.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from malariajax import text
from malariajax.results import tables
from malariajax.results.digest import Figures, drawing

if TYPE_CHECKING:
    import xarray as xr

# Each control's range takes a figure of its own, and more would crowd the page.
_MAX_CONTROLS_WITH_BANDS = 3
# A control whose standard deviation over the scenarios is below this differs by noise alone.
_NEGLIGIBLE_SPREAD = 1e-9


class Example(NamedTuple):
    """The one scenario that a page draws in detail."""

    row: int
    """Its index among the scenarios shown."""
    caption_suffix: str
    """What a caption adds to name it, like ` (site KEN)`. It is empty if there is no other."""


def choose_example(shown: "xr.Dataset", brief: "xr.Dataset") -> Example:
    """Return the first of the scenarios `shown` that converged."""
    row = int(shown["converged"].values.argmax())
    if brief.sizes["scenario"] <= 1:
        return Example(row, "")
    labels = tables.scenario_labels(shown)
    words = ", ".join(f"{name} {text.label(values[row])}" for name, values in labels.items())
    words = words or f"scenario {shown['scenario'].values[row]}"
    return Example(row, f" ({words})")


def of_plans(shown: "xr.Dataset", brief: "xr.Dataset") -> Figures:
    """Return figures of one scenario's plan and what it changes, and of the range over the rest.

    Each needs its variables: the schedule in `controls`, the switching functions in
    `marginal_cost`, and the iterations in `residual_history`.
    """
    row, suffix = choose_example(shown, brief)
    figures = {}
    if "budget" in varied(brief) and "budget_price" in brief:
        figures["The least cost at each budget, with its slope"] = drawing("budget_curve", brief)
    if "controls" in shown:
        figures[f"The plan{suffix}"] = drawing("schedule", shown, row)
        figures[f"What it changes{suffix}"] = drawing("infections", shown, row)
        if brief.sizes["scenario"] > 2:
            figures |= _ranges_in_time(shown)
        elif "marginal_cost" in shown:
            caption = f"Switching functions: more effort pays where one is below 0{suffix}"
            figures[caption] = drawing("switching", shown, row)
    if "residual_history" in shown:
        figures[f"Convergence{suffix}"] = drawing("convergence", shown, row)
    return figures


def _ranges_in_time(shown: "xr.Dataset") -> Figures:
    """Bands over the scenarios, for the main outcome and the first few controls that differ."""
    spread = shown["controls"].std("scenario").max("interval")
    differs = spread.values > _NEGLIGIBLE_SPREAD
    controls = shown["control"].values[differs].tolist()
    figures = {}
    for name in (main_outcome(shown), *controls[:_MAX_CONTROLS_WITH_BANDS]):
        caption = f"The range of {name} over {shown.sizes['scenario']:,} scenarios"
        figures[caption] = drawing("bands", shown, name)
    return figures


def over_scenarios(
    brief: "xr.Dataset", variable: str = "objective", subject: str = "The cost"
) -> Figures:
    """Return figures of one number of each scenario: on a map, and against whatever was varied.

    `subject` is what the captions call the `variable`.
    """
    figures = {}
    if "latitude" in brief.coords and brief.sizes["climate_site"] > 1:
        figures[f"{subject} at each site"] = drawing("site_map", brief, variable)
    names = varied(brief)
    if len(names) > 1:
        first, second = names[:2]
        caption = f"{subject} over {first} and {second}"
        figures[caption] = drawing("heat_map", brief, first, second, variable)
    elif names and "budget" not in names:  # A budget has its own curve among the plans' figures.
        figures[f"{subject} against {names[0]}"] = drawing("against", brief, names[0], variable)
    return figures


def varied(result: "xr.Dataset") -> list[str]:
    """Return the names of the numbers that differ between the result's scenarios.

    They are coordinates along the axis `scenario`, which is the only axis of `status`.
    """
    return [
        str(name)
        for name, coordinate in result["status"].coords.items()
        if coordinate.dtype.kind == "f" and np.ptp(coordinate.values) != 0
    ]


def main_outcome(result: "xr.Dataset") -> str:
    """Return the name of what a plan is judged by.

    That is the output `infections`, or else the first output other than the spend, or else a state.
    """
    outputs = result["output"].values.tolist() if "output" in result else []
    if "infections" in outputs:
        return "infections"
    for output in outputs:
        if output != "spend":
            return output
    states = result["state"].values.tolist()
    # By convention, the name of a state of the infected begins with I.
    infected = [state for state in states if state.startswith(("I", "i"))]
    return (infected or states)[0]
