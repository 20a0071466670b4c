"""The backward half of the second-order sweep: the costates, and a feedback policy.

The cost to go is modelled as a quadratic in `z = (x, u)`, with Hessian `Q`. Within an interval it
follows the Lyapunov equation `-Q' = AᵀQ + QA + ∂²H/∂z²`, where `A = ∂z'/∂z`. On the interval's
first edge the controls are chosen to minimise it, which leaves a quadratic in `x` alone (Jacobson
and Mayne 1970, "Differential Dynamic Programming").

The gradient is exact for the discretised problem, so the sweep stops at the true optimum. The
second derivatives only steer, and come from the equations frozen at the middle of each step.
That costs a fraction of the exact ones and, on the problems tried, no more iterations.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from malariajax.control.batch.lanes import Count, row, unset, with_row
from malariajax.control.integrate import adjoint, peaks
from malariajax.control.integrate.adjoint import Adjoint, Sensitivities
from malariajax.control.integrate.forward import Path
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.integrate.tape import Step, Tape, advance, rewind
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods import box
from malariajax.control.problem.named import Scalar
from malariajax.control.system.inputs import Controls, States

Matrix = Float[Array, "size size"]

_product = functools.partial(jnp.matmul, precision="highest")


class Policy(NamedTuple):
    """The next schedule: `controls + change + gains (new states - states)`."""

    change: Schedule
    gains: Float[Array, "intervals controls states"]
    saving: Scalar
    """What `change` saves, to first order."""

    @classmethod
    def none(cls, path: Path) -> "Policy":
        """The policy that changes nothing."""
        gains = jnp.zeros((*path.controls.shape, path.states.shape[1]), path.controls.dtype)
        return cls(jnp.zeros_like(path.controls), gains, jnp.zeros_like(path.objective))


class _Quadratic(NamedTuple):
    """The cost to go under the policy: in the states, and within an interval the controls too."""

    slope: Float[Array, " size"]
    """Its gradient, less the gradient without the policy."""
    hessian: Matrix


class _Within(NamedTuple):
    """What is carried back over the steps of one interval."""

    adjoint: Adjoint
    to_go: _Quadratic
    x: States


class _Between(NamedTuple):
    """What is carried back from one interval to the one before."""

    costate: States
    to_go: _Quadratic
    slopes: Sensitivities
    policy: Policy
    tape: Tape


def backward_sweep(
    scenario: Scenario, path: Path, tape: Tape, damping: Scalar
) -> tuple[Sensitivities, Policy]:
    """The objective's slopes along `path`, and the policy that minimises its quadratic model."""
    system, p = scenario.system, scenario.parameters
    reach = optimality.reach(scenario, path.controls)
    stiffening = damping / jnp.where(reach > 0, reach, 1)

    @system.entry_by_entry
    def with_controls(to_go: _Quadratic) -> _Quadratic:
        padded = lambda a: lax.pad(a, a.dtype.type(0), [(0, system.controls.size, 0)] * a.ndim)
        return _Quadratic(padded(to_go.slope), padded(_symmetric(to_go.hessian)))

    minimise = box.minimise_exactly if system.constrained else box.minimise
    choose = system.entry_by_entry(functools.partial(_choose, minimise))

    def cross_back(done: Count, later: _Between) -> _Between:
        index = scenario.intervals - 1 - done
        (interval, x, u), now = adjoint.crossing(scenario, path, index), scenario.during(index)
        carry_back = system.entry_by_entry(functools.partial(_carry_back, now))

        def step_back(number: Count, step: Step, after: _Within) -> _Within:
            before = adjoint.pull_back(now, step, u, after.adjoint)
            middle, costate = (step.x + after.x) / 2, (before.costate + after.adjoint.costate) / 2
            to_go = carry_back(step._replace(x=middle), u, costate, after.to_go)
            if path.peaks is not None:
                to_go = to_go._replace(slope=_exact_slope(now, step, u, after.to_go.slope))
                charge = adjoint.charge_of(now, path, interval, number, step)
                add = functools.partial(_with_charge, charge, step.x, u)
                so_far = (before, to_go)
                before, to_go = peaks.if_charged(now, interval, number, path.peaks, add, so_far)
            return _Within(before, to_go, step.x)

        arriving = Adjoint(later.costate, jnp.zeros_like(u))
        at_end = _Within(arriving, with_controls(later.to_go), row(path.states, index + 1))
        tape, found = rewind(now, later.tape, interval, x, u, step_back, at_end)
        if system.jumps:
            found = _before_jump(functools.partial(now.jump, interval), x, u, found)
        room = (
            row(scenario.lower, index) - u,
            row(scenario.upper, index) - u,
            row(stiffening, index),
        )
        to_go, choice = choose(found.to_go, found.adjoint.gradient, *room)
        policy = Policy(
            with_row(later.policy.change, index, choice.change),
            with_row(later.policy.gains, index, choice.gains),
            later.policy.saving + choice.saving,
        )
        slopes = later.slopes.write(index, found.adjoint)
        return _Between(found.adjoint.costate, to_go, slopes, policy, tape)

    last = adjoint.final_costate(scenario, path)
    to_go = _Quadratic(jnp.zeros_like(last), jax.hessian(system.terminal_cost)(path.states[-1], p))
    policy = unset(Policy.none(path))._replace(saving=jnp.zeros_like(damping))
    first = _Between(last, to_go, Sensitivities.unset(path), policy, tape)
    found = lax.fori_loop(jnp.int32(0), jnp.int32(scenario.intervals), cross_back, first)
    return found.slopes.ending_in(last), found.policy


