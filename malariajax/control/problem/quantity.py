"""What a named number means and which values it may take. Free of JAX, so checks are instant."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from malariajax.errors import InputError


@dataclass(frozen=True)
class Quantity:
    """Describes a parameter, state, control or output.

    Attributes:
        description: What it is, in a few words.
        unit: Its unit; "1" for a pure number.
        low: The least valid value.
        high: The greatest valid value.
        above_low: Whether `low` itself is excluded, as for a divisor.
    """

    description: str
    unit: str = "1"
    low: float = -math.inf
    high: float = math.inf
    above_low: bool = False

    @property
    def valid_range(self) -> str:
        """The valid values in interval notation."""
        opening = "(" if self.above_low or self.low == -math.inf else "["
        closing = ")" if self.high == math.inf else "]"
        return f"{opening}{self.low:g}, {self.high:g}{closing}"

    def excludes(self, values: np.ndarray) -> np.ndarray:
        """Which values are out of range. A NaN is not: it fails its own scenario alone."""
        too_low = values <= self.low if self.above_low else values < self.low
        return too_low | (values > self.high)

    def check(self, name: str, values: ArrayLike) -> None:
        """Raise if a value is out of range. The message calls the values `name`."""
        values = np.asarray(values)
        if values.ndim == 0 and self.low < float(values) <= self.high:
            return  # The usual case, for which NumPy's comparisons are slow.
        values = np.atleast_1d(values)
        excluded = self.excludes(values)
        if not excluded.any():
            return
        position = tuple(np.argwhere(excluded)[0])
        place = ""
        if values.size > 1:
            place = " at position " + ", ".join(map(str, position))
        raise InputError(
            f"{name} is {values[position]:g}{place}, outside its valid range {self.valid_range}."
        )
