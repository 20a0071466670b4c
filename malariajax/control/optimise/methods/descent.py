"""Projected descent with an optax optimiser.

The optimiser sees each control as a share of its range and the objective as a multiple of its
first value, so that one learning rate suits every model.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from malariajax.control.batch.lanes import Flag, select
from malariajax.control.integrate import adjoint
from malariajax.control.integrate.forward import rollout
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import Point, Wander, alive, examine
from malariajax.control.problem.named import Scalar

# After this many iterations without a better cost, steps are halved.
_PATIENCE = 12
_LEAST_PACE, _LEAST_PACE_ON_A_NEW_GRID = 1e-9, 1e-3


class State(NamedTuple):
    """The optimiser's own state, and where it has got to."""

    inner: optax.OptState
    wander: Wander
    pace: Scalar
    """The factor on the optimiser's updates."""
    units: Schedule
    magnitude: Scalar


def init(optimizer: optax.GradientTransformation, scenario: Scenario, point: Point) -> State:
    """The state before the first evaluation."""
    reach, one = (
        optimality.reach(scenario, point.path.controls),
        jnp.ones_like(point.path.objective),
    )
    units = jnp.where(reach > 0, reach, 1)
    return State(
        optimizer.init(point.path.controls / units), Wander.at(point), one, units, jnp.nan * one
    )


def step(
    optimizer: optax.GradientTransformation,
    scenario: Scenario,
    best: Point,
    state: State,
    fresh: Flag,
) -> tuple[Point, State, Flag]:
    """One update. The optimiser may climb, so the best point met is kept apart from its own."""
    here, gradient = (
        state.wander.here.path.only_if(~fresh),
        state.wander.here.sensitivities.gradient,
    )
    # A control held by its bound must not build up momentum against it.
    held = jnp.where(gradient > 0, here.controls <= scenario.lower, here.controls >= scenario.upper)
    scaled = jnp.where(held, 0, gradient * state.units / state.magnitude)
    updates, inner = optax.with_extra_args_support(optimizer).update(
        scaled,
        state.inner,
        here.controls / state.units,
        value=here.objective / state.magnitude,
        grad=scaled,
        value_fn=lambda shares: (
            _objective(scenario, here.steps, shares * state.units) / state.magnitude
        ),
    )
    moved = here.controls + cast("Schedule", updates) * state.units * state.pace
    start = select(fresh, best.path, here._replace(controls=moved))
    new = examine(scenario, *rollout(scenario, start.controls, start.steps, fresh))

    better, wander = state.wander.step_to(new, best, fresh)
    slower = ~jnp.isfinite(new.path.objective) | (wander.idle >= _PATIENCE)
    wander = select(slower, Wander.at(better), wander)
    renewed = jnp.maximum(state.pace, _LEAST_PACE_ON_A_NEW_GRID)
    pace = jnp.where(fresh, renewed, state.pace / (1 + slower))
    magnitude = jnp.where(jnp.isnan(state.magnitude), new.path.magnitude(), state.magnitude)
    after = State(select(fresh, state.inner, inner), wander, pace, state.units, magnitude)
    return better, after, pace < _LEAST_PACE


@jax.custom_vjp
def _objective(scenario: Scenario, steps: Steps, controls: Schedule) -> Scalar:
    """The objective, for optimisers that search along a line."""
    return _objective_and_gradient(scenario, steps, controls)[0]


def _objective_and_gradient(
    scenario: Scenario, steps: Steps, controls: Schedule
) -> tuple[Scalar, Schedule]:
    path, tape = rollout(scenario, controls, steps, jnp.asarray(False))
    gradient = adjoint.sensitivities(scenario, alive(path), tape).gradient
    within = (controls >= scenario.lower) & (controls <= scenario.upper)
    return path.objective, jnp.where(within & (scenario.lower < scenario.upper), gradient, 0)


def _pull_back(gradient: Schedule, weight: Scalar) -> tuple[None, None, Schedule]:
    return None, None, weight * gradient


_objective.defvjp(_objective_and_gradient, _pull_back)
