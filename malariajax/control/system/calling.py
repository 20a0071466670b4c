"""Calling each of a problem's functions once, for tracing, and checking what comes back."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.statement import Problem, Shape, TimeBound
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts
from malariajax.errors import InputError, require_known


def call_everything(
    problem: Problem, policy: PyTree, t: Scalar, x: Parts, u: Parts, numbers: Parameters
) -> dict[str, PyTree]:
    """Call each of the user's functions, and check what comes back."""
    states = Named("state", dict(zip(problem.state_names, x, strict=True)))
    controls = Named("control", dict(zip(problem.control_names, u, strict=True)))
    p = Named("parameter", numbers.named, numbers.internal)

    slopes = problem.dynamics(t, states, controls, p)
    if not isinstance(slopes, Mapping) or set(slopes) != set(states):
        came = ", ".join(map(str, slopes)) if isinstance(slopes, Mapping) else type(slopes).__name__
        raise InputError(
            f"dynamics must return a dictionary with the derivatives of {', '.join(states)}; "
            f"it returned {came}."
        )
    cost = problem.running_cost(t, states, controls, p) if problem.running_cost else 0.0
    terminal = problem.terminal_cost(states, p) if problem.terminal_cost else 0.0
    outputs = problem.outputs(t, states, controls, p) if problem.outputs else {}

    def bound(name: str, side: object) -> Array | None:
        if isinstance(side, TimeBound):
            return _checked(f"A bound of {name}", side.function(t, p), problem.shape_of(name))
        return None

    chosen = None
    if policy is not None:
        levels = eqx.combine(numbers.unnamed, policy)(t, states)
        if not isinstance(levels, Mapping):
            raise InputError("A policy must return a dictionary of control levels.")
        for name in levels:
            require_known("control", name, controls)
        chosen = tuple(
            _checked(n, levels.get(n, 0.0), v.shape) for n, v in zip(controls, u, strict=True)
        )

    return {
        "policy": chosen,
        "slopes": tuple(
            _checked(f"The derivative of {name}", slopes[name], value.shape)
            for name, value in zip(states, x, strict=True)
        ),
        "cost": _checked("running_cost", cost, ()),
        "terminal": _checked("terminal_cost", terminal, ()),
        "measures": [
            _checked("What a ceiling limits", f(states, p), ()) for f in problem._measures
        ],
        "outputs": {name: _checked(name, v, jnp.shape(v)) for name, v in outputs.items()},
        "bounds": {name: [bound(name, s) for s in pair] for name, pair in problem.bounds.items()},
    }


def _checked(what: str, value: ArrayLike | None, shape: Shape) -> Array:
    if value is None or jnp.shape(value) not in (shape, ()):
        came = "None" if value is None else f"shape {jnp.shape(value)}"
        raise InputError(
            f"{what} must be {f'of shape {shape}' if shape else 'one number'}, not {came}."
        )
    return jnp.broadcast_to(jnp.asarray(value, working_dtype()), shape)
