"""What the form of the equations tells about the controls, whatever the numbers."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from malariajax.control.system import tracing
from malariajax.control.system.layout import Parts
from malariajax.control.system.tracing import Trace


def cost_curves_in_every_control(trace: Trace) -> bool:
    """Whether the running cost's slope in each control depends on that control."""

    def marginal_costs(u: Parts, t: Array, x: Parts, p: PyTree) -> Parts:
        return jax.grad(lambda u: trace.evaluate(trace.results["cost"], p, t, x, u))(u)

    t, x, u, p = trace.types
    jaxpr = jax.make_jaxpr(marginal_costs)(u, t, x, p).jaxpr
    return all(
        slope in tracing.dependants(jaxpr, [control]) if tracing.variables([slope]) else False
        for control, slope in zip(jaxpr.invars, jaxpr.outvars, strict=False)
    )


def acts_without_slope(trace: Trace) -> list[bool]:
    """For each control, whether a derivative or cost depends on it but has no slope in it."""
    keys = ("derivatives", "cost", "jump", "jump_cost")
    wanted = jax.tree.leaves([trace.results.get(key) for key in keys])

    def changes(along: Parts, t: Array, x: Parts, u: Parts, p: PyTree) -> list[list[Array]]:
        def change(place: int) -> list[Array]:
            moved = lambda v: trace.evaluate(wanted, p, t, x, (*u[:place], v, *u[place + 1 :]))
            return list(map(jnp.asarray, jax.jvp(moved, (u[place],), (along[place],))[1]))

        return [change(place) for place in range(len(u))]

    if not trace.moves_through(tracing.STEPWISE | {"convert_element_type"}):
        return [False] * len(trace.u)
    flat = trace.flattened
    trace, wanted = flat, jax.tree.leaves([flat.results.get(key) for key in keys])
    jaxpr, found = jax.make_jaxpr(changes)(trace.types[2], *trace.types).jaxpr, []
    for place, control in enumerate(trace.u):
        reached = tracing.dependants(trace.jaxpr, [control])
        sloping = tracing.dependants(jaxpr, [jaxpr.invars[place]])
        slopes = jaxpr.outvars[place * len(wanted) : (place + 1) * len(wanted)]
        found.append(
            any(
                reached.intersection(tracing.variables([value]))
                and not sloping.intersection(tracing.variables([slope]))
                for value, slope in zip(wanted, slopes, strict=True)
            )
        )
    return found
