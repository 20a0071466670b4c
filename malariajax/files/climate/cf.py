"""What a NetCDF variable says that it is, by the Climate and Forecast (CF) conventions.

Its attribute `cell_methods` lists what was done to make its values, like `time: sum`. A `Unit` has
a `name`, like `mm`, and a `factor` that brings the values to that. For rain, `per` is the span of
time that it fell in, like `day`, or `period` for each step's own, or `None` if unknown.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from malariajax.errors import InputError
from malariajax.files.climate.udunits import parse_cf_unit
from malariajax.files.tables import vocabulary
from malariajax.files.tables.units import Unit

if TYPE_CHECKING:
    import xarray as xr

_EXTREMES = ("minimum", "maximum")
# A variable with one of these coordinates is of the upper air.
_LEVEL_COORDINATES = ("pressure_level", "plev", "level", "isobaricInhPa")

# The form of a standard name, like `air_temperature`. Some files have prose in that attribute.
_STANDARD_NAME = re.compile(r"[a-z]+(_[a-z]+)+")
# The standard names of rain, like `precipitation_flux` or `lwe_thickness_of_precipitation_amount`.
_STANDARD_NAME_OF_RAIN = re.compile(
    r"(lwe_)?(thickness_of_)?(precipitation|rainfall)_(flux|amount|rate)"
)
# Words in a long name that show it to be neither air temperature nor all the rain.
_OTHER_QUANTITY = re.compile(
    r"""
    \b (
        soil | skin | sea | dew[ ]?point | anomal\w+ | snow\w*    # soil temperature level 1
      | large.scale | land[ ]surface | error | potential          # large-scale precipitation
    ) \b
    | \blake\b | total[ ]column                                   # total column rain water
    | (?<!near.) surface[ ]temperature                            # but not near-surface temperature
    """,
    re.VERBOSE,
)
# A comment in `cell_methods`, like `(interval: 1 day)`.
_COMMENT = re.compile(r"\(.*?\)")
# An entry of `cell_methods`, like `time: sum` or `area: time: mean`.
_CELL_METHOD = re.compile(r"(?P<axes>(?:\w+: *)+)(?P<method>\w+)")
# Like `area` and `time` in `area: time: `.
_AXIS_NAME = re.compile(r"\w+")
# As in `time: sum within days time: mean over days`.
_SUM_WITHIN = re.compile(r"sum within (?P<span>day|hour)s")


def role(variable: "xr.DataArray", time_axis: str) -> str | None:
    """A variable's role, which is what it measures, or `None` if it is no part of a climate.

    The roles are `temperature` of the air near the ground, its `minimum` and `maximum`, and `rain`.
    """
    long_name = str(variable.attrs.get("long_name", ""))
    is_aloft = any(level in variable.coords for level in _LEVEL_COORDINATES)
    if is_aloft or _OTHER_QUANTITY.search(long_name.casefold()):
        return None
    named_role = _role_by_names(variable)
    if named_role is None:
        return None
    for method in _methods_along_time(variable, time_axis):
        if method in _EXTREMES:  # The heaviest rain of a period does not tell how much fell.
            return None if named_role == "rain" else method
    # A name may also speak of counts of cases, which are no part of a climate.
    return None if named_role == "cases" else named_role


def _role_by_names(variable: "xr.DataArray") -> str | None:
    """The role that a variable's standard name gives it, or else the words of any of its names."""
    long_name = str(variable.attrs.get("long_name", ""))
    standard_name = str(variable.attrs.get("standard_name", ""))
    roles = map(vocabulary.role, (str(variable.name), long_name, standard_name))
    role_by_words = next(filter(None, roles), None)

    if not _STANDARD_NAME.fullmatch(standard_name):
        return role_by_words
    if _STANDARD_NAME_OF_RAIN.fullmatch(standard_name):
        return "rain"
    if standard_name == "air_temperature":  # The extremes have this standard name too.
        return role_by_words if role_by_words in _EXTREMES else "temperature"
    return None  # The standard name is of some other quantity, whatever the words suggest.


def stated_unit(
    path: Path, variable: "xr.DataArray", quantity: str, time_axis: str, period: str
) -> Unit | str:
    """A variable's unit by its `units` and `cell_methods`, or an empty text if it states none.

    `quantity` is `rain` or `temperature`, and `period` is the kind of the file's steps, like `day`.
    Raises if the unit is not one of that quantity, or is unclear.
    """
    text = str(variable.attrs.get("units", "")).strip()
    if not text:
        return ""
    example = "mm/day" if quantity == "rain" else "C"
    advice = f"Say what that is with --unit {quantity}={example}."
    unit = parse_cf_unit(text, quantity)
    if unit is None:
        raise InputError(
            f"{path}: {variable.name} is in {text!r}, which is no unit of {quantity}. {advice}"
        )

    if is_summed(variable, time_axis):
        # Days' totals that were summed often keep the days' unit, and are the period's total. A sum
        # of rates by the second or the hour, or of temperatures, has no such meaning.
        # A rate by the hour arrives here as one by the day, with a factor.
        is_finer_rate = unit.per == "second" or (unit.per == "day" and unit.factor != 1)
        if quantity != "rain" or is_finer_rate:
            raise InputError(f"{path}: {variable.name} is a sum of values in {text!r}. {advice}")
        return unit._replace(per="period")
    if quantity != "rain" or unit.per is not None:
        return unit

    # The unit is a bare depth, but the methods may tell what span it fell in.
    methods = _methods_along_time(variable, time_axis)
    if methods == ["mean"] and period == "day":
        raise InputError(
            f"{path}: {variable.name} is a day's mean of amounts in {text!r}. Give --unit "
            f"rain={unit.name}/hour or the like."
        )
    first_sum = _SUM_WITHIN.search(str(variable.attrs.get("cell_methods", "")))
    if first_sum and methods[:1] == ["sum"]:
        return unit._replace(per=first_sum["span"])
    return unit


def is_summed(variable: "xr.DataArray", time_axis: str) -> bool:
    """Whether the last thing done to a variable along time was a sum."""
    return _methods_along_time(variable, time_axis)[-1:] == ["sum"]


def _methods_along_time(variable: "xr.DataArray", time_axis: str) -> list[str]:
    """What `cell_methods` says was done along time, in order, like `sum` and then `mean`."""
    text = _COMMENT.sub("", str(variable.attrs.get("cell_methods", "")))
    methods = []
    for entry in _CELL_METHOD.finditer(text):
        axes = _AXIS_NAME.findall(entry["axes"])
        if time_axis in axes or "time" in axes:
            methods.append(entry["method"])
    return methods
