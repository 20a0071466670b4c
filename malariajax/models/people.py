"""Which of a model's states are people. Free of JAX."""

from collections.abc import Iterable, Sequence
from typing import Protocol

# By convention, a state's name ends in h for a human host and in v for a vector.
_PEOPLE = "_h"
_MOSQUITOES = "_v"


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
    """Return the states that count people, in the order given.

    If some flow is an infection, the people are a population that the flows join: the one whose
    infected states end in `_h`, or else the one that the first infection enters. Otherwise they are
    the states that end in `_h`, or, if none does, all that do not end in `_v`.
    """
    states = list(states)
    infected = [flow.target for flow in flows if flow.infection and flow.target]
    if infected:
        infected_people = [name for name in infected if name.endswith(_PEOPLE)]
        population = population_of(infected_people or [infected[0]], flows)
        return [name for name in states if name in population]
    named_as_people = [name for name in states if name.endswith(_PEOPLE)]
    if named_as_people:
        return named_as_people
    return [name for name in states if not name.endswith(_MOSQUITOES)]


def population_of(members: Iterable[str], flows: Sequence[Link]) -> set[str]:
    """Return the states `members`, and all that flows join to them, however indirectly."""
    forwards = [(flow.source, flow.target) for flow in flows if flow.source and flow.target]
    backwards = [(target, source) for source, target in forwards]
    return reached(members, forwards + backwards)


def reached(start: Iterable[str], links: list[tuple[str, str]]) -> set[str]:
    """Return the states `start`, and all that the (source, target) links lead to from them."""
    found = set(start)
    while True:
        one_link_away = {target for source, target in links if source in found}
        if one_link_away <= found:
            return found
        found |= one_link_away
