"""Reading and writing at positions that are computed, and may differ between lanes.

As in XLA, a slice that starts out of range is moved into range, a gather does that or gives its
fill value, and a scatter does that or drops the update.
"""

import math
from collections.abc import Callable, Sequence

from jax.lax import GatherScatterMode

from malariajax.native import arrays, scalars
from malariajax.native.arrays import Buffer, Entries, Position, Shape, Value
from malariajax.native.ir import BOOL, Index, Scalar
from malariajax.native.lowering import Site, rule
from malariajax.native.scalars import clamped_index, index_sum
from malariajax.native.signature import Unsupported

Combine = Callable[[Scalar, Scalar], Scalar]

_COMBINERS: dict[str, Combine] = {
    "scatter": lambda _, new: new,
    "scatter-add": scalars.add,
    "scatter-sub": scalars.subtract,
    "scatter-mul": scalars.multiply,
    "scatter-min": scalars.minimum,
    "scatter-max": scalars.maximum,
}
_COMBINERS |= {name.replace("-", "_"): combine for name, combine in _COMBINERS.items()}


def _corner(starts: Sequence[Value], whole: Shape, part: Shape) -> Position:
    return tuple(
        clamped_index(start.get(()), size - length)[0]
        for start, size, length in zip(starts, whole, part, strict=True)
    )


@rule("dynamic_slice")
def _dynamic_slice(site: Site, x: Value, *starts: Value) -> Value:
    corner = _corner(starts, x.shape, site.shape)
    starts = tuple(map(arrays.tabulated, starts))
    return site.view(lambda position: x.get(tuple(map(index_sum, corner, position))), x, *starts)


@rule("dynamic_update_slice")
def _dynamic_update_slice(site: Site, x: Value, update: Value, *starts: Value) -> Value:
    corner, always = _corner(starts, x.shape, update.shape), site.builder.constant(1, BOOL)
    target = lambda _, position: (tuple(map(index_sum, corner, position)), always)
    indices = Entries((len(starts),), BOOL, [start.get(()) for start in starts])
    return _updated(site, x, indices, update, target, _COMBINERS["scatter"])


def _window_corner(
    x: Value,
    indices: Value,
    batch: Position,
    axes: Sequence[int],
    batching: Sequence[tuple[int, int]],
    window: Sequence[int],
    inside: Scalar,
) -> tuple[list[Index], Scalar]:
    """Where the window of one row of `indices` begins once clamped, and whether it was in range."""
    corner: list[Index] = [0] * len(x.shape)
    for place, axis in enumerate(axes):
        start = indices.get((*batch, place))
        corner[axis], fits = clamped_index(start, x.shape[axis] - window[axis])
        inside = scalars.both(inside, fits)
    for axis, batch_axis in batching:
        corner[axis] = batch[batch_axis]
    return corner, inside


def _locator(
    site: Site,
    x: Value,
    shape: Shape,
    window_axes: Sequence[int],
    dropped_axes: Sequence[int],
    indexed_axes: Sequence[int],
    batching: Sequence[tuple[int, int]],
) -> Callable[[Value, Position], tuple[Position, Scalar]]:
    """From the indices and a position among the gathered or scattered entries, to that in `x`."""
    dropped = {*dropped_axes, *(axis for axis, _ in batching)}
    kept = [axis for axis in range(len(x.shape)) if axis not in dropped]
    spans = dict(zip(kept, window_axes, strict=True))
    window = [shape[spans[axis]] if axis in spans else 1 for axis in range(len(x.shape))]
    always = site.builder.constant(1, BOOL)

    def locate(indices: Value, position: Position) -> tuple[Position, Scalar]:
        batch = tuple(index for axis, index in enumerate(position) if axis not in window_axes)
        found, inside = _window_corner(x, indices, batch, indexed_axes, batching, window, always)
        for axis, span in spans.items():
            found[axis] = index_sum(found[axis], position[span])
        return tuple(found), inside

    return locate


@rule("gather")
def _gather(site: Site, x: Value, indices: Value) -> Value:
    axes, mode = site.params["dimension_numbers"], site.params["mode"]
    if mode == GatherScatterMode.ONE_HOT:
        raise Unsupported("gather in one_hot mode")
    x, fill = arrays.reusable(site.builder, x) if x.size < math.prod(site.shape) else x, None
    batching = list(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    locate = _locator(
        site,
        x,
        site.shape,
        axes.offset_dims,
        axes.collapsed_slice_dims,
        axes.start_index_map,
        batching,
    )
    if mode == GatherScatterMode.FILL_OR_DROP:
        fill = site.builder.constant(site.params["fill_value"], x.dtype)

    def entry(position: Position) -> Scalar:
        source, inside = locate(indices, position)
        return x.get(source) if fill is None else scalars.select(inside, x.get(source), fill)

    return site.view(entry, x, indices, work=4)


@rule(*_COMBINERS)
def _scatter(site: Site, x: Value, indices: Value, updates: Value) -> Value:
    name, axes = site.equation.name, site.params["dimension_numbers"]
    if name == "scatter" and site.params["update_jaxpr"] is not None:
        raise Unsupported("scatter with a function, as in .at[].apply")
    batching = list(
        zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True)
    )
    locate = _locator(
        site,
        x,
        updates.shape,
        axes.update_window_dims,
        axes.inserted_window_dims,
        axes.scatter_dims_to_operand_dims,
        batching,
    )
    always, clips = site.builder.constant(1, BOOL), site.params["mode"] == GatherScatterMode.CLIP

    def target(indices: Value, position: Position) -> tuple[Position, Scalar]:
        place, inside = locate(indices, position)
        return place, always if clips else inside

    return _updated(site, x, indices, updates, target, _COMBINERS[name])


def _updated(
    site: Site,
    x: Value,
    indices: Value,
    updates: Value,
    target: Callable[[Value, Position], tuple[Position, Scalar]],
    combine: Combine,
) -> Value:
    """`x` with each update combined, in order, into the entry at its `target` if that is valid."""
    builder, few = site.builder, site.is_small(updates.shape)
    if not x.size or not updates.size:
        return x

    def apart_from_x(value: Value) -> Value:
        if site.is_small(value.shape):
            return arrays.tabulated(value)
        return value if x.reads.keys().isdisjoint(value.reads) else arrays.stored(builder, value)

    indices, updates = apart_from_x(indices), apart_from_x(updates)
    known = isinstance(indices, Entries) and all(i.constant is not None for i in indices.entries)
    if known and few and site.is_small(x.shape):
        entries = {position: x.get(position) for position in arrays.every_position(x.shape)}
        for position in arrays.every_position(updates.shape):
            place, valid = target(indices, position)
            if valid.constant:
                entries[place] = combine(entries[place], updates.get(position))  # pyright: ignore[reportArgumentType]
        return Entries(x.shape, x.dtype, list(entries.values()))

    buffer: Buffer = site.take(x, x.varying or indices.varying or updates.varying, [])
    for position in arrays.positions(builder, updates.shape, [buffer.storage], few):
        (place, valid), update = target(indices, position), updates.get(position)
        old = buffer.get(place)
        buffer.put(place, scalars.select(valid, combine(old, update), old))
    return buffer
