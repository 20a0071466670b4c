"""What the commands that run scenarios share. JAX is imported only after the input is checked."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from malariajax.cli import terminal
from malariajax.config import configure
from malariajax.errors import InputError
from malariajax.files.results.formats import check_destination, is_store
from malariajax.runs import cluster
from malariajax.studies import limits
from malariajax.studies.grid import Grid, build_grid
from malariajax.studies.operations import OPERATIONS
from malariajax.studies.source import find_source
from malariajax.studies.study import Study

if TYPE_CHECKING:
    import xarray as xr

    from malariajax.control.problem.statement import Problem


@dataclass(frozen=True)
class MethodChoice:
    """What the method's options say."""

    name: str | None
    limits: dict[str, Any]
    starts: int

    def options(self, problem: "Problem", limited: bool = False) -> dict[str, Any]:
        """The arguments `method` and `starts`."""
        import malariajax as mj
        from malariajax.control.solve import chosen_method

        kinds = {"sweep": mj.Sweep, "direct": mj.Direct, "relaxed": mj.RelaxedSweep}
        kind = kinds[self.name] if self.name else type(chosen_method(problem, None, limited))
        retry = not self.name and "max_iterations" not in self.limits
        return {"method": kind(**self.limits, retry=retry), "starts": self.starts}


@dataclass(frozen=True)
class RunSettings:
    """Where a run computes, and where its results go."""

    out: Path | None
    keep: str
    scheduler: str | None
    chunk: int | None
    retry: bool
    overwrite: bool

    def __post_init__(self):
        if self.retry and (self.overwrite or not (is_store(self.out) and self.out.exists())):  # pyright: ignore[reportOptionalMemberAccess]
            raise InputError(
                "--retry needs --out to name an earlier .zarr store, and no --overwrite."
            )


def run_study(
    command: str,
    study: Study,
    run: RunSettings,
    options: Callable[["Problem", Grid], dict[str, Any]],
    check: Callable[[Grid], object] = lambda _: None,
) -> "xr.Dataset":
    """Check a study, and run a command on it.

    Args:
        command: The name of a function of the library.
        study: The scenarios.
        run: Where to compute and write.
        options: Gives that function's arguments, from the first scenario and the grid.
        check: Raises if the command's own options do not suit the grid.
    """
    if run.out:
        check_destination(run.out, inputs=(study.scenarios, *study.climate))
    set_up = functools.cache(configure)
    # Whatever a user's model prints must not end up inside the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        source = find_source(study.source, before_jax=set_up)
        grid = build_grid(study, source, whole_years=command == "analyze")
        check(grid)
        grid.check_decisions(command)
        limits.check_size(grid, command, run.keep, run.out)
        terminal.print_notes(grid.notes)
        if command != "allocate" and "population" in grid.decision_names:
            terminal.print_notes(["Only allocate scales to population; here it is just a label."])
        with running(run, set_up) as settings:
            from malariajax.runs.stream import run_task
            from malariajax.studies.execute import first_problem
            from malariajax.studies.task import Task

            task = Task(command, grid, options(first_problem(grid), grid), run.keep)
            with terminal.progress(OPERATIONS[command].doing) as progress:
                return run_task(task, run.out, progress=progress, **settings)


@contextlib.contextmanager
def running(run: RunSettings, set_up: Callable[[], None] = configure) -> Iterator[dict[str, Any]]:
    """Set up JAX and any cluster, and give the settings of `run_task`. Says how to resume."""
    with cluster.connect(run.scheduler) if run.scheduler else contextlib.nullcontext() as client:
        set_up()
        try:
            yield {
                "client": client,
                "chunk": run.chunk,
                "overwrite": run.overwrite,
                "retry": run.retry,
            }
        except KeyboardInterrupt:
            advice = "Nothing was written. With --out run.zarr, a run can be resumed."
            if is_store(run.out):
                again = " without --overwrite" * run.overwrite
                advice = f"Finished chunks are in {run.out}. Give the same command{again} to go on."
            terminal.print_notes([f"Stopped. {advice}"])
            raise
