"""A paper's own formula for R0, as a check on a value or an index that it prints.

An *index* is a normalised sensitivity of R0 to a parameter p: (p / R0) dR0/dp.

A `Line` is a row of the table that compares a paper with us: `what` is compared, the `published`
text, and `ours`. A `Reason` explains a difference, and counts only if it `holds`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import SupportsFloat

from malariajax.control.problem.statement import Problem
from malariajax.papers.lines import Line, Reason, compare_value

# A complex step subtracts nothing, so it can be small enough to leave no truncation error.
_COMPLEX_STEP = 1e-20
# The formula must give our value to about the seven digits that are shown.
_RELATIVE_TOLERANCE = 1e-7


def values_of(problem: Problem, levels: Mapping[str, float] | None = None) -> SimpleNamespace:
    """Return one scenario's parameters, and these levels of its controls, as plain numbers."""
    numbers = {name: float(number) for name, number in problem.parameters.items()}
    return SimpleNamespace(**numbers, **(levels or {}))


@dataclass(frozen=True)
class PrintedR0:
    """A paper's formula for R0, which uses none of our analysis.

    Where a printed number differs from ours and the formula gives ours, that explains it.

    Attributes:
        source: Where the formula is printed.
        formula: R0 as a function of the values. It must accept complex ones.
        values: The paper's values.
    """

    source: str
    formula: Callable[[SimpleNamespace], complex]
    values: SimpleNamespace

    def compare_r0(self, what: str, published: str, ours: SupportsFloat) -> Line:
        """Return the line for a printed value of R0."""
        r0 = self.formula(self.values).real
        reason = Reason(
            f"At the paper's values, its own R0 ({self.source}) is {r0:.7g}, as ours is.",
            holds=math.isclose(r0, ours, rel_tol=_RELATIVE_TOLERANCE),
        )
        return compare_value(what, published, ours, reason)

    def compare_index(
        self, what: str, published: str, ours: SupportsFloat, name: str, note: str = ""
    ) -> Line:
        """Return the line for the printed sensitivity index of the parameter `name`."""
        index = self._index(name)
        reason = Reason(
            f"Its own R0 ({self.source}), differentiated in {name}, gives our {index:.7g}.",
            holds=math.isclose(index, ours, rel_tol=_RELATIVE_TOLERANCE),
        )
        return compare_value(what, published, ours, reason, note)

    def _index(self, name: str) -> float:
        """(p / R0) dR0/dp for the parameter p called `name`, by complex-step differentiation."""
        # To first order in the step h, R0(p (1 + ih)) = R0(p) + ih p dR0/dp.
        values = dict(vars(self.values))
        values[name] *= complex(1, _COMPLEX_STEP)
        r0 = self.formula(SimpleNamespace(**values))
        return r0.imag / r0.real / _COMPLEX_STEP
