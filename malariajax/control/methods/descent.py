"""Projected descent with an optax optimiser.

The optimiser sees each control as a share of its range and the objective as a multiple of its
first value, so that one learning rate suits every model.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from malariajax.control import adjoint, optimality
from malariajax.control.forward import Chunk, Schedule, Steps, rollout
from malariajax.control.lanes import lanewise, select, spread
from malariajax.control.methods.base import Mask, Point, Wander, alive, examine, only

# After this many iterations without a better cost, steps are halved.
_PATIENCE = 12
_LEAST_PACE = 1e-9


class State(NamedTuple):
    """The optimiser's own state, and where it has got to."""

    inner: PyTree
    wander: Wander
    pace: Float[Array, " lanes"]
    """The factor on the optimiser's updates."""
    units: Schedule
    magnitude: Float[Array, " lanes"]


def init(optimizer: optax.GradientTransformation, chunk: Chunk, point: Point) -> State:
    """The state before the first evaluation."""
    reach = optimality.reach(chunk, point.path.controls)
    units = jnp.where(reach > 0, reach, 1)
    inner = lanewise(optimizer.init)(point.path.controls / units)
    ones = jnp.ones_like(point.path.objective)
    return State(inner, Wander.at(point), ones, units, jnp.nan * ones)


def iterate(
    optimizer: optax.GradientTransformation,
    chunk: Chunk,
    best: Point,
    state: State,
    active: Mask,
    fresh: Mask,
) -> tuple[Point, State, Mask]:
    """One update. The optimiser may climb, so the best point met is kept apart from its own."""
    here = state.wander.here
    controls, gradient = here.path.controls, here.slopes.gradient
    # A control held by its bound must not build up momentum against it.
    held = jnp.where(gradient > 0, controls <= chunk.lower, controls >= chunk.upper)
    scaled = jnp.where(held, 0, gradient * state.units / spread(state.magnitude, gradient))

    def update(lane: Chunk, state: State, gradient: Array) -> tuple[Array, PyTree]:
        path = state.wander.here.path

        def value_fn(shares: Array) -> Array:
            return _objective(lane, path.steps, shares * state.units) / state.magnitude

        return optax.with_extra_args_support(optimizer).update(
            gradient,
            state.inner,
            path.controls / state.units,
            value=path.objective / state.magnitude,
            grad=gradient,
            value_fn=value_fn,
        )  # type: ignore

    updates, inner = lanewise(update)(chunk, state, scaled)
    moved = controls + updates * state.units * spread(state.pace, controls)
    start = select(fresh, best.path, here.path._replace(controls=moved))
    new = examine(chunk, rollout(chunk, start.controls, only(active, start).steps, fresh))

    better, wander = state.wander.step_to(new, best, fresh)
    lost = ~jnp.isfinite(new.path.objective)
    slower = lost | (wander.idle >= _PATIENCE)
    wander = select(slower, Wander.at(better), wander)
    pace = jnp.where(fresh, jnp.maximum(state.pace, 1e-3), state.pace / (1 + slower))
    magnitude = jnp.where(jnp.isnan(state.magnitude), new.path.magnitude(), state.magnitude)
    after = State(select(fresh, state.inner, inner), wander, pace, state.units, magnitude)
    return *select(active, (better, after), (best, state)), pace < _LEAST_PACE


@jax.custom_vjp
def _objective(lane: Chunk, steps: Steps, controls: Array) -> Array:
    """One scenario's objective, for optimisers that search along a line."""
    return _objective_and_gradient(lane, steps, controls)[0]


def _objective_and_gradient(lane: Chunk, steps: Steps, controls: Array) -> tuple[Array, Array]:
    chunk = replace(jax.tree.map(lambda leaf: leaf[..., None], lane), fused=False)
    path = rollout(chunk, controls[..., None], steps[..., None], jnp.zeros(1, bool))
    gradient = adjoint.slopes(chunk, alive(path)).gradient[..., 0]
    within = (controls >= lane.lower) & (controls <= lane.upper)
    return path.objective[0], jnp.where(within & (lane.lower < lane.upper), gradient, 0)


def _pull_back(gradient: Array, weight: Array) -> tuple[Any, ...]:
    return None, None, weight * gradient


_objective.defvjp(_objective_and_gradient, _pull_back)
