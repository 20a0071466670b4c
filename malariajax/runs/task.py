"""What can be streamed."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


class Task(Protocol):
    """Work on numbered scenarios, any of which any process can do."""

    @property
    def total(self) -> int:
        """How many scenarios there are."""
        ...

    @property
    def is_joint(self) -> bool:
        """Whether the scenarios depend on each other, and so must be in one chunk."""
        ...

    @property
    def float64(self) -> bool:
        """Whether it computes in double precision, for which a worker must set JAX up."""
        ...

    def __call__(self, rows: np.ndarray, width: int = 0) -> "xr.Dataset":
        """The results of these scenarios. Chunks may be padded to `width` to share a program."""
        ...

    def chunk(self) -> int:
        """How many scenarios to take at a time."""
        ...

    def inputs(self) -> dict[str, Any]:
        """All that decides the results, as JSON. A store goes on only with the same."""
        ...

    def complete(self, result: "xr.Dataset") -> "xr.Dataset":
        """`result` with what all chunks share, such as its attributes."""
        ...
