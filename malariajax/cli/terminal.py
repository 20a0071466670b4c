"""Writing to the terminal."""

import contextlib
import json
import math
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn
from rich.table import Table as RichTable

from malariajax.results.digest import Digest, Table
from malariajax.text import cells, plain

_SECONDS_BETWEEN_LOG_LINES, _FEWEST_COLUMNS = 5, 5
_SETTING = re.compile("max_iterations|max_steps|integration_tolerance")


def console(stderr: bool = False) -> Console:
    """A console that prints text as it is. Output to a file or pipe is not cut to a width."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 10_000
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def table(
    columns: dict[str, list[str]], numeric: Callable[[str], bool] = lambda _: False
) -> RichTable:
    """A table from its columns by heading."""
    result = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in columns:
        justify = "right" if numeric(heading) else "left"
        result.add_column(plain(heading), justify=justify, overflow="fold")
    for row in zip(*columns.values(), strict=True):
        result.add_row(*map(plain, row))
    return result


def print_digest(digest: Digest, output: Console) -> None:
    """Print a result in brief."""
    output.print(plain(digest.title))
    for each in digest.tables:
        output.print()
        if len(digest.tables) > 1:
            output.print(plain(each.caption))
        output.print(_fitted(each, output))
        if each.note:
            output.print(each.note)
    output.print()
    for sentence in filter(None, [*digest.findings, digest.outcome]):
        output.print(plain(sentence))
    print_failures(digest, output)


def print_failures(digest: Digest, output: Console) -> None:
    """For each kind of failure, say which scenarios it struck and what to do."""
    for which, remedy in digest.failures:
        if "diffrax" not in remedy:  # Those settings have no option.
            remedy = _SETTING.sub(lambda found: f"--{found[0].replace('_', '-')}", remedy)
        output.print(f"{plain(which)}\n  {plain(remedy)}")


def _fitted(content: Table, output: Console) -> RichTable:
    """A table without the columns, from the right, that would break its numbers across lines."""
    columns = {heading: cells(values) for heading, values in content.columns.items()}
    least = lambda h: (
        2 + max(len(word) for entry in (h, *columns[h]) for word in entry.split() or [""])
    )
    dropped = []
    while sum(map(least, columns)) > output.width and len(columns) > _FEWEST_COLUMNS:
        dropped.append(list(columns)[-2])
        del columns[dropped[-1]]
    result = table(columns, content.is_numeric)
    result.caption = plain(f"No room for: {', '.join(reversed(dropped))}.") if dropped else None
    result.caption_justify = "left"
    return result


def print_json(content: dict[str, Any]) -> None:
    """Print one strictly valid JSON object, with arrays as lists and NaN as null."""
    print(json.dumps(_jsonable(content), allow_nan=False))


def _jsonable(value: object) -> object:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, dict):
        return {key: _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_notes(notes: Iterable[str]) -> None:
    """Say on standard error how the input was understood."""
    for note in notes:
        print(plain(note), file=sys.stderr)


def busy(text: str) -> contextlib.AbstractContextManager:
    """Say on standard error what is going on, with a spinner in a terminal."""
    output = console(stderr=True)
    if output.is_terminal:
        return output.status(text)
    output.print(text)
    return contextlib.nullcontext()


@contextlib.contextmanager
def progress(stage: str) -> Iterator[Callable[[int, int, int], None]]:
    """Show progress on standard error: as a bar in a terminal, else as lines."""
    output, pace = console(stderr=True), _Pace(stage)
    if not output.is_terminal:

        def log(done: int, total: int, failed: int) -> None:
            line, now = pace.line(done, total, failed), time.monotonic()
            if done == total or now - pace.logged > _SECONDS_BETWEEN_LOG_LINES:
                pace.logged = now
                print(line, file=sys.stderr, flush=True)

        yield log
        return
    columns = (SpinnerColumn(), "{task.description}", BarColumn(20))
    with Progress(*columns, console=output, transient=True) as bars:
        task = bars.add_task(stage, total=None)
        yield lambda done, total, failed: bars.update(
            task, description=pace.line(done, total, failed), completed=done, total=total
        )


class _Pace:
    """The rate is counted from the first chunk's end, since that chunk compiles."""

    def __init__(self, stage: str):
        self.stage, self.marks, self.logged = stage, [], -math.inf

    def line(self, done: int, total: int, failed: int) -> str:
        self.marks[2:] = [(time.monotonic(), done)]
        line = f"{self.stage}: {done:,} of {total:,}" + f", {failed:,} failed" * bool(failed)
        if len(self.marks) == 1:
            return line + (" kept from an earlier run" if done else " (a first run compiles)")
        seconds = self.marks[-1][0] - self.marks[0][0]
        if done == total:
            return f"{line} in {seconds:.1f} s"
        if len(self.marks) == 2 or self.marks[-1][0] - self.marks[1][0] < 1:
            return line
        rate = (done - self.marks[1][1]) / (self.marks[-1][0] - self.marks[1][0])
        return (
            f"{line}, {rate:,.0f} a second, {timedelta(seconds=round((total - done) / rate))} left"
        )
