"""Where the rates switch on a state, as in `where(x.I > 0.2, a, b)`."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Bool, Float

from malariajax.control.problem.named import Scalar
from malariajax.control.system import tracing
from malariajax.control.system.clock import SWITCHES
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts
from malariajax.control.system.tracing import Trace


class Thresholds:
    """Comparisons and roundings of the states that controls move. It is false if there are none."""

    def __init__(self, trace: Trace):
        self._trace, self._steps = trace, []
        if not trace.moves_through(tracing.STEPWISE):
            return
        self._trace = trace = trace.flattened
        rates = jax.tree.leaves([trace.results[key] for key in ("derivatives", "cost")])
        self._steps = [each.outvars[0] for each in _steps(trace, rates, _steered_states(trace))]

    def __bool__(self) -> bool:
        return bool(self._steps)

    def sides(self, t: Scalar, x: Parts, u: Parts, p: Parameters) -> Float[Array, " sides"]:
        """Numbers that stay the same until a threshold is crossed."""
        return tracing.in_one_vector(t, self._trace.evaluate(self._steps, p, t, x, u))


class Reading(NamedTuple):
    """The equations at one point.

    Attributes:
        rates: Of the states, the cost and the outputs; and then the levels that a policy chose.
        sides: The result of each comparison or rounding.
        positions: Each of those changes where its position is 0, or else `at_every_integer`.
    """

    rates: Float[Array, " rates"]
    sides: Float[Array, " thresholds"]
    positions: Float[Array, " thresholds"]
    at_every_integer: Bool[Array, " thresholds"]


class Branching:
    """The comparisons and roundings of any state, a policy's too. It is false if there are none."""

    def __init__(self, trace: Trace):
        self._trace, self._steps = trace, []
        if not trace.moves_through(tracing.STEPWISE):
            return
        self._trace = trace = trace.flattened
        results = trace.results
        self._rates = [*results["derivatives"], results["cost"], *results["outputs"].values()]
        wanted = [*self._rates, *(results["policy"] or ())]
        steps = _steps(trace, wanted, trace.x + trace.u * bool(results["policy"]))
        self._steps = [equation for equation in steps if tracing.is_float(equation.invars[0])]

    def __bool__(self) -> bool:
        return bool(self._steps)

    def read(
        self,
        t: Scalar,
        x: Parts,
        p: Parameters,
        levels: Callable[[Parts | None], Parts],
        sides: Array | None,
    ) -> Reading:
        """With the `sides` held, if they are given. `levels` takes the choice of any policy."""
        trace, results = self._trace, [equation.outvars[0] for equation in self._steps]
        types = list(map(tracing.type_of, results))
        sizes, held = [each.size for each in types], {}
        if sides is not None:
            parts = zip(results, jnp.split(sides, np.cumsum(sizes)[:-1]), types, strict=True)
            held = {v: a.reshape(like.shape).astype(like.dtype) for v, a, like in parts}
        chosen = trace.evaluate(trace.results["policy"], p, t, x, known=held)
        u, operands = levels(chosen), [equation.invars for equation in self._steps]
        rates, values, operands = trace.evaluate((self._rates, results, operands), p, t, x, u, held)
        switches = [SWITCHES[equation.primitive.name] for equation in self._steps]
        positions = [each.position(*own) for each, own in zip(switches, operands, strict=True)]
        return Reading(
            tracing.in_one_vector(t, [*rates, *(u if chosen else ())]),
            tracing.in_one_vector(t, values),
            tracing.in_one_vector(t, positions),
            jnp.asarray(np.repeat([each.at_every_integer for each in switches], sizes)),
        )


def _steps(trace: Trace, wanted: list[tracing.Atom], sources: Iterable[Var]) -> list[JaxprEqn]:
    """The comparisons and roundings on the way from `sources` to `wanted`."""
    reached = tracing.dependants(trace.jaxpr, sources)
    return [
        equation
        for equation in tracing.needed(trace.jaxpr, wanted)[0]
        if equation.primitive.name in tracing.STEPWISE and equation.outvars[0] in reached
    ]


def _steered_states(trace: Trace) -> list[Var]:
    """Those that a control moves, directly or through others."""
    changes = [
        tracing.variables(
            jax.tree.leaves(
                [
                    own[place]
                    for own in (trace.results["derivatives"], trace.results.get("jump"))
                    if own
                ]
            )
        )
        for place in range(len(trace.x))
    ]
    steered: list[Var] = []
    while True:
        reached = tracing.dependants(trace.jaxpr, [*trace.u, *steered])
        found = [x for x, own in zip(trace.x, changes, strict=True) if not reached.isdisjoint(own)]
        if len(found) == len(steered):
            return steered
        steered = found
