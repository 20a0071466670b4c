"""The three forms that an array takes while a program is lowered.

A small array is its scalar `Entries`, so slicing or transposing it costs nothing. A large one is a
`View`, a function of its index, which fuses it into the loop that uses it. It gets a `Buffer` in
memory only if it is used twice, updated, or carried by a loop.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from malariajax.native.ir import Builder, Index, Scalar, Storage
from malariajax.native.scalars import index_product, index_sum

Shape = tuple[int, ...]
Position = tuple[Index, ...]

SMALL = 32
"""The most entries that are computed one by one, and not in a loop."""
_MOST_IN_ONE_TURN = 8


class Value:
    """An array, with one value for each lane if it is `varying`."""

    shape: Shape
    dtype: np.dtype
    varying: bool
    reads: Mapping[Storage, bool] = {}
    """The storage that `get` may load from, and whether each entry reads its own place alone."""
    cost: int = 0
    """About how many operations `get` takes."""
    depth: int = 0
    """How many views deep `get` goes."""

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def get(self, position: Position) -> Scalar:
        """The entry at `position`, which must be in range."""
        raise NotImplementedError


class Entries(Value):
    """An array whose entries are at hand, in row-major order."""

    def __init__(self, shape: Shape, dtype: np.dtype, entries: list[Scalar]):
        self.shape, self.dtype, self.entries = shape, dtype, entries
        self.varying = any(entry.varying for entry in entries)
        self._spilled: Storage | None = None

    def get(self, position: Position) -> Scalar:
        """The entry at `position`. One that is not known when compiling is read from memory."""
        offset, first = offset_of(position, self.shape), self.entries[0]
        if isinstance(offset, int):
            return self.entries[offset]
        if all(entry is first for entry in self.entries):
            return first
        builder = first.scope.builder
        if self._spilled is None:
            self._spilled = self._spill(builder)
        return builder.load(self._spilled, offset)

    def _spill(self, builder: Builder) -> Storage:
        numbers = [entry.constant for entry in self.entries]
        if all(number is not None for number in numbers):
            return _constant_storage(builder, np.array(numbers, self.dtype))
        with builder.hoisted(max(entry.scope.depth for entry in self.entries)):
            storage = builder.allocate(self.dtype, self.varying, self.size)
            for offset, entry in enumerate(self.entries):
                builder.store(storage, offset, entry)
        storage.frozen = True
        return storage


class View(Value):
    """An array whose entries are computed from those of `sources` when they are asked for."""

    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        entry: Callable[[Position], Scalar],
        sources: Sequence[Value] = (),
        work: int = 0,
        in_place: bool = False,
    ):
        """With `in_place`, each entry uses only the same position of any source of its shape."""
        self.shape, self.dtype, self._entry = shape, dtype, entry
        self.varying = any(source.varying for source in sources)
        self.cost = work + sum(source.cost for source in sources)
        self.depth = 1 + max((source.depth for source in sources), default=0)
        reads: dict[Storage, bool] = {}
        for source in sources:
            for storage, aligned in source.reads.items():
                aligned = aligned and in_place and source.shape == shape
                reads[storage] = aligned and reads.get(storage, True)
        self.reads = reads

    def get(self, position: Position) -> Scalar:
        """The entry at `position`."""
        return self._entry(position)


class Buffer(Value):
    """An array in memory. Once its storage holds another array, reading it is an error."""

    def __init__(self, builder: Builder, shape: Shape, storage: Storage):
        self.shape, self.dtype, self.varying = shape, storage.dtype, storage.varying
        self.builder, self.storage, self.reads = builder, storage, {storage: True}
        self._generation = storage.generation

    @classmethod
    def blank(cls, builder: Builder, shape: Shape, dtype: np.dtype, varying: bool) -> "Buffer":
        """A new buffer, whose entries are yet to be put."""
        return cls(builder, shape, builder.allocate(dtype, varying, math.prod(shape)))

    def get(self, position: Position) -> Scalar:
        """The entry at `position`."""
        assert self._generation == self.storage.generation, "An array was read after its update."
        return self.builder.load(self.storage, offset_of(position, self.shape))

    def put(self, position: Position, entry: Scalar) -> None:
        """Change one entry."""
        self.builder.store(self.storage, offset_of(position, self.shape), entry)

    def fill(self, source: Value, place: Callable[[Position], Position] = lambda p: p) -> None:
        """Put each entry of `source` at the `place` of its position."""
        if isinstance(source, Unset):
            return
        one_by_one = isinstance(source, Entries) or self.storage.place == "registers"
        for position in positions(self.builder, source.shape, [self.storage], one_by_one):
            self.put(place(position), source.get(position))

    def successor(self) -> "Buffer":
        """The array that the storage holds from now on. All earlier ones become unreadable."""
        self.storage.generation += 1
        return Buffer(self.builder, self.shape, self.storage)


class Unset(View):
    """An array whose entries do not matter, so that a buffer for it need not be filled."""


def constant(builder: Builder, array: np.ndarray) -> Value:
    """An array that is known when compiling."""
    dtype = array.dtype
    if array.size <= SMALL:
        return Entries(array.shape, dtype, [builder.constant(entry, dtype) for entry in array.flat])
    flat, stored = array.ravel(), []
    all_alike = flat.tobytes() == flat[:1].tobytes() * flat.size

    def entry(position: Position) -> Scalar:
        offset = 0 if all_alike else offset_of(position, array.shape)
        if isinstance(offset, int):
            return builder.constant(flat[offset], dtype)
        if not stored:
            stored.append(_constant_storage(builder, flat))
        return builder.load(stored[0], offset)

    return View(array.shape, dtype, entry)


def _constant_storage(builder: Builder, flat: np.ndarray) -> Storage:
    storage = builder.allocate(flat.dtype, False, flat.size, "constant")
    storage.content = flat.tobytes()
    return storage


def tabulated(value: Value) -> Entries:
    """`value` with every entry computed now."""
    if isinstance(value, Entries):
        return value
    return Entries(value.shape, value.dtype, [value.get(p) for p in every_position(value.shape)])


def stored(builder: Builder, value: Value, varying: bool | None = None) -> Buffer:
    """A new buffer that holds `value`."""
    varying = value.varying if varying is None else varying
    buffer = Buffer.blank(builder, value.shape, value.dtype, varying)
    buffer.fill(value)
    return buffer


def reusable(builder: Builder, value: Value) -> Value:
    """`value` in a form whose entries can be asked for many times without being computed again."""
    return stored(builder, value) if value.cost else value


def offset_of(position: Position, shape: Shape) -> Index:
    """The row-major offset. Its fixed part is added last, where it becomes part of an address."""
    fixed, moving, stride = 0, [], 1
    for index, size in zip(reversed(position), reversed(shape), strict=True):
        if isinstance(index, int):
            fixed += index * stride
        elif size > 1:
            moving.append(index_product(index, stride))
        stride *= size
    offset: Index = 0
    for part in reversed(moving):
        offset = index_sum(offset, part)
    return index_sum(offset, fixed)


def every_position(shape: Shape) -> Iterator[tuple[int, ...]]:
    """Each position, in row-major order."""
    return itertools.product(*map(range, shape))


def positions(
    builder: Builder, shape: Shape, writes: Sequence[Storage], one_by_one: bool = False
) -> Iterator[Position]:
    """Yield positions that between them cover `shape`, from inside the loops that it takes."""
    if one_by_one or math.prod(shape) <= _MOST_IN_ONE_TURN:
        yield from every_position(shape)
    elif shape[0] == 1:
        yield from ((0, *rest) for rest in positions(builder, shape[1:], writes))
    else:
        with builder.count(shape[0], writes) as index:
            yield from ((index, *rest) for rest in positions(builder, shape[1:], writes))
