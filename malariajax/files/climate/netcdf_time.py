"""A NetCDF file's steps, laid on the real calendar.

A climate model's calendar may have 360 days, or no leap years. The days that it lacks become
missing data.

A *step* is one entry along the axis of time. Its *stamp* is its time as a date of the file's own
calendar, and its *bounds*, if the file has them, are its start and end. A kind of period is a name
like `week` or `month`, and is `hour` for any step under a day.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from malariajax.climate.periods import DAY, DAYS_IN, MONTH, MONTHS_IN, YEAR
from malariajax.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

LEAST_FILL_VALUE = 1e19
"""A number this large stands for missing data, like 1e20 or 9.97e36, even if it is not declared."""

_JULIAN_DAY_OF_1970 = 2440587.5
_SECONDS_IN_A_DAY = 86400
# The calendars that have days which the real one lacks, with the length of their years.
_DAYS_IN_MODEL_YEAR = {"360_day": 360, "all_leap": 366}
_CALENDAR_ALIASES = {"360": "360_day", "365": "365_day"}

# Lengths of a step in days. Each is a little short, because a step's bounds may end on its last
# day or second, and not on the next step's first.
_SHORTEST_DAY = 0.9
_SHORTEST_MONTH = 27
# So that a month's number that rounding has left just under a whole one is not floored.
_ROUNDING_OF_MONTHS = 1e-6

# The start of a unit of time, like `days since 2000-01` in `days since 2000-01-01 00:00`.
_TIME_UNIT = re.compile(r"\s*(?P<step>\w+?)s? since (?P<year>\d+)-(?P<month>\d+)", re.IGNORECASE)


def time_coordinate(path: Path, dataset: "xr.Dataset") -> "xr.DataArray":
    """The variable that holds each step's time, with units like `days since 2000-01-01`."""
    for variable in (*dataset.coords.values(), *dataset.data_vars.values()):
        if variable.ndim != 1:
            continue
        units = str(variable.attrs.get("units"))
        if units == "julian_day":  # As the IRI Data Library has it.
            days_since_1970 = variable - _JULIAN_DAY_OF_1970
            return days_since_1970.assign_attrs(units="days since 1970-01-01")
        if variable.size and _TIME_UNIT.match(units):
            return variable
    raise InputError(f"{path} has no time coordinate with units like 'days since 2000-01-01'.")


def dates_of_steps(
    path: Path, dataset: "xr.Dataset", time: "xr.DataArray"
) -> tuple[np.ndarray, str | None]:
    """A day or a moment within each step's period, and the kind of period if the file tells it.

    If the steps have bounds, each date is the start of its period.
    """
    bounds = _bounds(dataset, time)
    numbers = time.values if bounds is None else bounds[:, 0]
    if not (np.abs(numbers) < LEAST_FILL_VALUE).all():
        raise InputError(f"{path} has a step whose {time.name} is missing. Leave that step out.")
    unit = _TIME_UNIT.match(str(time.attrs["units"]))
    assert unit is not None
    if unit["step"].lower() == "month":
        origin = np.datetime64(f"{int(unit['year']):04}-{int(unit['month']):02}")
        return _dates_of_counted_months(path, time, numbers, origin)

    stamps = _decoded(time, numbers)
    if not all(1000 < stamp.year < 9999 for stamp in stamps):
        raise InputError(f"{path} has dates in the year {stamps[0].year}. Give it real years.")
    if bounds is None:
        return _dates_without_bounds(path, stamps)
    return _dates_with_bounds(path, time, stamps, bounds)


def is_at_midnight(time: "xr.DataArray") -> bool:
    """Whether the first step is stamped in hour 0, or its hour is of no account.

    The hour is of no account if the steps have bounds, or are counted in months.
    """
    is_in_months = str(time.attrs["units"]).lower().startswith("month")
    if "bounds" in time.attrs or is_in_months:
        return True
    (first_stamp,) = _decoded(time, time.values[:1])
    return first_stamp.hour == 0


def _bounds(dataset: "xr.Dataset", time: "xr.DataArray") -> np.ndarray | None:
    """A row with each step's start and end, or `None` if the file has no usable bounds."""
    name = time.attrs.get("bounds", time.encoding.get("bounds"))
    if name not in dataset.variables or dataset[name].shape != (time.size, 2):
        return None
    bounds = np.sort(dataset[name].values, axis=-1)
    starts, ends = bounds.T
    return bounds if (ends > starts).all() else None


def _dates_of_counted_months(
    path: Path, time: "xr.DataArray", numbers: np.ndarray, origin: np.datetime64
) -> tuple[np.ndarray, str | None]:
    """The first day of each month, from `numbers` of months since `origin`, and any period."""
    width = time.attrs.get("pointwidth", 1)  # The length of a step, in months.
    if width > 1:
        raise InputError(
            f"{path} has steps of {width:g} months. A climate must be monthly or finer."
        )
    # The IRI Data Library stamps a month at its middle.
    whole_months = np.floor(numbers + _ROUNDING_OF_MONTHS).astype(int)
    months = origin + whole_months * MONTH
    # The spacing of several steps shows their period, but that of one cannot.
    period = "month" if len(months) == 1 else None
    return months.astype("datetime64[D]"), period


