"""Where the rates switch on a state, as in `where(x.I > 0.2, a, b)`.

A *threshold* is a comparison or a rounding of what depends on a state. Its result is its *side*.

A `trace` holds all of a problem's functions as one jaxpr, in which an *equation* is one primitive
operation. Its `results` name the variables that hold the functions' values, and `flattened` inlines
its calls. `x` and `u` have an array for each state and each control. A *policy* is a feedback law
that chooses the controls, and a *jump* is a change of the states at an interval's start.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Bool, Float

from malariajax.control.problem.named import Scalar
from malariajax.control.system import tracing
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts
from malariajax.control.system.switches import SWITCHES
from malariajax.control.system.tracing import Atom, Trace


class Thresholds:
    """The thresholds on states that controls move, whose crossing `solve` cannot differentiate.

    It is false if there are none.
    """

    def __init__(self, trace: Trace):
        self._trace = trace
        self._sides: list[Var] = []
        # Usually nothing that depends on a state or a control is compared or rounded.
        if not trace.moves_through(tracing.STEPWISE):
            return  # Without the cost of flattening.
        self._trace = trace = trace.flattened
        rates = trace.atoms_of(("derivatives", "cost"))
        thresholds = _thresholds_between(trace, _steered_states(trace), rates)
        self._sides = [equation.outvars[0] for equation in thresholds]

    def __bool__(self) -> bool:
        return bool(self._sides)

    def sides(self, t: Scalar, x: Parts, u: Parts, p: Parameters) -> Float[Array, " sides"]:
        """Numbers that stay the same until a threshold is crossed."""
        sides = self._trace.evaluate(self._sides, p, t, x, u)
        return tracing.in_one_vector(t, sides)


class RatesAndSides(NamedTuple):
    """The rates and the thresholds at one point.

    Attributes:
        rates: The rates of the states, the cost and the outputs; then any levels of a policy's.
        sides: The result of each comparison or rounding.
        positions: For each side, a continuous value that is 0 where that side changes.
        at_every_integer: For each side, whether it changes at every whole position too.
    """

    rates: Float[Array, " rates"]
    sides: Float[Array, " thresholds"]
    positions: Float[Array, " thresholds"]
    at_every_integer: Bool[Array, " thresholds"]


class Branching:
    """The thresholds on any state, in a policy too, which the derivatives of `simulate` follow.

    It is false if there are none.
    """

    def __init__(self, trace: Trace):
        self._trace = trace
        self._thresholds: list[JaxprEqn] = []
        # Usually nothing that depends on a state or a control is compared or rounded.
        if not trace.moves_through(tracing.STEPWISE):
            return  # Without the cost of flattening.
        self._trace = trace = trace.flattened
        results = trace.results
        self._rates = [*results["derivatives"], results["cost"], *results["outputs"].values()]
        sources = list(trace.x)
        wanted = list(self._rates)
        if results["policy"]:  # The controls then follow the states.
            sources += trace.u
            wanted += results["policy"]
        # A comparison of integers has no continuous position, and is left out.
        thresholds = _thresholds_between(trace, sources, wanted)
        self._thresholds = [each for each in thresholds if tracing.is_float(each.invars[0])]

    def __bool__(self) -> bool:
        return bool(self._thresholds)

    def read(
        self,
        t: Scalar,
        x: Parts,
        p: Parameters,
        levels: Callable[[Parts | None], Parts],
        sides: Array | None,
    ) -> RatesAndSides:
        """The rates and the thresholds at the time `t` and the states `x`.

        Args:
            t: The time.
            x: The states.
            p: The parameters.
            levels: Gives the controls from the policy's choice, which is `None` without a policy.
            sides: If given, each threshold is held on this side, wherever the states are.
        """
        trace = self._trace
        side_variables = [equation.outvars[0] for equation in self._thresholds]
        sizes = [tracing.type_of(variable).size for variable in side_variables]
        held = {} if sides is None else _by_variable(sides, side_variables, sizes)

        # `evaluate` takes the `known` variables as given, and does not compute them.
        chosen = trace.evaluate(trace.results["policy"], p, t, x, known=held)
        u = levels(chosen)
        operand_atoms = [equation.invars for equation in self._thresholds]
        wanted = (self._rates, side_variables, operand_atoms)
        rates, found_sides, operands = trace.evaluate(wanted, p, t, x, u, known=held)
        if chosen:
            rates = [*rates, *u]

        positions = []
        at_every_integer = []
        for equation, values in zip(self._thresholds, operands, strict=True):
            switch = SWITCHES[equation.primitive.name]
            positions.append(switch.position(*values))
            at_every_integer.append(switch.at_every_integer)
        return RatesAndSides(
            rates=tracing.in_one_vector(t, rates),
            sides=tracing.in_one_vector(t, found_sides),
            positions=tracing.in_one_vector(t, positions),
            at_every_integer=jnp.asarray(np.repeat(at_every_integer, sizes)),
        )


def _by_variable(flat: Array, variables: list[Var], sizes: list[int]) -> dict[Var, Array]:
    """`flat` cut into pieces of these sizes, each in the shape and type of its variable."""
    pieces = jnp.split(flat, np.cumsum(sizes)[:-1])
    values = {}
    for variable, piece in zip(variables, pieces, strict=True):
        like = tracing.type_of(variable)
        values[variable] = piece.reshape(like.shape).astype(like.dtype)
    return values


def _thresholds_between(trace: Trace, sources: Iterable[Var], wanted: list[Atom]) -> list[JaxprEqn]:
    """The comparisons and roundings on the way from `sources` to `wanted`."""
    reached = tracing.dependants(trace.jaxpr, sources)
    equations, _ = tracing.needed(trace.jaxpr, wanted)
    return [
        equation
        for equation in equations
        if equation.primitive.name in tracing.STEPWISE and equation.outvars[0] in reached
    ]


def _steered_states(trace: Trace) -> list[Var]:
    """The states that a control moves, directly or through other states."""
    # For each state, the variables of its derivative and of its value after any jump.
    changes = {}
    for index, state in enumerate(trace.x):
        atoms = [trace.results["derivatives"][index]]
        if trace.results["jump"]:
            atoms.append(trace.results["jump"][index])
        changes[state] = tracing.variables(atoms)

    steered: list[Var] = []
    while True:
        reached = tracing.dependants(trace.jaxpr, [*trace.u, *steered])
        found = [state for state in trace.x if not reached.isdisjoint(changes[state])]
        if len(found) == len(steered):
            return steered
        steered = found
