"""Parting a problem into its equations, which shape a program, and its numbers, which do not."""

import threading
from collections.abc import Hashable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.control.problem.arrays import is_traced, namespace, working_dtype
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import Problem, Shape, named_leaves
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs, Parameters


def separate(problem: Problem, scenarios: int, policy: PyTree = None) -> tuple[System, Inputs]:
    """Split a problem into its equations and its numbers, each with a first axis of scenarios."""
    if not is_traced(problem.times):
        for name, value in problem.parameters.items():
            if isinstance(value, Signal):
                value.check_covers(name, float(problem.times[0]), float(problem.times[-1]))
    dtype, structure = working_dtype(), jax.tree.structure(problem)
    leaves = [(leaf, leaf.shape[leaf.ndim - rank :]) for _, leaf, rank in named_leaves(problem)]
    weights, rest = eqx.partition(policy, eqx.is_inexact_array)
    abstract = (
        structure.unflatten(jax.ShapeDtypeStruct(shape, dtype) for _, shape in leaves),
        (jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, dtype), weights), rest),
    )
    key = (jax.tree.structure(abstract), *map(_hashable, jax.tree.leaves(abstract)))
    with _SYSTEMS_LOCK:
        system = _SYSTEMS.pop(key, None) or System(*abstract)
        if not system.captured:  # Traced values must not outlive their trace.
            _SYSTEMS[key] = system
            if len(_SYSTEMS) > _MOST_SYSTEMS:
                del _SYSTEMS[next(iter(_SYSTEMS))]

    full = structure.unflatten(for_each_scenario(a, s, scenarios) for a, s in leaves)
    unnamed = [for_each_scenario(a, a.shape, scenarios) for a in jax.tree.leaves(weights)]
    unnamed += [jnp.broadcast_to(value, (scenarios, *value.shape)) for value in system.captured]
    parameters = Parameters(full.parameters, full._internal, unnamed)
    return system, Inputs(parameters, full.initial_state, full.bounds, full.in_use, full.times)


def for_each_scenario(value: ArrayLike, shape: Shape, scenarios: int) -> Array:
    """Broadcast to one value a scenario, in the working precision, without copying."""
    dtype = working_dtype()
    if (
        scenarios == 1
        and type(value) is np.ndarray
        and (value.shape, value.dtype) == (shape, dtype)
    ):
        # For one small scenario, `broadcast_to` would take as long as solving.
        return cast("Array", value[None])
    xp = namespace(value)
    with np.errstate(over="ignore"):
        return xp.broadcast_to(xp.asarray(value, dtype), (scenarios, *shape))


_SYSTEMS: dict[Hashable, System] = {}  # Most recently used last.
_SYSTEMS_LOCK = threading.RLock()
_MOST_SYSTEMS = 256


def _hashable(leaf: PyTree) -> Hashable:
    return (leaf.shape, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf
