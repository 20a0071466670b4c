"""Writing a file so that it is either whole or as it was."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from malariajax.errors import InputError


def check_writable(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Raise unless `path` can be written and is none of the `inputs`, without touching it."""
    if path.resolve() in [each.resolve() for each in inputs if each]:
        raise InputError(f"Cannot write {path}: another option names that file too.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.")
    with _scratch(path):
        pass


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of `path` only on success."""
    with _scratch(path) as draft:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(draft, path.resolve())


@contextlib.contextmanager
def _scratch(path: Path) -> Iterator[Path]:
    # A folder beside the target: renaming is atomic only within one file system.
    try:
        with tempfile.TemporaryDirectory(
            prefix=".malariajax-", dir=path.resolve().parent
        ) as folder:
            draft = Path(folder) / path.name
            draft.touch()
            yield draft
    except (OSError, RuntimeError) as error:  # NetCDF reports a full disk as a RuntimeError.
        reason = getattr(error, "strerror", None) or error
        if isinstance(error, FileNotFoundError):
            reason = f"the folder {path.parent} does not exist"
        raise InputError(f"Cannot write {path}: {reason}.") from None
