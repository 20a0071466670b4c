"""Which of a model's states are people. Free of JAX."""

from collections.abc import Iterable, Sequence
from typing import Protocol

_PEOPLE, _MOSQUITOES = "_h", "_v"


class Link(Protocol):
    """A flow, with or without its rate. An end that is empty lies outside the model."""

    @property
    def source(self) -> str | None:
        """The state that it leaves."""

    @property
    def target(self) -> str | None:
        """The state that it enters."""

    @property
    def infection(self) -> bool:
        """Whether those who move are newly infected."""
        ...


class HasPopulationParameter:
    """Marks a problem whose states are shares of its parameter `population`."""


def people_among(states: Iterable[str], flows: Sequence[Link] = ()) -> list[str]:
    """The states that count people, in order.

    Given flows with an infection, they are the population whose infected end in `_h`, or else that
    of the first infection. Otherwise they are those that end in `_h`, or else all but the `_v`.
    """
    states = list(states)
    infected = [flow.target for flow in flows if flow.infection and flow.target]
    if infected:
        members = population_of([n for n in infected if n.endswith(_PEOPLE)] or infected[:1], flows)
        return [name for name in states if name in members]
    marked = [name for name in states if name.endswith(_PEOPLE)]
    return marked or [name for name in states if not name.endswith(_MOSQUITOES)]


def population_of(members: Iterable[str], flows: Sequence[Link]) -> set[str]:
    """These states, and all that exchange members with them, however indirectly."""
    links = [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
    return reached(members, links + [(target, source) for source, target in links])


def reached(start: Iterable[str], links: list[tuple[str, str]]) -> set[str]:
    """`start`, and every state that the links lead to from there."""
    found = set(start)
    while more := {target for source, target in links if source in found} - found:
        found |= more
    return found
