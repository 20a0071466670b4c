"""What each compartment is for, read from the graph of a model's flows.

`reached(start, links)` is the states `start` and all that the (source, target) links lead to from
them. `population_of` is the same with every flow between two states as a link in both directions.
"""

import functools
from collections.abc import Collection, Sequence
from typing import NamedTuple

from malariajax.errors import InputError
from malariajax.models.people import population_of, reached

OUTSIDE = ""
"""The source of a birth, and the target of a death."""


class Edge(NamedTuple):
    """A flow without its rate."""

    number: int
    """The flow's place in the model's list, which tells apart two flows with the same ends."""
    source: str
    target: str
    infection: bool


class Population(NamedTuple):
    """States that exchange members, such as the people or the mosquitoes."""

    members: tuple[str, ...]
    susceptible: str
    """The state that takes in the population's infected when the disease is taken away."""


class Roles(NamedTuple):
    """The states by kind.

    Attributes:
        healthy: The states that can be occupied without the disease.
        infected: The states that only an infection leads to.
        sinks: The states that nothing leaves, such as counters. Analyses hold them at 0.
        populations: The groups of states that exchange members.
        infectious: The state whose share of its population is the prevalence.
    """

    healthy: tuple[str, ...]
    infected: tuple[str, ...]
    sinks: tuple[str, ...]
    populations: tuple[Population, ...]
    infectious: str


@functools.cache
def roles_of(states: tuple[str, ...], edges: tuple[Edge, ...]) -> Roles:
    """Sort the states of a model with these flows into healthy states, infected ones and sinks."""
    infections = [edge for edge in edges if edge.infection and edge.target]
    if not infections:
        raise InputError("No flow is marked infection=True, so the model has no R0.")
    newly_infected = {edge.target for edge in infections}
    sinks = set(states) - {edge.source for edge in edges} - newly_infected

    transitions = [(e.source, e.target) for e in edges if e.target and not e.infection]
    # The transitions are the flows that infect nobody. The harmless ones also avoid every state
    # that an infection enters.
    harmless = [(source, target) for source, target in transitions if target not in newly_infected]
    # A state is healthy if no infection leads to it, or if it can be reached without one.
    never_infected = set(states) - reached(newly_infected, transitions)
    healthy = reached({OUTSIDE, *never_infected}, harmless)

    populations = []
    for state in states:
        members = population_of([state], edges)
        is_listed = any(state in known.members for known in populations)
        if is_listed or members <= sinks:
            continue
        susceptible = _susceptible_among(_in_order(members - sinks, states), infections, healthy)
        if susceptible is not None:
            # In a population without births, this is how the healthy states are first found.
            healthy |= reached([susceptible], harmless)
            populations.append(Population(_in_order(members, states), susceptible))

    living_healthy = _in_order(healthy - sinks, states)
    if not living_healthy:
        raise InputError("The model needs a susceptible state as the source of an infection flow.")
    infected = _in_order(set(states) - healthy - sinks, states)
    return Roles(
        healthy=living_healthy,
        infected=infected,
        sinks=_in_order(sinks, states),
        populations=tuple(populations),
        infectious=_infectious_among(infected, infections[0].target, transitions),
    )


def _in_order(names: Collection[str], states: Sequence[str]) -> tuple[str, ...]:
    """`names`, in the order that they have in `states`."""
    return tuple(name for name in states if name in names)


def _susceptible_among(
    members: Sequence[str], infections: Sequence[Edge], healthy: Collection[str]
) -> str | None:
    """The susceptible state of the population with these members, if it has one.

    The first choice is a healthy state that an infection leaves. The next is any state that an
    infection leaves and none enters, and the last is any healthy state.
    """
    uninfected = set(members) - {edge.target for edge in infections}
    at_risk = [edge.source for edge in infections if edge.source in uninfected]
    healthy_at_risk = [name for name in at_risk if name in healthy]
    healthy_members = [name for name in members if name in healthy]
    candidates = healthy_at_risk + at_risk + healthy_members
    return candidates[0] if candidates else None


def _infectious_among(
    infected: Sequence[str], first_infected: str, transitions: list[tuple[str, str]]
) -> str:
    """The state that prevalence counts.

    It is `I_h`, the infectious humans, if there is one. Otherwise it is the first infected state
    that begins with I and follows from `first_infected`, the target of the model's first infection,
    or else that target.
    """
    if "I_h" in infected:
        return "I_h"
    later_stages = reached([first_infected], transitions)
    for name in infected:
        if name in later_stages and name[0] in "Ii":
            return name
    return first_infected
