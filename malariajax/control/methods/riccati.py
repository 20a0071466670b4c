"""The backward half of the second-order sweep: the costates, and a feedback policy.

The gradient is exact for the discretised problem, so the sweep stops at the true optimum. The
second derivatives only steer, and come from the equations frozen at the middle of each step.
That costs a fraction of the exact ones and, on the problems tried, no more iterations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from malariajax.control import adjoint, optimality, penalty, tracing
from malariajax.control.adjoint import Slopes, Step
from malariajax.control.forward import Chunk, Path, Schedule, gain_layout
from malariajax.control.lanes import lanewise, row
from malariajax.control.layout import Parts
from malariajax.control.methods import box, small
from malariajax.control.methods.small import Matrix, plus, product, scaled
from malariajax.control.system import System

# Beyond this many states and controls, spelled-out matrices take too long to compile.
_MOST_SPELLED_OUT = 9


class Policy(NamedTuple):
    """The next schedule: `controls + change + gains (new states - states)`."""

    change: Schedule
    gains: Float[Array, "intervals controls*states lanes"]
    saving: Float[Array, " lanes"]
    """What `change` saves, to first order."""

    @classmethod
    def blank(cls, system: System, path: Path) -> "Policy":
        """The policy that changes nothing."""
        intervals, count, lanes = path.controls.shape
        gains = jnp.zeros((intervals, count * system.states.size, lanes), path.controls.dtype)
        return cls(jnp.zeros_like(path.controls), gains, jnp.zeros_like(path.objective))


class _Value(NamedTuple):
    """The cost to go under the policy, as a quadratic in the states and then the controls."""

    slope: Any
    """Its gradient, less the gradient without the policy."""
    hessian: Any


def backward_sweep(
    chunk: Chunk, path: Path, damping: Float[Array, " lanes"]
) -> tuple[Slopes, Policy]:
    """The objective's slopes along `path`, and the policy that minimises its quadratic model."""
    system = chunk.system
    states, controls = system.states, system.controls
    scalars = not any(states.shapes + controls.shapes)
    spelled = chunk.fused and scalars and states.size + controls.size <= _MOST_SPELLED_OUT
    listed = (lambda a: [listed(b) for b in a] if a.ndim > 1 else a) if spelled else (lambda a: a)

    reach = optimality.reach(chunk, path.controls)
    stiffening = damping[None, None] / jnp.where(reach > 0, reach, 1)

    def packed(hessian: Array) -> Any:
        """A Hessian in the states, as one in the states and controls."""
        hessian = jnp.pad(hessian, [(0, controls.size), (0, controls.size), (0, 0)])
        return [listed(line[: i + 1]) for i, line in enumerate(hessian)] if spelled else hessian

    arrive, bends = adjoint.edge_jumps(chunk, path), None
    if system.constrained:
        bends = penalty.on_edges(system, path.states, chunk.parameters, jax.hessian)

    def cross_back(done: Array, loop: tuple) -> tuple:
        (costate, value, x_after, slopes, policy, tape), index = loop, len(path.steps) - 1 - done
        interval, x, u = adjoint.crossing(chunk, path, index)

        def step_back(_: Array, step: Step, sums: tuple) -> tuple:
            return chunk.map(functools.partial(_step_back, system), step, u, *sums)

        if bends is not None:
            bent = jax.tree.map(jnp.add, value.hessian, packed(row(bends, index)))
            value = value._replace(hessian=bent)
        sums = (arrive(index, costate), jax.tree.map(jnp.zeros_like, u), value, x_after)
        (costate, gradient, value, x), tape = adjoint.retrace(
            chunk, interval, x, u, tape, step_back, sums
        )
        room = (controls.read(table, index) for table in (chunk.lower, chunk.upper, stiffening))
        choose = functools.partial(_choose, system)
        value, change, gains, saving = chunk.map(choose, value, gradient, u, *room)
        policy = Policy(
            controls.write(policy.change, index, change),
            gain_layout(system).write(policy.gains, index, gains),
            policy.saving + saving,
        )
        return costate, value, x, slopes.write(system, index, gradient, costate), policy, tape

    last, end = adjoint.final_costate(chunk, path), path.states[-1]
    hessian = lanewise(jax.hessian(system.terminal_cost))(end, chunk.parameters)
    flat = jnp.zeros((states.size + controls.size, *damping.shape), hessian.dtype)
    value = _Value(listed(flat), packed(hessian))

    found = (Slopes.ending_in(last, path), Policy.blank(system, path))
    first = (states.split(last), value, states.split(end), *found, adjoint.blank_tape(chunk))
    return lax.fori_loop(jnp.int32(0), len(path.steps), cross_back, first)[3:5]


