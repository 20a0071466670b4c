"""Operations that move entries about in a way that is known when compiling."""

import itertools
import math
from collections.abc import Callable, Sequence

from malariajax.native import arrays, scalars
from malariajax.native.arrays import Buffer, Entries, Position, Shape, Unset, Value, View
from malariajax.native.ir import Index, Scalar
from malariajax.native.lowering import Site, rule
from malariajax.native.scalars import index_divmod, index_product, index_sum

Placement = Callable[[Position], Position]


def _rearranged(x: Value, shape: Shape, source: Placement) -> View:
    """The array whose entry at each position is that of `x` at `source(position)`."""
    return View(shape, x.dtype, lambda position: x.get(source(position)), [x])


def _with_index(position: Position, axis: int, index: Index) -> Position:
    return (*position[:axis], index, *position[axis + 1 :])


@rule("broadcast_in_dim")
def _broadcast(site: Site, x: Value) -> Value:
    if x.shape == site.shape:
        return x
    x = arrays.reusable(site.builder, x) if x.size < math.prod(site.shape) else x
    axes = list(zip(site.params["broadcast_dimensions"], x.shape, strict=True))
    return _rearranged(x, site.shape, lambda p: tuple(p[a] if n > 1 else 0 for a, n in axes))


@rule("tile")
def _tile(site: Site, x: Value) -> Value:
    x = arrays.reusable(site.builder, x)
    wrapped = lambda p: tuple(index_divmod(i, n)[1] for i, n in zip(p, x.shape, strict=True))
    return _rearranged(x, site.shape, wrapped)


def _permuted(x: Value, order: Sequence[int]) -> Value:
    inverse = sorted(range(len(order)), key=order.__getitem__)
    shape = tuple(x.shape[axis] for axis in order)
    return _rearranged(x, shape, lambda position: tuple(position[axis] for axis in inverse))


@rule("transpose")
def _transpose(site: Site, x: Value) -> Value:
    return _permuted(x, site.params["permutation"])


@rule("reshape", "squeeze")
def _reshape(site: Site, x: Value) -> Value:
    shape = site.shape
    if site.equation.name == "reshape" and site.params["dimensions"] is not None:
        x = _permuted(x, site.params["dimensions"])
    if isinstance(x, Entries):
        return Entries(shape, x.dtype, x.entries)
    if isinstance(x, Buffer):
        return Buffer(site.builder, shape, x.storage)
    long_axes = [axis for axis, size in enumerate(shape) if size != 1]

    def without_unit_axes(position: Position) -> Position:
        indices = (position[axis] for axis in long_axes)
        return tuple(0 if size == 1 else next(indices) for size in x.shape)

    def through_offset(position: Position) -> Position:
        offset, indices = arrays.offset_of(position, shape), []
        for size in reversed(x.shape[1:]):
            offset, index = index_divmod(offset, size)
            indices.append(index)
        return (offset, *reversed(indices))

    simple = [shape[axis] for axis in long_axes] == [size for size in x.shape if size != 1]
    return _rearranged(x, shape, without_unit_axes if simple else through_offset)


def _strided(starts: Sequence[int], strides: Sequence[int]) -> Placement:
    axes = [(int(start), int(stride)) for start, stride in zip(starts, strides, strict=True)]
    return lambda position: tuple(
        index_sum(index_product(index, stride), start)
        for index, (start, stride) in zip(position, axes, strict=True)
    )


def _moved_along(axis: int, start: int) -> Placement:
    return lambda position: _with_index(position, axis, index_sum(position[axis], start))


@rule("slice")
def _slice(site: Site, x: Value) -> Value:
    strides = site.params["strides"] or [1] * len(x.shape)
    return _rearranged(x, site.shape, _strided(site.params["start_indices"], strides))


@rule("rev")
def _reverse(site: Site, x: Value) -> Value:
    flipped = [axis in site.params["dimensions"] for axis in range(len(x.shape))]
    starts = [size - 1 if flip else 0 for size, flip in zip(x.shape, flipped, strict=True)]
    return _rearranged(x, x.shape, _strided(starts, [-1 if flip else 1 for flip in flipped]))


@rule("split")
def _split(site: Site, x: Value) -> list[Value]:
    starts = itertools.accumulate(map(int, site.params["sizes"]), initial=0)
    return [
        _rearranged(x, part.shape, _moved_along(site.params["axis"], start))
        for part, start in zip(site.equation.outputs, starts, strict=False)
    ]


def _inserting(axis: int, index: Index) -> Placement:
    return lambda position: (*position[:axis], index, *position[axis:])


def row_of(x: Value, index: Index, axis: int = 0) -> View:
    """The slice of `x` at one index of an axis."""
    return _rearranged(x, x.shape[:axis] + x.shape[axis + 1 :], _inserting(axis, index))


@rule("unstack")
def _unstack(site: Site, x: Value) -> list[Value]:
    axis = site.params["axis"]
    return [row_of(x, index, axis) for index in range(x.shape[axis])]


def _assembled(site: Site, pieces: Sequence[tuple[Value, Placement]]) -> Value:
    """The result that these pieces cover. A later piece overwrites an earlier one."""
    shape = site.shape
    if site.is_small(shape) or all(isinstance(piece, Entries) for piece, _ in pieces):
        entries = {
            place(position): piece.get(position)
            for piece, place in pieces
            for position in arrays.every_position(piece.shape)
        }
        return Entries(shape, site.dtype, [entries[p] for p in arrays.every_position(shape)])
    buffer = Buffer.blank(site.builder, shape, site.dtype, any(v.varying for v, _ in pieces))
    for piece, place in pieces:
        buffer.fill(piece, place)
    return buffer


@rule("concatenate")
def _concatenate(site: Site, *parts: Value) -> Value:
    axis = site.params["dimension"]
    starts = itertools.accumulate((part.shape[axis] for part in parts), initial=0)
    places = [_moved_along(axis, start) for start in starts]
    return _assembled(site, list(zip(parts, places, strict=False)))


@rule("stack")
def _stack(site: Site, *parts: Value) -> Value:
    axis = site.params["axis"]
    return _assembled(site, [(part, _inserting(axis, index)) for index, part in enumerate(parts)])


@rule("pad")
def _pad(site: Site, x: Value, padding: Value) -> Value:
    """Negative padding cuts entries off."""
    firsts, counts, starts, strides = [], [], [], []
    for (low, _, gap), size, padded in zip(
        site.params["padding_config"], x.shape, site.shape, strict=True
    ):
        kept = [index for index in range(size) if 0 <= low + index * (gap + 1) < padded]
        firsts.append(kept[0] if kept else 0)
        counts.append(len(kept))
        starts.append(low + firsts[-1] * (gap + 1))
        strides.append(gap + 1)
    inner = _rearranged(x, tuple(counts), _strided(firsts, [1] * len(firsts)))
    background = _rearranged(arrays.tabulated(padding), site.shape, lambda _: ())
    return _assembled(site, [(background, lambda p: p), (inner, _strided(starts, strides))])


@rule("iota")
def _iota(site: Site) -> Value:
    builder, axis, dtype = site.builder, site.params["dimension"], site.dtype

    def entry(position: Position) -> Scalar:
        return scalars.convert(builder.index(position[axis]), dtype)

    return site.view(entry)


@rule("empty")
def _empty(site: Site) -> Value:
    zero = site.builder.constant(0, site.dtype)
    return Unset(site.shape, site.dtype, lambda _: zero)
