"""From the dates in a file to the regular periods that they mark.

The *edges* of periods are their starts, and then the end of the last. The kinds of period are
`hour` and the keys of `DAYS_IN` (like `week`), `PARTS_OF_A_MONTH` (like `ten days`) and `MONTHS_IN`
(like `quarter`).
"""

from typing import NamedTuple

import numpy as np

from malariajax.climate import periods
from malariajax.climate.periods import DAY, DAYS_IN, MONTH, MONTHS_IN, PARTS_OF_A_MONTH
from malariajax.climate.record import check_size
from malariajax.errors import InputError
from malariajax.files.series.choices import Choices

# Where these start is fixed by the calendar, so any day within one may stand for it. Others, like
# weeks and quarters, are laid out from the file's first date.
_FIXED_BY_THE_CALENDAR = ("day", "month", *PARTS_OF_A_MONTH)


class Timeline(NamedTuple):
    """The periods of a file that the user has chosen to keep.

    Attributes:
        edges: The start of each period, and then the end of the last.
        period: The kind of period, like `week`. Any step shorter than a day is called `hour`.
        indices: For each date in the file, the index of its period, or -1 if that is not kept.
    """

    edges: np.ndarray
    period: str
    indices: np.ndarray


def timeline_of(
    name: str, days: np.ndarray, stated_period: str | None, choices: Choices
) -> Timeline:
    """The periods that cover `days`, cut to the user's start and end. Raises if they are irregular.

    `days` may be moments, in any order and with repeats. Their spacing tells the kind of period,
    unless the file has a `stated_period`. `name` is the file's, for errors.
    """
    starts = np.unique(days)
    if stated_period:
        period = stated_period
    else:
        period, starts = _period_from_spacing(name, starts)

    if period == "hour":
        edges = _edges_of_steps(starts)
        _check_in_step(name, starts, edges, period)
    elif period in (*DAYS_IN, *PARTS_OF_A_MONTH, *MONTHS_IN):
        starts = starts.astype("datetime64[D]")
        edges = periods.edges_over(starts[0], starts[-1], period)
        # A period that was found from the spacing is in step already.
        if stated_period and period not in _FIXED_BY_THE_CALENDAR:
            _check_in_step(name, starts, edges, period)
    else:
        raise InputError(f"{name} has periods of {period}, which fit no calendar that can be read.")

    first, stop = _chosen_range(name, edges, choices)
    indices = np.searchsorted(edges, days, side="right") - 1
    is_kept = (indices >= first) & (indices < stop)
    kept_indices = np.where(is_kept, indices - first, -1)
    return Timeline(edges[first : stop + 1], period, kept_indices)


def _period_from_spacing(name: str, days: np.ndarray) -> tuple[str, np.ndarray]:
    """The kind of period that sorted, distinct days mark, and a day that starts or is in each."""
    if period := periods.period_of(days):
        return period, days
    # Days like 31 March and 30 June end their periods, so the days after them start the next.
    period = periods.period_of(days + DAY)
    if period is not None and period in MONTHS_IN:
        first_months = days.astype("datetime64[M]") - (MONTHS_IN[period] - 1) * MONTH
        return period, first_months.astype("datetime64[D]")

    if len(days) == 1:
        raise InputError(f"{name} has one date alone, so the length of its period is unknown.")
    closest = np.diff(days).argmin()
    raise InputError(
        f"The dates in {name} mark no regular periods, such as days, weeks or months: "
        f"{days[closest]} is followed by {days[closest + 1]}."
    )


def _edges_of_steps(moments: np.ndarray) -> np.ndarray:
    """Even steps from the first moment to one step after the last, as short as the shortest."""
    step = np.diff(moments).min()
    step_count = (moments[-1] - moments[0]) // step
    check_size(1, step_count)  # Raises if there would be too many steps to hold, even for one site.
    return np.arange(moments[0], moments[-1] + 2 * step, step)


def _check_in_step(name: str, starts: np.ndarray, edges: np.ndarray, period: str) -> None:
    """Raise unless every period in the file starts on one of the edges."""
    astray = np.setdiff1d(starts, edges)
    if len(astray):
        raise InputError(
            f"{name}: the {period} from {astray[0]} is out of step with that from {edges[0]}."
        )


def _chosen_range(name: str, edges: np.ndarray, choices: Choices) -> tuple[int, int]:
    """The first index, and one past the last, of the periods that overlap the user's dates."""
    period_starts = edges[:-1]
    period_ends = edges[1:]
    first = 0
    if choices.start is not None:
        first = int(np.searchsorted(period_ends, choices.start, side="right"))
    stop = len(period_starts)
    if choices.end is not None:
        stop = int(np.searchsorted(period_starts, choices.end + DAY))
    if first >= stop:
        raise InputError(
            f"{name} covers {edges[0]} to {edges[-1] - DAY}, none of the dates chosen."
        )
    return first, stop
