"""The numbers of one scenario, in the forms that the solver passes about.

A *transform* restates a problem as a larger one, as to carry a constraint, and may add *internal*
values beside the user's parameters. A *policy* is a feedback law that chooses the controls.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int, PyTree

from malariajax.control.problem.named import INTERVAL
from malariajax.control.problem.parts import TimeBound
from malariajax.control.system.layout import Parts

States = Float[Array, " states"]
Controls = Float[Array, " controls"]
Forcing = Parts
"""Everything in the equations that depends on time alone, at one time."""


class Parameters(NamedTuple):
    """All that the equations read, beside the time, the states and the controls."""

    named: dict[str, PyTree]
    """The user's parameters, by name."""
    internal: dict[str, PyTree]
    """The values that transforms have added, by name."""
    unnamed: PyTree
    """A policy's weights, and any traced values that the user's functions close over."""

    def during(self, index: Int[Array, ""]) -> "Parameters":
        """The parameters in the interval `index`, which they record if a transform needs it.

        The index is kept in the internal value `INTERVAL`, and picks the row of a table.
        """
        if INTERVAL not in self.internal:
            return self
        dtype = self.internal[INTERVAL].dtype
        return self.with_internal({INTERVAL: index.astype(dtype)})

    def with_internal(self, values: dict[str, PyTree]) -> "Parameters":
        """The parameters with these internal values in place of their own."""
        return self._replace(internal=self.internal | values)


class Timing(NamedTuple):
    """Where steps must end, and how many it takes, to resolve all that varies in time."""

    breaks: Float[Array, "*scenarios room"]
    """The times of discontinuities and corners, padded with infinity to a fixed length, the *room*.
    They cut the intervals into *pieces*."""
    firsts: Int[Array, "*scenarios intervals+1"]
    """How many breaks come before each edge: the index of the first break after it."""
    steps: Int[Array, "*scenarios intervals"]
    """For each interval, the fewest steps that each of its pieces needs."""


class Inputs(NamedTuple):
    """The numbers of a problem, apart from its equations. A batch adds a first axis to each."""

    parameters: Parameters
    initial_state: dict[str, Array]
    bounds: dict[str, tuple[Array | TimeBound, Array | TimeBound]]
    """Each control's lower and upper bound. A `TimeBound` is a function of `(t, p)`."""
    in_use: dict[str, Array]
    """For each control, 1 if it is used and 0 if it is held at 0."""
    times: Float[Array, "*scenarios intervals+1"]
    """The edges of the intervals."""
    timing: Timing | None = None
    """`None` if the form of the equations shows that ordinary steps can miss nothing in time."""

    def with_internal(self, values: dict[str, PyTree]) -> "Inputs":
        """The inputs with these internal values in place of their own."""
        return self._replace(parameters=self.parameters.with_internal(values))
