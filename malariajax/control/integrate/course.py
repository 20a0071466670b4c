"""What goes into a simulation of one scenario, and what comes out."""

from typing import TYPE_CHECKING, NamedTuple

from jaxtyping import Array

if TYPE_CHECKING:
    import diffrax


class Options(NamedTuple):
    """How to integrate."""

    solver: "diffrax.AbstractSolver | None"
    """By default `Tsit5()`, or `Rough()` if it `is_rough`."""
    max_steps: int
    """In one interval."""
    reverse_mode: bool = False
    """Whether it will be differentiated in reverse mode, not forward."""
    is_rough: bool = False
    is_differentiated: bool = False


class Course(NamedTuple):
    """What a simulation finds, by name."""

    objective: Array
    controls: dict[str, Array]
    states: dict[str, Array]
    outputs: dict[str, Array]
