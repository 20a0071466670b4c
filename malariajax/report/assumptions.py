"""What went into a result: its values with their sources, its files and its settings.

These come from attributes in JSON. `values` has a record of each number that all scenarios share:
its `unit`, and its `value` or else a hash. `study` has the options that described the scenarios,
among them the `source`: a preset's name or a user's file. `options` has the method and the like. A
*future* is one set of uncertain values that all the sites of a national programme share.
"""

import json
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from malariajax import text
from malariajax.models.model import Preset, Value
from malariajax.presets import PRESETS
from malariajax.results.digest import Table

_GIVEN = "given for this run"  # The source of a value that is not the preset's.
# A value within this share of the preset's counts as the preset's. That allows for rounding.
_SAME_VALUE_TOLERANCE = 1e-6
_HASH_DIGITS_SHOWN = 16
_STUDY_SETTINGS = ("controls", "draw", "fill", "harmonics", "discount")


class _Row(NamedTuple):
    """One line of the table of values."""

    name: str
    value: str
    unit: str
    source: str


def table(brief: xr.Dataset) -> Table:
    """A table of each value with its source, which is `assumed` if no paper gives the value.

    `brief` is a result without its variables in time.
    """
    values = _attribute(brief, "values")
    study = _attribute(brief, "study")
    preset = PRESETS.get(study.get("source", "")) or _nearest_preset(values)
    has_fixed_horizon = "time" in brief.coords and "horizon" not in brief
    if has_fixed_horizon:
        time = brief["time"]
        values["horizon"] = {"value": time.values[-1].item(), "unit": time.units}

    preset_values = _values_of(preset) if preset else {}
    rows = _varied_rows(brief)
    for name, record in values.items():
        rows.append(_fixed_row(name, record, preset_values.get(name), study))

    columns = {
        "name": [row.name for row in rows],
        "value": [row.value for row in rows],
        "source": [row.source for row in rows],
        "unit": ["" if row.unit == "1" else row.unit for row in rows],
    }
    if preset:
        quantities = preset.model.quantities
        meanings = {name: quantity.description for name, quantity in quantities.items()}
        # A parameter of a user's own intervention is in no preset, so its record has its meaning.
        meanings |= {name: each["meaning"] for name, each in values.items() if "meaning" in each}
        columns["meaning"] = [meanings.get(row.name, "") for row in rows]
    return Table("Values", columns)


def _varied_rows(brief: xr.Dataset) -> list[_Row]:
    """A row with the range of each number that differs between scenarios or between futures."""
    coordinates = dict(brief["status"].coords)  # The status has the axis of scenarios.
    for name, coordinate in brief.coords.items():
        if coordinate.dims == ("future",):
            coordinates[name] = coordinate
    rows = []
    for name, coordinate in coordinates.items():
        if coordinate.dtype.kind == "f" and coordinate.notnull().any():
            least = text.label(coordinate.min().item())
            greatest = text.label(coordinate.max().item())
            unit = coordinate.attrs.get("units", "")
            rows.append(_Row(str(name), f"{least} to {greatest}", unit, source="varied"))
    return rows


def _fixed_row(
    name: str, record: dict[str, Any], in_preset: Value | None, study: dict[str, Any]
) -> _Row:
    """The row of a value that all scenarios share. It has the preset's source only if unchanged.

    `record` is its entry in the result's attribute `values`. `in_preset` is the preset's value and
    source for that name, if it has one.
    """
    preset_value, preset_source = in_preset or (None, _GIVEN)
    if "value" in record:
        value = record["value"]  # None stands for infinity, which JSON lacks.
        shown = "no limit" if value is None else text.label(value)
        number = np.inf if value is None else value
        is_unchanged = isinstance(preset_value, int | float) and np.allclose(
            number, preset_value, rtol=_SAME_VALUE_TOLERANCE, atol=0
        )
    else:
        # Only its hash was recorded. It is the preset's own unless the study gave a climate.
        shown = "a series"
        is_unchanged = bool(study.get("source")) and not study["climate"]
    # Only a parameter of a user's own intervention can have a source in its record.
    source = preset_source if is_unchanged else record.get("source", _GIVEN)
    return _Row(name, shown, record["unit"], source)


def _values_of(preset: Preset) -> dict[str, Value]:
    """A preset's values and its controls' bounds, under the names that a result records."""
    bounds = {}
    for name in preset.model.controls:
        bounds[f"{name}_min"] = Value(0, "the model")
        bounds[f"{name}_max"] = preset.upper_bounds.get(name, Value(1, "the model"))
    return {**bounds, **preset.values}


def _nearest_preset(values: dict[str, Any]) -> Preset | None:
    """The preset that shares the most values with a result, if that is over half of its own.

    A result from Python names no preset, but its values show which one it began from.
    """
    recorded = {name: record.get("value") for name, record in values.items()}

    def shared_values(preset: Preset) -> int:
        return sum(recorded.get(name) == own.value for name, own in preset.values.items())

    best = max(PRESETS.values(), key=shared_values)
    return best if shared_values(best) > len(best.values) / 2 else None


def notes(result: xr.Dataset) -> list[str]:
    """A line for each file and setting behind a result, and one for the packages."""
    study = _attribute(result, "study")
    lines = []
    for path, sha256 in study.get("sha256", {}).items():
        lines.append(f"File {PurePath(path).name}, with SHA-256 {sha256[:_HASH_DIGITS_SHOWN]}…")

    settings = {key: study[key] for key in _STUDY_SETTINGS if study.get(key)}
    settings |= _attribute(result, "options")
    for key, value in settings.items():
        if value:
            heading = key.replace("_", " ").capitalize()
            lines.append(f"{heading}: {_in_words(value)}")

    versions = _attribute(result, "versions")
    packages = ", ".join(f"{name} {version}" for name, version in versions.items())
    backend = f", on the {result.backend} back end" if "backend" in result.attrs else ""
    lines.append(f"Computed by {packages}{backend}")
    return lines


def _in_words(setting: object) -> str:
    """A setting from JSON as text. A dictionary reads like `sweep, tolerance 1e-06`."""
    if isinstance(setting, list):
        return "; ".join(map(_in_words, setting))
    if not isinstance(setting, dict):
        return text.label(setting)
    phrases = []
    for key, value in setting.items():
        if value is not None:
            phrase = f"{key} {_in_words(value)}"
            phrases.append(phrase.removeprefix("name "))  # A name speaks for itself.
    return ", ".join(phrases)


def _attribute(result: xr.Dataset, name: str) -> dict[str, Any]:
    """An attribute that holds a dictionary as JSON. It is empty if the result has none."""
    return json.loads(result.attrs.get(name, "{}"))
