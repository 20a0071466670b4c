"""A result as one CSV table, and back.

A plan has a row for each scenario and time, a comparison for each scenario and strategy, rounds
for each site and month, and anything else for each scenario. The first row's `metadata` says how
the columns make a dataset.
"""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from malariajax.labelled.axes import LONG_AXES

if TYPE_CHECKING:
    import xarray as xr

_SCENARIOS_AT_A_TIME = 1000
_PREFIXES = {"controls": "", "states": "", "outputs": "", "costates": "costate_"}
_LEFT_OUT = ("marginal_cost", "marginal_benefit", "arc", "uncontrolled_states", "signals")
_FORMULAS = ("=", "+", "-", "@", "\t", "\r", "'")


def inert(text: str) -> str:
    """Keep a spreadsheet from running a text as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULAS) else text


def write(result: "xr.Dataset", path: Path) -> None:
    """Write `result`, leaving out what has no place in its rows."""
    import pandas as pd

    others = (name for name in ("strategy", "month") if name in result.dims)
    axis = "time" if "states" in result else next(others, None)
    result = result.assign_coords(scenario=result["scenario"].values)
    layout = _layout(result, axis)
    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, result.sizes["scenario"], _SCENARIOS_AT_A_TIME):
            part = result.isel(scenario=slice(start, start + _SCENARIOS_AT_A_TIME))
            table = pd.DataFrame(_columns(part, layout, axis))
            table = table.assign(format_version=result.format_version, metadata="")
            if start == 0:
                content = {"axis": axis, "attributes": result.attrs, "variables": layout}
                table.loc[0, "metadata"] = json.dumps(content, default=lambda a: a.tolist())
            table.to_csv(file, header=start == 0, index=False)


def read(path: Path) -> "xr.Dataset":
    """The inverse of `write`."""
    import pandas as pd
    import xarray as xr

    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    content = json.loads(str(table["metadata"][0]))
    axis, layout = content["axis"], content["variables"]
    rows = layout[axis]["shape"][0] if axis else 1
    variables = {}
    for name, entry in layout.items():
        if "values" in entry:
            values = np.array(entry["values"], entry["type"])
        else:
            cells = table[entry["columns"]].to_numpy(str).reshape(-1, rows, len(entry["columns"]))
            count = entry["shape"][1] if set(entry["axes"][1:2]) & {axis, "interval"} else 1
            values = _parsed(cells[:, :count], entry).reshape(entry["shape"])
        variables[name] = (entry["axes"], values, entry["attributes"])
    labels = [name for name, entry in layout.items() if entry["coordinate"]]
    return xr.Dataset(variables, attrs=content["attributes"]).set_coords(labels)


def _layout(result: "xr.Dataset", axis: str | None) -> dict[str, dict[str, Any]]:
    layout, taken = {}, {"format_version", "metadata"}
    in_rows = {"scenario", axis, "interval" if axis == "time" else None}
    names = dict.fromkeys(["scenario", *result.coords, *result.data_vars])
    for name in sorted(map(str, names), key=lambda name: result[name].ndim > 1):
        variable = result[name]
        rest = [str(dimension) for dimension in variable.dims if dimension not in in_rows]
        if name in _LEFT_OUT or {*LONG_AXES, "climate_site"} & set(rest):
            continue
        layout[name] = entry = {
            "axes": variable.dims,
            "shape": variable.shape,
            "type": "str" if variable.dtype.kind in "UOT" else variable.dtype.name,
            "attributes": variable.attrs,
            "coordinate": name in result.coords,
        }
        if "scenario" not in variable.dims:
            entry["values"] = _cells(variable.values, {}).tolist()
            if variable.dims not in ((), (axis,)):
                continue
        entry["columns"] = []
        for index in np.ndindex(*(result.sizes[dimension] for dimension in rest)):
            own = "_".join(str(result[d].values[i]) for d, i in zip(rest, index, strict=True))
            heading = inert(_PREFIXES.get(name, f"{name}_") + own if rest else name)
            while heading in taken:  # A user's model may have a state called, say, time.
                heading += "_"
            taken.add(heading)
            entry["columns"].append(heading)
    return layout


def _columns(part: "xr.Dataset", layout: dict, axis: str | None) -> dict[str, np.ndarray]:
    size, rows, columns = part.sizes["scenario"], part.sizes[axis] if axis else 1, {}
    for name, entry in layout.items():
        if headings := entry.get("columns"):
            values = part[name].values
            values = values.reshape(size if "scenario" in entry["axes"] else 1, -1, len(headings))
            if "interval" in entry["axes"]:  # The last time starts none.
                values = np.pad(values, [(0, 0), (0, 1), (0, 0)], constant_values=math.nan)
            values = _cells(values, entry["attributes"])
            if entry["type"] == "str":
                values = np.vectorize(inert, otypes=[object])(values)
            values = np.broadcast_to(values, (size, rows, len(headings)))
            columns |= dict(zip(headings, values.reshape(size * rows, -1).T, strict=True))
    return columns


def _cells(values: np.ndarray, attributes: dict) -> np.ndarray:
    if "flag_meanings" in attributes:
        return np.array(attributes["flag_meanings"].split())[values]
    return values.astype("datetime64[s]").astype(str) if values.dtype.kind == "M" else values


def _parsed(cells: np.ndarray, entry: dict) -> np.ndarray:
    if meanings := entry["attributes"].get("flag_meanings"):
        return np.vectorize(meanings.split().index, otypes=[entry["type"]])(cells)
    if entry["type"] == "str":
        return np.vectorize(lambda text: text.removeprefix("'"), otypes=[object])(cells).astype(str)
    if entry["type"] == "bool":
        return np.char.lower(cells) == "true"
    return np.where(cells == "", "nan", cells).astype(float).astype(entry["type"])
