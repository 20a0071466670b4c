"""A branch of endemic states: the steady states of a model as one of its numbers is scaled.

The continuation parameter λ, called `log_ratio`, is the log of the factor by which that number is
scaled, with the sign that makes R0 rise with it. At λ = 0 the scenario is as it was stated. A
*point* is the vector of states with λ appended.

A *node* is a point that has been found to lie on the branch, and a *fold* is where λ turns back.
`model` holds the equations, and a `Setting` a scenario's numbers: its parameters, its controls'
constant levels, and a factor on all infection flows.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from malariajax.analysis import roots
from malariajax.analysis.steady_states import Means, steady_state_residual
from malariajax.analysis.transmission import Setting, Transmission, Vector, traced_once
from malariajax.control.problem.arrays import AnyArray, namespace

Point = Float[Array, " states+1"]
"""The states, followed by the continuation parameter λ."""


class Exponents(NamedTuple):
    """What changes along a branch: at λ, each number of a setting is multiplied by exp(λ exponent).

    An exponent is 1 or -1 for the number that changes, and 0 for all others.
    """

    parameters: dict[str, Any]
    levels: Float[AnyArray, " controls"]
    infection_factor: Float[AnyArray, ""]


class Route(NamedTuple):
    """Where a branch starts and how far to follow it, in the continuation parameter λ."""

    exponents: Exponents
    disease_free: Vector
    """The disease-free state at `start`."""
    start: Float[AnyArray, ""]
    """The λ at which R0 is 1; or, with imported infections, one far below that."""
    low: Float[AnyArray, ""]
    high: Float[AnyArray, ""]
    """The branch ends with its first node whose λ is below `low` or above `high`."""
    step: Float[Array, ""]
    """The integration step, which matters only under seasons."""


class Branch(NamedTuple):
    """The nodes along a branch, padded with NaN. Two stand close by each fold and each λ = 0."""

    states: Float[Array, "nodes states"]
    log_ratio: Float[Array, " nodes"]
    """The continuation parameter λ at each node."""
    complete: Bool[Array, ""]
    """Whether the branch was followed until it left the route's limits."""


def exponents_for(model: Transmission, setting: Setting, name: str | None) -> Exponents:
    """The exponents that scale one parameter or control in a batch, or with None all infections."""
    zeros = np.zeros(len(setting.start), setting.start.dtype)
    ones = np.ones_like(zeros)

    parameters = {}
    for parameter, value in setting.parameters.named.items():
        if getattr(value, "ndim", 0) == 1:  # It is one number in each scenario.
            parameters[parameter] = ones if parameter == name else zeros

    controls = model.system.controls
    levels = np.zeros(setting.levels.shape, zeros.dtype)
    if name is not None and name in controls.names:
        # `named` parts a flat vector by control, so these are the places of this one's entries.
        columns = controls.named(np.arange(controls.size))[name].ravel()
        levels[:, columns] = 1
    return Exponents(parameters, levels, infection_factor=ones if name is None else zeros)


def setting_at(setting: Setting, exponents: Exponents, log_ratio: AnyArray) -> Setting:
    """The setting at a value of the continuation parameter, for one scenario or a batch."""
    exp = namespace(log_ratio).exp  # JAX's if it is traced, and else NumPy's.
    named = dict(setting.parameters.named)
    for name, exponent in exponents.parameters.items():
        named[name] = named[name] * exp(log_ratio * exponent)
    return setting._replace(
        parameters=setting.parameters._replace(named=named),
        levels=setting.levels * exp(log_ratio[..., None] * exponents.levels),
        infection_factor=setting.infection_factor * exp(log_ratio * exponents.infection_factor),
    )


@traced_once
def residual_and_jacobian(
    model: Transmission, setting: Setting, route: Route, point: Point
) -> tuple[Vector, Float[Array, "states states+1"]]:
    """The steady-state residual at a point (x, λ), and its Jacobian with respect to both.

    The residual is 0 at an equilibrium or, under seasons, at the start of a periodic orbit.
    """

    def residual(point: Point) -> tuple[Vector, Means]:
        scaled = setting_at(setting, route.exponents, point[-1])
        x = point[:-1]
        return steady_state_residual(model, Transmission.derivatives, x, scaled, route.step)

    value, jacobian, _ = roots.with_jacobian(residual, point)
    return value, jacobian
