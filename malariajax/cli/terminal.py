"""Writing to the terminal.

A *digest* is what is worth saying of a result. A *chunk* is the scenarios that are computed at one
time.
"""

import contextlib
import json
import math
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn
from rich.table import Table as RichTable

from malariajax.results.digest import Digest, Table
from malariajax.text import cells, plain

# Wide enough that nothing is wrapped in a file or a pipe.
_UNLIMITED_WIDTH = 10_000
# A narrow terminal keeps at least this many columns, and wraps their cells if it must.
_FEWEST_COLUMNS = 5
# The characters that part a column from the next.
_COLUMN_SPACING = 2
# This keeps the log of a long run short.
_SECONDS_BETWEEN_LOG_LINES = 5
# A rate that is measured over less time is too noisy to show.
_SECONDS_TO_MEASURE_A_RATE = 1

# The library's arguments that advice on a failure may name, and that have flags of their own.
_SETTING_WITH_A_FLAG = re.compile("max_iterations|max_steps|integration_tolerance")


def console(stderr: bool = False) -> Console:
    """Return a console that prints text as it is. Output to a file or pipe is not wrapped."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else _UNLIMITED_WIDTH
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def print_digest(digest: Digest, output: Console) -> None:
    """Print a digest's title, tables, findings and failures."""
    output.print(plain(digest.title))
    for table in digest.tables:
        output.print()
        if len(digest.tables) > 1:
            output.print(plain(table.caption))
        output.print(_render_table(table, output.width))
        if table.note:
            output.print(table.note)
    output.print()
    for sentence in (*digest.findings, digest.outcome):
        if sentence:
            output.print(plain(sentence))
    print_failures(digest, output)


def print_failures(digest: Digest, output: Console) -> None:
    """For each kind of failure, say which scenarios it struck and what to do."""
    for scenarios, remedy in digest.failures:
        # A remedy that names diffrax is about the adaptive integrator, which no flag reaches.
        if "diffrax" not in remedy:
            remedy = _SETTING_WITH_A_FLAG.sub(_as_flag, remedy)
        output.print(f"{plain(scenarios)}\n  {plain(remedy)}")


def _as_flag(setting: re.Match[str]) -> str:
    """The flag for a matched argument's name, like `--max-steps` for `max_steps`."""
    return "--" + setting[0].replace("_", "-")


def _render_table(table: Table, width: int) -> RichTable:
    """A table for Rich to print in `width` characters, naming any columns that did not fit."""
    columns = {heading: cells(values) for heading, values in table.columns.items()}
    dropped = _columns_to_drop(columns, width)
    for heading in dropped:
        del columns[heading]

    rendered = RichTable(
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        show_edge=False,
        collapse_padding=True,
        caption_justify="left",
    )
    for heading in columns:
        justify = "right" if table.is_numeric(heading) else "left"
        rendered.add_column(plain(heading), justify=justify, overflow="fold")
    for row in zip(*columns.values(), strict=True):
        rendered.add_row(*map(plain, row))
    if dropped:
        rendered.caption = plain(f"No room for: {', '.join(dropped)}.")
    return rendered


def _columns_to_drop(columns: dict[str, list[str]], width: int) -> list[str]:
    """The headings to leave out, so that no number is broken across lines.

    Columns go from the right. The very last stays, since it usually says whether a row converged.
    """
    widths = {heading: _narrowest_width(heading, texts) for heading, texts in columns.items()}
    dropped = []
    while sum(widths.values()) > width and len(widths) > _FEWEST_COLUMNS:
        next_to_last = list(widths)[-2]
        del widths[next_to_last]
        dropped.insert(0, next_to_last)
    return dropped


def _narrowest_width(heading: str, texts: list[str]) -> int:
    """The room that a column needs if its cells wrap only between words."""
    words = " ".join([heading, *texts]).split()
    return max(map(len, words), default=0) + _COLUMN_SPACING


def print_json(content: dict[str, Any]) -> None:
    """Print one strictly valid JSON object, with arrays as lists and NaN as null."""
    print(json.dumps(_jsonable(content), allow_nan=False))


def _jsonable(value: object) -> object:
    """`value` with NumPy's types as Python's, and with `None` for numbers that are not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def print_notes(notes: Iterable[str]) -> None:
    """Say on standard error how the input was understood."""
    for note in notes:
        print(plain(note), file=sys.stderr)


def busy(text: str) -> contextlib.AbstractContextManager:
    """Return a context that shows `text` on standard error, in a terminal with a spinner."""
    output = console(stderr=True)
    if output.is_terminal:
        return output.status(text)
    output.print(text)
    return contextlib.nullcontext()


@contextlib.contextmanager
def progress(stage: str) -> Iterator[Callable[[int, int, int], None]]:
    """Show progress on standard error: as a bar in a terminal, else as lines.

    `stage` is a word such as `Solving`. Yields a function to call with how many scenarios are done,
    their total, and how many failed.
    """
    output = console(stderr=True)
    meter = _ProgressMeter(stage)
    if not output.is_terminal:
        yield meter.log
        return

    columns = (SpinnerColumn(), "{task.description}", BarColumn(bar_width=20))
    with Progress(*columns, console=output, transient=True) as display:
        bar = display.add_task(stage, total=None)

        def update_bar(done: int, total: int, failed: int) -> None:
            description = meter.describe(done, total, failed)
            display.update(bar, description=description, completed=done, total=total)

        yield update_bar


class _Checkpoint(NamedTuple):
    """How many scenarios were done at some moment."""

    time: float
    done: int


class _ProgressMeter:
    """Puts a run's progress into words. It is told once at the start, and then after each chunk."""

    def __init__(self, stage: str):
        self._stage = stage
        self._start_time: float | None = None
        self._first_chunk: _Checkpoint | None = None
        self._last_log_time = -math.inf

    def describe(self, done: int, total: int, failed: int) -> str:
        """Note this progress, and return a line on it, with the time left once that is known."""
        now = time.monotonic()
        line = f"{self._stage}: {done:,} of {total:,}"
        if failed:
            line += f", {failed:,} failed"
        if self._start_time is None:
            self._start_time = now
            return line + (" kept from an earlier run" if done else " (a first run compiles)")
        if self._first_chunk is None:
            self._first_chunk = _Checkpoint(now, done)
        if done == total:
            return f"{line} in {now - self._start_time:.1f} s"

        # The rate is counted from the first chunk's end, since that chunk compiles.
        seconds = now - self._first_chunk.time
        if seconds < _SECONDS_TO_MEASURE_A_RATE:
            return line
        rate = (done - self._first_chunk.done) / seconds
        time_left = timedelta(seconds=round((total - done) / rate))
        return f"{line}, {rate:,.0f} a second, {time_left} left"

    def log(self, done: int, total: int, failed: int) -> None:
        """Print the progress on standard error, every few seconds and at the end."""
        line = self.describe(done, total, failed)
        now = time.monotonic()
        if done == total or now - self._last_log_time > _SECONDS_BETWEEN_LOG_LINES:
            self._last_log_time = now
            print(line, file=sys.stderr, flush=True)
