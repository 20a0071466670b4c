"""A compartmental model, stated once as its flows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from malariajax.errors import require_known


class Flow(NamedTuple):
    """A movement between compartments.

    Attributes:
        source: The state that it leaves, or `None` for births and arrivals.
        target: The state that it enters, or `None` for deaths and departures.
        rate: How many move per unit of time.
        infection: Whether those who move are newly infected.
        fatal: Whether those who move die of the disease.
    """

    source: str | None
    target: str | None
    rate: Any
    infection: bool = False
    fatal: bool = False


@dataclass(frozen=True)
class Compartments:
    """Turns a function from `(t, x, u, p)` to a list of `Flow` into a problem's `dynamics`."""

    flows: Callable[[Any, Any, Any, Any], Sequence[Flow]]

    def __call__(self, t: Any, x: Any, u: Any, p: Any) -> dict[str, Any]:
        """Each state's inflow less its outflow."""
        slopes: dict[str, Any] = {}
        for flow in self.flows(t, x, u, p):
            for name, change in ((flow.target, flow.rate), (flow.source, -flow.rate)):
                if name is not None:
                    require_known("state", name, x)
                    slopes[name] = slopes[name] + change if name in slopes else change
        return {name: slopes.get(name, 0.0) for name in x}


def deaths(x: Any, rate: Any, *states: str) -> list[Flow]:
    """Deaths from each of `states` at one rate per head."""
    return [Flow(state, None, rate * x[state]) for state in states]
