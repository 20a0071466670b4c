"""Noticing a change in what a user's functions read beside their arguments.

Tracing turns such a *free variable*, a global for instance, into a constant. A trace that is kept
must therefore be made again when one changes. Tracing before every solve would be certain, but
takes several times as long as solving one scenario. So a snapshot is taken of each object that the
functions can reach, and only the snapshots are checked. Where that cannot be done, the variables
count as changed at every solve.

A *snapshot* lists what one object holds, as found by a *reader*, so that it can be read again and
compared. For an array or a table, it holds a checksum.
"""

from collections import deque
from types import FunctionType, MethodType, ModuleType

from malariajax.control.system import snapshots
from malariajax.control.system.authorship import Authorship, is_ours
from malariajax.control.system.bytecode import globals_read_by, names_in
from malariajax.control.system.snapshots import Reader, Snapshot

# A global can lead to anything, such as all of a notebook. Checking more than this would take
# about as long as tracing a small model again. Both limits are empirical.
_MOST_VALUES = 20_000
_MOST_BYTES = 2**23
# With these a function can read a global that its code does not name.
_DYNAMIC_LOOKUPS = {"globals", "eval"}


class FreeVariables:
    """The state, when this was made, of all that the user's code within `owners` can reach.

    Attributes:
        may_exist: Whether there is any code but the package's own, which is pure.
        are_watched: Whether every variable has a snapshot. If not, they always count as changed.
    """

    def __init__(self, *owners: object):
        users_code = users_code_within(*owners)
        self.may_exist = bool(users_code)
        try:
            self._snapshots = _Search(users_code).run()
            self.are_watched = True
        except _CannotWatch:
            self._snapshots = []
            self.are_watched = False

    def have_changed(self) -> bool:
        """Whether a name may have been bound to another value, or a value changed in place."""
        return not self.are_watched or any(map(Snapshot.is_outdated, self._snapshots))


def users_code_within(*owners: object) -> list[object]:
    """The functions and objects of the user's that the package's own objects hold."""
    authorship = Authorship()
    found = []
    waiting = deque(owners)
    visited = set()
    while waiting:
        value = waiting.popleft()
        if isinstance(value, snapshots.SCALARS) or id(value) in visited:
            continue
        visited.add(id(value))
        if _is_users_code(value, authorship):
            found.append(value)
            continue
        for read in snapshots.readers_for(value, authorship):
            waiting.extend(read(value))
    return found


def _is_users_code(value: object, authorship: Authorship) -> bool:
    """Whether it is a function that the package did not write, or an object of a user's class."""
    # A method is judged by its function and its object, and a class by its instances.
    if isinstance(value, MethodType | type) or is_ours(value):
        return False
    return callable(value) or authorship.is_users(value)


class _CannotWatch(Exception):
    """The variables are too many or too large to check, or it cannot be told which are read."""


class _Search:
    """A breadth-first search from the user's code, which takes a snapshot of all that it meets."""

    def __init__(self, users_code: list[object]):
        self._authorship = Authorship(users_code)
        self._waiting = deque(users_code)
        self._visited: set[int] = set()
        self._snapshots: list[Snapshot] = []
        self._modules: list[ModuleType] = []
        self._names_used: set[str] = set()
        self._value_count = 0
        self._byte_count = 0

    def run(self) -> list[Snapshot]:
        """The snapshots. Raises `_CannotWatch` if they could miss a change."""
        while self._waiting:
            while self._waiting:
                value = self._waiting.popleft()
                if self._is_new(value):
                    self._visit(value)
            # The functions just met may name variables of a module, which may lead to more.
            self._waiting.extend(filter(self._is_new, self._used_module_variables()))
        return self._snapshots

    def _is_new(self, value: object) -> bool:
        """Whether `value` may hold other values, and has yet to be visited."""
        return not isinstance(value, snapshots.SCALARS) and id(value) not in self._visited

    def _visit(self, value: object) -> None:
        """Take the snapshots of one object, and queue what it holds."""
        self._visited.add(id(value))
        if snapshots.holds_data(value):
            self._byte_count += snapshots.bytes_in(value)
            if self._byte_count > _MOST_BYTES:
                raise _CannotWatch
            # The first checksum is dropped, as xarray fills in attributes when first pickled.
            snapshots.checksum(value)
            self._take_snapshot(snapshots.checksum, value)
        elif isinstance(value, ModuleType):
            if self._authorship.is_users(value):
                self._modules.append(value)
                self._take_snapshot(snapshots.module_variables, value)
        else:
            if isinstance(value, FunctionType) and self._authorship.is_users(value):
                self._note_names(value)
            for read in snapshots.readers_for(value, self._authorship):
                self._waiting.extend(self._take_snapshot(read, value).contents)

    def _take_snapshot(self, read: Reader, holder: object) -> Snapshot:
        """Record what `read` finds in `holder`. Raises `_CannotWatch` beyond `_MOST_VALUES`."""
        snapshot = Snapshot(read, holder)
        self._snapshots.append(snapshot)
        self._value_count += len(snapshot.contents)
        if self._value_count > _MOST_VALUES:
            raise _CannotWatch
        return snapshot

    def _note_names(self, function: FunctionType) -> None:
        """Record the names that a user's function uses, any of which may be sought in a module."""
        if _DYNAMIC_LOOKUPS.intersection(globals_read_by(function.__code__)):
            raise _CannotWatch
        self._names_used.update(names_in(function.__code__))

    def _used_module_variables(self) -> list[object]:
        """The values of the user's modules that some function names, as in `settings.TABLE`.

        The search goes on through these alone, since a module holds much that no model reads.
        """
        values = []
        for module in self._modules:
            variables = vars(module)
            values += [variables[name] for name in self._names_used & variables.keys()]
        return values
