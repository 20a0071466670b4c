"""The three forms that an array takes while a program is compiled.

A small array is its scalar `Entries`, so slicing or transposing it costs nothing. A large one is a
`View`, a function of its index, which fuses it into the loop that uses it. It gets a `Buffer` in
memory only if it is used twice, updated, or carried by a loop.

These arrays belong to one row of a batch. The compiled function, or *kernel*, runs several rows at
once, each in one *lane* of a vector register. A `Scalar` stands for one number of the kernel, a
`Storage` for a block of its memory, and the `Builder` collects its instructions. A `Position` has
an index for each axis: an `int` if it is known when compiling, and else a `Scalar`.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from malariajax.native.indices import Position, Shape, offset_of
from malariajax.native.ir import Builder, Scalar, Storage

# Both limits are empirical. Writing entries out saves a loop's overhead, but lengthens the code.
SMALL = 32
"""The most entries of an array that is held as separate scalars."""
_MOST_ENTRIES_IN_AN_ITERATION = 8
"""A loop over an array leaves its last axes written out if they have no more entries than this."""

EntryFunction = Callable[[Position], Scalar]
"""Emits the code for an array's entry at a position, and returns that entry."""
PositionMap = Callable[[Position], Position]
"""Takes a position in one array to the matching position in another."""


def same_position(position: Position) -> Position:
    """Return `position` itself. This is the `PositionMap` that moves nothing."""
    return position


class Value:
    """An array. If it is `varying` each lane has its own entries, and else all share them."""

    shape: Shape
    dtype: np.dtype
    varying: bool
    reads: Mapping[Storage, bool] = {}
    """Each storage that `get` may load from, and whether it is read *elementwise*.

    It is if each entry needs only the same position of the storage. The array can then be written
    over that storage as it is computed.
    """
    cost: int = 0
    """About how many operations `get` takes."""
    depth: int = 0
    """How many views deep `get` goes."""

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def get(self, position: Position) -> Scalar:
        """Return the entry at `position`, which must be in range."""
        raise NotImplementedError


class Entries(Value):
    """An array that is a list of scalars, in row-major order."""

    def __init__(self, shape: Shape, dtype: np.dtype, entries: list[Scalar]):
        self.shape = shape
        self.dtype = dtype
        self.entries = entries
        self.varying = any(entry.varying for entry in entries)
        self._spilled: Storage | None = None

    def get(self, position: Position) -> Scalar:
        """Return the entry at `position`. An index computed at run time reads a copy in memory."""
        offset = offset_of(position, self.shape)
        if isinstance(offset, int):
            return self.entries[offset]
        first = self.entries[0]
        if all(entry is first for entry in self.entries):
            return first
        builder = first.scope.builder
        if self._spilled is None:
            self._spilled = self._spill(builder)
        return builder.load(self._spilled, offset)

    def _spill(self, builder: Builder) -> Storage:
        """Copy the entries to read-only memory, where a computed index can find them."""
        numbers = [entry.constant for entry in self.entries]
        if all(number is not None for number in numbers):
            return _constant_storage(builder, np.array(numbers, self.dtype))
        # The copy is made in the outermost scope that has every entry, so all later reads see it.
        depth = max(entry.scope.depth for entry in self.entries)
        with builder.hoisted(depth):
            storage = builder.allocate(self.dtype, self.varying, self.size)
            for offset, entry in enumerate(self.entries):
                builder.store(storage, offset, entry)
        storage.frozen = True  # No update may overwrite it.
        return storage


class View(Value):
    """An array whose entries are computed each time that they are asked for.

    Args:
        shape: The array's shape.
        dtype: The type of its entries.
        entry: Computes the entry at a position.
        sources: The arrays that `entry` reads.
        work: About how many operations `entry` takes, besides reading the sources.
        elementwise: Whether `entry` reads only the same position of any source of this shape.
    """

    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        entry: EntryFunction,
        sources: Sequence[Value] = (),
        work: int = 0,
        elementwise: bool = False,
    ):
        self.shape = shape
        self.dtype = dtype
        self._entry = entry
        self.varying = any(source.varying for source in sources)
        self.cost = work + sum(source.cost for source in sources)
        self.depth = 1 + max((source.depth for source in sources), default=0)
        # A storage is read elementwise only if that holds at each step of every path to it.
        reads: dict[Storage, bool] = {}
        for source in sources:
            for storage, source_is_elementwise in source.reads.items():
                on_this_path = source_is_elementwise and elementwise and source.shape == shape
                reads[storage] = on_this_path and reads.get(storage, True)
        self.reads = reads

    def get(self, position: Position) -> Scalar:
        """Compute and return the entry at `position`."""
        return self._entry(position)


class Unset(View):
    """An array whose entries do not matter, so that a buffer for it need not be filled."""


