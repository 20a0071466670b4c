"""Operations that move entries about in a way that is known when compiling.

To *lower* a primitive is to emit its instructions, and a `Context` holds its equation, with the
result's `shape` and `dtype`. An array is a `Value`, whose `get(position)` gives one entry. It is
held as separate scalars (`Entries`), in memory (a `Buffer`), or as a `View`, a function of the
position. Most rules here return a view that reads its operand at another position, and so copy
nothing. `arrays.reusable` computes an array once, if reading it would otherwise repeat work.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from malariajax.native import arrays, casts
from malariajax.native.arrays import Buffer, Entries, PositionMap, Unset, Value, View
from malariajax.native.indices import (
    Position,
    Shape,
    index_divmod,
    index_product,
    index_sum,
    offset_of,
)
from malariajax.native.ir import Index, Scalar
from malariajax.native.lowering import Context, rule


def _rearranged(x: Value, shape: Shape, source: PositionMap) -> View:
    """The array of this shape whose entry at each position is that of `x` at `source(position)`."""

    def entry(position: Position) -> Scalar:
        return x.get(source(position))

    return View(shape, x.dtype, entry, sources=[x])


def _strided(starts: Sequence[int], strides: Sequence[int]) -> PositionMap:
    """The map that takes the index `i` of each axis to `start + i * stride`."""

    def moved(position: Position) -> Position:
        indices = []
        for index, start, stride in zip(position, starts, strides, strict=True):
            step = index_product(index, int(stride))
            indices.append(index_sum(step, int(start)))
        return tuple(indices)

    return moved


def _shifted(axis: int, distance: int) -> PositionMap:
    """The map that adds `distance` to the index of one axis."""

    def moved(position: Position) -> Position:
        index = index_sum(position[axis], distance)
        return (*position[:axis], index, *position[axis + 1 :])

    return moved


def inserting_index(axis: int, index: Index) -> PositionMap:
    """Return the map from a position in the slice at `index` of `axis` to that in the whole."""

    def in_whole(position: Position) -> Position:
        return (*position[:axis], index, *position[axis:])

    return in_whole


def row_of(x: Value, index: Index, axis: int = 0) -> View:
    """Return the slice of `x` at one index of an axis, without that axis."""
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return _rearranged(x, shape, inserting_index(axis, index))


@rule("broadcast_in_dim")
def _broadcast(context: Context, x: Value) -> Value:
    """Lower the repetition of `x` along new axes, and along its own axes of length 1."""
    if x.shape == context.shape:
        return x
    if x.size < math.prod(context.shape):  # Each entry is read several times.
        x = arrays.reusable(context.builder, x)
    # For each axis of `x`, the result's axis that it becomes and its length.
    axes = list(zip(context.params["broadcast_dimensions"], x.shape, strict=True))

    def source(position: Position) -> Position:
        """The position in `x` whose entry is repeated at this position of the result."""
        return tuple(position[axis] if size > 1 else 0 for axis, size in axes)

    return _rearranged(x, context.shape, source)


@rule("tile")
def _tile(context: Context, x: Value) -> Value:
    """Lower `jnp.tile`, in which each index wraps round at the length of its axis in `x`."""
    x = arrays.reusable(context.builder, x)

    def source(position: Position) -> Position:
        indices = []
        for index, size in zip(position, x.shape, strict=True):
            _, wrapped = index_divmod(index, size)
            indices.append(wrapped)
        return tuple(indices)

    return _rearranged(x, context.shape, source)


def _permuted(x: Value, order: Sequence[int]) -> Value:
    """`x` with its axes in this order."""
    shape = tuple(x.shape[axis] for axis in order)
    new_axes = [order.index(axis) for axis in range(len(order))]

    def source(position: Position) -> Position:
        return tuple(position[axis] for axis in new_axes)

    return _rearranged(x, shape, source)


@rule("transpose")
def _transpose(context: Context, x: Value) -> Value:
    return _permuted(x, context.params["permutation"])


@rule("reshape", "squeeze")
def _reshape(context: Context, x: Value) -> Value:
    """Lower a change of shape that keeps the entries in their row-major order."""
    shape = context.shape
    # `lax.reshape` can transpose its operand first.
    if context.equation.name == "reshape" and context.params["dimensions"] is not None:
        x = _permuted(x, context.params["dimensions"])
    if isinstance(x, Entries):
        return Entries(shape, x.dtype, x.entries)
    if isinstance(x, Buffer):
        return Buffer(context.builder, shape, x.storage)
    if _without_ones(shape) == _without_ones(x.shape):
        return _with_other_unit_axes(x, shape)

    def source(position: Position) -> Position:
        return _position_at(offset_of(position, shape), x.shape)

    return _rearranged(x, shape, source)


def _without_ones(shape: Shape) -> list[int]:
    return [size for size in shape if size != 1]


def _with_other_unit_axes(x: Value, shape: Shape) -> View:
    """`x` in a shape that differs only by axes of length 1, so its indices need no division."""
    long_axes = [axis for axis, size in enumerate(shape) if size != 1]

    def source(position: Position) -> Position:
        """The same indices on the long axes, in order, and 0 on the axes of length 1."""
        long_indices = (position[axis] for axis in long_axes)
        return tuple(0 if size == 1 else next(long_indices) for size in x.shape)

    return _rearranged(x, shape, source)


def _position_at(offset: Index, shape: Shape) -> Position:
    """The position that has `offset` entries before it, in row-major order."""
    later_indices = []
    for size in reversed(shape[1:]):
        offset, index = index_divmod(offset, size)
        later_indices.append(index)
    return (offset, *reversed(later_indices))


@rule("slice")
def _slice(context: Context, x: Value) -> Value:
    starts = context.params["start_indices"]
    strides = context.params["strides"] or [1] * len(x.shape)
    return _rearranged(x, context.shape, _strided(starts, strides))


@rule("rev")
def _reverse(context: Context, x: Value) -> Value:
    """Lower `jnp.flip`, as a slice that steps back from the end of each reversed axis."""
    starts = [0] * len(x.shape)
    strides = [1] * len(x.shape)
    for axis in context.params["dimensions"]:
        starts[axis] = x.shape[axis] - 1
        strides[axis] = -1
    return _rearranged(x, x.shape, _strided(starts, strides))


@rule("split")
def _split(context: Context, x: Value) -> list[Value]:
    """Lower the cutting of `x` along an axis into consecutive parts, of the outputs' lengths."""
    axis = context.params["axis"]
    parts: list[Value] = []
    start = 0
    for output in context.equation.outputs:
        parts.append(_rearranged(x, output.shape, _shifted(axis, start)))
        start += int(output.shape[axis])
    return parts


