"""Reading and writing at positions that are computed, and may differ between rows of a batch.

As in XLA, a slice that starts out of range is moved into range, a gather does that or gives its
fill value, and a scatter does that or drops the update.

The compiled code runs several rows at once, each in one *lane* of a vector register, and an array
is `varying` if it can differ between them. To *lower* a primitive is to emit its instructions, and
a `Context` holds its equation. A `Value` is an array whose `get(position)` emits the code for one
entry, a `Scalar`. `Entries` is a value held as separate scalars, and a *view* is one whose entries
are computed, from its *sources*, wherever they are read. An array `is_small` if it is to be written
out entry by entry, with no loop.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax.lax import GatherScatterMode

from malariajax.native import arrays, scalars
from malariajax.native.arrays import Entries, Value
from malariajax.native.indices import Position, Shape, clamped_index, index_sum
from malariajax.native.ir import BOOL, Builder, Index, Scalar
from malariajax.native.lowering import Context, rule
from malariajax.native.signature import Unsupported

# About how many operations it takes to find a gathered entry.
_GATHER_WORK = 4


class _Location(NamedTuple):
    """A position that has been moved into range, and whether the entry there is to be used."""

    position: Position
    is_valid: Scalar


Locate = Callable[[Value, Position], _Location]
"""From the indices, and a position among the entries read or written, to one in the operand."""
Combine = Callable[[Scalar, Scalar], Scalar]
"""From an old entry and its update to the new entry."""


def _overwrite(old: Scalar, update: Scalar) -> Scalar:
    return update


_COMBINERS: dict[str, Combine] = {
    "scatter": _overwrite,
    "scatter-add": scalars.add,
    "scatter-sub": scalars.subtract,
    "scatter-mul": scalars.multiply,
    "scatter-min": scalars.minimum,
    "scatter-max": scalars.maximum,
}
# The names are accepted with an underscore too.
_COMBINERS |= {name.replace("-", "_"): combine for name, combine in _COMBINERS.items()}


def _slice_corner(starts: Sequence[Value], shape: Shape, slice_shape: Shape) -> Position:
    """The first position of a slice: `starts`, moved so that the slice fits within `shape`."""
    corner = []
    for start, size, length in zip(starts, shape, slice_shape, strict=True):
        clamped = clamped_index(start.get(()), highest=size - length)
        corner.append(clamped.nearest)
    return tuple(corner)


def _from_corner(corner: Position, position: Position) -> Position:
    """The position in the whole array of `position` in the slice that starts at `corner`."""
    return tuple(map(index_sum, corner, position))


@rule("dynamic_slice")
def _dynamic_slice(context: Context, x: Value, *starts: Value) -> Value:
    """Lower the slice of `x` that has the result's shape and begins at `starts`, one an axis."""
    corner = _slice_corner(starts, x.shape, context.shape)
    # The starts count as sources, because the slice differs between lanes if any of them does.
    computed_starts = [arrays.as_entries(start) for start in starts]

    def entry(position: Position) -> Scalar:
        return x.get(_from_corner(corner, position))

    return context.view(entry, x, *computed_starts)


@rule("dynamic_update_slice")
def _dynamic_update_slice(context: Context, x: Value, update: Value, *starts: Value) -> Value:
    """Lower the update of a slice as a scatter of one window, which is always moved into range."""
    corner = _slice_corner(starts, x.shape, update.shape)
    always = context.builder.constant(True, BOOL)

    def locate(indices: Value, position: Position) -> _Location:
        return _Location(_from_corner(corner, position), is_valid=always)

    # `locate` ignores the indices. `_updated` asks only whether they are constant or varying, so
    # any dtype will do.
    indices = Entries((len(starts),), BOOL, [start.get(()) for start in starts])
    return _updated(context, x, indices, update, locate, _overwrite)


def _window_locator(
    builder: Builder,
    operand_shape: Shape,
    windows_shape: Shape,
    *,
    window_axes: Sequence[int],
    collapsed_axes: Sequence[int],
    indexed_axes: Sequence[int],
    operand_batch_axes: Sequence[int],
    indices_batch_axes: Sequence[int],
) -> Locate:
    """The function that finds where a gather reads, or a scatter writes, each entry.

    Each row of the indices gives the corner of one *window*, a slice of the operand. A gather's
    result, or a scatter's updates, hold all the windows in one array.

    Args:
        builder: What collects the instructions.
        operand_shape: The shape of the array that is indexed.
        windows_shape: The shape of the array of all windows.
        window_axes: Its axes that run within a window. The others choose the row of the indices.
        collapsed_axes: The operand's axes on which a window has one entry, and no axis of its own.
        indexed_axes: The operand's axis for each number in a row of the indices.
        operand_batch_axes: The operand's axes that `vmap` has paired with axes of the indices.
        indices_batch_axes: Those axes of the indices.
    """
    batch_axes = dict(zip(operand_batch_axes, indices_batch_axes, strict=True))
    rank = len(operand_shape)
    spanned_axes = [
        axis for axis in range(rank) if axis not in collapsed_axes and axis not in batch_axes
    ]
    window_axis_of = dict(zip(spanned_axes, window_axes, strict=True))
    window_shape = [1] * rank
    for axis, window_axis in window_axis_of.items():
        window_shape[axis] = windows_shape[window_axis]

    def locate(indices: Value, position: Position) -> _Location:
        """The operand's position for `position` among the windows, and if its window fitted."""
        row = [index for axis, index in enumerate(position) if axis not in window_axes]
        # Find the window's corner, moved so that the whole window is in range.
        target: list[Index] = [0] * rank
        in_range = builder.constant(True, BOOL)
        for column, axis in enumerate(indexed_axes):
            start = indices.get((*row, column))
            clamped = clamped_index(start, highest=operand_shape[axis] - window_shape[axis])
            target[axis] = clamped.nearest
            in_range = scalars.and_(in_range, clamped.was_in_range)
        for axis, indices_axis in batch_axes.items():
            target[axis] = row[indices_axis]
        # Then step from the corner to the entry within the window.
        for axis, window_axis in window_axis_of.items():
            target[axis] = index_sum(target[axis], position[window_axis])
        return _Location(tuple(target), is_valid=in_range)

    return locate


