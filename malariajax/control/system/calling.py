"""Calling each of a problem's functions once, for tracing, and checking what comes back."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.parts import BOUND_ON_STATES, Shape, TimeBound
from malariajax.control.problem.signatures import IN_TIME, RATE
from malariajax.control.problem.statement import (
    Problem,
    measures_of,
    starting_function,
)
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts
from malariajax.errors import InputError, require_known

Point = tuple[Scalar, Named, Named, Named]


def call_everything(
    problem: Problem, policy: PyTree, t: Scalar, x: Parts, u: Parts, numbers: Parameters
) -> dict[str, PyTree]:
    """Call each of the user's functions, and check what comes back."""
    states = Named("state", dict(zip(problem.state_names, x, strict=True)))
    controls = Named("control", dict(zip(problem.control_names, u, strict=True)))
    p = Named("parameter", numbers.named, numbers.internal)
    point = (t, states, controls, p)

    slopes = _in_order("dynamics", problem.dynamics, RATE, *point)
    if not isinstance(slopes, Mapping) or set(slopes) != set(states):
        came = ", ".join(map(str, slopes)) if isinstance(slopes, Mapping) else type(slopes).__name__
        raise InputError(
            f"dynamics must return a dictionary with the derivatives of {', '.join(states)}; "
            f"it returned {came}."
        )
    cost = _cost(problem, "running_cost", point)
    terminal = problem.terminal_cost(states, p) if problem.terminal_cost else 0.0
    outputs = _by_name(problem, "outputs", point)

    def bound(name: str, side: object) -> Array | None:
        if isinstance(side, TimeBound):
            what = f"A bound of {name}"
            value = _in_order(what, side.function, IN_TIME, t, p, advice=BOUND_ON_STATES)
            return _checked(what, value, problem.shape_of(name))
        return None

    chosen = None
    if policy is not None:
        levels = _in_order("A policy", eqx.combine(numbers.unnamed, policy), "t, x", t, states)
        if not isinstance(levels, Mapping):
            raise InputError("A policy must return a dictionary of control levels.")
        for name in levels:
            require_known("control", name, controls)
        chosen = tuple(
            _checked(n, levels.get(n, 0.0), v.shape) for n, v in zip(controls, u, strict=True)
        )

    breaks = problem.breaks(p) if callable(problem.breaks) else problem.breaks
    results = {
        "policy": chosen,
        "derivatives": tuple(
            _checked(f"The derivative of {name}", slopes[name], value.shape)
            for name, value in zip(states, x, strict=True)
        ),
        "cost": cost,
        "terminal": _checked("terminal_cost", terminal, ()),
        "measures": [
            _in_order("A limit that moves", f, IN_TIME, *point) for f in measures_of(problem)
        ],
        "outputs": outputs,
        "bounds": {name: [bound(name, s) for s in pair] for name, pair in problem.bounds.items()},
        "breaks": t > jnp.asarray(breaks, working_dtype()).ravel() if problem.breaks else None,
        "jump": None,
        "start": _computed_start(problem, p),
    }
    is_jumping = problem.jump or problem.jump_cost or problem.jump_outputs
    return results | _jump(problem, point, outputs) if is_jumping else results


def _computed_start(problem: Problem, p: Named) -> dict[str, Array]:
    """The starting values that are a function of the parameters, and have not been replaced."""
    names = [name for name in problem.state_names if name not in problem.initial_state]
    function = starting_function(problem)
    values = function(p) if names and function else {}
    return {name: _checked(name, values[name], problem.shape_of(name)) for name in names}


def _jump(problem: Problem, point: Point, outputs: dict[str, Array]) -> dict[str, PyTree]:
    """The states after the jump, and its cost. It and the flow each get every output."""
    states, after = point[1], _by_name(problem, "jump", point)
    for name in after:
        require_known("state", name, states)
    added = _by_name(problem, "jump_outputs", point)
    shapes = {name: value.shape for name, value in (added | outputs).items()}
    complete = lambda some: {n: _checked(n, some.get(n, 0.0), s) for n, s in shapes.items()}
    return {
        "jump": tuple(
            _checked(f"{name} after the jump", after.get(name, states[name]), states[name].shape)
            for name in states
        ),
        "jump_cost": _cost(problem, "jump_cost", point),
        "jump_outputs": complete(added),
        "outputs": complete(outputs),
    }


def _cost(problem: Problem, field: str, point: Point) -> Array:
    function = getattr(problem, field)
    return _checked(field, _in_order(field, function, RATE, *point) if function else 0.0, ())


def _by_name(problem: Problem, field: str, point: Point) -> dict[str, Array]:
    function = getattr(problem, field)
    values = _in_order(field, function, RATE, *point) if function else {}
    if not isinstance(values, Mapping):
        raise InputError(f"{field} must return a dictionary by name, not {type(values).__name__}.")
    return {name: _checked(name, values[name], jnp.shape(values[name])) for name in values}


def _in_order(
    what: str, function: Callable[..., Any], form: str, t: Scalar, *rest: Named, advice: str = ""
) -> Any:
    """Call a function whose first argument is the time, and say so if it looks for a name there."""
    try:
        return function(t, *rest)
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} has an `if`, `and`, `min` or the like on a value that varies. Write it with "
            "jnp.where(condition, a, b), & or jnp.minimum."
        ) from error
    except (AttributeError, TypeError, IndexError) as error:
        tried_attribute = getattr(error, "obj", None) is t
        if tried_attribute or "string indexing" in str(error):
            raise InputError(
                f"{what} must be a function of ({form}), in that order; it looked for a name in "
                f"the time t.{advice}"
            ) from None
        raise


def _checked(what: str, value: ArrayLike | None, shape: Shape) -> Array:
    if value is None or jnp.shape(value) not in (shape, ()):
        came = "None" if value is None else f"shape {jnp.shape(value)}"
        raise InputError(
            f"{what} must be {f'of shape {shape}' if shape else 'one number'}, not {came}."
        )
    return jnp.broadcast_to(jnp.asarray(value, working_dtype()), shape)
