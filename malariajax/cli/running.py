"""What the commands that run scenarios share. JAX is imported only after the input is checked.

A *study* holds the options that describe the scenarios, and its *grid* is those scenarios, checked.
A *run* computes them a *chunk* at a time. A *store* is a Zarr folder that is written chunk by
chunk, so that a run can be resumed.
"""

import contextlib
import enum
import functools
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from malariajax.cli import options, terminal
from malariajax.config import configure
from malariajax.errors import InputError
from malariajax.files.results.formats import check_destination, is_store
from malariajax.runs import cluster
from malariajax.studies import sizes
from malariajax.studies.grid import Grid, build_grid
from malariajax.studies.operations import OPERATIONS
from malariajax.studies.source import find_source
from malariajax.studies.study import Study

if TYPE_CHECKING:
    import xarray as xr

    from malariajax.control.problem.statement import Problem


class _KeepChoice(enum.StrEnum):
    """The values that `--keep` takes."""

    all = "all"
    summaries = "summaries"


_run_option = functools.partial(options.option, "Large runs")

_Keep = Annotated[
    _KeepChoice,
    _run_option("--keep", "all|summaries", "Summaries leave out all that has an axis of time."),
]
_Scheduler = Annotated[
    str | None, _run_option("--scheduler", "ADDRESS", "Compute on this Dask cluster.")
]
_Chunk = Annotated[
    int | None, _run_option("--chunk", "COUNT", "The most scenarios to take at a time.", min=1)
]
_Retry = Annotated[
    bool,
    _run_option("--retry", "", "Run a store's failed scenarios again, perhaps by another method."),
]
_Overwrite = Annotated[bool, _run_option("--overwrite", "", "Replace a store that exists.")]


@dataclass(frozen=True)
class RunSettings:
    """Where a run computes, and where its results go.

    Attributes:
        out: The file or store for the results, if any.
        keep: `all` or `summaries`.
        scheduler: The address of a Dask scheduler, or `None` to compute in this process.
        chunk: The most scenarios to take at a time.
        retry: Whether to run a store's failed scenarios again.
        overwrite: Whether to replace a store that exists.
    """

    out: Path | None
    keep: str
    scheduler: str | None
    chunk: int | None
    retry: bool
    overwrite: bool

    def __post_init__(self):
        if not self.retry:
            return
        has_earlier_store = self.out is not None and is_store(self.out) and self.out.exists()
        if self.overwrite or not has_earlier_store:
            raise InputError(
                "--retry needs --out to name an earlier .zarr store, and no --overwrite."
            )


def run_options(
    out: options.Out = None,
    keep: _Keep = _KeepChoice.all,
    scheduler: _Scheduler = None,
    chunk: _Chunk = None,
    retry: _Retry = False,
    overwrite: _Overwrite = False,
) -> RunSettings:
    """Return the settings that these options give."""
    return RunSettings(
        out=out, keep=keep.value, scheduler=scheduler, chunk=chunk, retry=retry, overwrite=overwrite
    )


def site_run_options(
    out: options.Out = None,
    scheduler: _Scheduler = None,
    chunk: _Chunk = None,
    overwrite: _Overwrite = False,
) -> RunSettings:
    """Return the settings of `evaluate` and `plan`, which have no `--keep` and no `--retry`."""
    return RunSettings(
        out=out, keep="all", scheduler=scheduler, chunk=chunk, retry=False, overwrite=overwrite
    )


def run_study(
    command: str,
    study: Study,
    run: RunSettings,
    arguments: Callable[["Problem", Grid], dict[str, Any]] | None = None,
    check: Callable[[Grid], object] | None = None,
) -> "xr.Dataset":
    """Check a study, run a command on it, and return the results.

    Args:
        command: The name of a function of the library.
        study: The scenarios.
        run: Where to compute and write.
        arguments: Takes the first scenario's problem and the grid, and returns that function's
            keyword arguments. It is called after the checks, so it may use JAX.
        check: Raises if the command's own options do not suit the grid.
    """
    if run.out:
        check_destination(run.out, inputs=(study.scenarios, *study.climate))
    # JAX is set up once: before a user's own file is run, or else after the checks.
    set_up_jax = functools.cache(configure)
    # Whatever a user's model prints must not end up inside the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        source = find_source(study.source, before_jax=set_up_jax)
        # R0 under seasons is that of a year repeated, so `analyze` takes the climate in whole
        # years.
        grid = build_grid(study, source, whole_years=command == "analyze")
        if check:
            check(grid)
        grid.check_command_values(command)  # Refuses a budget or population that would go unused.
        sizes.check_size(grid, command, run.keep, run.out)
        _print_notes(grid, command)

        with running(run, set_up_jax) as settings:
            from malariajax.runs.stream import run_task
            from malariajax.studies.problems import first_problem
            from malariajax.studies.task import GridTask

            problem = first_problem(grid)
            keywords = arguments(problem, grid) if arguments else {}
            task = GridTask(command, grid, keywords, run.keep)
            with terminal.progress(OPERATIONS[command].progress_label) as progress:
                return run_task(task, run.out, progress=progress, **settings)


def _print_notes(grid: Grid, command: str) -> None:
    """Say how the climate was understood, and whether a population will go unused."""
    terminal.print_notes(grid.notes)
    if command != "allocate" and "population" in grid.command_value_names:
        terminal.print_notes(["Only allocate scales to population; here it is just a label."])


@contextlib.contextmanager
def running(
    run: RunSettings, set_up_jax: Callable[[], None] = configure
) -> Iterator[dict[str, Any]]:
    """Connect to any cluster, set JAX up, and yield the keyword arguments for `run_task`.

    If Ctrl-C stops the run, it says how to go on.
    """
    connection = cluster.connect(run.scheduler) if run.scheduler else contextlib.nullcontext()
    with connection as client:
        set_up_jax()
        try:
            yield {
                "client": client,
                "chunk": run.chunk,
                "overwrite": run.overwrite,
                "retry": run.retry,
            }
        except KeyboardInterrupt:
            terminal.print_notes([f"Stopped. {_how_to_resume(run)}"])
            raise


def _how_to_resume(run: RunSettings) -> str:
    if not is_store(run.out):
        return "Nothing was written. With --out run.zarr, a run can be resumed."
    command = "the same command without --overwrite" if run.overwrite else "the same command"
    return f"Finished chunks are in {run.out}. Give {command} to go on."
