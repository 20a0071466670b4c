"""Calling each of a problem's functions once, for tracing, and checking what comes back.

The order of the calls must not change. It sets that of the traced equations, and stored results
keep a hash of those, to check that a resumed run is the same.

A *jump* is a change of the states at an interval's start. A *break* is a time at which the
equations change abruptly. An *output* is a further amount to total over time, such as spend, and a
*measure* is one number that a constraint limits.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.control.problem.arrays import working_dtype
from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.parts import BOUND_ON_STATES, Shape, TimeBound
from malariajax.control.problem.signatures import IN_TIME, RATE
from malariajax.control.problem.statement import Problem, measures_of, starting_function
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts
from malariajax.errors import InputError, require_known


class _Point(NamedTuple):
    """The arguments of a user's function."""

    t: Scalar
    x: Named
    u: Named
    p: Named


def call_everything(
    problem: Problem, policy: PyTree, t: Scalar, x: Parts, u: Parts, parameters: Parameters
) -> dict[str, PyTree]:
    """Call each of the user's functions at one point, and check what comes back.

    `policy` is a feedback policy without its weights, which are in `parameters`; or `None`.

    Returns:
        These results, which become those of the traced equations:

        - "derivatives": the right-hand side, with one array for each state.
        - "cost", "terminal": the running and the terminal cost.
        - "outputs": the outputs' rates, by name.
        - "measures": for each constraint, its measures and their sizes.
        - "policy": the level of each control that the policy chooses, or `None`.
        - "bounds": each control's two bounds, with `None` for one that is no function.
        - "breaks": whether `t` is past each of the problem's breaks, or `None`.
        - "start": the starting values that are computed from the parameters, by name.
        - "jump": each state after the jump, or `None`. If the problem has jumps, there are
          "jump_cost" and "jump_outputs" too.
    """
    point = _Point(
        t=t,
        x=Named("state", dict(zip(problem.state_names, x, strict=True))),
        u=Named("control", dict(zip(problem.control_names, u, strict=True))),
        p=Named("parameter", parameters.named, parameters.internal),
    )
    derivatives = _derivatives(problem, point)
    cost = _cost(problem, "running_cost", point)
    terminal_cost = problem.terminal_cost(point.x, point.p) if problem.terminal_cost else 0.0
    outputs = _by_name(problem, "outputs", point)
    levels = None
    if policy is not None:
        levels = _chosen_levels(eqx.combine(parameters.unnamed, policy), point)
    breaks = problem.breaks(point.p) if callable(problem.breaks) else problem.breaks

    results = {
        "policy": levels,
        "derivatives": tuple(
            _checked(f"The derivative of {name}", derivatives[name], point.x[name].shape)
            for name in point.x
        ),
        "cost": cost,
        "terminal": _checked("terminal_cost", terminal_cost, ()),
        # What is limited has been traced before, so a mistake here is in a limit of `(t, p)`.
        "measures": [
            _call("A limit that moves", measure, IN_TIME, *point)
            for measure in measures_of(problem)
        ],
        "outputs": outputs,
        "bounds": {name: _bounds_in_time(problem, name, point) for name in problem.bounds},
        # As comparisons with the time, stated breaks are found just as those in the equations are.
        "breaks": t > jnp.asarray(breaks, working_dtype()).ravel() if problem.breaks else None,
        "jump": None,
        "start": _computed_start(problem, point.p),
    }
    if problem.jump or problem.jump_cost or problem.jump_outputs:
        results |= _jump_results(problem, point, outputs)
    return results


def _derivatives(problem: Problem, point: _Point) -> Mapping[str, ArrayLike]:
    """What `dynamics` returns, checked to name exactly the states."""
    derivatives = _call("dynamics", problem.dynamics, RATE, *point)
    if not isinstance(derivatives, Mapping):
        returned = type(derivatives).__name__
    elif set(derivatives) != set(point.x):
        returned = ", ".join(map(str, derivatives))
    else:
        return derivatives
    raise InputError(
        f"dynamics must return a dictionary with the derivatives of {', '.join(point.x)}; "
        f"it returned {returned}."
    )


def _chosen_levels(policy: Callable[..., Any], point: _Point) -> Parts:
    """The level that a feedback policy gives each control: 0 for any that it does not name."""
    levels = _call("A policy", policy, "t, x", point.t, point.x)
    if not isinstance(levels, Mapping):
        raise InputError("A policy must return a dictionary of control levels.")
    for name in levels:
        require_known("control", name, point.u)
    return tuple(_checked(name, levels.get(name, 0.0), point.u[name].shape) for name in point.u)


