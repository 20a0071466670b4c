"""The digest of a stored result, however large."""

import json
from typing import TYPE_CHECKING

import numpy as np

from malariajax import text
from malariajax.control.status import Status
from malariajax.labelled.axes import summaries
from malariajax.results import findings, tables
from malariajax.results.digest import Digest

if TYPE_CHECKING:
    import xarray as xr

_MOST_READ, _MOST_NAMED_FAILURES = 100_000, 8
# What a scenario that failed lacks, and what that means for the rest.
_WITHOUT_A_RESULT = {
    "allocation": ("objective", "{} of {} sites failed, got no money, and count in no share."),
    "shared_plan": ("own_objective", "{} of {} scenarios failed, and the plan ignores them."),
}


def summarise(result: "xr.Dataset", brief: "xr.Dataset", rows: int, detail: bool = False) -> Digest:
    """The findings, tables of at most `rows` rows, and the failures. `brief` is its `sample`."""
    status, size = result["status"].values, result.sizes["scenario"]
    said = (
        findings.of(brief)
        if brief["converged"].any()
        else ["No scenario converged, so there is no finding."]
    )
    if brief.sizes["scenario"] < size:
        said.append(f"These figures are from {brief.sizes['scenario']:,} evenly spaced scenarios.")
    failures = [
        _failure(result, Status(code), np.flatnonzero(status == code))
        for code in np.unique(status)
        if code
    ]
    if result.kind in _WITHOUT_A_RESULT:
        lost = int(brief[_WITHOUT_A_RESULT[result.kind][0]].isnull().sum())
        said[1:1] = [_WITHOUT_A_RESULT[result.kind][1].format(lost, size)] * bool(lost)
    if "uncontrolled_objective" in brief:
        lost = int((brief["uncontrolled_objective"].isnull() & brief["converged"]).sum())
        said += [
            f"Without control, {text.count(lost, 'scenario')} blew up or grew too stiff to run."
        ] * bool(lost)
    outcome = f"{np.count_nonzero(status == Status.CONVERGED):,} of {size:,} converged."
    return Digest(_title(result), said, tables.of(result, brief, rows, detail), outcome, failures)


def sample(result: "xr.Dataset") -> "xr.Dataset":
    """What has no axis of time, in memory. Of very many scenarios, an even sample."""
    brief = summaries(result)
    size, whole = result.sizes["scenario"], result.kind in ("allocation", "shared_plan")
    if size > _MOST_READ and not whole:
        brief = brief.isel(scenario=tables.evenly(size, _MOST_READ))
    return brief.compute()


def _title(result: "xr.Dataset") -> str:
    source = json.loads(result.attrs.get("study", "{}")).get("source")
    noun = "site" if result.kind == "allocation" else "scenario"
    source = source or result.kind.replace("_", " ").capitalize()
    title = f"{source}: {text.count(result.sizes['scenario'], noun)}"
    if "time" in result.coords:
        time = result["time"]
        title += f", {time.values[-1] - time.values[0]:,g}{' days' if time.units == 'day' else ''}"
        title += f" from {result.start}" if "start" in result.attrs else ""
        title += f" in {text.count(len(time) - 1, 'interval')}"
    return title


def _failure(result: "xr.Dataset", status: Status, rows: np.ndarray) -> tuple[str, str]:
    named = rows[:_MOST_NAMED_FAILURES]
    # An unfinished scenario's labels have not been written yet.
    labels = {} if status == Status.UNFINISHED else tables.labels(result.isel(scenario=named))
    names = [
        " ".join([f"#{row}", *(f"{key}={text.label(values[i])}" for key, values in labels.items())])
        for i, row in enumerate(
            result["scenario"][named].values if "scenario" in result.coords else named
        )
    ]
    which = "; ".join(names) + "; ..." * (len(rows) > len(named))
    return f"{text.count(len(rows), 'scenario')} {tables.in_words(status)}: {which}", status.message
