"""Equations whose kinks can be rounded off, for `optimise.smoothing`.

Every kink of `abs`, `maximum`, `minimum`, `clip` or `where` is that of `max(y, 0)`, which is the
greatest `s y` over slopes `0 ≤ s ≤ 1`. Taking `band (s - slope)² / 2` from that gives a function
with a continuous derivative. It is exact at `y = 0` if `slope` is the optimum's own subgradient,
and on the side of the kink that a `slope` of 0 or 1 belongs to (Bertsekas 1982, "Constrained
Optimization and Lagrange Multiplier Methods", section 3.3).

A kink that the states pass through within an interval has no one subgradient there. Its slope is
held at a half and `band / 8` is added back, which leaves it exact outside the band.

A root of a control, such as `sqrt(u)`, has an infinite slope at 0. Within the band it becomes the
parabola through 0 that meets it smoothly. A band of 0 leaves everything as it was.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from malariajax.control.problem.named import INTERVAL
from malariajax.control.system import tracing
from malariajax.control.system.tracing import Read, Trace

BAND, SLOPE = "kink band", "kink slope"
"""The internal tables: a band for each kink, and a slope for each interval and kink."""

_CORNERS, _ROOTS = {"abs", "max", "min", "clamp", "select_n"}, {"sqrt", "cbrt", "pow"}
_RESULTS = {"flow": ("derivatives", "cost"), "jump": ("jump", "jump_cost"), "end": ("terminal",)}


class Sides(NamedTuple):
    """Each kink's `y`, by where in an interval it is met. In this order they fill the tables."""

    crossed: Float[Array, " crossed"]
    """Those in the flow that depend on the states."""
    flow: Float[Array, " in_flow"]
    jump: Float[Array, " in_jump"]
    end: Float[Array, " at_end"]


def count(trace: Trace) -> int:
    """How many kinks there are."""
    if not trace.moves_through(_CORNERS | _ROOTS):
        return 0  # Without tracing again.
    return sum(map(_entries, _find(trace.flattened)))


def smoothed(trace: Trace) -> Trace:
    """The equations with each kink rounded as the tables say, and the result `kinks`."""
    trace = trace.flattened
    places, tables = _find(trace), trace.parameters.internal
    firsts = dict(zip(places, np.cumsum([0, *map(_entries, places)]).tolist(), strict=False))
    sides: dict[int, Array] = {}

    def rule(equation: JaxprEqn, read: Read) -> list[Array] | None:
        if equation not in places:
            return None
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        shape, first = tracing.type_of(equation.outvars[0]).shape, firsts[equation]
        slopes = read(tables[SLOPE])[read(tables[INTERVAL]).astype(jnp.int32)]

        def settings(y: Array, offset: int = 0) -> tuple[Array, Array]:
            start = first + offset * math.prod(shape)
            sides[start], own = jnp.broadcast_to(y, shape), slice(start, start + math.prod(shape))
            return read(tables[BAND])[own].reshape(shape), slopes[own].reshape(shape)

        def rounded_off(y: Array, is_on: Array, offset: int = 0) -> Array:
            """What softening takes from `max(y, 0)`, which is `y` where it `is_on`."""
            is_finite = jnp.isfinite(y)
            y = jnp.where(is_finite, y, 0)
            band, slope = settings(y, offset)
            best = best_slope(y, band, slope)
            soft = best * y - band * (best - slope) ** 2 / 2
            soft += band / 8 if places[equation] == "crossed" else 0
            return jnp.where(is_finite & (band > 0), jnp.where(is_on, y, 0) - soft, 0)

        if name in _ROOTS:
            power = operands[1] if name == "pow" else 1 / 2 if name == "sqrt" else 1 / 3
            return [_root(equation, operands, power, settings(operands[0])[0])]
        if name == "select_n":  # Near a kink it acts as `maximum` or as `minimum` does.
            holds, otherwise, chosen = operands
            sign = jnp.where((chosen > otherwise) == holds, 1, -1)
            return [
                lax.select_n(*operands) - sign * rounded_off(sign * (chosen - otherwise), holds)
            ]
        if name == "abs":
            (y,) = operands
            return [jnp.where(y > 0, y, -y) - 2 * rounded_off(y, y > 0)]
        if name == "clamp":
            low, value, high = operands
            exact = jnp.where(low > value, low, jnp.where(value > high, high, value))
            below, above = (
                rounded_off(low - value, low > value),
                rounded_off(value - high, value > high, 1),
            )
            return [exact - below + above]
        first_operand, second = operands
        y = first_operand - second if name == "max" else second - first_operand
        exact = jnp.where((y > 0) | jnp.isnan(first_operand), first_operand, second)
        return [exact + (-1 if name == "max" else 1) * rounded_off(y, y > 0)]

    def by_place() -> dict[str, Sides]:
        def joined(place: str) -> Array:
            spans = [(firsts[e], _entries(e)) for e in places if places[e] == place]
            own = [sides[k] for k in sorted(sides) if any(a <= k < a + n for a, n in spans)]
            return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, own)])

        return {"kinks": Sides(*map(joined, Sides._fields))}

    return trace.rewritten(rule, by_place)


