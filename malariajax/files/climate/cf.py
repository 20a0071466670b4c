"""What a NetCDF variable says that it is, by the CF conventions."""

import re
from pathlib import Path
from typing import Any

from malariajax.errors import InputError
from malariajax.files.tables import units, vocabulary

_RAIN = re.compile(r"(lwe_)?(thickness_of_)?(precipitation|rainfall)_(flux|amount|rate)")
_OTHER_THINGS = re.compile(
    r"\b(soil|skin|sea|dew ?point|anomal\w+|snow\w*|large.scale|land surface|error|potential)\b"
    r"|\blake\b|total column|(?<!near.)surface temperature"
)
_LEVELS = ("pressure_level", "plev", "level", "isobaricInhPa")


def role(name: str, variable: Any, axis: str) -> str | None:
    """Temperature of the air near the ground, its minimum or maximum, or rain; or `None`."""
    standard, long = (str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    by_words = next(filter(None, map(vocabulary.role, (name, long, standard))), None)
    if any(level in variable.coords for level in _LEVELS) or _OTHER_THINGS.search(long.casefold()):
        return None
    if re.fullmatch(r"[a-z]+(_[a-z]+)+", standard):  # Some files have prose here.
        if _RAIN.fullmatch(standard):
            by_words = "rain"
        elif standard == "air_temperature":
            by_words = by_words if by_words in ("minimum", "maximum") else "temperature"
        else:
            return None
    extreme = next((m for m in _methods(variable, axis) if m in ("minimum", "maximum")), None)
    if extreme and by_words:
        return None if by_words == "rain" else extreme
    return by_words if by_words != "cases" else None


def unit(path: Path, variable: Any, kind: str, axis: str, period: str) -> units.Unit | str:
    """From `units` and `cell_methods`; or an empty text if the file states none."""
    text, methods = str(variable.attrs.get("units", "")).strip(), _methods(variable, axis)
    if not text:
        return ""
    advice = f"Say what that is with --unit {kind}={'mm/day' if kind == 'rain' else 'C'}."
    if (found := units.cf_unit(text, kind)) is None:
        raise InputError(
            f"{path}: {variable.name} is in {text!r}, which is no unit of {kind}. {advice}"
        )
    if is_summed(variable, axis):
        # Days' totals that were summed often keep the days' unit.
        if kind != "rain" or found.per == "second" or (found.per == "day" and found.factor != 1):
            raise InputError(f"{path}: {variable.name} is a sum of values in {text!r}. {advice}")
        return found._replace(per="period")
    if kind == "rain" and found.per is None and methods[:1] == ["sum"]:
        within = re.search(r"sum within (day|hour)s", str(variable.attrs["cell_methods"]))
        return found._replace(per=within[1]) if within else found
    if kind == "rain" and found.per is None and methods == ["mean"] and period == "day":
        raise InputError(
            f"{path}: {variable.name} is a day's mean of amounts in {text!r}. Give --unit "
            f"rain={found.name}/hour or the like."
        )
    return found


def is_summed(variable: Any, axis: str) -> bool:
    """Whether the last thing done along time was a sum."""
    return _methods(variable, axis)[-1:] == ["sum"]


def _methods(variable: Any, axis: str) -> list[str]:
    """What was done along time, in order."""
    text = re.sub(r"\(.*?\)", "", str(variable.attrs.get("cell_methods", "")))
    found = re.findall(r"((?:\w+: *)+)(\w+)", text)
    return [method for axes, method in found if {axis, "time"} & set(re.findall(r"\w+", axes))]
