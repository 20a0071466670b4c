"""The names that a study can give values to, and what each one changes. Free of JAX.

A *study* holds the options that describe scenarios, and a `Source` lists its problem's names. A
control's *level* is a constant value for it. *Signals* are the parameters that vary in time.
"""

import enum
from typing import NamedTuple

from malariajax.control.problem.quantity import Quantity
from malariajax.errors import InputError, require_known
from malariajax.studies.source import Source


class TargetKind(enum.Enum):
    """The part of a problem, or of a command, that a value goes to."""

    PARAMETER = enum.auto()
    INITIAL_STATE = enum.auto()
    CONTROL_LEVEL = enum.auto()
    LOWER_BOUND = enum.auto()
    UPPER_BOUND = enum.auto()
    COMMAND_VALUE = enum.auto()


class Target(NamedTuple):
    """What a name in `--set`, `--vary`, `--draw` or a table changes."""

    kind: TargetKind
    name: str
    """The problem's own name for it: `nets` for the bound `nets_max`."""
    quantity: Quantity
    """Its unit and valid range."""


class CommandValue(NamedTuple):
    """A value that each scenario can have, but that is for the command and not for the problem."""

    commands: tuple[str, ...]
    """The operations that use it."""
    quantity: Quantity


COMMAND_VALUES = {
    "budget": CommandValue(
        commands=("solve", "shared_plan", "compare"),
        quantity=Quantity("limit on the spend", "money", 0),
    ),
    "population": CommandValue(
        commands=("allocate",),
        quantity=Quantity("people at the site", "people", 0, above_low=True),
    ),
}


def targets_of(source: Source) -> dict[str, Target]:
    """Return the target of every name that can be given a value."""
    # Where two have the same name, the later wins. So a model may have its own `population`.
    targets = {}
    for name, value in COMMAND_VALUES.items():
        targets[name] = Target(TargetKind.COMMAND_VALUE, name, value.quantity)
    for name, quantity in source.controls.items():
        targets[name] = Target(TargetKind.CONTROL_LEVEL, name, quantity)
        targets[f"{name}_min"] = Target(TargetKind.LOWER_BOUND, name, quantity)
        targets[f"{name}_max"] = Target(TargetKind.UPPER_BOUND, name, quantity)
    for name, quantity in source.states.items():
        targets[name] = Target(TargetKind.INITIAL_STATE, name, quantity)
    for name, quantity in source.parameters.items():
        targets[name] = Target(TargetKind.PARAMETER, name, quantity)
    return targets


def find_target(source: Source, name: str) -> Target:
    """Return what `name` changes, or raise an error that says what would do."""
    targets = targets_of(source)
    if name in ("horizon", "intervals") and name not in targets:
        raise InputError(f"{name} is the same for all scenarios; give it as --{name}.")
    if name in source.signals:
        raise InputError(f"{name} varies in time, so one number cannot set it. See --climate.")
    require_known("name", name, targets)
    return targets[name]
