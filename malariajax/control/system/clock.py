"""How the equations depend on time: what to watch, and where they switch from branch to branch.

A `trace` holds all of a problem's functions as one jaxpr, in which an *equation* is one primitive
operation, and an *atom* is a variable or a literal. A variable is *timed* if it depends on the time
but on no state or control, and *moving* if it depends on a state or control. The *forcing* is the
timed variables through which time enters the rest. A *flattened* trace has its calls inlined.

A *switch* is an operation with branches, such as `>` or `floor`. Its *position* is a continuous
function of its operands that is 0, or for some a whole number, where the branch changes. The time
of such a change is a *break*. A *signal* is a parameter that varies in time, such as rain.

The *watched* values are those that are sampled densely before integrating, to find how many steps
their variation in time needs.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, Float

from malariajax.control.problem.named import Scalar
from malariajax.control.problem.signal import EVENLY_SAMPLED
from malariajax.control.system import tracing
from malariajax.control.system.inputs import Parameters
from malariajax.control.system.layout import Parts
from malariajax.control.system.switches import SWITCHES, BranchPoint
from malariajax.control.system.tracing import Atom, Trace

# The keys of a trace's results that are integrated, and of all that matter within an interval.
_RATES = ("derivatives", "cost", "outputs")
_ALONG_THE_PATH = (*_RATES, "policy", "measures", "breaks")

# Primitives, by what they make of the time: t + c, c t, a polynomial, and a pulse or a cycle.
_SHIFTS = {"add", "sub", "convert_element_type", "copy", "broadcast_in_dim"}
_SCALINGS = {"mul", "div", "neg"}
_POLYNOMIAL = _SHIFTS | _SCALINGS | {"integer_pow", "square"}
_SMOOTH_FEATURES = {"exp", "tanh", "logistic", "sin", "cos", "erf"}
_FEATURES = _SMOOTH_FEATURES | tracing.DISCONTINUOUS | {"abs", "max", "min", "clamp"}

# Each step doubles the order to which the root is right, so two give its first three derivatives.
_NEWTON_STEPS = 2


class _Kind(enum.Enum):
    """The kinds of function of time that `is_predictable` tells apart."""

    SHIFTED = "t + c"
    SCALED = "a t + c"
    DISCOUNT = "exp(a t + c), or a product of such factors and signals"
    SIGNAL = "a continuous function of evenly sampled signals"
    OTHER = "anything else"


def is_predictable(trace: Trace) -> bool:
    """Whether time enters only through evenly sampled signals and through discount factors.

    Steps that are no longer than the signals' spacing then see all that there is.
    """
    if _timers(trace):
        return False
    wanted = trace.atoms_of(_ALONG_THE_PATH)
    equations, _ = tracing.needed(trace.jaxpr, wanted)
    kinds: dict[Var, _Kind] = {trace.t: _Kind.SHIFTED}
    for equation in equations:
        if tracing.gives_any(equation, trace.timed):
            operand_kinds = [kinds[v] for v in tracing.variables(equation.invars) if v in kinds]
            kinds |= dict.fromkeys(equation.outvars, _kind_of(equation, operand_kinds))
    forcing_kinds = {kinds[variable] for variable in trace.forcing(wanted)}
    return forcing_kinds <= {_Kind.SIGNAL, _Kind.DISCOUNT}


def _kind_of(equation: JaxprEqn, operand_kinds: list[_Kind]) -> _Kind:
    """The kind of function of time that an equation gives, from those of its timed operands."""
    name = equation.primitive.name
    kinds = set(operand_kinds)
    # A signal on an even grid marks its own operations with this `jax.named_scope`.
    is_within_signal = EVENLY_SAMPLED in str(equation.source_info.name_stack)
    if is_within_signal and kinds <= {_Kind.SHIFTED, _Kind.SIGNAL}:
        return _Kind.SIGNAL

    # Exactly one operand is timed, and it is linear in the time.
    if operand_kinds in ([_Kind.SHIFTED], [_Kind.SCALED]):
        if name in _SHIFTS:
            return operand_kinds[0]
        if name in _SCALINGS:
            return _Kind.SCALED
        return _Kind.DISCOUNT if name == "exp" else _Kind.OTHER

    if kinds == {_Kind.SIGNAL} and not tracing.uses_any(equation, tracing.DISCONTINUOUS):
        return _Kind.SIGNAL
    if kinds <= {_Kind.SIGNAL, _Kind.DISCOUNT} and name in _SCALINGS:
        return _Kind.DISCOUNT
    return _Kind.OTHER


class _TimedSwitch(NamedTuple):
    """An operation whose branch depends on the time alone, as in `t > 100`."""

    switch: BranchPoint
    operands: list[Atom]


class Clock:
    """The parts of a flattened trace that depend on time alone.

    Attributes:
        has_breaks: Whether any of those parts can have a discontinuity or a corner.
        is_entangled: Whether time itself meets the states or controls, as in `cos(t - x.phase)`,
            or a state counts it. Only the whole rates then show what it does.
        reads: For each leaf of the parameters, whether the watched values or the breaks need it.
    """

    def __init__(self, trace: Trace):
        self._trace = trace
        wanted = trace.atoms_of(_ALONG_THE_PATH)
        equations, used = tracing.needed(trace.jaxpr, wanted)
        timed_equations = [e for e in equations if tracing.gives_any(e, trace.timed)]
        self._switches, self._indices = _sources_of_breaks(trace, timed_equations, used)
        self.has_breaks = bool(self._switches or self._indices)

        self._timers = _timers(trace)
        self._watched: list[Atom] = list(trace.forcing(wanted))
        # If the forcing holds one of these, time itself meets the states or controls.
        bare_times = _rescaled_times(trace, timed_equations)
        self.is_entangled = (
            not bare_times.isdisjoint(self._watched)
            or _is_shaped_by_states(trace, equations)
            or bool(self._timers)
        )
        if self.is_entangled:
            self._watched += trace.atoms_of(_RATES)

        examined = [*self._watched, *self._indices]
        for timed_switch in self._switches:
            examined += timed_switch.operands
        _, touched = tracing.needed(trace.jaxpr, examined)
        self.reads = [variable in touched for variable in jax.tree.leaves(trace.parameters)]

    def watched(self, t: Scalar, x: Parts, u: Parts, p: Parameters) -> Float[Array, " watched"]:
        """Every value that the steps must resolve. `x` and `u` count only if it is entangled."""
        values = self._trace.evaluate(self._watched, p, t, x, u)
        return tracing.in_one_vector(t, values)

    def after(self, elapsed: Scalar, x: Parts, p: Parameters) -> Parts:
        """The states `x`, with those that count time advanced by the time `elapsed`."""
        derivatives = self._trace.results["derivatives"]
        rates = self._trace.evaluate([derivatives[index] for index in self._timers], p)
        states = list(x)
        for index, rate in zip(self._timers, rates, strict=True):
            states[index] = x[index] + elapsed * rate
        return tuple(states)

    def branches(self, t: Scalar, p: Parameters) -> Float[Array, " branches"]:
        """Numbers that tell which branch each switch takes. They change only at a break."""
        sides = []
        for switch, position in self._positions(t, p):
            if switch.at_every_integer:
                # NaN differs from itself, and so would look like a break at every time.
                sides.append(jnp.nan_to_num(jnp.floor(position)))
            else:
                sides.append(position > 0)
        indices = self._trace.evaluate(self._indices, p, t)
        return tracing.in_one_vector(t, [*sides, *indices])

    def following(self, t: Scalar, p: Parameters, within: Scalar) -> Scalar:
        """`t` itself, but with the derivatives in `p` of any break nearer than `within`.

        A step that ends on a break then moves with it as the parameters change. A break is a root
        in time of a switch's position, so Newton's method gives its derivatives.
        """
        if not self._switches:
            return t

        def distances(t: Scalar) -> Array:
            """How far each position is from the nearest at which its switch changes branch."""
            found = []
            for switch, position in self._positions(t, p):
                if switch.at_every_integer:
                    position = position - jnp.round(position)
                found.append(position)
            return tracing.in_one_vector(t, found)

        def newton_steps(t: Scalar) -> tuple[Array, Array]:
            """For each switch, its Newton step (0 if its root is far), and whether it is near."""
            distance, speed = jax.jvp(distances, (t,), (jnp.ones_like(t),))
            is_near = jnp.abs(distance) < within * jnp.abs(speed)
            safe_speed = jnp.where(is_near, speed, 1)
            return jnp.where(is_near, distance / safe_speed, 0), is_near

        fixed_time = lax.stop_gradient(t)
        _, is_near = newton_steps(fixed_time)
        root = fixed_time
        for _ in range(_NEWTON_STEPS):
            steps, _ = newton_steps(root)
            # Switches that coincide share the break, so their steps are averaged.
            root -= steps.sum() / jnp.maximum(is_near.sum(), 1)
        # The bracket is 0, but has the root's derivatives.
        return fixed_time + (root - lax.stop_gradient(root))

    def _positions(self, t: Scalar, p: Parameters) -> list[tuple[BranchPoint, Array]]:
        """Each switch, with its position at the time `t`."""
        operands = self._trace.evaluate([each.operands for each in self._switches], p, t)
        positions = []
        for (switch, _), values in zip(self._switches, operands, strict=True):
            positions.append((switch, switch.position(*values)))
        return positions


def _sources_of_breaks(
    trace: Trace, timed_equations: list[JaxprEqn], used: set[Var]
) -> tuple[list[_TimedSwitch], list[Var]]:
    """The switches among these equations, and the `used` integers that others make from the time.

    Such an integer, like the index that a search returns, shows a break by changing.
    """
    switches = []
    indices = []
    for equation in timed_equations:
        name = equation.primitive.name
        timed_operands = trace.timed.intersection(tracing.variables(equation.invars))
        # What is computed from integers and flags changes only when they do.
        if not any(map(tracing.is_float, timed_operands)):
            continue
        is_cast_to_float = name == "convert_element_type" and tracing.is_float(equation.outvars[0])
        is_equality_test = name in ("eq", "ne")  # It holds for an instant, which adds nothing.
        if is_cast_to_float or is_equality_test:
            continue
        if name in SWITCHES:
            switches.append(_TimedSwitch(SWITCHES[name], list(equation.invars)))
        else:
            indices += [v for v in equation.outvars if v in used and not tracing.is_float(v)]
    return switches, indices


def _rescaled_times(trace: Trace, timed_equations: list[JaxprEqn]) -> set[Var]:
    """The time, and what these equations make of it by sums, products and quotients alone."""
    found = {trace.t}
    for equation in timed_equations:
        timed_operands = trace.timed.intersection(tracing.variables(equation.invars))
        if equation.primitive.name in _SHIFTS | _SCALINGS and timed_operands <= found:
            found.update(equation.outvars)
    return found


def _timers(trace: Trace) -> list[int]:
    """The indices of the states that count time, and make a pulse, a cycle or a break of it."""
    return [
        index
        for index, state in enumerate(trace.x)
        if _counts_time(trace, index) and _makes_a_feature(trace, state)
    ]


def _counts_time(trace: Trace, index: int) -> bool:
    """Whether the state at `index` is one number that changes at a fixed rate, and never jumps.

    An age is such a state. A *jump* is a change of the states at an interval's start.
    """
    state = trace.x[index]
    derivative = trace.results["derivatives"][index]
    after_jump = trace.results["jump"]
    if tracing.type_of(state).shape:
        return False
    if after_jump and after_jump[index] is not state:
        return False
    if isinstance(derivative, Literal):
        return bool(derivative.val != 0)
    return derivative not in trace.moving and derivative not in trace.timed


def _makes_a_feature(trace: Trace, state: Var) -> bool:
    """Whether a state reaches an operation that can make a pulse, a cycle or a break."""
    reached = tracing.dependants(trace.jaxpr, [state])
    return any(
        tracing.gives_any(equation, reached) and tracing.uses_any(equation, _FEATURES)
        for equation in trace.jaxpr.eqns
    )


def _is_shaped_by_states(trace: Trace, equations: list[JaxprEqn]) -> bool:
    """Whether a polynomial in time meets a state inside a function, as in `exp(-t**2 / x)`."""
    # What arithmetic makes of the time, perhaps together with states and controls.
    polynomials = {trace.t}
    for equation in equations:
        name = equation.primitive.name
        operands = tracing.variables(equation.invars)
        if polynomials.isdisjoint(operands):
            continue
        if name in _POLYNOMIAL:
            polynomials.update(equation.outvars)
        elif name in _SMOOTH_FEATURES and not trace.moving.isdisjoint(operands):
            return True
    return False
