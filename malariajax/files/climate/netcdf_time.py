"""A NetCDF file's steps, laid on the real calendar."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from malariajax.climate.periods import DAY, DAYS_IN, MONTH, MONTHS_IN, YEAR
from malariajax.errors import InputError

_SINCE = re.compile(r"(?i)\s*(\w+?)s? since (\d+)-(\d+)")
_JULIAN_DAY_OF_1970 = 2440587.5


def time_coordinate(path: Path, dataset: Any) -> Any:
    """The variable that has them."""
    for variable in (*dataset.coords.values(), *dataset.data_vars.values()):
        if variable.ndim == 1 and variable.attrs.get("units") == "julian_day":  # As IRI has it.
            return (variable - _JULIAN_DAY_OF_1970).assign_attrs(units="days since 1970-01-01")
        if variable.ndim == 1 and variable.size and _SINCE.match(str(variable.attrs.get("units"))):
            return variable
    raise InputError(f"{path} has no time coordinate with units like 'days since 2000-01-01'.")


def starts_of(path: Path, dataset: Any, time: Any) -> tuple[np.ndarray, str | None]:
    """A day or a moment within each step's period, and the kind of period if the bounds tell.

    With bounds it is the period's start. Days that a model's calendar lacks become gaps.
    """
    unit = str(time.attrs["units"])
    bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
    has_bounds = bounds in dataset.variables and dataset[bounds].shape == (time.size, 2)
    ends = np.sort(dataset[bounds].values, axis=-1).T if has_bounds else None
    ends = None if ends is None or not (ends[1] > ends[0]).all() else ends
    numbers, since = time.values if ends is None else ends[0], _SINCE.match(unit)
    assert since is not None
    if not (np.abs(numbers) < 1e19).all():
        raise InputError(f"{path} has a step whose {time.name} is missing. Leave that step out.")
    if since[1].lower() == "month" and (width := time.attrs.get("pointwidth", 1)) > 1:
        raise InputError(
            f"{path} has steps of {width:g} months. A climate must be monthly or finer."
        )
    if since[1].lower() == "month":  # The IRI Data Library stamps a month at its middle.
        origin = np.datetime64(f"{int(since[2]):04}-{int(since[3]):02}")
        months = origin + np.floor(numbers + 1e-6).astype(int) * MONTH
        return months.astype("datetime64[D]"), "month" if len(months) == 1 else None

    decoded = functools.partial(_decoded, time)
    stamps, period = decoded(numbers), None
    if not all(1000 < stamp.year < 9999 for stamp in stamps):
        raise InputError(f"{path} has dates in the year {stamps[0].year}. Give it real years.")
    in_days = lambda spans: np.array([span.total_seconds() for span in spans]) / 86400
    lengths = np.abs(in_days(np.diff(stamps) if ends is None else decoded(ends[1]) - stamps))
    if len(lengths) and not lengths.min():
        raise InputError(f"{path} has the time {stamps[lengths.argmin()]} twice.")
    if ends is not None:
        period = _period_of_length(float(np.median(lengths)))
        if period == "month":  # Some bounds begin on the last day of the month before.
            stamps = decoded(ends.mean(axis=0))
    parts = np.array(
        [
            (s.year - 1970, s.month - 1, s.day - 1, s.dayofyr, s.hour, s.minute, s.second)
            for s in stamps
        ]
    ).T
    years = parts[0].astype("datetime64[Y]")
    firsts = (years.astype("datetime64[M]") + parts[1] * MONTH).astype("datetime64[D]")
    shortest = lengths.min() if len(lengths) else 1
    if shortest >= 27 and (ends is not None or shortest < 32):
        return firsts, period
    days = firsts + parts[2] * DAY
    if shortest < 5 and stamps[0].calendar in ("360_day", "all_leap"):
        length = ((years + YEAR).astype("datetime64[D]") - years.astype("datetime64[D]")).astype(
            int
        )
        share = (parts[3] - 0.5) / (360 if stamps[0].calendar == "360_day" else 366)
        days = years.astype("datetime64[D]") + (share * length).astype(int) * DAY
    if shortest > 0.9:
        return days, period
    minutes = np.round(60 * parts[4] + parts[5] + parts[6] / 60).astype(int)
    return (days + minutes * np.timedelta64(60, "s")), "hour"


def is_at_midnight(time: Any) -> bool:
    """Whether the first step is stamped then, or has bounds that make its stamp of no account."""
    if "bounds" in time.attrs or str(time.attrs["units"]).lower().startswith("month"):
        return True
    return _decoded(time, time.values[:1])[0].hour == 0


def _decoded(time: Any, numbers: np.ndarray) -> np.ndarray:
    """As dates of the file's own calendar."""
    import cftime

    calendar = str(time.attrs.get("calendar", "standard")).lower()
    calendar = {"360": "360_day", "365": "365_day"}.get(calendar, calendar)
    return np.asarray(cftime.num2date(numbers, str(time.attrs["units"]), calendar))


def _period_of_length(days: float) -> str | None:
    """Bounds may end on a period's last day or second, and not on the next one's first."""
    if days < 0.9:
        return None
    kinds = {kind: (length - 1.01, length + 0.01) for kind, length in DAYS_IN.items()}
    kinds |= {"five days": (4, 5.5), "ten days": (9, 11)}
    kinds |= {kind: (29.9 * count - 3, 31 * count) for kind, count in MONTHS_IN.items()}
    return next(
        (kind for kind, (low, high) in kinds.items() if low <= days <= high), f"{days:g} days"
    )
