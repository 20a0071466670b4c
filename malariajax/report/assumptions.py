"""What went into a result: its values with their sources, its files and its settings."""

import json
from pathlib import PurePath
from typing import Any

import numpy as np
import xarray as xr

from malariajax import text
from malariajax.models.model import Preset, Value
from malariajax.presets import PRESETS
from malariajax.results.digest import Table

_GIVEN = "given for this run"


def table(brief: xr.Dataset) -> Table:
    """Each value, with its source. One that no paper gives has the source `assumed`."""
    values = json.loads(brief.attrs.get("values", "{}"))
    study = json.loads(brief.attrs.get("study", "{}"))
    preset = PRESETS.get(study.get("source")) or _nearest_preset(values)
    if "time" in brief.coords and "horizon" not in brief:
        values["horizon"] = {"value": brief["time"].values[-1].item(), "unit": brief["time"].units}
    known: dict[str, Value] = {}
    if preset:
        for name in preset.model.controls:
            known[f"{name}_min"] = Value(0, "the model")
            known[f"{name}_max"] = preset.ceilings.get(name, Value(1, "the model"))
        known |= preset.values
    meanings = {n: q.description for n, q in preset.model.quantities.items()} if preset else {}
    rows = []
    futures = {name: v for name, v in brief.coords.items() if v.dims == ("future",)}
    for name, column in (dict(brief["status"].coords) | futures).items():
        if column.dtype.kind == "f" and column.notnull().any():
            ends = " to ".join(map(text.label, (column.min().item(), column.max().item())))
            rows.append((name, ends, column.attrs.get("units", ""), "varied"))
    for name, entry in values.items():
        usual, source = known.get(name, (None, _GIVEN))
        if "value" in entry:
            same = isinstance(usual, int | float) and np.allclose(
                entry["value"] or 0, usual, 1e-6, 0
            )
            shown = "no limit" if entry["value"] is None else text.label(entry["value"])
        else:
            same, shown = bool(study.get("source")) and not study["climate"], "a series"
        rows.append((name, shown, entry["unit"], source if same else _GIVEN))
    names, shown, units, sources = zip(*rows, strict=True) if rows else [()] * 4
    columns = {
        "name": names,
        "value": shown,
        "source": sources,
        "unit": ["" if u == "1" else u for u in units],
    }
    return Table(
        "Values", columns | ({"meaning": [meanings.get(n, "") for n in names]} if preset else {})
    )


def notes(result: xr.Dataset) -> list[str]:
    """The files, settings and packages behind a result."""
    study, options = (json.loads(result.attrs.get(key, "{}")) for key in ("study", "options"))
    said = [
        f"File {PurePath(n).name}, with SHA-256 {h[:16]}…"
        for n, h in study.get("sha256", {}).items()
    ]
    chosen = {
        key: study[key]
        for key in ("controls", "draw", "fill", "harmonics", "discount")
        if study.get(key)
    }
    said += [
        f"{key.replace('_', ' ').capitalize()}: {_setting(v)}"
        for key, v in (chosen | options).items()
        if v
    ]
    versions = json.loads(result.attrs.get("versions", "{}"))
    packages = ", ".join(f"{name} {version}" for name, version in versions.items())
    backend = f", on the {result.backend} back end" if "backend" in result.attrs else ""
    return [*said, f"Computed by {packages}{backend}"]


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(
            f"{k} {_setting(v)}".removeprefix("name ") for k, v in value.items() if v is not None
        )
    return "; ".join(map(_setting, value)) if isinstance(value, list) else text.label(value)


def _nearest_preset(values: dict[str, Any]) -> Preset | None:
    """A result from Python names no preset, but its values show which one it began from."""

    def matches(preset: Preset) -> int:
        return sum(values.get(n, {}).get("value") == v.value for n, v in preset.values.items())

    best = max(PRESETS.values(), key=matches)
    return best if matches(best) > len(best.values) / 2 else None
