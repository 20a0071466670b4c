"""The numbers of one scenario, in the forms that the solver passes about."""

from typing import NamedTuple

from jaxtyping import Array, Float, PyTree

from malariajax.control.problem.statement import TimeBound
from malariajax.control.system.layout import Parts

States = Float[Array, " states"]
Controls = Float[Array, " controls"]
Forcing = Parts
"""Everything in the equations that depends on time alone, at one time."""


class Parameters(NamedTuple):
    """All that the equations read, beside the time, the states and the controls."""

    named: dict[str, PyTree]
    """The user's own."""
    internal: dict[str, PyTree]
    """What transforms have added."""
    unnamed: PyTree
    """A policy's weights, and any traced values that the user's functions close over."""


class Inputs(NamedTuple):
    """The numbers of a problem, apart from its equations. A batch adds a first axis to each."""

    parameters: Parameters
    initial_state: dict[str, Array]
    bounds: dict[str, tuple[Array | TimeBound, Array | TimeBound]]
    in_use: dict[str, Array]
    times: Float[Array, "*scenarios intervals+1"]
