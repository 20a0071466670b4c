"""Telling one state of the package's code from another."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def source_hash(folder: Path = Path(__file__).parent) -> str:
    """A hash of the code in a folder, by default the whole package. It changes with every edit.

    It is the same on every system, whatever its order of names or its line endings.
    """
    paths = sorted(folder.rglob("*.py"), key=Path.as_posix)
    sources = (path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(b"\0".join(sources)).hexdigest()
