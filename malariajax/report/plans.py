"""The plans that a page's reader can pick from."""

from typing import Any

import numpy as np
import xarray as xr

from malariajax.climate.periods import DAY
from malariajax.plot import plans, style
from malariajax.results.figures import main_outcome

_MOST_CONTROLS = 8
# A plan's numbers take about five characters each.
_MOST_NUMBERS, _MOST_PLANS, _MOST_POINTS = 900_000, 1000, 2000


def room_for_plans(result: xr.Dataset) -> int:
    """How many rows of the table can have their plan on the page."""
    if "controls" not in result:
        return _MOST_PLANS
    each = min(result.sizes["interval"], _MOST_POINTS) * (
        min(result.sizes["control"], _MOST_CONTROLS) + 2
    )
    return min(_MOST_NUMBERS // each, _MOST_PLANS)


def pickable(result: xr.Dataset, picks: dict[str, np.ndarray]) -> dict[str, Any]:
    """The rows' schedules and outcomes, to three digits, for the page's script to draw."""
    names = [
        n
        for n in ("controls", "states", "outputs")
        for n in (n, f"uncontrolled_{n}")
        if n in result
    ]
    part = result[names].isel(
        {axis: xr.DataArray(rows, dims="row") for axis, rows in picks.items()}
    )
    part = part.assign_coords(time=result["time"])
    edges, step = result["time"].values, -(-result.sizes["interval"] // _MOST_POINTS)
    rounded = lambda rows: [
        [float(f"{v:.3g}") if np.isfinite(v) else None for v in r]
        for r in rows[:, : len(edges) - 1 : step].tolist()
    ]
    colours = style.colours(result["control"].values)
    strips = [
        {
            "name": name,
            "colour": colours[style.stem(name)],
            "rows": rounded(part["controls"].sel(control=name).values),
        }
        for name in result["control"].values.tolist()[:_MOST_CONTROLS]
    ]
    if "states" in part:
        name = main_outcome(part)
        values, heading = plans.course(part, name)
        strips.append({"name": heading, "colour": style.RED, "rows": rounded(values)})
        if "uncontrolled_states" in part:
            strips[-1]["without"] = rounded(plans.course(part, name, "uncontrolled_")[0])
    marks = np.linspace(edges[0], edges[-1], 3)
    ticks = [f"{'day ' * (result['time'].units == 'day')}{mark:,g}" for mark in marks]
    if "start" in result.attrs:
        ticks = [str(np.datetime64(result.start) + int(mark - edges[0]) * DAY) for mark in marks]
    places = (np.append(edges[:-1:step], edges[-1]) - edges[0]) / np.ptp(edges)
    return {"places": places.round(5).tolist(), "ticks": ticks, "strips": strips}
