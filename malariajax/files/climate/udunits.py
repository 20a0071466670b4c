"""The `units` attribute of a NetCDF variable, read by UDUNITS as the CF conventions ask.

Three things are taken out of its hands, because it would read them otherwise than files mean them.
Its month has a fixed length, its C is the coulomb, and it scales `0.1 degC` from absolute zero.

Our own form is `Unit(name, factor, per)`: tenths of a millimetre a day are
`Unit("mm", 0.1, "day")`. `per` is the *span* of time that rain fell in.
"""

import re
from typing import TYPE_CHECKING

import numpy as np

from malariajax.files.tables.units import Unit, parse_unit

if TYPE_CHECKING:
    import cf_units

# Our name for each scale of temperature, and that of UDUNITS.
_SCALES = {"°C": "degC", "K": "K", "°F": "degF"}
# The units that rain is converted to, each with its span. A kg of water on a m² is 1 mm deep.
_SPAN_OF_RAIN_UNIT = {"mm": None, "kg m-2": None, "mm/day": "day", "kg m-2 day-1": "day"}
_SECONDS_IN_A_DAY = 86400
_MILLIMETRES_IN_A_METRE = 1000

# As in ECMWF's `m of water equivalent`.
_WATER_EQUIVALENT = re.compile(r" of water equivalent", re.IGNORECASE)
# A span at the end of a unit, which is read here and not by UDUNITS.
_TRAILING_SPAN = re.compile(
    r"""
      (?: [ ]?/[ ]? | [ ]per[ ] )
      (?: month | mon | pentad | dekad | \d+[ ]?h(?:r|ours?)? ) $   # mm/month or mm per 3 hours
    | [ ] (?:month|mon) \W* 1 $                                     # mm month-1
    """,
    re.VERBOSE | re.IGNORECASE,
)
# Any number before a unit, and the rest: `0.1` and `mm` in `0.1 mm`. Every text matches.
_FACTOR_AND_REST = re.compile(
    r"(?P<factor>\d[\d.]*(?:e-?\d+)?(?=[ *°a-zA-Z]))?[ *]*(?P<rest>.*)", re.DOTALL
)
# A scale of temperature as people write it, like `C`, `deg F` or `degrees_Celsius`.
_TEMPERATURE_SCALE = re.compile(
    r"""
    (?: ° | deg(?:rees?)? )? [ _]?
    (?P<scale> [ckf] | celsius | centigrade | kelvin | fahrenheit )
    (?:_scale)?
    """,
    re.VERBOSE | re.IGNORECASE,
)


def parse_cf_unit(text: str, variable: str) -> Unit | None:
    """The unit of `rain` or `temperature` that a text like `kg m-2 s-1` names, or else `None`."""
    import cf_units

    text = _WATER_EQUIVALENT.sub("", text).strip()
    text, span = _split_off_span(text)
    parts = _FACTOR_AND_REST.fullmatch(text)
    assert parts is not None
    text = parts["rest"]
    if variable != "rain":
        text = _with_standard_scale(text)
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
        factor = float(parts["factor"] or 1)
    except ValueError:
        return None
    if variable == "rain":
        return _rain_unit(unit, factor, span)
    return _temperature_unit(unit, factor)


def _split_off_span(text: str) -> tuple[str, str | None]:
    """A unit like `mm/month` as `mm` and `month`. One like `mm/day` stays whole, with `None`."""
    ending = _TRAILING_SPAN.search(text)
    if not ending:
        return text, None
    span = parse_unit(ending[0], "rain").per
    return text[: ending.start()], span


def _with_standard_scale(text: str) -> str:
    """A scale of temperature respelled as `degC`, `degK` or `degF`. Other text is unchanged."""
    match = _TEMPERATURE_SCALE.fullmatch(text)
    if not match:
        return text
    initial = match["scale"][0].upper()
    return f"deg{initial}"


def _temperature_unit(unit: "cf_units.Unit", factor: float) -> Unit | None:
    """Our form of `factor` times a unit of UDUNITS, or `None` unless that is °C, K or °F."""
    for name, udunits_name in _SCALES.items():
        if unit == udunits_name:
            return Unit(name, factor)
    return None


def _rain_unit(unit: "cf_units.Unit", factor: float, span: str | None) -> Unit | None:
    """Our form of `factor` times a unit of UDUNITS, or `None` if that is no amount or rate of rain.

    `span` is one that was split off the unit's text, like `month`.
    """
    for standard_unit, standard_span in _SPAN_OF_RAIN_UNIT.items():
        if not unit.is_convertible(standard_unit):
            continue
        millimetres = factor * float(unit.convert(1.0, standard_unit))
        # UDUNITS converts a unit to its reciprocal too, and then more of it would be less rain.
        is_increasing = unit.convert(2.0, standard_unit) > unit.convert(1.0, standard_unit)
        if millimetres != 0 and is_increasing:
            return _plainest_unit(millimetres, span or standard_span)
    return None


def _plainest_unit(millimetres: float, span: str | None) -> Unit:
    """The unit of so many mm in a span, as people would name it: 1000 mm is a metre."""
    if span == "day" and np.isclose(millimetres, _SECONDS_IN_A_DAY):
        return Unit("mm", per="second")
    if np.isclose(millimetres, _MILLIMETRES_IN_A_METRE):
        return Unit("m", per=span)
    # Rounding takes off the error of conversion, so that a factor like 0.1 is recognised.
    return Unit("mm", factor=round(millimetres, 12), per=span)
