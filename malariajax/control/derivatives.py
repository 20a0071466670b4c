"""Derivatives of the optimum. No method's iterations are ever differentiated.

The objective follows from the envelope theorem, in one backward pass. Everything else follows
from the implicit-function theorem: the gradient stays zero in the controls that are off their
bounds, and conjugate gradients solve for the change of schedule that keeps it so.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from malariajax.control import batching, linear, optimality, pool, potential
from malariajax.control.accuracy import Detail
from malariajax.control.arrays import is_traced
from malariajax.control.batching import Job, Plan
from malariajax.control.driver import Optimum
from malariajax.control.forward import Chunk, Schedule
from malariajax.control.lanes import select, spread, total
from malariajax.control.potential import Anchor, Results
from malariajax.control.status import Status
from malariajax.control.system import Inputs, System

Moves = tuple[bool, ...]

# Unfused code is quickest on narrower chunks than the optimiser's.
_CPU_LANES = 34


class _Solved(NamedTuple):
    """What differentiation needs of a solution, with the controls as one vector."""

    objective: Array
    controls: Array
    gradient: Array
    curvature: Array
    steps: Array
    converged: Array


def tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: Inputs) -> Optimum:
    """How `optimum` changes with the `inputs`. Unperturbed `changes` are symbolic zeros."""
    moves, changes_given = linear.perturbed(changes)
    unchanged = linear.no_change(optimum)
    if not changes_given:
        return unchanged
    job = job._replace(options=moves)
    # Kept apart, so that the rest is dropped when only the objective is differentiated.
    objective = objective_tangent(job, inputs, optimum, changes_given)
    return unchanged._replace(
        objective=objective, **other_tangents(job, inputs, optimum, changes_given)
    )


def _solved(system: System, optimum: Optimum) -> _Solved:
    flat = lambda named: system.controls.gather(named, 2)
    held = (optimum.objective, flat(optimum.gradient), flat(optimum.curvature))
    objective, gradient, curvature = lax.stop_gradient(held) if is_traced(held) else held
    converged = optimum.status == Status.CONVERGED.value
    return _Solved(objective, flat(optimum.controls), gradient, curvature, optimum.steps, converged)


def objective_tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: list[Array]) -> Array:
    """The job's options say which inputs move. Not jitted, so concrete ones use every core."""
    job = job._replace(function=_envelope)
    slopes = batching.run_folding_vmap(job, (), (inputs, _solved(job.system, optimum)))
    parts = [(a * b).reshape(len(a), -1).sum(axis=1) for a, b in zip(slopes, changes, strict=True)]
    return functools.reduce(jnp.add, parts)


@functools.partial(jax.jit, static_argnums=0)
def other_tangents(job: Job, inputs: Inputs, optimum: Optimum, changes: list[Array]) -> dict:
    """The tangents of all but the objective, by their fields in `Optimum`."""
    system, job = job.system, job._replace(function=_respond, fusable=False)
    states, controls = system.states, system.controls
    schedule, trajectory = controls.gather(optimum.controls, 2), states.gather(optimum.states, 2)
    outputs = jnp.zeros((*schedule.shape[:2], system.outputs.size), schedule.dtype)
    like = Results(schedule, schedule, trajectory, trajectory, Detail(outputs, schedule))
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (changes, like))
    zeros = lambda tree: jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), tree)

    def forward(point: tuple, changes: list[Array]) -> Results:
        return batching.run_folding_vmap(job, (), (*point, (changes, zeros(types[1]))))[1]

    def backward(point: tuple, weights: Results) -> list[Array]:
        return batching.run_folding_vmap(job, (), (*point, (zeros(types[0]), weights)))[0]

    found = linear.linear_map(forward, backward, (inputs, _solved(system, optimum)), changes, like)
    return {
        "controls": controls.named(found.controls),
        "gradient": controls.named(found.gradient),
        "states": states.named(found.states),
        "costates": states.named(found.costates),
        "outputs": system.outputs.named(found.detail.outputs),
        "marginal_cost": controls.named(found.detail.marginal_cost),
    }


def _in_lanes(function: PyTree, plan: Plan, data: tuple, real: Bool[Array, " scenarios"]) -> PyTree:
    """Run `function` chunk by chunk. A failed scenario's derivatives are zero, not NaN."""

    def one_chunk(this: tuple) -> PyTree:
        (inputs, solved, *rest), real = pool.to_lanes(this)
        usable = real & jnp.isfinite(solved.objective)
        solved = solved._replace(
            steps=jnp.where(usable[None], solved.steps, 0), converged=solved.converged & usable
        )
        results = function(inputs, solved, *rest)
        return pool.from_lanes(select(usable, results, jax.tree.map(jnp.zeros_like, results)))

    narrower = not plan.fused and plan.width == 4 * _CPU_LANES
    return batching.by_chunk(one_chunk, (data, real), _CPU_LANES if narrower else plan.width)


