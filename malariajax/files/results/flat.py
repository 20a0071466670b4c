"""A result as one CSV table, and back.

A result is an xarray dataset with an axis `scenario`, of sets of values that were solved together.
A simulation or solution has a row for each scenario and time, a comparison for each scenario and
strategy, monthly rounds of interventions for each site and month, and anything else for each
scenario. The axis beside `scenario` that the rows run along is called the row axis here. `time` has
the edges of the intervals, so the axis `interval` is one shorter.

A variable has a column for each combination of labels along its other axes. If it holds codes, like
`status`, its attribute `flag_meanings` names them from 0 up. The first row's `metadata` says how
the columns make a dataset.
"""

import itertools
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

import numpy as np

from malariajax.labelled.axes import LONG_AXES

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# This bounds the memory that the table of a large, lazy result takes.
_SCENARIOS_AT_A_TIME = 1000
# What goes before a label in these variables' headings. For any other it is the variable's name.
_HEADING_PREFIXES = {"controls": "", "states": "", "outputs": "", "costates": "costate_"}
# The variables that docs/results.md says CSV leaves out, although they would fit its rows.
_LEFT_OUT = ("marginal_cost", "marginal_benefit", "arc", "uncontrolled_states", "signals")
# A variable is left out too if it would need a column for each step of one of these axes.
_AXES_TOO_LONG_FOR_COLUMNS = {*LONG_AXES, "climate_site"}
# A spreadsheet may run a text that starts with one of these. The apostrophe is the escape itself,
# which is escaped too so that reading can always take one off.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


class _Entry(TypedDict):
    """What the `metadata` says of one variable. The keys are part of the stored format.

    Attributes:
        axes: The names of its axes.
        shape: Their lengths.
        type: The name of its NumPy type, or `str`.
        attributes: Its attributes.
        coordinate: Whether it is a coordinate.
        values: Its values, if it has no axis of scenarios.
        columns: The headings of its columns, if it has any.
    """

    axes: tuple[Any, ...]
    shape: tuple[int, ...]
    type: str
    attributes: dict[str, Any]
    coordinate: bool
    values: NotRequired[Any]
    columns: NotRequired[list[str]]


def escape_formula(text: str) -> str:
    """The text, with an apostrophe before it if a spreadsheet would run it as a formula."""
    if text.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{text}"
    return text


def write(result: "xr.Dataset", path: Path) -> None:
    """Write `result` as CSV, leaving out what has no place in its rows."""
    import pandas as pd

    row_axis = _row_axis(result)
    # Where the scenarios have no labels, this gives them their numbers as a coordinate.
    result = result.assign_coords(scenario=result["scenario"].values)
    entries = _entries(result, row_axis)
    metadata = {"axis": row_axis, "attributes": result.attrs, "variables": entries}

    with path.open("w", encoding="utf-8", newline="") as file:
        for start in range(0, result.sizes["scenario"], _SCENARIOS_AT_A_TIME):
            part = result.isel(scenario=slice(start, start + _SCENARIOS_AT_A_TIME))
            table = pd.DataFrame(_columns(part, entries, row_axis))
            table = table.assign(format_version=result.format_version, metadata="")
            is_first = start == 0
            if is_first:
                table.loc[0, "metadata"] = json.dumps(metadata, default=_numpy_as_plain)
            table.to_csv(file, header=is_first, index=False)


def read(path: Path) -> "xr.Dataset":
    """The dataset in a CSV file that `write` made."""
    import pandas as pd
    import xarray as xr

    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    metadata = json.loads(str(table["metadata"][0]))
    row_axis = metadata["axis"]
    entries = metadata["variables"]
    rows_per_scenario = entries[row_axis]["shape"][0] if row_axis else 1

    variables = {}
    for name, entry in entries.items():
        if "values" in entry:
            values = np.array(entry["values"], entry["type"])
        else:
            values = _values_in_columns(table, entry, row_axis, rows_per_scenario)
        variables[name] = (entry["axes"], values, entry["attributes"])
    coordinates = [name for name, entry in entries.items() if entry["coordinate"]]
    return xr.Dataset(variables, attrs=metadata["attributes"]).set_coords(coordinates)


def _numpy_as_plain(value: np.ndarray | np.generic) -> Any:
    """A NumPy array or number as Python's own, which JSON can hold."""
    return value.tolist()


def _row_axis(result: "xr.Dataset") -> str | None:
    """The axis along which each scenario has several rows, or `None` if it has just one."""
    if "states" in result:
        return "time"
    for axis in ("strategy", "month"):
        if axis in result.dims:
            return axis
    return None