def _dates_without_bounds(path: Path, stamps: np.ndarray) -> tuple[np.ndarray, str | None]:
    """The real dates of steps that have only stamps, and `hour` if they are under a day apart.

    Otherwise the kind of period is `None`. Monthly steps are dated by the first of their month.
    """
    lengths = _in_days(np.diff(stamps))
    if len(lengths) == 0:  # A lone step has no spacing, so it is dated by its day, with no hour.
        return _real_dates(stamps, shortest_step=1, period=None)
    shortest_step = lengths.min()
    if shortest_step == 0:
        raise _repeated_time_error(path, stamps[lengths.argmin()])
    if _SHORTEST_MONTH <= shortest_step < 32:
        return _first_days_of_months(stamps), None
    return _real_dates(stamps, shortest_step, period=None)


def _dates_with_bounds(
    path: Path, time: "xr.DataArray", starts: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """The real date that each step starts on, and the kind of period that the bounds show.

    `starts` are the first of the `bounds`, decoded as dates of the file's own calendar.
    """
    ends = _decoded(time, bounds[:, 1])
    lengths = _in_days(ends - starts)
    shortest_step = lengths.min()
    if shortest_step == 0:
        raise _repeated_time_error(path, starts[lengths.argmin()])
    period = _period_of_length(float(np.median(lengths)))
    stamps = starts
    if period == "month":  # Some bounds begin on the last day of the month before.
        stamps = _decoded(time, bounds.mean(axis=1))
    if shortest_step >= _SHORTEST_MONTH:
        return _first_days_of_months(stamps), period
    return _real_dates(stamps, shortest_step, period)


def _repeated_time_error(path: Path, stamp: object) -> InputError:
    return InputError(f"{path} has the time {stamp} twice.")


def _real_dates(
    stamps: np.ndarray, shortest_step: float, period: str | None
) -> tuple[np.ndarray, str | None]:
    """The stamps as real days, with `period`; or as moments, with `hour`, if steps are under a day.

    `shortest_step` is in days.
    """
    # Steps shorter than a pentad may fall on a day like 30 February, which is no real date.
    if shortest_step < 5 and stamps[0].calendar in _DAYS_IN_MODEL_YEAR:
        days = _stretched_over_real_years(stamps)
    else:
        days_into_month = np.array([stamp.day - 1 for stamp in stamps])
        days = _first_days_of_months(stamps) + days_into_month * DAY
    if shortest_step > _SHORTEST_DAY:
        return days, period

    # Times that are stored as fractions of a day miss the minute by a little.
    minutes = [60 * stamp.hour + stamp.minute + stamp.second / 60 for stamp in stamps]
    whole_minutes = np.round(minutes).astype(int)
    return days + whole_minutes * np.timedelta64(60, "s"), "hour"


def _stretched_over_real_years(stamps: np.ndarray) -> np.ndarray:
    """For each day of a model's calendar, the real day that is the same share through the year."""
    years = _years(stamps)
    new_years_days = years.astype("datetime64[D]")
    real_lengths = ((years + YEAR).astype("datetime64[D]") - new_years_days).astype(int)
    middles_of_days = np.array([stamp.dayofyr - 0.5 for stamp in stamps])
    shares = middles_of_days / _DAYS_IN_MODEL_YEAR[stamps[0].calendar]
    days_into_year = (shares * real_lengths).astype(int)
    return new_years_days + days_into_year * DAY


def _years(stamps: np.ndarray) -> np.ndarray:
    """The year of each of cftime's dates, as a NumPy date."""
    years_since_1970 = np.array([stamp.year - 1970 for stamp in stamps])
    return years_since_1970.astype("datetime64[Y]")


def _first_days_of_months(stamps: np.ndarray) -> np.ndarray:
    """The first day of the month of each of cftime's dates, as a NumPy date."""
    months_into_year = np.array([stamp.month - 1 for stamp in stamps])
    months = _years(stamps).astype("datetime64[M]") + months_into_year * MONTH
    return months.astype("datetime64[D]")


def _in_days(durations: np.ndarray) -> np.ndarray:
    """The absolute length in days of each `datetime.timedelta`."""
    seconds = np.array([duration.total_seconds() for duration in durations])
    return np.abs(seconds / _SECONDS_IN_A_DAY)


def _decoded(time: "xr.DataArray", numbers: np.ndarray) -> np.ndarray:
    """Numbers in the units of `time`, as cftime's dates in the file's own calendar."""
    import cftime

    calendar = str(time.attrs.get("calendar", "standard")).lower()
    calendar = _CALENDAR_ALIASES.get(calendar, calendar)
    return np.asarray(cftime.num2date(numbers, str(time.attrs["units"]), calendar))


def _period_of_length(days: float) -> str | None:
    """The kind of period whose bounds are so many days apart, or `None` if that is under a day.

    Bounds may end on a period's last day or second, so a length may be up to a day short.
    """
    if days < _SHORTEST_DAY:
        return None
    for kind, length in DAYS_IN.items():
        if length - 1.01 <= days <= length + 0.01:  # The hundredths allow for rounding.
            return kind
    if 4 <= days <= 5.5:
        return "five days"
    if 9 <= days <= 11:
        return "ten days"
    for kind, month_count in MONTHS_IN.items():
        # The lower limit allows for months of 30 days, for February and for the day short.
        if 29.9 * month_count - 3 <= days <= 31 * month_count:
            return kind
    return f"{days:g} days"
