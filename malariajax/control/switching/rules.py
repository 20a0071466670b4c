"""Rules for controls that are either off or on, as users state them."""

import math
from dataclasses import dataclass

import numpy as np

from malariajax.errors import InputError


@dataclass(frozen=True, init=False)
class OnOff:
    """A control that is 0, or else between `least` and its upper bound.

    A *run* is a stretch of intervals in which it is on. Several controls are alternatives: one is
    on at a time, and their runs count together.

    Args:
        *controls: Their names.
        least: The lowest level when on.
        fixed_cost: Added to the objective for each run.
        gap: The fewest intervals from the start of one run to the start of the next.
        shortest: The fewest intervals in a run.
        longest: The most.
        most: The most runs.
    """

    controls: tuple[str, ...]
    least: float
    fixed_cost: float
    gap: int
    shortest: int
    longest: int | None
    most: int | None

    def __init__(
        self,
        *controls: str,
        least: float,
        fixed_cost: float = 0,
        gap: int = 1,
        shortest: int = 1,
        longest: int | None = None,
        most: int | None = None,
    ):
        _check_names("OnOff", controls, fewest=1)
        of = f"of {' and '.join(controls)}"
        if not (0 < least < math.inf and 0 <= fixed_cost < math.inf):
            raise InputError(f"least {of} must be above 0, and fixed_cost 0 or more.")
        _check_count(f"gap {of}", gap, fewest=1)
        _check_count(f"shortest {of}", shortest, fewest=1)
        if longest is not None:
            _check_count(f"longest {of}", longest, fewest=shortest)
        if most is not None:
            _check_count(f"most {of}", most, fewest=0)
        # The class is frozen, so its fields are set through its dictionary.
        vars(self).update(
            controls=controls,
            least=least,
            fixed_cost=fixed_cost,
            gap=gap,
            shortest=shortest,
            longest=longest,
            most=most,
        )


@dataclass(frozen=True, init=False)
class AtMostOne:
    """Of these `OnOff` controls, at most one is on at a time; or with `ever`, is used at all."""

    controls: tuple[str, ...]
    ever: bool

    def __init__(self, *controls: str, ever: bool = False):
        _check_names("AtMostOne", controls, fewest=2)
        vars(self).update(controls=controls, ever=ever)


def _check_names(kind: str, controls: tuple[str, ...], fewest: int) -> None:
    are_names = all(isinstance(name, str) for name in controls)
    if not are_names or len(set(controls)) < len(controls) or len(controls) < fewest:
        raise InputError(f"{kind} needs the names of {fewest} or more controls, each once.")


def _check_count(what: str, value: object, fewest: int) -> None:
    if not (isinstance(value, int | np.integer) and value >= fewest):
        raise InputError(f"{what} must be a whole number from {fewest} up, not {value}.")
