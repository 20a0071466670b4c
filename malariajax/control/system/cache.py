"""Keeping traced equations for as long as they are true.

Compiled programs are cached on the identity of a `System`, so finding the same one again is what
makes a second solve quick. But a function can read a global, which tracing turns into a constant.
A user's equations are therefore traced again whenever such a variable has visibly changed, and
after every new `Problem`, which also catches what cannot be watched, such as a file's content.
"""

import itertools
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from malariajax.control.problem.statement import Problem, problems_stated
from malariajax.control.system.equations import System
from malariajax.control.system.free_variables import FreeVariables

WithoutNumbers = Callable[[], tuple[Problem, tuple[PyTree, PyTree]]]
"""Gives the arguments of `System`: a problem and a policy, with types in place of arrays."""

# Enough for every model and constraint of a long notebook, at a few megabytes each.
_MOST_SYSTEMS = 256


class _Entry(NamedTuple):
    """A system, and how things stood when it was last traced."""

    system: System
    free_variables: FreeVariables
    problems_stated: int

    def may_be_stale(self) -> bool:
        if not self.free_variables.may_exist:
            return False
        return self.problems_stated != problems_stated() or self.free_variables.have_changed()


_ENTRIES: dict[Hashable, _Entry] = {}  # The most recently used is last.
_LOCK = threading.RLock()

# JAX keeps traces of its own, as of the branches of a `cond`, for each value of this context.
_TRACE_NUMBER = jax.make_user_context()
_TRACE_NUMBERS = itertools.count()


def system_for(key: Hashable, without_numbers: WithoutNumbers) -> System:
    """The system of the problem whose functions and shapes are `key`, traced only if need be."""
    with _LOCK:
        entry = _ENTRIES.pop(key, None)
        if entry is None or entry.may_be_stale():
            entry = _traced(without_numbers, earlier=entry)
        if not entry.system.captured:  # Traced values must not outlive their trace.
            _ENTRIES[key] = entry
        if len(_ENTRIES) > _MOST_SYSTEMS:
            del _ENTRIES[next(iter(_ENTRIES))]
        return entry.system


def _traced(without_numbers: WithoutNumbers, earlier: _Entry | None) -> _Entry:
    """A new entry. If the equations come out as they were, it keeps the earlier system."""
    problem, policy = without_numbers()
    has_users_code = FreeVariables(problem, policy).may_exist
    with _TRACE_NUMBER(next(_TRACE_NUMBERS) if has_users_code else None):
        system = System(problem, policy)
    if earlier and not system.captured and system.fingerprint == earlier.system.fingerprint:
        system = earlier.system
    # Look after tracing, since a function may change a variable itself, as by counting its calls.
    return _Entry(system, FreeVariables(problem, policy), problems_stated())