@rule("gather")
def _gather(context: Context, x: Value, indices: Value) -> Value:
    """Lower `x[indices]`. A window out of range is moved into range, or gives the fill value."""
    builder = context.builder
    mode = context.params["mode"]
    if mode == GatherScatterMode.ONE_HOT:
        raise Unsupported("gather in one_hot mode")
    if x.size < math.prod(context.shape):  # Some entries are read twice, so compute them once.
        x = arrays.reusable(builder, x)
    axes = context.params["dimension_numbers"]
    locate = _window_locator(
        builder,
        operand_shape=x.shape,
        windows_shape=context.shape,
        window_axes=axes.offset_dims,
        collapsed_axes=axes.collapsed_slice_dims,
        indexed_axes=axes.start_index_map,
        operand_batch_axes=axes.operand_batching_dims,
        indices_batch_axes=axes.start_indices_batching_dims,
    )
    fill = None
    if mode == GatherScatterMode.FILL_OR_DROP:
        fill = builder.constant(context.params["fill_value"], x.dtype)

    def entry(position: Position) -> Scalar:
        """The entry of `x` that the indices point to, or `fill` if its window did not fit."""
        source = locate(indices, position)
        gathered = x.get(source.position)
        if fill is None:
            return gathered
        return scalars.select(source.is_valid, gathered, fill)

    return context.view(entry, x, indices, work=_GATHER_WORK)


@rule(*_COMBINERS)
def _scatter(context: Context, x: Value, indices: Value, updates: Value) -> Value:
    """Lower `x.at[indices].set` and the like. A window out of range is moved or dropped."""
    name = context.equation.name
    if name == "scatter" and context.params["update_jaxpr"] is not None:
        raise Unsupported("scatter with a function, as in .at[].apply")
    axes = context.params["dimension_numbers"]
    locate = _window_locator(
        context.builder,
        operand_shape=x.shape,
        windows_shape=updates.shape,
        window_axes=axes.update_window_dims,
        collapsed_axes=axes.inserted_window_dims,
        indexed_axes=axes.scatter_dims_to_operand_dims,
        operand_batch_axes=axes.operand_batching_dims,
        indices_batch_axes=axes.scatter_indices_batching_dims,
    )
    always = context.builder.constant(True, BOOL)

    def locate_clipped(indices: Value, position: Position) -> _Location:
        """An update that had to be moved into range is applied there, and not dropped."""
        return _Location(locate(indices, position).position, is_valid=always)

    clips = context.params["mode"] == GatherScatterMode.CLIP
    chosen_locate = locate_clipped if clips else locate
    return _updated(context, x, indices, updates, chosen_locate, _COMBINERS[name])


def _updated(
    context: Context, x: Value, indices: Value, updates: Value, locate: Locate, combine: Combine
) -> Value:
    """`x` with each update combined, in order, into the entry that `locate` finds, if valid."""
    if not x.size or not updates.size:
        return x
    indices = _independent_of(context, x, indices)
    updates = _independent_of(context, x, updates)
    few_updates = context.is_small(updates.shape)
    if few_updates and context.is_small(x.shape) and _is_constant(indices):
        return _updated_when_compiling(x, indices, updates, locate, combine)

    varying = x.varying or indices.varying or updates.varying
    buffer = context.writable(x, varying)  # The memory of `x` if that is free, or else a copy.
    writes = [buffer.storage]
    # `loop_over` emits loops, unless told to unroll, and yields positions from inside them.
    for position in arrays.loop_over(context.builder, updates.shape, writes, unroll=few_updates):
        target = locate(indices, position)
        update = updates.get(position)
        old = buffer.get(target.position)
        # An update that is dropped writes the old entry back, so the lanes need no branch.
        new = scalars.select(target.is_valid, combine(old, update), old)
        buffer.put(target.position, new)
    return buffer


def _updated_when_compiling(
    x: Value, indices: Value, updates: Value, locate: Locate, combine: Combine
) -> Entries:
    """The updated `x` as separate scalars. The indices are constants, so it needs no memory."""
    entries: dict[Position, Scalar] = {
        position: x.get(position) for position in arrays.every_position(x.shape)
    }
    for position in arrays.every_position(updates.shape):
        target = locate(indices, position)
        if target.is_valid.constant:
            old = entries[target.position]
            entries[target.position] = combine(old, updates.get(position))
    return Entries(x.shape, x.dtype, list(entries.values()))


def _independent_of(context: Context, x: Value, value: Value) -> Value:
    """`value` in a form that does not change when the memory of `x` is overwritten."""
    if context.is_small(value.shape):
        return arrays.as_entries(value)
    # An array's `reads` are the blocks of memory that its entries are loaded from.
    if x.reads.keys().isdisjoint(value.reads):
        return value
    return arrays.copy_to_buffer(context.builder, value)


def _is_constant(value: Value) -> bool:
    """Whether `value` is held as separate scalars that are all known when compiling."""
    if not isinstance(value, Entries):
        return False
    return all(entry.constant is not None for entry in value.entries)
