"""The compiler's own intermediate form: LLVM instructions in a tree of loops and branches.

The compiled function, or *kernel*, runs several rows of a batch at once, each in one *lane* of a
vector register. Every value is a `Scalar`: one number for each lane if it is *varying*, or one for
all of them if it is *uniform*.

An instruction without side effects is shared with any equal one, and is moved out of every loop
that its operands allow. That is safe because none can trap: every index is clamped, and every
integer division guarded.

A statement or storage is *live* if some result needs it. `render.py` finds which are.
"""

import contextlib
import functools
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import ArrayLike

BOOL = np.dtype("bool")
BYTE = np.dtype("uint8")
INDEX = np.dtype("int64")
FLOAT64 = np.dtype("float64")
LLVM_TYPES = {BOOL: "i1", FLOAT64: "double", np.dtype("float32"): "float"} | {
    np.dtype(f"{sign}int{bits}"): f"i{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# LLVM 22 moved a gather's alignment from an argument to an attribute.
_ALIGNMENT = ", i32 1" if llvm.llvm_version_info < (22,) else ""


@dataclass(eq=False, slots=True)
class Scope:
    """The body of the kernel, of a loop or of a branch."""

    builder: "Builder"
    kind: Literal["kernel", "loop", "branch"]
    parent: "Scope | None" = None
    depth: int = 0
    writes: frozenset["Storage"] = frozenset()
    """In a loop, the storage from outside it that it may change."""
    condition: "Scalar | None" = None
    """Whether a branch is taken, or whether a loop goes on."""
    tested_at: int = 0
    """How many of a loop's statements come before its test."""
    statements: list["Scalar | Scope"] = field(default_factory=list)
    is_open: bool = True
    """Whether it encloses what is being built, which can therefore use its values."""
    live: bool = False


@dataclass(eq=False, slots=True)
class Scalar:
    """A constant or an instruction. A store is an instruction whose value is never used."""

    name: str
    dtype: np.dtype
    varying: bool
    scope: Scope
    constant: np.generic | None = None
    """Its value, if that is known when compiling."""
    template: str = ""
    """LLVM text, with `{r}` for its name, `{l}` for a label and `{0}`, `{1}` for operands."""
    operands: tuple["Scalar", ...] = ()
    storage: "Storage | None" = None
    """The memory that it loads from or stores to."""
    is_store: bool = False
    live: bool = False


@dataclass(eq=False, slots=True)
class Storage:
    """Memory for `size` scalars. If they are varying, each one's lanes lie side by side."""

    name: str
    dtype: np.dtype
    varying: bool
    size: int
    home: Scope
    """The scope that allocated it, and with which it ends."""
    place: Literal["workspace", "registers", "constant", "argument"]
    """In the thread's scratch memory, in registers, in the object code, or the caller's array."""
    changed_in: Scope
    """The scope of the latest change, which a load may not be moved out of."""
    changes: int = 0
    """How often it has been changed. Two loads are shared only if no change lies between them."""
    generation: int = 0
    """How many arrays have lived here before the present one."""
    guard: Scalar | None = None
    """The lanes that a store may change, if some have left a loop or not chosen a branch."""
    frozen: bool = False
    """Whether it is barred from being reused for the result of an update."""
    content: bytes = b""
    """The bytes of a constant."""
    part_of: "Storage | None" = None
    """Another storage whose memory it uses, which saves copying its contents there."""
    stores: list[Scalar] = field(default_factory=list)
    live: bool = False


Index = int | Scalar
"""An index is a plain `int` if it is known when compiling."""


class Builder:
    """Collects the statements of one kernel of `width` lanes."""

    def __init__(self, width: int):
        self.width = width
        self.root = self.scope = Scope(self, "kernel")
        self.storages: list[Storage] = []
        self.mask: Scalar | None = None
        """The lanes that take part in the present statement, if not all do."""
        self._open = [self.root]  # The scopes around the present statement, by depth.
        self._count = 0
        self._known: dict[tuple, Scalar] = {}  # The instructions that `pure` may share.
        self._constants: dict[tuple, Scalar] = {}

    def type_of(self, dtype: np.dtype, varying: bool) -> str:
        """Return the LLVM type of a scalar, which is a vector if it is `varying`."""
        return _type_name(dtype, self.width if varying else 0)

    def given(self, text: str, dtype: np.dtype, varying: bool = False) -> Scalar:
        """Return the scalar for a value that the kernel has from its start, by its LLVM text."""
        return Scalar(text, dtype, varying, self.root)

    def constant(self, value: ArrayLike, dtype: np.dtype, varying: bool = False) -> Scalar:
        """Return the scalar for a number that is known when compiling."""
        number = dtype.type(value)
        key = (dtype, varying, number.tobytes())
        if key not in self._constants:
            if dtype.kind == "f":  # LLVM reads any float exactly from the bits of a double.
                bits = struct.pack(">d", number)
                text = f"0x{bits.hex()}"
            else:
                text = str(int(number))
            if varying:
                text = f"splat ({LLVM_TYPES[dtype]} {text})"
            self._constants[key] = Scalar(text, dtype, varying, self.root, number)
        return self._constants[key]

    def index(self, index: Index) -> Scalar:
        """Return an index as a scalar, which for a plain `int` is a constant."""
        return self.constant(index, INDEX) if isinstance(index, int) else index

    def spread(self, value: Scalar) -> Scalar:
        """Return the varying scalar with `value` in each lane."""
        if value.varying:
            return value
        if value.constant is not None:
            return self.constant(value.constant, value.dtype, True)
        vector = self.type_of(value.dtype, True)
        element = LLVM_TYPES[value.dtype]
        # Put the value in lane 0, and then copy that lane to all.
        template = (
            f"{{r}}.a = insertelement {vector} poison, {element} {{0}}, i32 0\n"
            f"{{r}} = shufflevector {vector} {{r}}.a, {vector} poison, "
            f"<{self.width} x i32> zeroinitializer"
        )
        return self.pure(template, (value,), value.dtype, True)

    def apply(self, pattern: str, *operands: Scalar, dtype: np.dtype | None = None) -> Scalar:
        """Emit an instruction that acts on each lane, and return its result.

        In `pattern`, `{0}`, `{1}` and so on are the operands. `$T` is the type of the last operand,
        `$B` the boolean type, and `$R` the result's type, which is `$T` unless `dtype` is given.
        If any operand is varying, all are made so, and those types are vectors.
        """
        varying = any(operand.varying for operand in operands)
        if varying:
            operands = tuple(map(self.spread, operands))
        given = operands[-1].dtype
        dtype = given if dtype is None else dtype
        template = _with_types(pattern, given, dtype, self.width if varying else 0)
        return self.pure(template, operands, dtype, varying)

    def pure(
        self,
        template: str,
        operands: tuple[Scalar, ...],
        dtype: np.dtype,
        varying: bool,
        storage: Storage | None = None,
    ) -> Scalar:
        """Emit an instruction with no side effect, and return it or an equal earlier one.

        `template` is its text, as in `Scalar`. It may read no memory but `storage`.
        """
        key = (template, dtype, operands, storage.changes if storage else 0)
        known = self._known.get(key)
        if known is not None and known.scope.is_open:
            return known
        # It goes in the outermost scope that has its operands and its storage's present contents.
        depth = max([operand.scope.depth for operand in operands], default=0)
        if storage is not None:
            changed = storage.changed_in
            # A change in a scope that has ended counts as one in the open scope around it.
            while not changed.is_open and changed.parent:
                changed = changed.parent
            depth = max(depth, changed.depth)
        # Moved out of a branch, it would run even when the branch is not taken. So it goes back
        # into the open branches, as far as the first loop.
        while depth + 1 < len(self._open) and self._open[depth + 1].kind == "branch":
            depth += 1
        scope = self._open[depth]
        value = Scalar(self._name(), dtype, varying, scope, None, template, operands, storage)
        scope.statements.append(value)
        self._known[key] = value
        return value

    def allocate(
        self,
        dtype: np.dtype,
        varying: bool,
        size: int,
        place: Literal["workspace", "registers", "constant", "argument"] = "workspace",
    ) -> Storage:
        """Return new storage. It ends with the present scope, unless a constant or an argument."""
        home = self.scope if place in ("workspace", "registers") else self.root
        name = self._name("@k" if place == "constant" else "%m")
        storage = Storage(name, dtype, varying, size, home, place, home)
        storage.frozen = place != "workspace"  # Only the workspace is updated in place.
        self.storages.append(storage)
        return storage

    def load(self, storage: Storage, offset: Index) -> Scalar:
        """Load and return the scalar at `offset`, which must be in range."""
        offset = self.index(offset)
        held = _held_as(storage)
        varying = storage.varying or offset.varying
        kind = self.type_of(held, varying)
        address = self._address(storage, offset)
        if offset.varying:  # Each lane reads at an address of its own.
            read = f"call {kind} @llvm.masked.gather({self._every_lane()}, {kind} poison)"
        else:
            read = f"load {kind}, ptr {{r}}.p"
        value = self.pure(f"{address}\n{{r}} = {read}", (offset,), held, varying, storage)
        if held == storage.dtype:
            return value
        # A boolean that was held as a byte becomes one bit again.
        return self.apply("icmp ne $T {0}, zeroinitializer", value, dtype=BOOL)

    def store(self, storage: Storage, offset: Index, value: Scalar) -> None:
        """Put `value` at `offset`, which must be in range."""
        offset = self.index(offset)
        held = _held_as(storage)
        varying = storage.varying or offset.varying
        assert value.dtype == storage.dtype
        assert varying or not value.varying
        # Loads are moved out of any loop that lacks their storage in its `writes`, so a store in
        # such a loop would be missed.
        around = self._open[storage.home.depth + 1 :]
        assert all(storage in scope.writes for scope in around if scope.kind == "loop")
        if storage.guard is not None:  # The lanes outside the guard write their old value back.
            old = self.load(storage, offset)
            value = self.apply("select $B {0}, $T {1}, $T {2}", storage.guard, value, old)
        value = self.spread(value) if varying else value
        if held != value.dtype:
            value = self.apply("zext $T {0} to $R", value, dtype=held)
        kind = self.type_of(held, varying)
        if offset.varying:
            write = f"call void @llvm.masked.scatter({kind} {{1}}, {self._every_lane()})"
        else:
            write = f"store {kind} {{1}}, ptr {{r}}.p"
        template = f"{self._address(storage, offset)}\n{write}"
        operands = (offset, value)
        done = Scalar(self._name(), held, varying, self.scope, None, template, operands, storage)
        done.is_store = True
        self.scope.statements.append(done)
        storage.stores.append(done)
        self._mark_changed([storage])

    @contextlib.contextmanager
    def loop(self, writes: Iterable[Storage]) -> Iterator[None]:
        """Repeat what is built inside, which calls `exit_unless` once and may change `writes`."""
        with self._nested("loop") as scope:
            scope.writes = frozenset(writes)
            # A load may see a store of an earlier iteration, so the change counts from the top.
            self._mark_changed(scope.writes)
            yield

    def exit_unless(self, condition: Scalar) -> None:
        """Leave the innermost loop at this point, unless the uniform `condition` holds."""
        assert not condition.varying
        self.scope.condition = condition
        self.scope.tested_at = len(self.scope.statements)

    @contextlib.contextmanager
    def count(self, length: int, writes: Sequence[Storage]) -> Iterator[Scalar]:
        """Repeat what is built inside for each index below `length`, which is at least 1.

        It yields the index. `writes` is the storage from outside that the loop may change.
        """
        counter = self.allocate(INDEX, False, 1, "registers")
        self.store(counter, 0, self.index(0))
        with self.loop([counter, *writes]):
            index = self.load(counter, 0)
            yield index
            after = self.apply("add nsw $T {0}, 1", index)
            self.store(counter, 0, after)
            goes_on = self.apply(f"icmp slt $T {{0}}, {length}", after, dtype=BOOL)
            self.exit_unless(goes_on)

    @contextlib.contextmanager
    def branch(self, condition: Scalar) -> Iterator[None]:
        """Run what is built inside only if the uniform `condition` holds."""
        assert not condition.varying
        with self._nested("branch") as scope:
            scope.condition = condition
            yield

    @contextlib.contextmanager
    def masked(self, mask: Scalar, guarded: Sequence[Storage] = ()) -> Iterator[None]:
        """Let only the lanes of `mask` take part. Stores to `guarded` leave the others alone.

        Instructions still run in every lane. Code that must ignore the others reads `self.mask`.
        """
        before = self.mask
        guards = [storage.guard for storage in guarded]
        self.mask = mask
        for storage in guarded:
            storage.guard = mask
        yield
        self.mask = before
        for storage, guard in zip(guarded, guards, strict=True):
            storage.guard = guard

    @contextlib.contextmanager
    def hoisted(self, depth: int) -> Iterator[None]:
        """Build in the enclosing scope at `depth`, ahead of the loops that are open within it."""
        opened = self._open
        self._open = opened[: depth + 1]
        self.scope = opened[depth]
        inner = opened[depth + 1 :]
        for scope in inner:  # Their values do not exist yet there, so `pure` must not share them.
            scope.is_open = False
        yield
        for scope in inner:
            scope.is_open = True
        self._open = opened
        self.scope = opened[-1]

    @contextlib.contextmanager
    def _nested(self, kind: Literal["loop", "branch"]) -> Iterator[Scope]:
        """Build in a new scope inside the present one."""
        outer = self.scope
        self.scope = scope = Scope(self, kind, outer, outer.depth + 1)
        self._open.append(scope)
        yield scope
        self._open.pop()
        scope.is_open = False
        self.scope = outer
        # It joins its parent last, after all that was moved out of it.
        outer.statements.append(scope)

    def _mark_changed(self, storages: Iterable[Storage]) -> None:
        """Keep later loads of these storages from being shared with earlier ones, or moved up."""
        for storage in storages:
            storage.changes += 1
            storage.changed_in = self.scope

    def _name(self, prefix: str = "%v") -> str:
        """An LLVM name that has not been used yet."""
        self._count += 1
        return f"{prefix}{self._count}"

    def _every_lane(self) -> str:
        """The arguments of a gather or scatter at the addresses `{r}.p`, with no lane masked."""
        return f"<{self.width} x ptr> {{r}}.p{_ALIGNMENT}, <{self.width} x i1> splat (i1 true)"

    def _address(self, storage: Storage, offset: Scalar) -> str:
        """Instructions that put in `{r}.p` the address of the entry at `offset`, operand 0."""
        held = _held_as(storage)
        offsets = self.type_of(INDEX, offset.varying)
        entry = self.type_of(held, storage.varying)
        start = f"{{r}}.p = getelementptr inbounds {entry}, ptr {storage.name}, {offsets} {{0}}"
        if storage.varying and offset.varying:
            # Each lane finds its own entry, and then its own place among that entry's lanes.
            return f"{start}, {offsets} {lane_numbers(self.width)}"
        return start


def lane_numbers(width: int) -> str:
    """Return the LLVM text of the constant vector 0, 1, 2 and so on."""
    numbers = ", ".join(f"i64 {lane}" for lane in range(width))
    return f"<{numbers}>"


def _held_as(storage: Storage) -> np.dtype:
    """The type of the storage's entries in memory, where a boolean takes a whole byte."""
    return BYTE if storage.dtype == BOOL and storage.place != "registers" else storage.dtype


@functools.cache
def _type_name(dtype: np.dtype, width: int) -> str:
    """The LLVM type of a vector of `width` numbers, or of one number if `width` is 0."""
    return f"<{width} x {LLVM_TYPES[dtype]}>" if width else LLVM_TYPES[dtype]


@functools.cache
def _with_types(pattern: str, given: np.dtype, result: np.dtype, width: int) -> str:
    """The template for a pattern of `Builder.apply`: its types filled in, and its result named."""
    for mark, dtype in (("$T", given), ("$B", BOOL), ("$R", result)):
        pattern = pattern.replace(mark, _type_name(dtype, width))
    return pattern if "{r}" in pattern else "{r} = " + pattern