def _entries(result: "xr.Dataset", row_axis: str | None) -> dict[str, _Entry]:
    """The metadata of each variable that is written, in the order of the columns.

    A variable that differs by scenario goes in columns. Any other has its values in its entry.
    """
    axes_in_rows = {"scenario", row_axis}
    if row_axis == "time":  # An interval goes in the row of the time that it starts at.
        axes_in_rows.add("interval")
    names = map(str, dict.fromkeys(["scenario", *result.coords, *result.data_vars]))
    # Variables of at most one axis, like the labels of the rows, get the first columns.
    labels_first = sorted(names, key=lambda name: result[name].ndim > 1)

    entries = {}
    taken_headings = {"format_version", "metadata"}
    for name in labels_first:
        variable = result[name]
        column_axes = [str(axis) for axis in variable.dims if axis not in axes_in_rows]
        if name in _LEFT_OUT or _AXES_TOO_LONG_FOR_COLUMNS.intersection(column_axes):
            continue
        entry = _Entry(
            axes=variable.dims,
            shape=variable.shape,
            type="str" if variable.dtype.kind in "UOT" else variable.dtype.name,
            attributes=variable.attrs,
            coordinate=name in result.coords,
        )
        if "scenario" not in variable.dims:
            # Without its attributes, a code stays a number, which is what `read` expects here.
            entry["values"] = _as_cells(variable.values, attributes={}).tolist()
        # A single number, or a label of the rows, also gets a column, for people to read.
        if "scenario" in variable.dims or variable.dims in ((), (row_axis,)):
            headings = _headings(result, name, column_axes)
            entry["columns"] = [_claim(heading, taken_headings) for heading in headings]
        entries[name] = entry
    return entries


def _headings(result: "xr.Dataset", name: str, column_axes: list[str]) -> list[str]:
    """A variable's headings, like `totals_infections`: one for each combination of its labels."""
    if not column_axes:
        return [escape_formula(name)]
    prefix = _HEADING_PREFIXES.get(name, f"{name}_")
    labels_by_axis = [result[axis].values for axis in column_axes]
    headings = []
    for labels in itertools.product(*labels_by_axis):
        heading = prefix + "_".join(map(str, labels))
        headings.append(escape_formula(heading))
    return headings


def _claim(heading: str, taken: set[str]) -> str:
    """Add underscores to a heading until it is not in `taken`, add it to that, and return it."""
    while heading in taken:  # A user's model may have a state called, say, time.
        heading += "_"
    taken.add(heading)
    return heading


def _columns(
    part: "xr.Dataset", entries: dict[str, _Entry], row_axis: str | None
) -> dict[str, np.ndarray]:
    """The table's columns for the scenarios in `part`, by heading."""
    scenario_count = part.sizes["scenario"]
    rows_per_scenario = part.sizes[row_axis] if row_axis else 1
    columns = {}
    for name, entry in entries.items():
        headings = entry.get("columns")
        if not headings:
            continue
        cells = _cells_of_variable(part[name].values, entry, column_count=len(headings))
        # A value that is the same for all scenarios, or for all of one's rows, is repeated.
        cells = np.broadcast_to(cells, (scenario_count, rows_per_scenario, len(headings)))
        cells = cells.reshape(scenario_count * rows_per_scenario, -1)
        columns |= dict(zip(headings, cells.T, strict=True))
    return columns


def _cells_of_variable(values: np.ndarray, entry: _Entry, column_count: int) -> np.ndarray:
    """A variable's cells by scenario, row and column. An axis that it lacks has length 1."""
    scenario_count = len(values) if "scenario" in entry["axes"] else 1
    values = values.reshape(scenario_count, -1, column_count)
    if "interval" in entry["axes"]:  # No interval starts at the last time, so its row is blank.
        values = np.pad(values, [(0, 0), (0, 1), (0, 0)], constant_values=math.nan)
    cells = _as_cells(values, entry["attributes"])
    if entry["type"] == "str":
        return np.vectorize(escape_formula, otypes=[object])(cells)
    return cells


def _as_cells(values: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """Values as they are written: codes by their names, dates in ISO form, and others unchanged."""
    if "flag_meanings" in attributes:
        code_names = np.array(attributes["flag_meanings"].split())
        return code_names[values]
    if values.dtype.kind == "M":
        return values.astype("datetime64[s]").astype(str)
    return values


def _values_in_columns(
    table: "pd.DataFrame", entry: _Entry, row_axis: str | None, rows_per_scenario: int
) -> np.ndarray:
    """A variable's values in their own shape and type, from the texts in its columns."""
    headings = entry.get("columns", [])
    cells = table[headings].to_numpy(str)
    cells = cells.reshape(-1, rows_per_scenario, len(headings))
    # A variable that does not vary along a scenario's rows was repeated, so the first row has it.
    axes = entry["axes"]
    varies_by_row = len(axes) > 1 and axes[1] in (row_axis, "interval")
    row_count = entry["shape"][1] if varies_by_row else 1
    return _parsed(cells[:, :row_count], entry).reshape(entry["shape"])


def _parsed(cells: np.ndarray, entry: _Entry) -> np.ndarray:
    """Texts as values of the entry's type. A code's name becomes the code, and a blank NaN."""

    def unescaped(text: str) -> str:
        return text.removeprefix("'")

    if flag_meanings := entry["attributes"].get("flag_meanings"):
        code_names = flag_meanings.split()
        return np.vectorize(code_names.index, otypes=[entry["type"]])(cells)
    if entry["type"] == "str":
        return np.vectorize(unescaped, otypes=[object])(cells).astype(str)
    if entry["type"] == "bool":
        return np.char.lower(cells) == "true"
    numbers = np.where(cells == "", "nan", cells).astype(float)
    return numbers.astype(entry["type"])
