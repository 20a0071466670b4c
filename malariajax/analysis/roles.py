"""What each compartment is for, read from the graph of a model's flows."""

import functools
from typing import NamedTuple

from malariajax.errors import InputError
from malariajax.models.people import population_of, reached

OUTSIDE = ""


class Edge(NamedTuple):
    """A flow without its rate. Births come from `OUTSIDE`, and deaths go there."""

    place: int
    source: str
    target: str
    infection: bool


class Population(NamedTuple):
    """States that exchange members, such as the people or the mosquitoes."""

    members: tuple[str, ...]
    susceptible: str
    """Where its infected are put when the disease is taken away."""


class Roles(NamedTuple):
    """The states by kind.

    Attributes:
        healthy: Those that can be occupied without the disease.
        infected: Those that only an infection leads to.
        sinks: Those that nothing leaves, such as counters. They are held at 0.
        populations: All but the sinks that belong to none.
        infectious: The state whose share of its population is the prevalence.
    """

    healthy: tuple[str, ...]
    infected: tuple[str, ...]
    sinks: tuple[str, ...]
    populations: tuple[Population, ...]
    infectious: str


@functools.cache
def roles_of(states: tuple[str, ...], edges: tuple[Edge, ...]) -> Roles:
    """Sort the states of a model with these flows."""
    infections = [edge for edge in edges if edge.infection and edge.target]
    if not infections:
        raise InputError("No flow is marked infection=True, so the model has no R0.")
    entries = {edge.target for edge in infections}
    moves = [(e.source, e.target) for e in edges if e.target and not e.infection]
    harmless = [move for move in moves if move[1] not in entries]
    sinks = set(states) - {edge.source for edge in edges} - entries

    healthy = reached({OUTSIDE, *set(states) - reached(entries, moves)}, harmless)
    populations = []
    for state in states:
        members = population_of([state], edges)
        if any(state in known.members for known in populations) or members <= sinks:
            continue
        exposed = [e.source for e in infections if e.source in members - entries]
        # Without births, the first state that is infected from is the one that is susceptible.
        candidates = [name for name in exposed if name in healthy] + exposed
        candidates += [name for name in states if name in (members & healthy) - sinks]
        if candidates:
            healthy |= reached(candidates[:1], harmless)
            populations.append(Population(tuple(n for n in states if n in members), candidates[0]))

    ordered = lambda names: tuple(name for name in states if name in names)
    infected = ordered(set(states) - healthy - sinks)
    if not ordered(healthy - sinks):
        raise InputError("The model needs a susceptible state as the source of an infection flow.")
    first = reached([infections[0].target], moves)
    likely = [n for n in infected if n in first and n[0] in "Ii"] or [infections[0].target]
    infectious = "I_h" if "I_h" in infected else likely[0]
    return Roles(ordered(healthy - sinks), infected, ordered(sinks), tuple(populations), infectious)
