"""Showing the presets."""

from typing import Annotated, Any

import typer

from malariajax.cli import options, terminal
from malariajax.models.model import ASSUMED
from malariajax.models.presets import PRESETS, find_preset


def presets(
    name: Annotated[str | None, typer.Argument(help="Show this preset in full.")] = None,
    as_json: options.Json = False,
) -> None:
    """List the built-in problems, or show one's values with their units and sources."""
    if as_json:
        terminal.print_json(describe(name) if name else overview())
    elif name:
        print_preset(name)
    else:
        print_overview()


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


def print_overview() -> None:
    """Print a line for each preset."""
    presets, console = overview()["presets"], terminal.console()
    columns = {
        "preset": [entry["name"] for entry in presets],
        "controls": [", ".join(entry["controls"]) for entry in presets],
        "what it is": [entry["summary"] for entry in presets],
    }
    console.print(terminal.table(columns))
    console.print("\n`malariajax presets NAME` shows a preset's values and their sources.")


def print_preset(name: str) -> None:
    """Print a preset's values, with their units, ranges and sources."""
    content, console = describe(name), terminal.console()
    assumed = " (assumed)" if find_preset(name).values["horizon"].source == ASSUMED else ""
    console.print(f"{name}: {content['summary']}\nModel: {content['model']}")
    console.print(
        f"Horizon: {content['horizon']:g} days{assumed}, in {content['intervals']} intervals"
    )
    for key, heading in (
        ("parameters", "parameter"),
        ("initial_state", "starting state"),
        ("upper_bounds", "upper bound"),
    ):
        entries = content[key].values()
        columns = {
            heading: [f"{n}_max" if key == "upper_bounds" else n for n in content[key]],
            "value": ["by date" if e["value"] is None else f"{e['value']:.6g}" for e in entries],
            **{
                field: [e[field] for e in entries]
                for field in ("unit", "range", "description", "source")
            },
        }
        console.print()
        console.print(terminal.table(columns, numeric=lambda heading: heading == "value"))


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
