"""The interface of work that can be streamed in chunks, here or on a cluster. Free of JAX.

A *chunk* is the scenarios that are computed at one time. A *store* is a Zarr folder of results,
which is written chunk by chunk so that a run can be resumed.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

USER_MODULE_PREFIX = "_malariajax_model_"
"""How the name of a module begins if it was loaded from a user's own file.

A worker may not see that file, so such a module is sent to it along with the task.
"""


class FinishedChunk(NamedTuple):
    """The numbers of some scenarios, and their results."""

    rows: np.ndarray
    results: "xr.Dataset"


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
        """Compute the results of the scenarios numbered `rows`.

        The task may pad a shorter batch to `width` scenarios, so that every chunk has one shape
        and shares one compiled program. With 0 it pads nothing. The padding is not returned.
        """
        ...

    def chunk(self) -> int:
        """How many scenarios to take at a time."""
        ...

    def inputs(self) -> dict[str, Any]:
        """All that decides the results, as JSON. A store is resumed only if this is unchanged."""
        ...

    def complete(self, result: "xr.Dataset") -> "xr.Dataset":
        """Return `result` with what all chunks share added, such as its attributes."""
        ...
