"""The record that describes a kind of result. Everything that shows or stores one asks it.

A *result* is an xarray dataset with an axis of scenarios, whose attribute `kind` is a name such as
`solution`. Its *summaries* are its variables with no axis of time. A *page* is its HTML report.
"""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from malariajax.errors import InputError
from malariajax.labelled.axes import Result
from malariajax.labelled.conversion import as_dataset
from malariajax.results import kinds
from malariajax.results.digest import Failure, Figures, Table

if TYPE_CHECKING:
    import xarray as xr


class Showing(NamedTuple):
    """What a kind's tables are made from."""

    result: "xr.Dataset"
    """The whole result, which may still be on disk."""
    brief: "xr.Dataset"
    """What has no axis of time, in memory; of very many scenarios, an even sample."""
    max_rows: int
    """How many rows a table of scenarios may have."""
    in_detail: bool
    """Whether it is for a page, and not a terminal."""


def _no_further_keys(_: "xr.Dataset") -> Mapping[str, Any]:
    return {}


@dataclass(frozen=True)
class Kind:
    """One kind of result. To add one, put a file of its name, with a `KIND`, in `kinds`.

    Attributes:
        findings: Takes the scenarios that converged, and returns plain sentences about them.
        tables: Returns the numbers behind the findings. A page shows the scenarios of the first
            table that has `picks`, which are its rows' indices in the result.
        figures: Takes the scenarios that a page shows, in full, and the summaries of all. Returns
            drawings by caption.
        noun: The word for one of its scenarios, such as `site`.
        whole_run: The variables that belong to the whole run, and not to each scenario.
        is_joint: Whether its scenarios depend on each other, so that a sample would mislead.
        has_plans: Whether it has schedules, unless only summaries were kept.
        has_totals: Whether its findings and figures sum over time and all scenarios, and so need
            the whole result.
        optimises: Whether its controls were optimised. If so, one that the user gave a level was
            held there by equal bounds, which `restore` must put back.
        lost: The name of a variable that is NaN where a scenario failed, and a sentence on what
            that means for the rest, with a `{}` for how many failed and one for how many there are.
        failures: Takes the result, and returns which scenarios failed and why. By default their
            statuses say so.
        json: Takes the result, and returns the keys of `--json` beside its variables.
        title: Takes the result, and says what was run. By default its study says so.
    """

    findings: Callable[["xr.Dataset"], list[str]]
    tables: Callable[[Showing], list[Table]]
    figures: Callable[["xr.Dataset", "xr.Dataset"], Figures]
    noun: str = "scenario"
    whole_run: frozenset[str] = frozenset()
    is_joint: bool = False
    has_plans: bool = True
    has_totals: bool = False
    optimises: bool = True
    lost: tuple[str, str] | None = None
    failures: Callable[["xr.Dataset"], Sequence[Failure]] | None = None
    json: Callable[["xr.Dataset"], Mapping[str, Any]] = _no_further_keys
    title: Callable[["xr.Dataset"], str] | None = None


def kind_of(result: "xr.Dataset") -> Kind:
    """Return the record that a result's attribute `kind` names."""
    return _import_kind(str(result.attrs["kind"]))


def as_result(result: Result) -> "xr.Dataset":
    """Return a result in any of its forms as a dataset with an axis of scenarios."""
    has_kind = "kind" in getattr(result, "attrs", ())
    has_scenario_axis = "scenario" in getattr(result, "dims", ())
    if has_kind and not has_scenario_axis:
        # One scenario was picked from a dataset. Its axis is put back on every variable but those
        # that belong to the whole run.
        return as_dataset(result, kind_of(result).whole_run)
    return as_dataset(result, ())


@functools.cache
def _import_kind(name: str) -> Kind:
    # The name comes from a file, so it may only pick among our own modules.
    known_names = {module.name for module in pkgutil.iter_modules(kinds.__path__)}
    if name not in known_names:
        raise InputError(f"This result is of the kind {name!r}, from a later release. Upgrade.")
    return importlib.import_module(f"{kinds.__name__}.{name}").KIND