def best_slope(y: Array, band: Array, slope: Array) -> Array:
    """The derivative of the softened `max(y, 0)`."""
    return jnp.clip(slope + y / jnp.where(band > 0, band, 1), 0, 1)


def _root(equation: JaxprEqn, operands: list[Array], power: Array | float, band: Array) -> Array:
    base, width = operands[0], jnp.where(band > 0, band, 1)
    is_within = (band > 0) & (base >= 0) & (base < band) & (power > 0) & (power < 2)
    share = jnp.where(is_within, base / width, 0)
    parabola = width**power * share * (2 - power + (power - 1) * share)
    outside = jnp.where(is_within, width, base)
    exact = equation.primitive.bind(outside, *operands[1:], **equation.params)
    return jnp.where(is_within, parabola, exact)


def _find(trace: Trace) -> dict[JaxprEqn, str]:
    """The equations that have kinks, each with the place where it is met."""
    controlled, of_states = (tracing.dependants(trace.jaxpr, v) for v in (trace.u, trace.x))
    compared = {
        equation.outvars[0]
        for equation in trace.jaxpr.eqns
        if equation.primitive.name in tracing.COMPARISONS and equation.outvars[0] in trace.moving
    }
    found = {}
    for place, keys in _RESULTS.items():
        wanted = jax.tree.leaves([trace.results.get(key) for key in keys])
        for equation in tracing.needed(trace.jaxpr, wanted)[0]:
            name, first = equation.primitive.name, set(tracing.variables(equation.invars[:1]))
            if name == "select_n":
                is_kink = not compared.isdisjoint(first)
            elif name in _ROOTS:
                is_kink = not controlled.isdisjoint(first)
            else:
                is_kink = name in _CORNERS and equation.outvars[0] in trace.moving
            if is_kink and tracing.is_float(equation.outvars[0]) and not _is_guard(trace, equation):
                is_crossed = place == "flow" and name not in _ROOTS
                switch = equation.invars[:1] if name == "select_n" else equation.invars
                is_crossed &= not of_states.isdisjoint(tracing.variables(switch))
                found.setdefault(equation, "crossed" if is_crossed else place)
    return dict(sorted(found.items(), key=lambda item: Sides._fields.index(item[1])))


def _is_guard(trace: Trace, equation: JaxprEqn) -> bool:
    """Whether it only keeps a state from going below 0, which it never will by much."""
    others = [atom for atom in equation.invars if not any(atom is state for state in trace.x)]
    is_zero = len(others) == 1 and not np.any(getattr(others[0], "val", 1))
    return equation.primitive.name == "max" and is_zero


def _entries(equation: JaxprEqn) -> int:
    size = math.prod(tracing.type_of(equation.outvars[0]).shape)
    return 2 * size if equation.primitive.name == "clamp" else size
