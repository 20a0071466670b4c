"""`malariajax presets`: the built-in problems, and their values and sources.

A value's *source* is where it comes from, such as a paper's table, or `assumed`.
"""

from typing import Annotated, Any

import typer

from malariajax.cli import bundles
from malariajax.cli.output import Output
from malariajax.control.problem.quantity import Quantity
from malariajax.models.model import ASSUMED
from malariajax.presets import PRESETS, find_preset
from malariajax.results.digest import Digest, Table

PLACE = 70
EXAMPLE = "district"


@bundles.bundling
def presets(
    output: Output,
    name: Annotated[str | None, typer.Argument(help="Show this preset in full.")] = None,
) -> None:
    """List the built-in problems, or show one's values with their units and sources."""
    if name:
        content = _preset_in_full(name)
        digest = _preset_digest(content)
    else:
        content = {"presets": [_preset_in_brief(preset_name) for preset_name in PRESETS]}
        digest = _overview_digest(content["presets"])
    output.show(digest, content)
    output.write_page(digest)


def _preset_in_brief(name: str) -> dict[str, Any]:
    """What the list of presets says of one, as JSON."""
    preset = PRESETS[name]
    return {
        "name": name,
        "summary": preset.summary,
        "model": preset.model.title,
        "controls": list(preset.model.controls),
        "horizon": preset.number("horizon"),
        "intervals": preset.intervals,
    }


def _preset_in_full(name: str) -> dict[str, Any]:
    """A preset in brief, and its parameters, starting state and upper bounds, as JSON."""
    preset = find_preset(name)
    model = preset.model

    def describe_value(key: str) -> dict[str, Any]:
        value, source = preset.values[key]
        return _value_as_json(value, source, model.quantities[key])

    def describe_upper_bound(control: str) -> dict[str, Any]:
        # A control is a share, so it goes up to 1 unless the preset says otherwise.
        value, source = preset.upper_bounds.get(control, (1.0, "the model"))
        return _value_as_json(value, source, model.quantities[control])

    return _preset_in_brief(name) | {
        "parameters": {key: describe_value(key) for key in model.parameters},
        "initial_state": {key: describe_value(key) for key in model.states},
        "upper_bounds": {control: describe_upper_bound(control) for control in model.controls},
    }


def _value_as_json(value: Any, source: str, quantity: Quantity) -> dict[str, Any]:
    """One value with its unit, range, meaning and source. One that varies in time is `None`."""
    return {
        "value": None if callable(value) else value,
        "unit": quantity.unit,
        "range": quantity.valid_range,
        "description": quantity.description,
        "source": source,
    }


def _overview_digest(entries: list[dict[str, Any]]) -> Digest:
    """The table of all presets, from what `_preset_in_brief` says of each."""
    columns = {
        "preset": [entry["name"] for entry in entries],
        "controls": [", ".join(entry["controls"]) for entry in entries],
        "what it is": [entry["summary"] for entry in entries],
    }
    advice = "`malariajax presets NAME` shows a preset's values and their sources."
    return Digest("The built-in problems", findings=[advice], tables=[Table("Presets", columns)])


def _preset_digest(content: dict[str, Any]) -> Digest:
    """The tables of one preset, from what `_preset_in_full` says of it."""
    name = content["name"]
    # The bounds are listed under the names that --set takes.
    upper_bounds = {f"{control}_max": entry for control, entry in content["upper_bounds"].items()}
    tables = [
        _values_table("Parameters", content["parameters"]),
        _values_table("Starting state", content["initial_state"]),
        _values_table("Upper bounds", upper_bounds),
    ]
    is_horizon_assumed = find_preset(name).values["horizon"].source == ASSUMED
    remark = " (assumed)" if is_horizon_assumed else ""
    horizon = f"Horizon: {content['horizon']:g} days{remark}, in {content['intervals']} intervals."
    title = f"{name}: {content['model']}"
    return Digest(title, findings=[content["summary"], horizon], tables=tables)


def _values_table(caption: str, entries: dict[str, dict[str, Any]]) -> Table:
    """A row for each named value, from its `_value_as_json`."""
    values = [entry["value"] for entry in entries.values()]
    columns = {
        "name": list(entries),
        "value": ["by date" if value is None else f"{value:.6g}" for value in values],
    }
    for field in ("unit", "range", "description", "source"):
        columns[field] = [entry[field] for entry in entries.values()]
    return Table(caption, columns)
