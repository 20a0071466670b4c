"""A result in brief, for people and as JSON."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import Console

from malariajax.cli import terminal
from malariajax.cli.terminal import count
from malariajax.control.status import Status

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS, _MOST_CONTROLS, _MOST_NAMED_FAILURES = 60, 8, 8


def as_object(dataset: "xr.Dataset") -> dict[str, Any]:
    """The summary for `--json`. Every list is by scenario."""
    statuses = [Status(code) for code in dataset["status"].values]
    content = {
        "objective": dataset["objective"].values,
        "converged": dataset["converged"].values.tolist(),
        "status": [status.name.lower() for status in statuses],
        "message": [status.message for status in statuses],
    }
    for name in ("residual", "integration_error", "iterations", "uncontrolled_objective"):
        if name in dataset:
            content[name] = dataset[name].values
    return content | {
        "scenarios": _labels(dataset),
        "mean_controls": _mean_controls(dataset),
        "outputs": _totals(dataset, "outputs"),
        "uncontrolled_outputs": _totals(dataset, "uncontrolled_outputs"),
    }


def print_summary(dataset: "xr.Dataset", source: str, out: Path | None) -> None:
    """Print a row for each scenario, or for a sample of many, and how the run went."""
    console, size = terminal.console(), dataset.sizes["scenario"]
    figures = {"cost": dataset["objective"].values}
    figures["cost without control"] = dataset["uncontrolled_objective"].values
    with_control, without = _totals(dataset, "outputs"), _totals(dataset, "uncontrolled_outputs")
    if "infections" in with_control:
        figures["infections"] = with_control["infections"]
        figures["infections averted"] = without["infections"] - with_control["infections"]
    means = list(_mean_controls(dataset).items())[:_MOST_CONTROLS]
    figures |= {f"mean {name}": values for name, values in means}

    rows = np.arange(size) if size <= _MOST_ROWS else np.linspace(0, size - 1, 21).astype(int)
    labels = _labels(dataset) or ({"scenario": np.arange(size)} if size > 1 else {})
    columns = {name: [_label(value) for value in values[rows]] for name, values in labels.items()}
    columns |= {name: terminal.figures(values[rows]) for name, values in figures.items()}
    columns["converged"] = [
        f"no: {_in_words(code)}" if code else "yes" for code in dataset["status"].values[rows]
    ]

    console.print(f"{terminal.plain(source)}: {count(size, 'scenario')}, {_period(dataset)}\n")
    console.print(terminal.table(columns, numeric=lambda heading: heading in figures))
    console.print()
    if len(rows) < size:
        console.print(f"Showing {len(rows)} of {size:,}, evenly spaced; --out and --json give all.")
    console.print(f"{int(dataset['converged'].sum()):,} of {size:,} converged.")
    print_failures(dataset, console)
    if out:
        console.print(f"Wrote {terminal.plain(str(out))}.")


def print_failures(dataset: "xr.Dataset", console: Console) -> None:
    """For each kind of failure, say which scenarios it struck and what to do."""
    statuses, labels = dataset["status"].values, _labels(dataset)
    for code in np.unique(statuses[statuses != Status.CONVERGED]):
        rows = np.flatnonzero(statuses == code)
        names = [
            " ".join(
                [str(row), *(f"{key}={_label(values[row])}" for key, values in labels.items())]
            )
            for row in rows[:_MOST_NAMED_FAILURES]
        ]
        which = "; ".join(names) + ("; ..." if len(rows) > len(names) else "")
        console.print(terminal.plain(f"{count(len(rows), 'scenario')} {_in_words(code)}: {which}"))
        console.print(f"  {Status(code).message}")
    if lost := int((dataset["uncontrolled_objective"].isnull() & dataset["converged"]).sum()):
        console.print(
            f"Without control, {count(lost, 'scenario')} blew up or grew too stiff to run."
        )


def _period(dataset: "xr.Dataset") -> str:
    time = dataset["time"]
    text = f"{time.values[-1] - time.values[0]:g}{' days' if time.units == 'day' else ''}"
    if "date" in dataset:
        text += f" from {dataset['date'].values[0].astype('datetime64[D]')}"
    return f"{text} in {count(dataset.sizes['interval'], 'interval')}"


def _labels(dataset: "xr.Dataset") -> dict[str, np.ndarray]:
    coordinates = dataset["objective"].coords
    return {str(name): c.values for name, c in coordinates.items() if name != "scenario"}


def _mean_controls(dataset: "xr.Dataset") -> dict[str, np.ndarray]:
    means = np.average(dataset["controls"].values, axis=1, weights=np.diff(dataset["time"].values))
    return dict(zip(dataset["control"].values.tolist(), means.T, strict=True))


def _totals(dataset: "xr.Dataset", name: str) -> dict[str, np.ndarray]:
    if name not in dataset:
        return {}
    totals = dataset[name].values.sum(axis=1)
    return dict(zip(dataset["output"].values.tolist(), totals.T, strict=True))


def _in_words(code: int) -> str:
    return Status(code).name.lower().replace("_", " ")


def _label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
