"""How the equations depend on time: what to watch, and where they switch from branch to branch."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Float

from malariajax.control.problem.named import Scalar
from malariajax.control.problem.signal import EVENLY_SAMPLED
from malariajax.control.system import tracing
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts
from malariajax.control.system.tracing import Trace

_INTEGRATED = ("derivatives", "cost", "outputs", "policy", "measures", "breaks")
_SHIFTS = {"add", "sub", "convert_element_type", "copy", "broadcast_in_dim"}
_SCALINGS = {"mul", "div", "neg"}
_SHAPING = {"exp", "tanh", "logistic", "sin", "cos", "erf"}


class Switch(NamedTuple):
    """Where an operation changes its branch."""

    position: Callable[..., Array]
    """A function of the operands."""
    at_every_integer: bool = False
    """Whether it switches at each whole position, and not just at 0."""


SWITCHES = {
    **dict.fromkeys((*tracing.COMPARISONS, "max", "min"), Switch(jnp.subtract)),
    **dict.fromkeys(("abs", "sign"), Switch(jnp.asarray)),
    "clamp": Switch(lambda low, value, high: (value - low) * (high - value)),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), Switch(jnp.asarray, True)),
    "round": Switch(lambda value: value + 0.5, True),
    "rem": Switch(jnp.divide, True),
}
_FEATURES = _SHAPING | tracing.JUMPING | {"abs", "max", "min", "clamp"}


def is_predictable(trace: Trace) -> bool:
    """Whether time enters only through evenly sampled signals and through discount factors.

    Steps that are no longer than the signals' spacing then see all that there is.
    """
    if _timers(trace):
        return False
    wanted = jax.tree.leaves([trace.results[key] for key in _INTEGRATED])
    kinds: dict[Var, str] = {trace.t: "shifted"}
    for equation in tracing.needed(trace.jaxpr, wanted)[0]:
        if not trace.timed.isdisjoint(equation.outvars):
            given = [kinds[v] for v in tracing.variables(equation.invars) if v in kinds]
            kinds |= dict.fromkeys(equation.outvars, _kind_of(equation, given))
    return all(kinds[variable] in ("signal", "discount") for variable in trace.forcing(wanted))


def _kind_of(equation: JaxprEqn, given: list[str]) -> str:
    """The kind of function of time that an equation gives, from those of its timed operands."""
    name, kinds = equation.primitive.name, set(given)
    if EVENLY_SAMPLED in str(equation.source_info.name_stack) and kinds <= {"shifted", "signal"}:
        return "signal"
    if given in (["shifted"], ["scaled"]):
        if name in _SHIFTS:
            return given[0]
        return "scaled" if name in _SCALINGS else "discount" if name == "exp" else "any"
    if kinds == {"signal"} and tracing.JUMPING.isdisjoint(tracing.operations(equation)):
        return "signal"
    return "discount" if kinds <= {"signal", "discount"} and name in _SCALINGS else "any"


class Clock:
    """The parts of a flattened trace that depend on time alone.

    Attributes:
        has_breaks: Whether any of them can jump or turn a corner.
        is_entangled: Whether time itself meets the states or controls, as in `cos(t - x.phase)`,
            or a state counts it. Only the whole rates then show what it does.
    """

    def __init__(self, trace: Trace):
        self._trace = trace
        wanted = jax.tree.leaves([trace.results[key] for key in _INTEGRATED])
        equations, used = tracing.needed(trace.jaxpr, wanted)
        self._watched = trace.forcing(wanted)
        self._switches: list[tuple[Switch, list]] = []
        self._choices: list[Var] = []  # Integers from elsewhere, such as a search's result.
        linear = {trace.t}
        for equation in (e for e in equations if not trace.timed.isdisjoint(e.outvars)):
            name, timed = equation.primitive.name, trace.timed & set(_inputs_of(equation))
            if name in _SHIFTS | _SCALINGS and timed <= linear:
                linear.update(equation.outvars)
            is_cast = name == "convert_element_type" and tracing.is_float(equation.outvars[0])
            if is_cast or name in ("eq", "ne") or not any(map(tracing.is_float, timed)):
                continue
            if name in SWITCHES:
                self._switches.append((SWITCHES[name], list(equation.invars)))
            else:
                self._choices += [v for v in equation.outvars if v in used and _is_whole(v)]
        self.has_breaks = bool(self._switches or self._choices)
        self._timers = _timers(trace)
        self.is_entangled = (
            not linear.isdisjoint(self._watched)
            or _is_shaped_by_states(trace, equations)
            or bool(self._timers)
        )
        if self.is_entangled:
            self._watched += jax.tree.leaves([trace.results[key] for key in _INTEGRATED[:3]])
        operands = [atom for _, atoms in self._switches for atom in atoms]
        touched = tracing.needed(trace.jaxpr, [*self._watched, *operands, *self._choices])[1]
        self.reads = [variable in touched for variable in jax.tree.leaves(trace.parameters)]
        """For each leaf of the parameters, whether it matters here."""

    def watched(self, t: Scalar, x: Parts, u: Parts, p: Parameters) -> Float[Array, " watched"]:
        """Every value that the steps must follow. `x` and `u` count only if it is entangled."""
        return tracing.in_one_vector(t, self._trace.evaluate(self._watched, p, t, x, u))

    def after(self, elapsed: Scalar, x: Parts, p: Parameters) -> Parts:
        """The states, with those that count time moved on."""
        slopes = {place: self._trace.results["derivatives"][place] for place in self._timers}
        slopes = self._trace.evaluate(slopes, p)
        return tuple(a + elapsed * slopes[i] if i in slopes else a for i, a in enumerate(x))

    def branches(self, t: Scalar, p: Parameters) -> Float[Array, " branches"]:
        """Numbers that stay the same until there is a break."""
        sides = [
            jnp.nan_to_num(jnp.floor(position)) if switch.at_every_integer else position > 0
            for switch, position in self._positions(t, p)
        ]
        return tracing.in_one_vector(t, [*sides, *self._trace.evaluate(self._choices, p, t)])

    def following(self, t: Scalar, p: Parameters, within: Scalar) -> Scalar:
        """`t`, moving with the parameters as does any break that is `within` that time of it.

        Two of Newton's steps on the switch give the first three derivatives of its root.
        """
        if not self._switches:
            return t

        def distances(t: Scalar) -> Array:
            return tracing.in_one_vector(
                t,
                [
                    position - jnp.round(position) if switch.at_every_integer else position
                    for switch, position in self._positions(t, p)
                ],
            )

        def newton_steps(t: Scalar) -> tuple[Array, Array]:
            distance, speed = jax.jvp(distances, (t,), (jnp.ones_like(t),))
            is_near = jnp.abs(distance) < within * jnp.abs(speed)
            return jnp.where(is_near, distance / jnp.where(is_near, speed, 1), 0), is_near

        held = root = lax.stop_gradient(t)
        near = newton_steps(held)[1]
        for _ in range(2):
            # Switches that coincide share the break.
            root -= newton_steps(root)[0].sum() / jnp.maximum(near.sum(), 1)
        return held + (root - lax.stop_gradient(root))

    def _positions(self, t: Scalar, p: Parameters) -> list[tuple[Switch, Array]]:
        operands = self._trace.evaluate([atoms for _, atoms in self._switches], p, t)
        pairs = zip(self._switches, operands, strict=True)
        return [(switch, switch.position(*values)) for (switch, _), values in pairs]


def _timers(trace: Trace) -> list[int]:
    """The places of the states that grow at a fixed rate, and can time a pulse or a cycle."""
    found, jump = [], trace.results["jump"]
    for place, (state, slope) in enumerate(zip(trace.x, trace.results["derivatives"], strict=True)):
        if isinstance(slope, Var):
            is_steady = slope not in trace.moving and slope not in trace.timed
        else:
            is_steady = slope.val != 0
        if is_steady and not tracing.type_of(state).shape and (not jump or jump[place] is state):
            reached = tracing.dependants(trace.jaxpr, [state])
            met = (e for e in trace.jaxpr.eqns if not reached.isdisjoint(e.outvars))
            if any(not _FEATURES.isdisjoint(tracing.operations(equation)) for equation in met):
                found.append(place)
    return found


def _is_shaped_by_states(trace: Trace, equations: list[JaxprEqn]) -> bool:
    """Whether a polynomial in time meets a state inside a function, as in `exp(-t**2 / x)`."""
    polynomial = {trace.t}
    for equation in equations:
        name, inputs = equation.primitive.name, set(_inputs_of(equation))
        if polynomial.isdisjoint(inputs):
            continue
        if name in _SHIFTS | _SCALINGS | {"integer_pow", "square"}:
            polynomial.update(equation.outvars)
        elif name in _SHAPING and not trace.moving.isdisjoint(inputs):
            return True
    return False


def _inputs_of(equation: JaxprEqn) -> list[Var]:
    return tracing.variables(equation.invars)


def _is_whole(variable: Var) -> bool:
    return not tracing.is_float(variable)
