"""The library's functions that can be run over a grid of scenarios. Free of JAX."""

from typing import NamedTuple


class Operation(NamedTuple):
    """What a run needs to know of one such function."""

    progress_label: str
    """The word for its progress bar."""
    relative_size: float = 1
    """The size of one scenario's results, as a multiple of one solution. It is a rough estimate."""
    is_joint: bool = False
    """Whether it needs every scenario in memory at once."""


OPERATIONS = {
    "solve": Operation("Solving"),
    "simulate": Operation("Simulating", relative_size=0.6),
    "analyze": Operation("Analysing", relative_size=0.05),
    "compare": Operation("Comparing", relative_size=2),
    "allocate": Operation("Allocating", relative_size=5, is_joint=True),
    "shared_plan": Operation("Solving", is_joint=True),
}
"""Each operation, by the name of its function in the library."""