def _anchor(system: System, inputs: Inputs, solved: _Solved) -> tuple[Anchor, Schedule]:
    """Decide which controls follow a bound, and estimate the Hessian's diagonal."""
    chunk = Chunk.of(system, lax.stop_gradient(inputs), 0, fused=False)
    controls = lax.stop_gradient(solved.controls)
    reach = jnp.broadcast_to(optimality.reach(chunk, controls), controls.shape)
    shares = (jnp.diff(chunk.times, axis=0) / (chunk.times[-1:] - chunk.times[:1]))[:, None]
    through_states = 1e-2 * shares * spread(jnp.abs(solved.objective), reach) / reach**2
    diagonal = jnp.maximum(solved.curvature, 0) + jnp.where(reach > 0, through_states, 1)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    # A method may stop just short of a bound that its gradient still pushes it towards.
    pushed = controls - jnp.where(spread(solved.converged, reach), solved.gradient / diagonal, 0)
    at_lower = (pushed <= chunk.lower) & ~((pushed >= chunk.upper) & (solved.gradient < 0))
    return Anchor(
        solved.controls, solved.steps, at_lower, (pushed >= chunk.upper) & ~at_lower
    ), diagonal


def _envelope(moves: Moves, plan: Plan, _: tuple, data: tuple, real: Array) -> list[Array]:
    """The objective's gradient with the schedule held, but for controls that follow a bound."""

    def slopes(inputs: Inputs, solved: _Solved) -> list[Array]:
        anchor = _anchor(plan.system, inputs, solved)[0]
        return potential.gradient(plan.system, moves, inputs, anchor, None, plan.fused)[0]

    return _in_lanes(slopes, plan, data, real)


def _respond(moves: Moves, plan: Plan, _: tuple, data: tuple, real: Array) -> tuple:
    """The Hessian of the potential, minimised over the free controls, times a direction."""

    def respond(inputs: Inputs, solved: _Solved, direction: tuple) -> tuple:
        anchor, diagonal = _anchor(plan.system, inputs, solved)
        free = ~anchor.at_lower & ~anchor.at_upper & spread(solved.converged, diagonal)
        origin = (linear.chosen(moves, inputs), jax.tree.map(jnp.zeros_like, direction[1]))

        def gradient(moving: list[Array], extra: Results) -> tuple:
            moved = linear.replaced(moves, inputs, moving)
            return potential.gradient(plan.system, moves, moved, anchor, extra, fused=False)

        hessian = lambda direction: jax.jvp(gradient, origin, direction)[1]
        # A heavy penalty swells the first residual, to which the tolerance is relative.
        tolerance = jnp.finfo(diagonal.dtype).eps ** (0.8 if plan.system.constrained else 0.5)
        return _conjugate_gradients(hessian, direction, free, diagonal, tolerance)

    return _in_lanes(respond, plan, data, real)


def _conjugate_gradients(
    hessian: PyTree, direction: tuple, free: Schedule, diagonal: Schedule, tolerance: Any
) -> tuple:
    """`hessian(direction + push)`, for the push on the free controls that zeroes their gradient.

    The first turn applies `direction` itself and later turns add to the result, so the Hessian
    is compiled once. A lane that does not converge gives NaN.
    """
    zero = jax.tree.map(jnp.zeros_like, direction)
    most = 20 * diagonal[..., 0].size + 20

    def turn(loop: tuple) -> tuple:
        count, pending, result, residual, search, size, first_size = loop
        first, push = count == 0, (zero[0], zero[1]._replace(gradient=search))
        product = hessian(jax.tree.map(lambda a, b: jnp.where(first, a, b), direction, push))
        bent = jnp.where(free, product[1].gradient, 0)
        step = jnp.where(first, 1, size / total(search * bent))
        result_after = jax.tree.map(lambda a, b: a + spread(step, b) * b, result, product)
        residual = residual - spread(step, bent) * bent
        new_size = total(residual**2 / diagonal)
        first_size = jnp.where(first, new_size, first_size)
        search = residual / diagonal + spread(jnp.where(first, 0, new_size / size), search) * search
        after = (
            new_size > tolerance**2 * first_size,
            result_after,
            residual,
            search,
            new_size,
            first_size,
        )
        return count + 1, *select(pending, after, loop[1:])

    nothing, ones = jnp.zeros_like(diagonal), jnp.ones_like(diagonal[0, 0])
    _, pending, result, *_ = lax.while_loop(
        lambda loop: (loop[0] < most) & loop[1].any(),
        turn,
        (0, ones > 0, zero, nothing, nothing, ones, ones),
    )
    return select(pending, jax.tree.map(lambda a: a * jnp.nan, result), result)