def _symmetric(matrix: Matrix) -> Matrix:
    """The lower triangle, mirrored. Rounding cannot skew it, and half the work drops out."""
    return lax.select(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def _carry_back(
    scenario: Scenario, step: Step, u: Controls, costate: States, to_go: _Quadratic
) -> _Quadratic:
    """Carry the quadratic back over a step by Simpson's rule, given the values at its middle."""
    (slope, hessian), n = to_go, len(costate)
    jacobian, curvature = _derivatives(scenario, step, u, costate + slope[:n])
    # Half a step of the linearised dynamics, to second order. Controls stay as they are.
    rates = lax.pad(step.length / 2 * jacobian, u.dtype.type(0), [(0, len(u), 0), (0, 0, 0)])
    half = np.eye(len(slope), dtype=u.dtype) + rates + _product(0.5 * rates, rates)
    sixth = step.length / 6 * curvature
    hessian = _symmetric(hessian + sixth)
    for weight in (4, 1):
        hessian = _symmetric(_product(_product(half.T, hessian), half) + weight * sixth)
        slope = _product(slope, half)
    return _Quadratic(slope, hessian)


def _exact_slope(scenario: Scenario, step: Step, u: Controls, slope: Array) -> Array:
    """Carry the quadratic's slope back by the step itself.

    While a limit holds an epidemic down, this slope cancels nearly all of the gradient, and the
    frozen equations' error would be greater than what is left.
    """
    n, moved = len(step.x), lambda x, u: advance(scenario, step._replace(x=x), u)[0]
    by_states, by_controls = jax.vjp(moved, step.x, u)[1](slope[:n])
    return jnp.concatenate([by_states, slope[n:] + by_controls])


def _with_charge(
    charge: Callable[[States, Controls], Scalar],
    x: States,
    u: Controls,
    so_far: tuple[Adjoint, _Quadratic],
) -> tuple[Adjoint, _Quadratic]:
    """Add a step's penalty. Its weight is large, so its derivatives are the exact ones."""
    (costate, gradient), to_go = so_far
    z, slopes_at = jnp.concatenate([x, u]), jax.grad(lambda z: charge(*jnp.split(z, [len(x)])))
    # A loop over the directions compiles several times sooner than `jacfwd`.
    along = lambda direction: jax.jvp(slopes_at, (z,), (direction,))
    slopes, hessian = lax.map(along, jnp.eye(len(z), dtype=z.dtype))
    before = Adjoint(costate + slopes[0, : len(x)], gradient + slopes[0, len(x) :])
    return before, to_go._replace(hessian=to_go.hessian + hessian)


def _before_jump(jump: adjoint.Transition, x: States, u: Controls, after: _Within) -> _Within:
    """Carry the adjoint and the quadratic back over a jump."""
    slope, hessian = after.to_go.slope, _symmetric(after.to_go.hessian)

    def moved_and_gradient(z: Array) -> tuple[Array, Array]:
        (states, cost), back = jax.vjp(lambda z: jump(*jnp.split(z, [len(x)])), z)
        gradient = back((after.adjoint.costate + slope[: len(x)], jnp.ones_like(cost)))[0]
        return jnp.concatenate([states, z[len(x) :]]), gradient

    jacobian, curvature = jax.jacfwd(moved_and_gradient)(jnp.concatenate([x, u]))
    hessian = _product(_product(jacobian.T, hessian), jacobian) + curvature
    before = adjoint.through(jump, x, u, after.adjoint)
    return _Within(before, _Quadratic(_product(slope, jacobian), hessian), x)


def _derivatives(
    scenario: Scenario, step: Step, u: Controls, costate: States
) -> tuple[Float[Array, "states size"], Matrix]:
    """The dynamics' Jacobian and the Hamiltonian's Hessian, in the states and then controls."""
    system, forcing = scenario.system, step.forcings[1]

    def split(z: Array) -> tuple[States, Controls]:
        x, u = jnp.split(z, [len(costate)])
        return x, u

    def slopes_and_gradient(z: Array) -> tuple[States, Array]:
        rates = lambda z: system.rates(forcing, *split(z), scenario.parameters)
        (slopes, cost), back = jax.vjp(rates, z)
        return slopes, back((costate, jnp.ones_like(cost)))[0]

    return jax.jacfwd(slopes_and_gradient)(jnp.concatenate([step.x, u]))


def _choose(
    minimise: Callable[..., box.Minimum],
    to_go: _Quadratic,
    gradient: Controls,
    lower: Controls,
    upper: Controls,
    stiffening: Controls,
) -> tuple[_Quadratic, Policy]:
    """Choose one interval's change of controls, and take the controls out of the quadratic."""
    slope, hessian, n = to_go.slope, _symmetric(to_go.hessian), len(to_go.slope) - len(gradient)
    gradient, coupling = gradient + slope[n:], hessian[n:, :n]
    # Damping in proportion to the gradient needs no units, and fades as the optimum nears.
    damping = jnp.abs(gradient) * stiffening + jnp.finfo(gradient.dtype).tiny ** 0.9
    change, gains, own = minimise(hessian[n:, n:], gradient, coupling, lower, upper, damping)

    left_over = gradient + _product(own, change)
    slope = slope[:n] + _product(left_over, gains) + _product(change, coupling)
    hessian = _symmetric(hessian[:n, :n] + _product(coupling.T, gains))
    return _Quadratic(slope, hessian), Policy(change, gains, -_product(change, gradient))
