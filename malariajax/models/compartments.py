"""A compartmental model, stated once as its flows.

Its functions take the time `t`, and the states `x`, controls `u` and parameters `p` by name.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from malariajax.control.problem.named import Amount, Named, Scalar
from malariajax.control.problem.signatures import RATE, form_of
from malariajax.errors import require_known
from malariajax.models.people import people_among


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
    rate: Amount
    infection: bool = False
    fatal: bool = False


@dataclass(frozen=True)
class Compartments:
    """Turns a function from `(t, x, u, p)` to a list of `Flow` into a problem's `dynamics`."""

    flows: Callable[[Scalar, Named, Named, Named], Sequence[Flow]]

    def __post_init__(self):
        form_of("flows", self.flows, RATE)  # Raises at once if its arguments are wrong.

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        """Return each state's derivative: its inflow less its outflow."""
        derivatives: dict[str, Any] = {}
        for flow in self.flows(t, x, u, p):
            gain = (flow.target, flow.rate)
            loss = (flow.source, -flow.rate)
            for name, change in (gain, loss):
                if name is None:  # This end lies outside the model.
                    continue
                require_known("state", name, x)
                if name in derivatives:
                    derivatives[name] = derivatives[name] + change
                else:
                    derivatives[name] = change
        return {name: derivatives.get(name, 0.0) for name in x}

    @property
    def outputs(self) -> Callable[..., dict[str, Any]]:
        """A problem's default outputs: the people's `infections` and `deaths`, where marked."""
        return _InfectionsAndDeaths(self.flows)


@dataclass(frozen=True)
class _InfectionsAndDeaths:
    """Sums the flows of people that are marked `infection`, and those that are marked `fatal`."""

    flows: Callable[[Scalar, Named, Named, Named], Sequence[Flow]]

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        """Return the two rates by name, leaving out one for which no flow is marked."""
        import jax.numpy as jnp

        flows = self.flows(t, x, u, p)
        # The people are found by the states' names and by the flows that join them.
        states = list(x)
        for flow in flows:
            states += [end for end in (flow.source, flow.target) if end]
        people = set(people_among(states, flows))
        of_people = [flow for flow in flows if flow.source in people or flow.target in people]
        marked = {
            "infections": [flow.rate for flow in of_people if flow.infection],
            "deaths": [flow.rate for flow in of_people if flow.fatal],
        }
        totals = {}
        for name, rates in marked.items():
            if rates:
                # A rate is an array if its state is one, as with age groups.
                totals[name] = sum(jnp.sum(rate) for rate in rates)
        return totals


def deaths(x: Named, rate: Amount, *states: str) -> list[Flow]:
    """Return a flow out of the model from each of `states`, all at one rate per head."""
    return [Flow(state, None, rate * x[state]) for state in states]
