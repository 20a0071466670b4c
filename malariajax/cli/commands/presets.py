"""Showing the presets."""

from typing import Annotated, Any

import typer

from malariajax.cli import bundles
from malariajax.cli.output import Output
from malariajax.models.model import ASSUMED
from malariajax.presets import PRESETS, find_preset
from malariajax.results.digest import Digest, Table

PLACE, EXAMPLE = 70, "district"


@bundles.bundling
def presets(
    output: Output,
    name: Annotated[str | None, typer.Argument(help="Show this preset in full.")] = None,
) -> None:
    """List the built-in problems, or show one's values with their units and sources."""
    content = describe(name) if name else overview()
    digest = _preset_digest(content) if name else _overview_digest(content)
    output.show(digest, content)
    output.write_page(digest)


def overview() -> dict[str, Any]:
    """Each preset in brief."""
    return {"presets": [_brief(name) for name in PRESETS]}


def describe(name: str) -> dict[str, Any]:
    """Everything about one preset. A value that varies in time is `None`."""
    preset = find_preset(name)
    model = preset.model

    def entry(name: str, value: Any, source: str) -> dict[str, Any]:
        quantity = model.quantities[name]
        return {
            "value": None if callable(value) else value,
            "unit": quantity.unit,
            "range": quantity.valid_range,
            "description": quantity.description,
            "source": source,
        }

    ceilings = {c: preset.ceilings.get(c, (1.0, "the model")) for c in model.controls}
    return _brief(name) | {
        "parameters": {key: entry(key, *preset.values[key]) for key in model.parameters},
        "initial_state": {key: entry(key, *preset.values[key]) for key in model.states},
        "upper_bounds": {key: entry(key, *ceiling) for key, ceiling in ceilings.items()},
    }


def _overview_digest(content: dict[str, Any]) -> Digest:
    entries = content["presets"]
    columns = {
        "preset": [entry["name"] for entry in entries],
        "controls": [", ".join(entry["controls"]) for entry in entries],
        "what it is": [entry["summary"] for entry in entries],
    }
    advice = "`malariajax presets NAME` shows a preset's values and their sources."
    return Digest("The built-in problems", [advice], [Table("Presets", columns)])


def _preset_digest(content: dict[str, Any]) -> Digest:
    name, tables = content["name"], []
    for key, caption in (
        ("parameters", "Parameters"),
        ("initial_state", "Starting state"),
        ("upper_bounds", "Upper bounds"),
    ):
        entries = content[key].values()
        columns = {
            "name": [f"{n}_max" if key == "upper_bounds" else n for n in content[key]],
            "value": ["by date" if e["value"] is None else f"{e['value']:.6g}" for e in entries],
        }
        for field in ("unit", "range", "description", "source"):
            columns[field] = [entry[field] for entry in entries]
        tables.append(Table(caption, columns))
    assumed = " (assumed)" if find_preset(name).values["horizon"].source == ASSUMED else ""
    horizon = f"Horizon: {content['horizon']:g} days{assumed}, in {content['intervals']} intervals."
    return Digest(f"{name}: {content['model']}", [content["summary"], horizon], tables)


def _brief(name: str) -> dict[str, Any]:
    preset = PRESETS[name]
    return {
        "name": name,
        "summary": preset.summary,
        "model": preset.model.title,
        "controls": list(preset.model.controls),
        "horizon": preset.number("horizon"),
        "intervals": preset.intervals,
    }
