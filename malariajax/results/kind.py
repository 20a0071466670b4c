"""The record that describes a kind of result. Everything that shows or stores one asks it."""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from malariajax.errors import InputError
from malariajax.labelled.axes import Result
from malariajax.labelled.conversion import as_dataset
from malariajax.results import kinds
from malariajax.results.digest import Figures, Table

if TYPE_CHECKING:
    import xarray as xr


class Showing(NamedTuple):
    """What a kind's tables are made from."""

    result: "xr.Dataset"
    brief: "xr.Dataset"
    """What has no axis of time, in memory; of very many scenarios, an even sample."""
    most_rows: int
    in_detail: bool
    """Whether it is for a page, and not a terminal."""


@dataclass(frozen=True)
class Kind:
    """One kind of result. To add one, put a file of its name, with a `KIND`, in `kinds`.

    Attributes:
        findings: From the scenarios that converged, in brief, to plain sentences.
        tables: The numbers behind them. The first with `picks` says which scenarios a page shows.
        figures: From those scenarios in full, and from all in brief, to drawings by caption.
        noun: What one of its scenarios is.
        whole_run: The variables that belong to the whole run, and not to each scenario.
        is_joint: Whether its scenarios depend on each other, so that a sample would mislead.
        has_plans: Whether it has schedules, unless only summaries were kept.
        has_totals: Whether its findings and figures sum over time and all scenarios, and so need
            the whole result.
        optimises: Whether its controls were chosen, so that a level given to one held it there.
        lost: A variable that a failed scenario lacks, and a sentence on what that means for the
            rest, with places for how many failed and how many there are.
        failures: From the result to what went wrong where, if statuses do not say enough.
        json: From the result to the keys of `--json` beside its variables.
        title: From the result to what was run, if its study does not say.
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
    failures: Callable[["xr.Dataset"], list[tuple[str, str]]] | None = None
    json: Callable[["xr.Dataset"], Mapping[str, Any]] = field(default=lambda _: {})
    title: Callable[["xr.Dataset"], str] | None = None


def kind_of(result: "xr.Dataset") -> Kind:
    """The record for a result's attribute `kind`."""
    return _named(str(result.attrs["kind"]))


def as_result(result: Result) -> "xr.Dataset":
    """A result in any of its forms, as a dataset with an axis of scenarios."""
    is_picked = "kind" in getattr(result, "attrs", ()) and "scenario" not in getattr(
        result, "dims", ()
    )
    return as_dataset(result, kind_of(result).whole_run if is_picked else ())


@functools.cache
def _named(name: str) -> Kind:
    # The name comes from a file, so it may only pick among our own modules.
    if name not in {module.name for module in pkgutil.iter_modules(kinds.__path__)}:
        raise InputError(f"This result is of the kind {name!r}, from a later release. Upgrade.")
    return importlib.import_module(f"{kinds.__name__}.{name}").KIND