@rule("unstack")
def _unstack(context: Context, x: Value) -> list[Value]:
    axis = context.params["axis"]
    return [row_of(x, index, axis) for index in range(x.shape[axis])]


class _Part(NamedTuple):
    """An array that makes up part of a result, and where in the result each entry goes."""

    value: Value
    destination: PositionMap


def _assembled(context: Context, parts: Sequence[_Part]) -> Value:
    """The equation's result, which these parts cover. A later part overwrites an earlier one.

    It is separate scalars if it is small or all its parts are, and else a new buffer.
    """
    shape = context.shape
    if context.is_small(shape) or all(isinstance(part.value, Entries) for part in parts):
        by_position = {}
        for value, destination in parts:
            for position in arrays.every_position(value.shape):
                by_position[destination(position)] = value.get(position)
        entries = [by_position[position] for position in arrays.every_position(shape)]
        return Entries(shape, context.dtype, entries)

    # An array is `varying` if it differs between the rows of a batch that are run at once.
    varying = any(part.value.varying for part in parts)
    buffer = Buffer.blank(context.builder, shape, context.dtype, varying)
    for value, destination in parts:
        buffer.fill(value, destination)
    return buffer


@rule("concatenate")
def _concatenate(context: Context, *operands: Value) -> Value:
    axis = context.params["dimension"]
    parts = []
    start = 0
    for operand in operands:
        parts.append(_Part(operand, _shifted(axis, start)))
        start += operand.shape[axis]
    return _assembled(context, parts)


@rule("stack")
def _stack(context: Context, *operands: Value) -> Value:
    axis = context.params["axis"]
    parts = [_Part(operand, inserting_index(axis, index)) for index, operand in enumerate(operands)]
    return _assembled(context, parts)


@rule("pad")
def _pad(context: Context, x: Value, padding: Value) -> Value:
    """Lower `lax.pad`: fill the result with `padding`, and then write `x` over it.

    On each axis, entry `i` of `x` goes to `low + i * (interior + 1)`. Negative padding at either
    end cuts entries off.
    """
    # By axis: the first index of `x` that is not cut off, how many are not, and where they go.
    first_kept = []
    kept_shape = []
    starts = []
    strides = []
    for axis, (low, _, interior) in enumerate(context.params["padding_config"]):
        stride = interior + 1
        padded_size = context.shape[axis]
        kept = [i for i in range(x.shape[axis]) if 0 <= low + i * stride < padded_size]
        first = kept[0] if kept else 0
        first_kept.append(first)
        kept_shape.append(len(kept))
        starts.append(low + first * stride)
        strides.append(stride)

    unit_strides = [1] * len(x.shape)
    cropped = _rearranged(x, tuple(kept_shape), _strided(first_kept, unit_strides))
    # Every position of the background reads the one entry of `padding`.
    background = _rearranged(arrays.as_entries(padding), context.shape, lambda position: ())
    parts = [_Part(background, arrays.same_position), _Part(cropped, _strided(starts, strides))]
    return _assembled(context, parts)


@rule("iota")
def _iota(context: Context) -> Value:
    """Lower the array in which each entry is its own index along one axis, as in `arange`."""
    axis = context.params["dimension"]

    def entry(position: Position) -> Scalar:
        index = context.builder.index(position[axis])
        return casts.convert(index, context.dtype)

    return context.view(entry)


@rule("empty")
def _empty(context: Context) -> Value:
    """Lower an array whose entries do not matter. Any that is read directly gives 0."""
    zero = context.builder.constant(0, context.dtype)
    return Unset(context.shape, context.dtype, lambda position: zero)
