"""Writing a file so that it is either whole or as it was."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from malariajax.errors import InputError


def check_writable(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Raise unless `path` can be written and is none of the `inputs`, without touching it."""
    input_paths = [given.resolve() for given in inputs if given]
    if path.resolve() in input_paths:
        raise InputError(f"Cannot write {path}: another option names that file too.")
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.")
    with _draft_beside(path):
        pass  # Making a draft shows that the folder exists and can be written.


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of `path` only on success."""
    with _draft_beside(path) as draft:
        yield draft
        # The content must be on the disk before the rename, or a crash could leave an empty file.
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(draft, path.resolve())


@contextlib.contextmanager
def _draft_beside(path: Path) -> Iterator[Path]:
    """Give an empty file of the same name in a temporary folder, which is removed afterwards.

    A failure to write, here or in the caller's block, becomes an `InputError` that names `path`.
    """
    try:
        # The folder is beside the target, because renaming is atomic only within one file system.
        parent = path.resolve().parent
        with tempfile.TemporaryDirectory(prefix=".malariajax-", dir=parent) as folder:
            draft = Path(folder) / path.name
            draft.touch()
            yield draft
    except FileNotFoundError:
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.") from None
    except (OSError, RuntimeError) as error:  # NetCDF reports a full disk as a RuntimeError.
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {path}: {reason}.") from None
