"""Derivatives of the optimum. No method's iterations are ever differentiated.

The objective follows from the envelope theorem, `dJ*/dθ = ∂J/∂θ` at the optimal schedule, in one
backward pass. Everything else follows from the implicit-function theorem: the gradient stays zero
in the controls that are off their bounds, so their change solves

    ∂²J/∂u² du = -∂²J/∂u∂θ dθ

(Fiacco 1983, "Introduction to Sensitivity and Stability Analysis in Nonlinear Programming").
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job
from malariajax.control.batch.lanes import Count, Flag, in_any_lane, select
from malariajax.control.derivatives import linear, potential
from malariajax.control.derivatives.linear import Moves
from malariajax.control.derivatives.potential import Anchor, Results
from malariajax.control.integrate.accuracy import Detail
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import optimality
from malariajax.control.optimise.optimum import Optimum
from malariajax.control.problem.arrays import is_traced
from malariajax.control.problem.named import Scalar
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs

Direction = tuple[list[Array], Results]
"""A change of the inputs that move, and of the potential's prices and pushes."""

# The curvature that is assumed to come through the states, in costs over a squared range.
_COUPLING = 1e-2
_TURNS_FOR_EACH_UNKNOWN = 20


class _Solved(NamedTuple):
    """What differentiation needs of a solution, with the controls as one vector."""

    objective: Float[Array, "*scenarios"]
    magnitude: Float[Array, "*scenarios"]
    controls: Float[Array, "*scenarios intervals controls"]
    gradient: Float[Array, "*scenarios intervals controls"]
    curvature: Float[Array, "*scenarios intervals controls"]
    steps: Int[Array, "*scenarios intervals"]
    converged: Bool[Array, "*scenarios"]


def tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: Inputs) -> Optimum:
    """How `optimum` changes with the `inputs`. Unperturbed `changes` are symbolic zeros."""
    unchanged, (moves, given) = linear.no_change(optimum), linear.perturbed(changes)
    if not given:
        return unchanged
    # Kept apart, so that the rest is dropped when only the objective is differentiated.
    objective = objective_tangent(job, moves, inputs, optimum, given)
    others = other_tangents(job, moves, inputs, optimum, given)
    return unchanged._replace(objective=objective, **others)


def objective_tangent(
    job: Job, moves: Moves, inputs: Inputs, optimum: Optimum, changes: list[Array]
) -> Float[Array, " scenarios"]:
    """The change of each scenario's objective, for `changes` of the inputs that move."""
    slopes = run(job.doing(_envelope, moves), (), (inputs, _solved(job.system, optimum))).results
    parts = [(b * a).reshape(len(a), -1).sum(axis=1) for a, b in zip(slopes, changes, strict=True)]
    return functools.reduce(jnp.add, parts)


@functools.partial(jax.jit, static_argnums=(0, 1))
def other_tangents(
    job: Job, moves: Moves, inputs: Inputs, optimum: Optimum, changes: list[Array]
) -> dict[str, PyTree]:
    """The tangents of all but the objective, by their fields in `Optimum`.

    Under `limits` is that of the readings alone.
    """
    system, job = job.system, job.doing(_respond, moves)
    states, controls = system.states, system.controls
    schedule, trajectory = controls.gather(optimum.controls, 2), states.gather(optimum.states, 2)
    outputs = jnp.zeros((*schedule.shape[:2], system.outputs.size), schedule.dtype)
    readings = optimum.limits and optimum.limits.constraint_values
    like = Results(schedule, schedule, trajectory, trajectory, Detail(outputs, schedule), readings)
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (changes, like))
    zeros = lambda tree: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), tree)

    def forward(point: tuple[Inputs, _Solved], changes: list[Array]) -> Results:
        return run(job, (), (*point, (changes, zeros(types[1])))).results[1]

    def backward(point: tuple[Inputs, _Solved], weights: Results) -> list[Array]:
        return run(job, (), (*point, (zeros(types[0]), weights))).results[0]

    found = linear.linear_map(forward, backward, (inputs, _solved(system, optimum)), changes, like)
    return {
        "controls": controls.named(found.controls),
        "gradient": controls.named(found.gradient),
        "states": states.named(found.states),
        "costates": states.named(found.costates),
        "outputs": system.outputs.named(found.detail.outputs),
        "marginal_cost": controls.named(found.detail.marginal_cost),
        **({} if readings is None else {"limits": found.constraint_values}),
    }


def _solved(system: System, optimum: Optimum) -> _Solved:
    flat = lambda named: system.controls.gather(named, 2)
    held = (optimum.objective, optimum.magnitude, flat(optimum.gradient), flat(optimum.curvature))
    objective, magnitude, gradient, curvature = lax.stop_gradient(held) if is_traced(held) else held
    converged = optimum.status == Status.CONVERGED.value
    return _Solved(
        objective, magnitude, flat(optimum.controls), gradient, curvature, optimum.steps, converged
    )


