"""Temperature in °C, from whatever scale a file has it in.

`UnitEvidence` is what is said of the unit: *explicitly*, by the user or the file, or by the rules
of the file's *source*, which is its provider. A `Unit` has the scale as its `name`, or `None` if
that is unknown, and a `factor` such as 0.1 for tenths.
"""

import numpy as np

from malariajax.files.climate.unit_evidence import Converted, UnitEvidence
from malariajax.files.series.sources import AMBIGUOUS_UNIT

# The coldest air on record, -89 °C, is 184 K, and no air is as hot as this in °C or °F.
_LOWEST_KELVIN = 180


def to_celsius(values: np.ndarray, evidence: UnitEvidence) -> Converted:
    """Temperatures in °C. A scale that nothing states is judged by the size of the values.

    The result also has the unit that they were in, and an explanation of it for the user.
    """
    unit = evidence.explicit_unit()
    grounds = ""
    source_unit = evidence.source_unit()
    if not unit.name and source_unit.name:
        unit = source_unit
        grounds = f", as in {evidence.source_name}"
    if unit.factor != 1:
        values = values * unit.factor

    is_guessed = not unit.name
    if is_guessed:
        unit = unit._replace(name=_scale_by_size(values, evidence))
        grounds = ", judging by its size"
    if unit.name == "K":
        values = values - 273.15
    elif unit.name == "°F":
        values = (values - 32) / 1.8
    return Converted(values, unit, explanation=f"in {unit}{grounds}", is_guessed=is_guessed)


def _scale_by_size(values: np.ndarray, evidence: UnitEvidence) -> str:
    """`K` if most values are too large for anything else, or else `°C`. Raises if it is unclear."""
    if evidence.from_source == AMBIGUOUS_UNIT:
        raise evidence.error(
            f"could be in °F or in tenths of °C, as {evidence.source_name} gives both. Give --unit "
            "temperature=F or 0.1C."
        )
    present = values[~np.isnan(values)]
    is_large = len(present) > 0 and np.median(present) > _LOWEST_KELVIN
    if not is_large:
        return "°C"
    # A whole number like 295 may be 295 K or 29.5 °C.
    if (present == present.round()).all():
        raise evidence.error(
            "could be in kelvin or in tenths of a degree. Give --unit temperature=K or "
            "--unit temperature=0.1C."
        )
    return "K"