def _step_back(
    system: System,
    step: Step,
    u: Parts,
    after: Parts,
    gradient: Parts,
    value: _Value,
    x_after: Parts,
    p: PyTree,
) -> tuple[Parts, Parts, _Value, Parts]:
    """Carry one scenario's costate, gradient, quadratic model and state back over a step."""
    before, gradient = adjoint.pull_back(system, step, u, after, gradient, p)
    x, costate = jax.tree.map(lambda a, b: (a + b) / 2, (step.x, before), (x_after, after))
    value = _carry_back(system, step.forcings[1], step.length, x, costate, u, value, p)
    return before, gradient, value, step.x


def _carry_back(
    system: System,
    forcing: Parts,
    length: Array,
    x: Parts,
    costate: Parts,
    u: Parts,
    value: _Value,
    p: PyTree,
) -> _Value:
    """Carry one scenario's quadratic model back over a step, by Simpson's rule."""
    slope, hessian = small.unpack(value.slope), small.unpack_symmetric(value.hessian)
    n, size = system.states.size, len(slope)
    shift = tuple(slope[:n]) if small.is_spelled_out(slope) else system.states.split(slope[:n])
    costate = jax.tree.map(jnp.add, costate, shift)
    jacobian, curvature = _derivatives(
        system, forcing, x, u, costate, p, small.is_spelled_out(slope)
    )

    # Half a step of the linearised dynamics, to second order. Controls stay as they are.
    rates = small.stacked([scaled(length / 2, jacobian), np.zeros((size - n, size))])
    half = plus(np.eye(size), rates, product(scaled(0.5, rates), rates))
    sixth = scaled(length * (1 / 6), curvature)
    for weight in (1.0, 4.0):
        hessian = product(half.T, product(plus(hessian, scaled(weight, sixth)), half))
        hessian = small.unpack_symmetric(small.pack_symmetric(hessian))
        slope = product(slope, half)
    return _Value(small.pack(slope), small.pack_symmetric(plus(hessian, sixth)))


def _derivatives(
    system: System, forcing: Parts, x: Parts, u: Parts, costate: Parts, p: PyTree, spelled: bool
) -> tuple[Matrix, Matrix]:
    """The dynamics' Jacobian and the Hamiltonian's Hessian, in the states and then controls."""

    def first(x: Parts, u: Parts) -> tuple[Parts, Parts, Parts]:
        (slopes, cost), back = jax.vjp(lambda x, u: system.rates(forcing, x, u, p), x, u)
        return slopes, *back((costate, jnp.ones_like(cost)))

    states, controls, n = system.states, system.controls, system.states.size
    if spelled:
        both = np.stack(
            [
                small.spell(c)
                for c in tracing.partials(lambda *z: sum(first(z[:n], z[n:]), ()), (*x, *u))
            ],
            1,
        )
        return both[:n], small.unpack_symmetric(
            [list(line[: i + 1]) for i, line in enumerate(both[n:])]
        )

    def flat(z: Array) -> Array:
        slopes, by_state, by_control = first(states.split(z[:n]), controls.split(z[n:]))
        return jnp.concatenate(
            [states.join(slopes), states.join(by_state), controls.join(by_control)]
        )

    both = jax.jacfwd(flat)(jnp.concatenate([states.join(x), controls.join(u)]))
    return both[:n], both[n:]


def _choose(
    system: System,
    value: _Value,
    by_control: Parts,
    u: Parts,
    low: Parts,
    high: Parts,
    stiffness: Parts,
    _: PyTree,
) -> tuple[_Value, Parts, Parts, Array]:
    """Choose one scenario's controls for an interval, and take them out of the quadratic model."""
    slope, hessian = small.unpack(value.slope), small.unpack_symmetric(value.hessian)
    states, controls, spelled = system.states, system.controls, small.is_spelled_out(slope)
    low, high = (jax.tree.map(jnp.subtract, side, u) for side in (low, high))
    gradient, lower, upper, stiffening = map(
        small.spell if spelled else controls.join, (by_control, low, high, stiffness)
    )
    m = len(gradient)
    n = len(slope) - m
    gradient, coupling = plus(gradient, slope[n:]), hessian[n:, :n]
    # Damping in proportion to the gradient needs no units, and fades as the optimum nears.
    tiny = jnp.finfo(float).tiny ** 0.9
    damping = small.entrywise(lambda g, s: jnp.abs(g) * s + tiny, gradient, stiffening)
    change, gains, own = box.minimise(hessian[n:, n:], gradient, coupling, lower, upper, damping)

    left_over = plus(gradient, product(own, change))
    slope = plus(slope[:n], product(left_over, gains), product(change, coupling))
    hessian = plus(hessian[:n, :n], product(coupling.T, gains))
    hessian = small.stacked([small.stacked([hessian, np.zeros((n, m))], 1), np.zeros((m, n + m))])
    value = _Value(small.pack(small.stacked([slope, np.zeros(m)])), small.pack_symmetric(hessian))
    saving = -product(change, gradient)
    if spelled:
        return value, tuple(small.pack(change)), tuple(small.pack(gains.ravel())), saving
    pieces = tuple(gain for line in controls.split(gains) for gain in states.split(line, -1))
    return value, controls.split(change), pieces, saving
