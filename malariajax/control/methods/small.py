"""Matrix algebra on one scenario, in either of two forms that the same code can use.

*Dense* matrices are JAX arrays. *Spelled-out* matrices are NumPy arrays of objects, one traced
scalar an entry. Those fit in a `lanes.kernel`, and their structural zeros cost nothing.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

Matrix = Any


def is_spelled_out(matrix: Matrix) -> bool:
    """Whether `matrix` holds its entries one by one."""
    return isinstance(matrix, np.ndarray) and matrix.dtype == object


def spell(entries: Sequence[Any], shape: tuple[int, ...] = (-1,)) -> Matrix:
    """A spelled-out matrix from a flat list of its entries."""
    matrix = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        matrix[index] = entry
    return matrix.reshape(shape)


def product(a: Matrix, b: Matrix) -> Matrix:
    """`a @ b`."""
    if not (is_spelled_out(a) or is_spelled_out(b)):
        return jnp.matmul(a, b, precision="highest")
    columns = b.reshape(len(b), -1).T
    entries = [_dot(line, column) for line in a.reshape(-1, len(b)) for column in columns]
    matrix = spell(entries, a.shape[:-1] + b.shape[1:])
    return matrix if matrix.ndim else matrix.item()


def entrywise(function: Callable[..., Any], *matrices: Any) -> Matrix:
    """Apply a `jax.numpy` function, with broadcasting."""
    if not any(map(is_spelled_out, matrices)):
        return function(*matrices)
    arrays = [m if isinstance(m, np.ndarray) else spell([m], ()) for m in matrices]
    entries = np.broadcast(*arrays)
    return spell([function(*entry) for entry in entries], entries.shape)


def scaled(factor: Any, matrix: Matrix) -> Matrix:
    """`factor * matrix`, keeping structural zeros."""
    return entrywise(_times, factor, matrix) if is_spelled_out(matrix) else factor * matrix


def plus(*matrices: Matrix) -> Matrix:
    """The sum, keeping structural zeros."""
    return entrywise(lambda *terms: _sum(terms), *matrices)


def stacked(blocks: Sequence[Matrix], axis: int = 0) -> Matrix:
    """The blocks joined along `axis`."""
    return (np if any(map(is_spelled_out, blocks)) else jnp).concatenate(blocks, axis)


def pack(matrix: Matrix) -> Any:
    """A vector or matrix as a pytree, to pass into or out of a kernel."""
    if not is_spelled_out(matrix):
        return matrix
    return entrywise(lambda entry: jnp.asarray(entry, float), matrix).tolist()


def unpack(tree: Any) -> Matrix:
    """The inverse of `pack`."""
    if not isinstance(tree, list):
        return tree
    return np.stack([spell(line) for line in tree]) if isinstance(tree[0], list) else spell(tree)


def pack_symmetric(matrix: Matrix) -> Any:
    """Like `pack`, but keeping one triangle, which also stops rounding from skewing it."""
    if not is_spelled_out(matrix):
        return (matrix + matrix.T) / 2
    return [pack(line[: index + 1]) for index, line in enumerate(matrix)]


def unpack_symmetric(tree: Any) -> Matrix:
    """The inverse of `pack_symmetric`."""
    if not isinstance(tree, list):
        return tree
    size = range(len(tree))
    return unpack([[tree[max(i, j)][min(i, j)] for j in size] for i in size])


def _is(entry: Any, number: int) -> bool:
    return isinstance(entry, int | float | np.floating) and entry == number


def _times(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else a * b


def _sum(terms: Sequence[Any]) -> Any:
    present = [term for term in terms if not _is(term, 0)]
    return functools.reduce(operator.add, present) if present else 0.0


def _dot(line: Matrix, column: Matrix) -> Any:
    return _sum([_times(a, b) for a, b in zip(line, column, strict=True)])
