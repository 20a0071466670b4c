"""Reading the parts of a problem as a user gives them: parameters, bounds, strategies, breaks.

A *signal* is a parameter that varies in time, such as rain. Its arrays are vectors, or in a batch
have a row for each scenario.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats, is_traced
from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.signatures import IN_TIME, form_of
from malariajax.errors import InputError

Shape = tuple[int, ...]

# The advice for a user whose bound tries to read the states.
BOUND_ON_STATES = (
    " To limit a control by the states, give solve a constraint such as "
    "Ceiling(lambda t, x, u, p: u.vaccination * x.S, 100)."
)


class TimeBound(eqx.Module):
    """A control's bound that is a function of `(t, p)`.

    The function is a static field, so that all of a problem's leaves are arrays.
    """

    function: Callable[[Scalar, Named], ArrayLike] = eqx.field(static=True)


Bound = Numbers | Callable[[Scalar, Named], ArrayLike] | TimeBound | None
"""One side of a control's bounds, as a user may give it."""
StateFunction = Callable[[Named], Mapping[str, ArrayLike]]
"""A function from the parameters to each state's starting value."""
Breaks = Numbers | Callable[[Named], Numbers]
"""The times at which the equations change abruptly, or a function from the parameters to them."""


def shapes_by_name(
    values: Mapping[str, PyTree], computed: Mapping[str, Shape], bounds: Mapping[str, PyTree]
) -> dict[str, tuple[Shape, ...]]:
    """For each name in a new problem, the shapes of its arrays in one scenario.

    The problem keeps them to check later values, and to tell an array from a batch of numbers.

    Args:
        values: The parameters, and the starting values that are given as numbers.
        computed: The shapes of the starting values that are a function of the parameters.
        bounds: Each control's pair of bounds, which alone give its shape. It is that of the bound
            with more axes, since the other may be one number for all entries.
    """
    shapes = {name: _leaf_shapes(value) for name, value in values.items()}
    for name, shape in computed.items():
        shapes[name] = (shape,)
    for name, pair in bounds.items():
        shape = max(_leaf_shapes(pair), key=len, default=())
        shapes[name] = (shape,)
    return shapes


def _leaf_shapes(tree: PyTree) -> tuple[Shape, ...]:
    """The shape of each array in `tree`. A signal gives none: its arrays may be of any length."""
    if isinstance(tree, Signal):
        return ()
    return tuple(leaf.shape for leaf in jax.tree.leaves(tree))


def shapes_given_by(function: StateFunction, parameters: dict[str, PyTree]) -> dict[str, Shape]:
    """The shape of each state that `function(p)` gives, by name and in the function's order."""
    # This raises unless the function takes one argument.
    form_of("initial_state", function, "p")
    shapes = {}

    # The shapes are recorded and not returned, because JAX would sort a dictionary by name.
    def record_shapes(values: dict[str, PyTree]) -> None:
        states = function(Named("parameter", values))
        if not isinstance(states, Mapping):
            raise InputError("initial_state must be, or return, a dictionary by name.")
        for name, value in states.items():
            shapes[name] = np.shape(value)

    one_scenario = {name: _first_scenario(value) for name, value in parameters.items()}
    jax.eval_shape(record_shapes, one_scenario)
    return shapes


def _first_scenario(parameter: PyTree) -> PyTree:
    """One scenario's value of a new problem's parameter. Only a signal can be a batch already."""
    if not isinstance(parameter, Signal):
        return parameter
    return jax.tree.map(lambda leaf: leaf[0] if leaf.ndim > 1 else leaf, parameter)


def as_parameter(name: str, value: PyTree) -> PyTree:
    """`value` as a problem holds it: a signal, an array of floats, or a pytree of such arrays."""
    if isinstance(value, Signal):
        return value
    if isinstance(value, Mapping | eqx.Module):
        return jax.tree.map(lambda leaf: as_floats(name, leaf), value)
    return as_floats(name, value)


def as_bounds(name: str, pair: Any) -> tuple[AnyArray | TimeBound, AnyArray | TimeBound]:
    """A control's lower and upper bound, infinite where it has none."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"The bounds of {name} must be a pair (lower, upper), not {pair!r}.")
    lower, upper = pair
    return _as_bound(name, lower, default=-np.inf), _as_bound(name, upper, default=np.inf)


def _as_bound(name: str, bound: Bound, default: float) -> AnyArray | TimeBound:
    """One side of the bounds of the control `name`, with `default` in place of `None`."""
    if isinstance(bound, TimeBound):
        return bound
    if callable(bound):
        # This raises unless it is a function of `(t, p)`.
        form_of(f"A bound of {name}", bound, IN_TIME, advice=BOUND_ON_STATES)
        return TimeBound(cast("Any", bound))
    return as_floats(f"A bound of {name}", default if bound is None else bound)


def as_strategies(
    controls: Sequence[str] | Sequence[Sequence[str]],
) -> tuple[Sequence[Sequence[str]], bool]:
    """A list of strategies, each the names of the controls in use, and whether it is a batch.

    One name, or a flat list of names, is a single strategy.
    """
    entries: list[Any] = [controls] if isinstance(controls, str) else list(controls)
    if all(isinstance(entry, str) for entry in entries):
        return [entries], False
    strategies = [[entry] if isinstance(entry, str) else entry for entry in entries]
    return strategies, True


def default_outputs(dynamics: object) -> Any:
    """The function of outputs that comes with dynamics such as `Compartments`, or `None`.

    Outputs are further rates to integrate, such as a compartment model's infections and deaths.
    """
    outputs = getattr(dynamics, "outputs", None)
    return outputs if callable(outputs) else None


def as_breaks(breaks: Breaks) -> tuple[float, ...] | Callable[[Named], Numbers]:
    """The breaks as a function or a tuple of times. A static field cannot hold an array."""
    if callable(breaks):
        form_of("breaks", breaks, "p")  # This raises unless it takes one argument.
        return breaks
    times = as_floats("breaks", breaks)
    if is_traced(times) or times.ndim > 1 or not np.isfinite(times).all():
        raise InputError(
            "breaks must be a flat list of finite times. For times that are traced or differ "
            "between scenarios, give a function of p, like lambda p: [p.day, p.day + 5]."
        )
    return tuple(np.ravel(times).tolist())
