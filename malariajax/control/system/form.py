"""What the form of the equations tells about the controls, whatever the numbers.

Each question is answered by tracing a derivative, and seeing which variables it depends on.

A `trace` holds all of a problem's functions as one jaxpr, with the variables `t`, `x` and `u` of
their arguments and the `results` by name. A *jump* is a change of the states at an interval's
start.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from malariajax.control.system import tracing
from malariajax.control.system.layout import Parts
from malariajax.control.system.tracing import Atom, Trace

# The results through which a control bears on the objective.
_OPTIMISED = ("derivatives", "cost", "jump", "jump_cost")
# A cast to an integer is a step too.
_WITHOUT_DERIVATIVE = tracing.STEPWISE | {"convert_element_type"}


def cost_curves_in_every_control(trace: Trace) -> bool:
    """Whether, for every control u, the running cost's derivative ∂L/∂u itself depends on u."""

    def running_cost(u: Parts, t: Array, x: Parts, p: PyTree) -> Array:
        return trace.evaluate(trace.results["cost"], p, t, x, u)

    t, x, u, p = trace.types
    jaxpr = jax.make_jaxpr(jax.grad(running_cost))(u, t, x, p).jaxpr
    controls = jaxpr.invars[: len(u)]
    for control, marginal_cost in zip(controls, jaxpr.outvars, strict=True):
        if not tracing.is_among(marginal_cost, tracing.dependants(jaxpr, [control])):
            return False
    return True


def acts_only_in_steps(trace: Trace) -> list[bool]:
    """For each control, whether it changes some rate or cost whose derivative in it is always 0.

    That is so if the control reaches the rate or cost only through `round` or the like.
    """
    # Usually no such operation is applied to anything that depends on a state or a control.
    if not trace.moves_through(_WITHOUT_DERIVATIVE):
        return [False] * len(trace.u)
    trace = trace.flattened  # With calls inlined, dependence is followed operation by operation.
    values = trace.atoms_of(_OPTIMISED)
    jvp = _jvp_in_each_control(trace, values)

    flags = []
    for index, control in enumerate(trace.u):
        changed_by_control = tracing.dependants(trace.jaxpr, [control])
        changed_by_tangent = tracing.dependants(jvp, [jvp.invars[index]])
        first = index * len(values)
        tangents = jvp.outvars[first : first + len(values)]
        has_step = any(
            tracing.is_among(value, changed_by_control)
            and not tracing.is_among(tangent, changed_by_tangent)
            for value, tangent in zip(values, tangents, strict=True)
        )
        flags.append(has_step)
    return flags


def _jvp_in_each_control(trace: Trace, values: list[Atom]) -> Jaxpr:
    """The jaxpr of the tangents of all `values`, as each control in turn moves alone.

    Its first inputs are the controls' tangents. Its outputs are ordered by control, then by value.
    """

    def tangents(directions: Parts, t: Array, x: Parts, u: Parts, p: PyTree) -> list[list[Array]]:
        def for_control(index: int) -> list[Array]:
            def values_at(level: Array) -> list[Array]:
                levels = (*u[:index], level, *u[index + 1 :])
                return trace.evaluate(values, p, t, x, levels)

            _, changes = jax.jvp(values_at, (u[index],), (directions[index],))
            return list(map(jnp.asarray, changes))

        return [for_control(index) for index in range(len(u))]

    t, x, u, p = trace.types
    return jax.make_jaxpr(tangents)(u, t, x, u, p).jaxpr
