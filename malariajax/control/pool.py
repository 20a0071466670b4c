"""Feeding a block of scenarios through a fixed number of lanes.

Lanes run in lockstep, so a chunk is as slow as its slowest scenario. The pool therefore regroups
between visits: finished scenarios drop out, and those with similar work travel together.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree, Shaped

Tree = TypeVar("Tree")


def to_lanes(tree: Tree) -> Tree:
    """Move the scenario axis of each array from first to last."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)


def from_lanes(tree: Tree) -> Tree:
    """Move the scenario axis of each array from last to first."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def visit(
    work: Callable[[PyTree, Bool[Array, " lanes"]], Tree],
    sources: PyTree,
    results: Tree,
    wanted: Bool[Array, " scenarios"],
    effort: Shaped[Array, " scenarios"],
    width: int,
) -> Tree:
    """Update the rows of `results` that are `wanted`, `width` at a time, in order of `effort`.

    `work((sources, results), mask)` gets a chunk in lanes and returns its new results. Lanes
    outside `mask` only fill the chunk, and what it returns for them is dropped.
    """
    size = len(wanted)
    order = jnp.argsort(jnp.where(wanted, -effort, 1), stable=True)

    def one_chunk(index: Array, results: Tree) -> Tree:
        rows = lax.dynamic_slice_in_dim(order, index * width, width)
        mask = wanted[rows]
        take = lambda a: a.at[rows].get(mode="promise_in_bounds", unique_indices=True)
        new = from_lanes(work(to_lanes(jax.tree.map(take, (sources, results))), mask))
        targets = jnp.where(mask, rows, size)
        return jax.tree.map(lambda old, a: old.at[targets].set(a, mode="drop"), results, new)

    return lax.fori_loop(0, (wanted.sum() + width - 1) // width, one_chunk, results)
