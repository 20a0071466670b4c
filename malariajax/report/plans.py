"""The schedules that a page's reader can pick from, as data for the page's script.

The reader picks a row of a table, and the script draws its *strips*: a thin chart through time for
each control, and one for the main outcome. `by_row` is the result with an axis `row` first, and
`kept` is the intervals that remain when a long series is thinned.
"""

import math
from typing import Any

import numpy as np
import xarray as xr

from malariajax.climate.periods import DAY
from malariajax.plot import plans, style
from malariajax.results.figures import main_outcome

# These bound the size of a page. A number takes about five characters, so all of them together
# take under 5 MB.
_MOST_NUMBERS = 900_000
_MOST_SCHEDULES = 1000
_MOST_CONTROLS = 8
_MOST_POINTS = 2000  # In one series. A longer one is thinned.

_OUTCOME_SERIES = 2  # Beside its controls, a row has its outcome with and without them.
_VARIABLES_IN_TIME = (
    "controls",
    "states",
    "uncontrolled_states",
    "outputs",
    "uncontrolled_outputs",
)


def room_for_plans(result: xr.Dataset) -> int:
    """How many rows of the table can have their schedule on the page."""
    if "controls" not in result:
        return _MOST_SCHEDULES
    points = min(result.sizes["interval"], _MOST_POINTS)
    series = min(result.sizes["control"], _MOST_CONTROLS) + _OUTCOME_SERIES
    return min(_MOST_NUMBERS // (points * series), _MOST_SCHEDULES)


def pickable(result: xr.Dataset, picks: dict[str, np.ndarray]) -> dict[str, Any]:
    """The schedule and the outcome of each row of a table, for page.js to draw.

    Args:
        result: A dataset with `controls`.
        picks: For each axis to pick along, such as `scenario`, each row's index on it.

    Returns:
        `places`, the edges of the points as shares of the horizon; `ticks`, the labels of the time
        axis; and `strips`, each with a `name`, a `colour`, and in `rows` a series for each row.
    """
    names = [name for name in _VARIABLES_IN_TIME if name in result]
    indexers = {axis: xr.DataArray(indices, dims="row") for axis, indices in picks.items()}
    by_row = result[names].isel(indexers).assign_coords(time=result["time"])

    edges = result["time"].values
    intervals = result.sizes["interval"]
    stride = math.ceil(intervals / _MOST_POINTS)
    # States have one more value than there are intervals, and this drops the last.
    kept = slice(0, intervals, stride)
    strips = _control_strips(by_row, kept)
    if "states" in by_row:
        strips.append(_outcome_strip(by_row, kept))
    kept_edges = np.append(edges[kept], edges[-1])
    places = (kept_edges - edges[0]) / np.ptp(edges)
    return {"places": places.round(5).tolist(), "ticks": _tick_labels(result), "strips": strips}


def _control_strips(by_row: xr.Dataset, kept: slice) -> list[dict[str, Any]]:
    """A strip for each control, with its levels in the `kept` intervals."""
    names = by_row["control"].values.tolist()
    colours = style.colours(names)
    strips = []
    for name in names[:_MOST_CONTROLS]:
        levels = by_row["controls"].sel(control=name).values[:, kept]
        strips.append({"name": name, "colour": colours[style.stem(name)], "rows": _rounded(levels)})
    return strips


def _outcome_strip(by_row: xr.Dataset, kept: slice) -> dict[str, Any]:
    """The strip of the main outcome. Its key `without` holds the series under no control."""
    name = main_outcome(by_row)
    values, label = plans.trajectory(by_row, name)
    strip = {"name": label, "colour": style.RED, "rows": _rounded(values[:, kept])}
    if "uncontrolled_states" in by_row:
        uncontrolled = plans.trajectory(by_row, name, "uncontrolled_").values
        strip["without"] = _rounded(uncontrolled[:, kept])
    return strip


def _rounded(rows: np.ndarray) -> list[list[float | None]]:
    """The rows to three significant digits, with None for what JSON cannot hold."""

    def rounded(value: float) -> float | None:
        return float(f"{value:.3g}") if math.isfinite(value) else None

    return [list(map(rounded, row)) for row in rows.tolist()]


def _tick_labels(result: xr.Dataset) -> list[str]:
    """Labels for the start, the middle and the end of the horizon: dates, if the result has any."""
    edges = result["time"].values
    times = np.linspace(edges[0], edges[-1], 3)
    if "start" in result.attrs:
        first_day = np.datetime64(result.start)
        return [str(first_day + int(time - edges[0]) * DAY) for time in times]
    prefix = "day " if result["time"].units == "day" else ""
    return [f"{prefix}{time:,g}" for time in times]
