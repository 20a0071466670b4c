"""Keeping compiled kernels on disk.

An entry is the SHA-256 of its content, then the content. It is written under another name and
renamed, so a reader never sees half of one; an entry that fails its check is compiled again.
"""

import contextlib
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

import jax
import llvmlite
import numpy as np

from malariajax.version import source_hash

Entry = TypeVar("Entry")


def cached(folder: Path | None, key: str, make: Callable[[], Entry]) -> Entry:
    """The entry for `key` from this version of the compiler, made and stored if there is none."""
    if folder is None:
        return make()
    versions = f"{source_hash(Path(__file__).parent)} {jax.__version__} {llvmlite.__version__}"
    name = hashlib.sha256(f"{versions} {np.__version__} {key}".encode()).hexdigest()
    path = folder / f"{name}.kernel"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return pickle.loads(stored[32:])
    entry = make()
    content = pickle.dumps(entry)
    with contextlib.suppress(OSError):  # A full or read-only disk costs time and nothing else.
        _write_atomically(path, [hashlib.sha256(content).digest(), content])
    return entry


def _write_atomically(path: Path, parts: Iterable[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, partial = tempfile.mkstemp(".partial", dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines(parts)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)