class Buffer(Value):
    """An array in memory. Once its storage holds another array, reading it is an error.

    The storage's `generation` counts the arrays that it has held, which is how that is detected.
    """

    def __init__(self, builder: Builder, shape: Shape, storage: Storage):
        self.shape = shape
        self.dtype = storage.dtype
        self.varying = storage.varying
        self.builder = builder
        self.storage = storage
        self.reads = {storage: True}
        self._generation = storage.generation

    @classmethod
    def blank(cls, builder: Builder, shape: Shape, dtype: np.dtype, varying: bool) -> "Buffer":
        """Return a new buffer, whose entries are yet to be written."""
        storage = builder.allocate(dtype, varying, math.prod(shape))
        return cls(builder, shape, storage)

    @property
    def in_registers(self) -> bool:
        """Whether LLVM is to keep it in registers, which it can if every index is a constant."""
        return self.storage.place == "registers"

    def get(self, position: Position) -> Scalar:
        """Load and return the entry at `position`."""
        assert self._generation == self.storage.generation, "An array was read after its update."
        return self.builder.load(self.storage, offset_of(position, self.shape))

    def put(self, position: Position, entry: Scalar) -> None:
        """Store `entry` at `position`."""
        self.builder.store(self.storage, offset_of(position, self.shape), entry)

    def fill(self, source: Value, destination: PositionMap = same_position) -> None:
        """Store each entry of `source` at the `destination` of its position."""
        if isinstance(source, Unset):
            return
        # A loop's index would force separate scalars, on either side, into memory.
        unroll = isinstance(source, Entries) or self.in_registers
        for position in loop_over(self.builder, source.shape, [self.storage], unroll):
            self.put(destination(position), source.get(position))

    def successor(self) -> "Buffer":
        """Return the array that the storage holds from here on. Earlier ones become unreadable."""
        self.storage.generation += 1
        return Buffer(self.builder, self.shape, self.storage)


def constant(builder: Builder, array: np.ndarray) -> Value:
    """Return a NumPy array as an array of the kernel."""
    dtype = array.dtype
    if array.size <= SMALL:
        entries = [builder.constant(number, dtype) for number in array.flat]
        return Entries(array.shape, dtype, entries)

    flat = array.ravel()
    # Bytes are compared, because `==` would match -0 with 0 and would not match NaN with itself.
    all_alike = flat.tobytes() == flat[:1].tobytes() * flat.size

    @functools.cache
    def table() -> Storage:
        """The array in memory, which it needs only if some index is computed."""
        return _constant_storage(builder, flat)

    def entry(position: Position) -> Scalar:
        """A constant if the entry is known when compiling, and else a load from the table."""
        offset = 0 if all_alike else offset_of(position, array.shape)
        if isinstance(offset, int):
            return builder.constant(flat[offset], dtype)
        return builder.load(table(), offset)

    return View(array.shape, dtype, entry)


def _constant_storage(builder: Builder, flat: np.ndarray) -> Storage:
    """Read-only memory in the object code that holds these numbers."""
    storage = builder.allocate(flat.dtype, varying=False, size=flat.size, place="constant")
    storage.content = flat.tobytes()
    return storage


def from_scalar(entry: Scalar) -> Entries:
    """Return the array of no dimensions that holds `entry`."""
    return Entries((), entry.dtype, [entry])


def as_entries(value: Value) -> Entries:
    """Return `value` as separate scalars, all computed at this point of the kernel."""
    if isinstance(value, Entries):
        return value
    entries = [value.get(position) for position in every_position(value.shape)]
    return Entries(value.shape, value.dtype, entries)


def copy_to_buffer(builder: Builder, value: Value, varying: bool | None = None) -> Buffer:
    """Return a new buffer that holds `value`. With `varying`, each lane gets its own copy."""
    if varying is None:
        varying = value.varying
    buffer = Buffer.blank(builder, value.shape, value.dtype, varying)
    buffer.fill(value)
    return buffer


def reusable(builder: Builder, value: Value) -> Value:
    """Return `value` in a form whose entries can be read many times without being recomputed.

    A view that takes any work is computed into a buffer. Any other array is returned as it is.
    """
    return copy_to_buffer(builder, value) if value.cost else value


def every_position(shape: Shape) -> Iterator[tuple[int, ...]]:
    """Return each position of an array of this shape, in row-major order."""
    return itertools.product(*map(range, shape))


def loop_over(
    builder: Builder, shape: Shape, writes: Sequence[Storage], unroll: bool = False
) -> Iterator[Position]:
    """Emit loops over an array of this shape, and yield positions from inside them.

    What the caller emits for each position becomes the loops' body, which may store only to
    `writes`. An axis with a loop has the loop's counter for its index; the other axes are written
    out, a position for each entry. With `unroll` all are written out.
    """
    if unroll or math.prod(shape) <= _MOST_ENTRIES_IN_AN_ITERATION:
        yield from every_position(shape)
    elif shape[0] == 1:  # One iteration needs no loop.
        for rest in loop_over(builder, shape[1:], writes):
            yield (0, *rest)
    else:
        with builder.count(shape[0], writes) as index:
            for rest in loop_over(builder, shape[1:], writes):
                yield (index, *rest)
