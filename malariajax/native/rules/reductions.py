"""Sums and the like along axes, and matrix products."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from malariajax.native import arrays, scalars
from malariajax.native.arrays import Position, Shape, Value, View
from malariajax.native.ir import Index, Scalar
from malariajax.native.lowering import Site, rule
from malariajax.native.rules.elementwise import product_for
from malariajax.native.scalars import index_product, index_sum

Combine = Callable[[Scalar, Scalar], Scalar]

_COMBINERS: dict[str, Combine] = {
    "reduce_sum": scalars.add,
    "reduce_prod": scalars.multiply,
    "reduce_max": scalars.maximum,
    "reduce_min": scalars.minimum,
    "reduce_and": scalars.both,
    "reduce_or": scalars.either,
    "reduce_xor": scalars.differ,
}
# A loop combines this many entries before it touches the running total, for which it must wait.
_ENTRIES_IN_A_TURN = 4
_MOST_SEPARATE_LOOPS = 4


def _neutral(name: str, dtype: np.dtype) -> float | np.generic:
    if name == "reduce_and":
        return ~dtype.type(0)
    if name not in ("reduce_max", "reduce_min"):
        return int(name == "reduce_prod")
    if dtype.kind in "fb":
        low, high = (-math.inf, math.inf) if dtype.kind == "f" else (0, 1)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    return low if name == "reduce_max" else high


def _fold(site: Site, terms: Value, name: str) -> Scalar:
    """Combine all the entries of `terms`."""
    builder, combine, shape = site.builder, _COMBINERS[name], terms.shape
    neutral = builder.constant(_neutral(name, terms.dtype), terms.dtype)
    if site.is_small(shape):
        return functools.reduce(combine, arrays.tabulated(terms).entries or [neutral])
    total = builder.allocate(terms.dtype, terms.varying, 1, "registers")
    builder.store(total, 0, neutral)

    def add_in(row: Position, start: Index, count: int) -> None:
        entries = [terms.get((*row, index_sum(start, step))) for step in range(count)]
        builder.store(total, 0, combine(builder.load(total, 0), functools.reduce(combine, entries)))

    is_short = shape[-1] < 2 * _ENTRIES_IN_A_TURN
    turns, left = (0, shape[-1]) if is_short else divmod(shape[-1], _ENTRIES_IN_A_TURN)
    for row in arrays.positions(builder, shape[:-1], [total]):
        if turns:
            with builder.count(turns, [total]) as turn:
                add_in(row, index_product(turn, _ENTRIES_IN_A_TURN), _ENTRIES_IN_A_TURN)
        if left:
            add_in(row, shape[-1] - left, left)
    return builder.load(total, 0)


def _computed(site: Site, entry: Callable[[Position], Scalar], over: Shape, *of: Value) -> Value:
    """The result, each of whose entries folds an array of shape `over`."""
    result = site.view(entry, *of, work=math.prod(over))
    if site.is_small(over):
        return result
    if result.size <= _MOST_SEPARATE_LOOPS:
        return arrays.tabulated(result)
    return arrays.stored(site.builder, result)


def _merged(rank: int, axes: Sequence[int], along: Position, others: Position) -> Position:
    """The position that has `along` on `axes`, and `others` on the rest in order."""
    given, rest = dict(zip(axes, along, strict=True)), iter(others)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(rank))


@rule(*_COMBINERS)
def _reduce(site: Site, x: Value) -> Value:
    axes = sorted(site.params["axes"])
    over = tuple(x.shape[axis] for axis in axes)

    def entry(position: Position) -> Scalar:
        term = lambda along: x.get(_merged(len(x.shape), axes, along, position))
        return _fold(site, View(over, x.dtype, term, [x]), site.equation.name)

    return _computed(site, entry, over, x)


@rule("argmax", "argmin")
def _position_of_extreme(site: Site, x: Value) -> Value:
    """The first NaN if there is one, or else the first extreme."""
    builder, (axis,) = site.builder, site.params["axes"]
    better = "gt" if site.equation.name == "argmax" else "lt"
    is_nan = lambda entry: scalars.compare("ne", entry, entry)

    def entry(position: Position) -> Scalar:
        at = lambda index: x.get(_merged(len(x.shape), [axis], index, position))
        best, place = (
            builder.allocate(t, x.varying, 1, "registers") for t in (x.dtype, site.dtype)
        )
        builder.store(best, 0, at((0,)))
        builder.store(place, 0, builder.constant(0, site.dtype))
        for index in arrays.positions(builder, (x.shape[axis],), [best, place]):
            old, new = builder.load(best, 0), at(index)
            wins = scalars.either(scalars.compare(better, new, old), is_nan(new))
            wins = scalars.both(wins, scalars.invert(is_nan(old)))
            here = scalars.convert(builder.index(index[0]), site.dtype)
            builder.store(best, 0, scalars.select(wins, new, old))
            builder.store(place, 0, scalars.select(wins, here, builder.load(place, 0)))
        return builder.load(place, 0)

    return _computed(site, entry, (x.shape[axis],), x)


@rule("dot_general")
def _dot(site: Site, left: Value, right: Value) -> Value:
    """The result's axes are the batch axes, then the other free ones of `left`, then of `right`."""
    (left_summed, right_summed), (left_batch, right_batch) = site.params["dimension_numbers"]
    over, multiply = tuple(left.shape[axis] for axis in left_summed), product_for(site)
    products = math.prod(site.shape) * math.prod(over)
    left, right = (
        arrays.reusable(site.builder, v) if v.size < products else v for v in (left, right)
    )
    batch, split = len(left_batch), len(left.shape) - len(left_summed)
    left_axes, right_axes = (*left_summed, *left_batch), (*right_summed, *right_batch)

    def entry(position: Position) -> Scalar:
        def term(along: Position) -> Scalar:
            shared = (*along, *position[:batch])
            a = left.get(_merged(len(left.shape), left_axes, shared, position[batch:split]))
            b = right.get(_merged(len(right.shape), right_axes, shared, position[split:]))
            return multiply(a, b)

        return _fold(site, View(over, site.dtype, term, [left, right]), "reduce_sum")

    return _computed(site, entry, over, left, right)
