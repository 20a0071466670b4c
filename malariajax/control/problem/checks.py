"""Checking that names and values fit a problem, with messages that say what would.

A `shape` is that of one scenario; a batch adds a first axis. A `Quantity` gives a value's valid
range, a `Signal` is a parameter that varies in time, and a `TimeBound` is a bound that does.
"""

from collections.abc import Collection, Iterable, Mapping

import jax
import numpy as np
from jaxtyping import PyTree

from malariajax.control.problem.arrays import AnyArray, is_traced, namespace
from malariajax.control.problem.parts import Shape, TimeBound
from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.signal import Signal
from malariajax.errors import InputError, require_known


def check_names(states: Mapping, controls: Mapping, parameters: Mapping) -> None:
    """Raise unless there is a state and a control, and each name means one thing."""
    if not states or not controls:
        raise InputError("A problem needs at least one state and one control.")
    names = [*states, *controls, *parameters]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name!r} names two things among states, controls and parameters.")


def refuse_name(
    kind: str,
    name: str,
    states: Collection[str],
    controls: Collection[str],
    parameters: Collection[str],
) -> None:
    """Raise because no `kind` ("state", "control" or "parameter") is called `name`.

    If something else is, the message gives the method of `Problem` that changes it.
    """
    names_by_method = {
        "with_initial_state": states,
        "with_bounds": controls,
        "with_parameters": parameters,
        "with_grid": ("horizon", "intervals"),
    }
    for method, names in names_by_method.items():
        if name in names:
            raise InputError(f"{name!r} is not a {kind}; change it with {method}.")
    names_by_kind = {"state": states, "control": controls, "parameter": parameters}
    require_known(kind, name, names_by_kind[kind])


def checked_array(name: str, value: AnyArray, shape: Shape, quantity: Quantity | None) -> AnyArray:
    """`value`, checked to be in the quantity's range and to have `shape` or be a batch of such.

    `shape` is that of one scenario. A single number is broadcast to it.
    """
    if value.ndim == 0 and shape:
        value = namespace(value).broadcast_to(value, shape)
    if shape not in (value.shape, value.shape[1:]) or value.size == 0:
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise InputError(
            f"{name} must be {wanted}, or one a scenario along a first axis; "
            f"it has shape {value.shape}."
        )
    if quantity and not is_traced(value):
        quantity.check(name, value)
    return value


def checked_pytree(
    name: str, value: PyTree, old: PyTree, shapes: tuple[Shape, ...], quantity: Quantity | None
) -> PyTree:
    """`value`, checked to be fit to replace the parameter `old`, whose leaves have `shapes`."""
    if isinstance(old, Signal):
        if not isinstance(value, Signal):
            raise InputError(f"{name} varies in time, so it needs a Series or Harmonics.")
        return value
    leaves, structure = jax.tree.flatten(value)
    if structure != jax.tree.structure(old):
        raise InputError(f"{name} must have the same structure as the value it replaces.")
    return structure.unflatten(
        checked_array(name, leaf, shape, quantity)
        for leaf, shape in zip(leaves, shapes, strict=True)
    )


def checked_bound(
    name: str, bound: AnyArray | TimeBound, shape: Shape, quantity: Quantity | None
) -> AnyArray | TimeBound:
    """One side of a control's bounds, checked as an array is. A function is checked when traced."""
    if isinstance(bound, TimeBound):
        return bound
    return checked_array(name, bound, shape, quantity)


def check_order_of_bounds(name: str, lower: object, upper: object) -> None:
    """Raise if a lower bound is above its upper bound. Functions and traced values pass."""
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray) and np.any(lower > upper):
        raise InputError(f"The lower bound of {name} is above its upper bound.")


def batch_size(leaves: Iterable[tuple[str, AnyArray, int]]) -> int | None:
    """The number of scenarios on which all batched leaves agree, or `None` if none is batched.

    Each entry is (name, array, its number of axes in one scenario). A batched array has more.
    """
    names_by_size = {}
    for name, leaf, rank in leaves:
        if leaf.ndim > rank:
            names_by_size[len(leaf)] = name
    if len(names_by_size) > 1:
        counts = " but ".join(f"{name} has {size}" for size, name in names_by_size.items())
        raise InputError(
            f"Batch sizes differ: {counts} values. Give each one value, or one a scenario."
        )
    return next(iter(names_by_size), None)
