"""Parting a problem into its equations, which shape a program, and its numbers, which do not."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.control.problem.arrays import AnyArray, is_traced, namespace, working_dtype
from malariajax.control.problem.parts import Shape
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import (
    Problem,
    internal_values,
    named_leaves,
)
from malariajax.control.system.cache import system_for
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs, Parameters


def separate(problem: Problem, scenarios: int, policy: PyTree = None) -> tuple[System, Inputs]:
    """Split a problem into its equations and its numbers, each with a first axis of scenarios."""
    if not is_traced(problem.times):
        span = problem.times.item(0), float(problem.times[..., -1].max())
        for name, value in problem.parameters.items():
            if type(value) is not np.ndarray and isinstance(value, Signal):
                value.check_covers(name, *span)
    dtype, structure = working_dtype(), jax.tree.structure(problem)
    leaves = [(leaf, leaf.shape[leaf.ndim - rank :]) for _, leaf, rank in named_leaves(problem)]
    weights, rest = (None, None) if policy is None else eqx.partition(policy, eqx.is_inexact_array)

    def without_numbers() -> tuple[Problem, tuple[PyTree, PyTree]]:
        types = (jax.ShapeDtypeStruct(shape, dtype) for _, shape in leaves)
        weight_types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, dtype), weights)
        return structure.unflatten(types), (weight_types, rest)

    shapes = (*(shape for _, shape in leaves), *(a.shape for a in jax.tree.leaves(weights)))
    form_of_policy = (jax.tree.structure((weights, rest)), *map(_hashable, jax.tree.leaves(rest)))
    system = system_for((structure, shapes, dtype, form_of_policy), without_numbers)

    # For one small scenario, `broadcast_to` would take as long as solving.
    is_ready = lambda a: scenarios == 1 and type(a) is np.ndarray and a.dtype == dtype
    full = structure.unflatten(
        a[None] if is_ready(a) and a.shape == shape else for_each_scenario(a, shape, scenarios)
        for a, shape in leaves
    )
    unnamed = [for_each_scenario(a, a.shape, scenarios) for a in jax.tree.leaves(weights)]
    unnamed += [jnp.broadcast_to(value, (scenarios, *value.shape)) for value in system.captured]
    parameters = Parameters(full.parameters, internal_values(full), unnamed)
    return system, Inputs(parameters, full.initial_state, full.bounds, full.in_use, full.times)


def starting_values(problem: Problem) -> dict[str, AnyArray]:
    """Each state's first value, whether it was given or is a function of the parameters."""
    if len(problem.initial_state) == len(problem.state_names):
        return problem.initial_state
    system, inputs = separate(problem, problem.scenarios or 1)
    values = system.initial_state_of_each(inputs)
    return system.states.named(values if problem.scenarios else values[0])  # pyright: ignore[reportReturnType]


def for_each_scenario(value: ArrayLike, shape: Shape, scenarios: int) -> Array:
    """Broadcast to one value a scenario, in the working precision, without copying."""
    if scenarios == 1 and isinstance(value, float):  # Sooner made than a broadcast view.
        return np.full((1, *shape), value, working_dtype())  # pyright: ignore[reportReturnType]
    xp = namespace(value)
    with np.errstate(over="ignore"):
        return xp.broadcast_to(xp.asarray(value, working_dtype()), (scenarios, *shape))


def _hashable(leaf: PyTree) -> Hashable:
    """What stands for a part of a policy in the key of the cache."""
    if eqx.is_array(leaf):
        return leaf.shape, np.asarray(leaf).tobytes()
    try:
        hash(leaf)
    except TypeError:  # As for a dataclass that is not frozen.
        return _Unhashable(leaf)
    return leaf


@dataclass(frozen=True)
class _Unhashable:
    """Lets an object be part of a key: it is compared, but adds nothing to the hash."""

    value: object = field(hash=False)
