"""What is being fitted: parameters and starting states, each within a range.

A `Quantity` gives the valid values of one, from `low` to `high`. `Quantity("")` allows any. A
problem may hold several *scenarios*, each one set of values.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from malariajax.control.problem.quantity import Quantity
from malariajax.control.problem.statement import Problem
from malariajax.errors import InputError, require_known

Range = tuple[float, float]
Wanted = Sequence[str] | Mapping[str, Range | None]
"""The names to fit, or a range for each. None asks for the default range."""

# The default range, as multiples of the present value. Much larger values make a model stiff, and
# so its fit slow.
_LEAST_MULTIPLE = 1e-3
_GREATEST_MULTIPLE = 30


class Unknowns(NamedTuple):
    """The values that are fitted, and the map to them from the unit box in which a search works.

    Each axis of the box spans one range: on a log scale, unless the range reaches down to 0.
    """

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def within(cls, ranges: Mapping[str, Range]) -> "Unknowns":
        """The unknowns that have these least and greatest values, by name."""
        low = np.array([low for low, _ in ranges.values()], float)
        high = np.array([high for _, high in ranges.values()], float)
        return cls(tuple(ranges), low, high)

    def values(self, point: np.ndarray) -> np.ndarray:
        """The values at points of the box. The last axis runs over the unknowns."""
        on_linear_scale = self.low + point * (self.high - self.low)
        on_log_scale = self.low * np.exp(point * self._log_width)
        values = np.where(self._has_log_scale, on_log_scale, on_linear_scale)
        return values.clip(self.low, self.high)  # Rounding could pass an end.

    def derivatives(self, point: np.ndarray) -> np.ndarray:
        """The derivative of each value with respect to its own coordinate of the box."""
        on_log_scale = self.values(point) * self._log_width
        return np.where(self._has_log_scale, on_log_scale, self.high - self.low)

    def point(self, values: np.ndarray) -> np.ndarray:
        """The point of the box that has these values, or the nearest if they are out of range."""
        values = values.clip(self.low, self.high)
        on_linear_scale = (values - self.low) / (self.high - self.low)
        with np.errstate(all="ignore"):
            on_log_scale = np.log(values / self.low) / self._log_width
        return np.where(self._has_log_scale, on_log_scale, on_linear_scale)

    @property
    def _has_log_scale(self) -> np.ndarray:
        return self.low > 0

    @property
    def _log_width(self) -> np.ndarray:
        """log(high / low) for an unknown on a log scale, and 0 for any other."""
        ones = np.ones_like(self.low)
        return np.log(np.divide(self.high, self.low, out=ones, where=self._has_log_scale))


def ranges_of(problem: Problem, wanted: Wanted) -> dict[str, Range]:
    """The checked range of each name to fit. By default, it lies around the present value."""
    if isinstance(wanted, str):
        wanted = [wanted]
    given = wanted if isinstance(wanted, Mapping) else dict.fromkeys(wanted)

    ranges = {}
    for name, limits in given.items():
        value = present_value(problem, name)
        valid = problem.quantities.get(name, Quantity(""))
        if limits is None:
            limits = _default_range(name, value, valid)
        ranges[name] = checked_range(name, limits, valid)
    return ranges


def _default_range(name: str, value: np.ndarray, valid: Quantity) -> Range:
    """A wide range around the values of all scenarios, within what is valid."""
    if not (value > 0).all():
        raise InputError(f"{name} is not above 0, so it needs a range: {name}=LOW:HIGH.")
    low = max(value.min() * _LEAST_MULTIPLE, valid.low)
    high = min(value.max() * _GREATEST_MULTIPLE, valid.high)
    return low, high


def require_any_grid(problem: Problem) -> None:
    """Raise if the model depends on its intervals, which a calibration replaces with its own.

    It does if it has a *jump*: a change of the states, or an amount added to the outputs, at the
    start of each interval.
    """
    if problem.jump or problem.jump_outputs:
        raise InputError(
            "This model has a jump at the start of each interval. Calibration sets its own "
            "intervals, which would move the jumps, so it takes only a model without them."
        )


def checked_range(name: str, limits: Any, valid: Quantity) -> Range:
    """`limits` as two floats. Raises unless they are finite, valid and in rising order."""
    is_pair = np.shape(limits) == (2,)
    if not is_pair or not -np.inf < limits[0] < limits[1] < np.inf:
        raise InputError(f"The range of {name} must be two finite numbers, low then high.")
    for limit in limits:
        valid.check(name, limit)
    return float(limits[0]), float(limits[1])


def present_value(problem: Problem, name: str) -> np.ndarray:
    """The value of a parameter or starting state. Raises unless it is one number a scenario.

    A parameter that varies in time, or an array, cannot be fitted.
    """
    values = problem.parameters | problem.initial_state
    if name in problem.state_names and name not in values:
        raise InputError(f"{name} starts at a function of the parameters, so fit those instead.")
    require_known("parameter or state", name, values)
    # A single number is held as an array, perhaps by scenario. `shape_of` leaves out that axis.
    if not isinstance(values[name], np.ndarray) or problem.shape_of(name):
        raise InputError(f"{name} is not a single number, so it cannot be fitted.")
    return np.asarray(values[name])