def _bounds_in_time(problem: Problem, name: str, point: _Point) -> list[Array | None]:
    """A control's lower and upper bound at this time, with `None` for one that is no function."""
    what = f"A bound of {name}"
    values = []
    for bound in problem.bounds[name]:
        if isinstance(bound, TimeBound):
            value = _call(what, bound.function, IN_TIME, point.t, point.p, advice=BOUND_ON_STATES)
            values.append(_checked(what, value, problem.shape_of(name)))
        else:
            values.append(None)
    return values


def _computed_start(problem: Problem, p: Named) -> dict[str, Array]:
    """The starting values that are a function of the parameters, and have not been replaced."""
    names = [name for name in problem.state_names if name not in problem.initial_state]
    function = starting_function(problem)
    values = function(p) if names and function else {}
    return {name: _checked(name, values[name], problem.shape_of(name)) for name in names}


def _jump_results(problem: Problem, point: _Point, outputs: dict[str, Array]) -> dict[str, PyTree]:
    """The states after the jump, its cost, and what it adds to each output.

    An output may be named by the jump alone, or by the rates in `outputs` alone. Both are therefore
    returned with every output's name, and 0 for those that they lack.
    """
    changed_states = _by_name(problem, "jump", point)
    for name in changed_states:
        require_known("state", name, point.x)
    jump_outputs = _by_name(problem, "jump_outputs", point)
    shapes = {name: value.shape for name, value in (jump_outputs | outputs).items()}

    def with_every_output(some: dict[str, Array]) -> dict[str, Array]:
        return {name: _checked(name, some.get(name, 0.0), shapes[name]) for name in shapes}

    states_after = []
    for name in point.x:
        before = point.x[name]
        after = changed_states.get(name, before)
        states_after.append(_checked(f"{name} after the jump", after, before.shape))
    return {
        "jump": tuple(states_after),
        "jump_cost": _cost(problem, "jump_cost", point),
        "jump_outputs": with_every_output(jump_outputs),
        "outputs": with_every_output(outputs),
    }


def _cost(problem: Problem, field: str, point: _Point) -> Array:
    """The one number that the problem's function in `field` gives; 0 if there is none."""
    function = getattr(problem, field)
    cost = _call(field, function, RATE, *point) if function else 0.0
    return _checked(field, cost, ())


def _by_name(problem: Problem, field: str, point: _Point) -> dict[str, Array]:
    """The dictionary that the problem's function in `field` gives; empty if there is none."""
    function = getattr(problem, field)
    values = _call(field, function, RATE, *point) if function else {}
    if not isinstance(values, Mapping):
        raise InputError(f"{field} must return a dictionary by name, not {type(values).__name__}.")
    return {name: _checked(name, values[name], jnp.shape(values[name])) for name in values}


def _call(
    what: str, function: Callable[..., Any], form: str, t: Scalar, *rest: Named, advice: str = ""
) -> Any:
    """Call `function(t, *rest)`, and explain two common mistakes in it.

    One is a Python `if` on a traced value. The other is arguments in another order than `form`,
    which shows when the function looks for a name in `t`. Errors call the function `what`.
    """
    try:
        return function(t, *rest)
    except jax.errors.TracerBoolConversionError as error:
        raise InputError(
            f"{what} has an `if`, `and`, `min` or the like on a value that varies. Write it with "
            "jnp.where(condition, a, b), & or jnp.minimum."
        ) from error
    except (AttributeError, TypeError, IndexError) as error:
        tried_attribute = getattr(error, "obj", None) is t
        tried_key = "string indexing" in str(error)
        if tried_attribute or tried_key:
            raise InputError(
                f"{what} must be a function of ({form}), in that order; it looked for a name in "
                f"the time t.{advice}"
            ) from None
        raise


def _checked(what: str, value: ArrayLike | None, shape: Shape) -> Array:
    """`value` as floats of this shape. One number is broadcast, and anything else is refused."""
    if value is None or jnp.shape(value) not in (shape, ()):
        wanted = f"of shape {shape}" if shape else "one number"
        given = "None" if value is None else f"shape {jnp.shape(value)}"
        raise InputError(f"{what} must be {wanted}, not {given}.")
    return jnp.broadcast_to(jnp.asarray(value, working_dtype()), shape)