def _unless_failed(solved: _Solved, slopes: PyTree) -> PyTree:
    """A failed scenario's derivatives are zero, not NaN."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(solved.objective), a, 0), slopes)


def _anchor(system: System, inputs: Inputs, solved: _Solved) -> tuple[Anchor, Schedule]:
    """Decide which controls follow a bound, and estimate the Hessian's diagonal."""
    scenario = Scenario.of(system, lax.stop_gradient(inputs))
    controls, times = lax.stop_gradient(solved.controls), scenario.times
    reach, shares = optimality.reach(scenario, controls), jnp.diff(times) / (times[-1] - times[0])
    through_states = _COUPLING * shares[:, None] * solved.magnitude / reach**2
    diagonal = jnp.maximum(solved.curvature, 0) + jnp.where(reach > 0, through_states, 1)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    # A method may stop just short of a bound that its gradient still pushes it towards.
    pushed = controls - jnp.where(solved.converged, solved.gradient / diagonal, 0)
    beyond_upper = pushed >= scenario.upper
    at_lower = (pushed <= scenario.lower) & ~(beyond_upper & (solved.gradient < 0))
    steps = jnp.where(jnp.isfinite(solved.objective), solved.steps, 0)
    return Anchor(solved.controls, steps, at_lower, beyond_upper & ~at_lower), diagonal


def _envelope(moves: Moves, system: System, _: tuple, data: tuple[Inputs, _Solved]) -> list[Array]:
    """The objective's gradient with the schedule held, but for controls that follow a bound."""
    inputs, solved = data
    anchor = _anchor(system, inputs, solved)[0]
    return _unless_failed(solved, potential.gradient(system, moves, inputs, anchor, None)[0])


def _respond(
    moves: Moves, system: System, _: tuple, data: tuple[Inputs, _Solved, Direction]
) -> Direction:
    """The Hessian of the potential, minimised over the free controls, times a direction."""
    inputs, solved, direction = data
    anchor, diagonal = _anchor(system, inputs, solved)
    free = ~anchor.at_lower & ~anchor.at_upper & solved.converged
    origin = (linear.chosen(moves, inputs), jax.tree.map(jnp.zeros_like, direction[1]))

    def gradient(moving: list[Array], extra: Results) -> Direction:
        moved = linear.replaced(moves, inputs, moving)
        return potential.gradient(system, moves, moved, anchor, extra)

    hessian = lambda direction: jax.jvp(gradient, origin, direction)[1]
    # A heavy penalty swells the first residual, to which the tolerance is relative.
    tolerance = float(jnp.finfo(diagonal.dtype).eps) ** (0.8 if system.constrained else 0.5)
    found = _conjugate_gradients(hessian, direction, free, diagonal, tolerance)
    return _unless_failed(solved, found)


class _Iterate(NamedTuple):
    """The state of conjugate gradients, in the words of Nocedal and Wright's algorithm 5.3."""

    unfinished: Flag
    result: Direction
    residual: Schedule
    search: Schedule
    norm: Scalar
    """The residual's squared norm, under the preconditioner."""
    first_norm: Scalar


def _conjugate_gradients(
    hessian: Callable[[Direction], Direction],
    direction: Direction,
    free: Bool[Array, "intervals controls"],
    diagonal: Schedule,
    tolerance: float,
) -> Direction:
    """`hessian(direction + push)`, for the push on the free controls that zeroes their gradient.

    The first turn applies `direction` itself and later turns add to the result, so the Hessian, the
    largest program here, is compiled once. With lineax's solver, a derivative of `district`'s plan
    takes 1.9 times as long at first and 1.3 times after. Without convergence, the result is NaN.
    """
    zero = jax.tree.map(jnp.zeros_like, direction)
    most = _TURNS_FOR_EACH_UNKNOWN * (diagonal.size + 1)

    def turn(loop: tuple[Count, _Iterate]) -> tuple[Count, _Iterate]:
        count, old = loop
        is_first, push = count == 0, (zero[0], zero[1]._replace(gradient=old.search))
        product = hessian(select(is_first, direction, push))
        change = jnp.where(free, product[1].gradient, 0)
        step = jnp.where(is_first, 1, old.norm / (old.search * change).sum())
        result = jax.tree.map(lambda a, b: a + step * b, old.result, product)
        residual = old.residual - step * change
        norm = (residual**2 / diagonal).sum()
        first_norm = jnp.where(is_first, norm, old.first_norm)
        search = residual / diagonal + jnp.where(is_first, 0, norm / old.norm) * old.search
        new = _Iterate(norm > tolerance**2 * first_norm, result, residual, search, norm, first_norm)
        return count + 1, select(old.unfinished, new, old)

    nothing, one = jnp.zeros_like(diagonal), jnp.ones((), diagonal.dtype)
    first = (jnp.int32(0), _Iterate(one > 0, zero, nothing, nothing, one, one))
    _, last = lax.while_loop(lambda s: (s[0] < most) & in_any_lane(s[1].unfinished), turn, first)
    return jax.tree.map(lambda a: jnp.where(last.unfinished, jnp.nan, a), last.result)
