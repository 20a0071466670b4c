"""What the compiler returns or raises. A cached kernel needs these, but not the compiler.

A *kernel* is a compiled function that runs on each *row* of some arrays, along their first axis.
"""

from typing import NamedTuple

import numpy as np

ALIGNMENT = 64
"""Buffers start at multiples of this many bytes: a cache line, and the widest vector."""


class Unsupported(Exception):
    """The program has an operation that the compiler cannot compile. The message names it."""


class RowType(NamedTuple):
    """The shape and type of one row of an array."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Compiled(NamedTuple):
    """Object code, and what a caller must know of it."""

    code: bytes
    width: int
    """How many rows it runs at once, one in each lane of a vector instruction."""
    workspace: int
    """The bytes of scratch memory that each thread needs."""
    inputs: tuple[RowType, ...]
    outputs: tuple[RowType, ...]
