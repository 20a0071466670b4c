"""The digest of a stored result, however large.

A *digest* is what is worth saying of a result. The result's *kind*, such as a solution or a
comparison, supplies the functions that word it. `brief` is what `sample` returns.
"""

import json
from typing import TYPE_CHECKING

import numpy as np

from malariajax import text
from malariajax.control.status import Status
from malariajax.labelled.axes import is_stretched, summaries
from malariajax.results import findings, tables
from malariajax.results.digest import Digest, Failure
from malariajax.results.kind import Showing, kind_of

if TYPE_CHECKING:
    import xarray as xr

# Of a larger result only a sample is read, so that a summary of any store fits in memory.
_MAX_SCENARIOS_READ = 100_000
# A line of failures names so many scenarios, and only counts the rest.
_MAX_NAMED_FAILURES = 8


def summarise(result: "xr.Dataset", brief: "xr.Dataset", rows: int, detail: bool = False) -> Digest:
    """Return a result's title, findings, tables and failures.

    Args:
        result: The whole result, which may still be on disk.
        brief: What `sample` returns for it.
        rows: The most rows that a table of scenarios may have.
        detail: Whether the digest is for a page, which has room for more tables than a terminal.
    """
    kind = kind_of(result)
    make_title = kind.title or _default_title
    list_failures = kind.failures or _failures_by_status
    converged_count = np.count_nonzero(result["status"].values == Status.CONVERGED)
    showing = Showing(result=result, brief=brief, max_rows=rows, in_detail=detail)
    return Digest(
        findings=_findings(result, brief),
        tables=kind.tables(showing),
        title=make_title(result),
        outcome=f"{converged_count:,} of {result.sizes['scenario']:,} converged.",
        failures=list_failures(result),
    )


def sample(result: "xr.Dataset") -> "xr.Dataset":
    """Return the variables that have no axis of time, in memory.

    Of very many scenarios it is an even sample, unless they depend on each other.
    """
    brief = summaries(result)
    size = result.sizes["scenario"]
    is_joint = kind_of(result).is_joint
    if size > _MAX_SCENARIOS_READ and not is_joint:
        brief = brief.isel(scenario=tables.stratified_sample(size, _MAX_SCENARIOS_READ))
    return brief.compute()


def _findings(result: "xr.Dataset", brief: "xr.Dataset") -> list[str]:
    """The findings of the result's kind, with caveats on which scenarios they count."""
    kind = kind_of(result)
    size = result.sizes["scenario"]
    # Totals over time need more than the summaries.
    basis = result if kind.has_totals else brief
    converged = basis.isel(scenario=np.flatnonzero(brief["converged"].values))
    if converged.sizes["scenario"]:
        sentences = kind.findings(converged)
    else:
        sentences = [f"No {kind.noun} converged, so there is no finding."]
    sentences += findings.of_remedies(brief)

    sample_size = brief.sizes["scenario"]
    if sample_size < size:
        sentences.append(f"These figures are from {sample_size:,} evenly spaced scenarios.")
    # Where scenarios depend on each other, a kind says what a failure means for the rest, and names
    # a variable that is NaN for those that failed.
    if kind.lost:
        variable, template = kind.lost
        lost_count = _count_missing(brief[variable])
        if lost_count:  # This qualifies the main finding, so it comes straight after it.
            sentences.insert(1, template.format(lost_count, size))
    if "uncontrolled_objective" in converged:
        diverged_count = _count_missing(converged["uncontrolled_objective"])
        if diverged_count:
            diverged = text.count(diverged_count, "scenario")
            sentences.append(f"Without control, {diverged} blew up or grew too stiff to run.")
    return sentences


def _count_missing(variable: "xr.DataArray") -> int:
    return int(variable.isnull().sum())


def _default_title(result: "xr.Dataset") -> str:
    """A title like `district: 5 scenarios, 1,092 days in 156 intervals`."""
    study = json.loads(result.attrs.get("study", "{}"))
    subject = study.get("source") or result.kind.replace("_", " ").capitalize()
    title = f"{subject}: {text.count(result.sizes['scenario'], kind_of(result).noun)}"
    if "time" not in result.coords:
        return title

    time = result["time"]
    if is_stretched(result):  # `time` is then a share of each scenario's horizon.
        title += ", each to its own horizon"
    else:
        duration = time.values[-1] - time.values[0]
        unit = " days" if time.units == "day" else ""
        title += f", {duration:,g}{unit}"
    if "start" in result.attrs:
        title += f" from {result.start}"
    return f"{title} in {text.count(len(time) - 1, 'interval')}"


def _failures_by_status(result: "xr.Dataset") -> list[Failure]:
    """One entry for each status, other than converged, that any scenario has."""
    codes = result["status"].values
    failures = []
    for code in np.unique(codes):
        if code != Status.CONVERGED:
            rows = np.flatnonzero(codes == code)
            failures.append(_describe_failure(result, Status(code), rows))
    return failures


def _describe_failure(result: "xr.Dataset", status: Status, rows: np.ndarray) -> Failure:
    """Count the scenarios at `rows`, which all have `status`, and name the first few."""
    named_rows = rows[:_MAX_NAMED_FAILURES]
    labels = {}
    if status != Status.UNFINISHED:  # An unfinished scenario's labels have not been written yet.
        labels = tables.scenario_labels(result.isel(scenario=named_rows))

    names = []
    for index, scenario_number in enumerate(tables.scenario_numbers(result, named_rows)):
        settings = [f"{name}={text.label(values[index])}" for name, values in labels.items()]
        names.append(" ".join([f"#{scenario_number}", *settings]))
    if len(rows) > len(named_rows):
        names.append("...")
    heading = f"{text.count(len(rows), 'scenario')} {tables.status_in_words(status)}"
    return Failure(scenarios=f"{heading}: {'; '.join(names)}", remedy=status.message)
