"""The library's functions that can be run over a grid. Free of JAX."""

from typing import NamedTuple


class Operation(NamedTuple):
    """What a run needs to know of one of them."""

    doing: str
    """The word for its progress bar."""
    solutions: float = 1
    """About how many solutions' worth of results one scenario has."""
    is_joint: bool = False
    """Whether it needs every scenario in memory at once."""


OPERATIONS = {
    "solve": Operation("Solving"),
    "simulate": Operation("Simulating", 0.6),
    "analyze": Operation("Analysing", 0.05),
    "compare": Operation("Comparing", 2),
    "allocate": Operation("Allocating", 5, is_joint=True),
    "shared_plan": Operation("Solving", is_joint=True),
}
JOINT = tuple(name for name, operation in OPERATIONS.items() if operation.is_joint)
