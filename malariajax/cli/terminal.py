"""Writing to the terminal."""

import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn
from rich.table import Table

_SECONDS_BETWEEN_LOG_LINES = 5


def console(stderr: bool = False) -> Console:
    """A console that prints text as it is. Output to a file or pipe is not cut to a width."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 10_000
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def plain(text: str) -> str:
    """`text` without characters that a terminal would act on."""
    return "".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text)


def table(columns: dict[str, list[str]], numeric: Callable[[str], bool] = lambda _: False) -> Table:
    """A table from its columns by heading."""
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in columns:
        justify = "right" if numeric(heading) else "left"
        result.add_column(plain(heading), justify=justify, overflow="fold")
    for row in zip(*columns.values(), strict=True):
        result.add_row(*map(plain, row))
    return result


def figures(values: np.ndarray) -> list[str]:
    """A column with one number of decimals, enough for four digits of its largest value."""
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    form = ".4g"
    if largest == 0 or 1e-5 <= largest < 1e13:
        form = f"z,.{max(3 - math.floor(math.log10(largest or 1)), 0)}f"
    return [format(value, form) if np.isfinite(value) else "-" for value in values]


def count(number: int, noun: str) -> str:
    """Like `1 site` and `2 sites`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_json(content: dict[str, Any]) -> None:
    """Print one strictly valid JSON object, with arrays as lists and NaN as null."""
    print(json.dumps(_jsonable(content), allow_nan=False))


def _jsonable(value: Any) -> Any:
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
def progress(scenarios: int) -> Iterator[Callable[[str], Callable[[int, int], None]]]:
    """Show each stage's progress on standard error: as bars in a terminal, else as lines."""
    output = console(stderr=True)
    if not output.is_terminal:
        yield lambda stage: _log_lines(stage, scenarios)
        return
    name, bar, *_ = Progress.get_default_columns()
    columns = (SpinnerColumn(), name, bar, MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=output, transient=True) as bars:

        def begin(stage: str) -> Callable[[int, int], None]:
            task = bars.add_task(f"{stage} (a first run compiles)", total=scenarios)
            return lambda done, total: bars.update(
                task, description=stage, completed=done, total=total
            )

        yield begin


def _log_lines(stage: str, scenarios: int) -> Callable[[int, int], None]:
    began = last = time.monotonic()
    print(f"{stage}: 0 of {scenarios:,}", file=sys.stderr, flush=True)

    def report(done: int, total: int) -> None:
        nonlocal last
        now = time.monotonic()
        if done == total or now - last > _SECONDS_BETWEEN_LOG_LINES:
            last = now
            print(
                f"{stage}: {done:,} of {total:,} in {now - began:.1f} s",
                file=sys.stderr,
                flush=True,
            )

    return report
