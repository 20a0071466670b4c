"""Projected descent with an optax optimiser.

The optimiser sees each control as a share of its range and the objective as a multiple of its
first value, so that one learning rate suits every model. The constants here are empirical.

A control's range is its `reach`: the width of its bounds, or a stand-in if one is absent or very
far. A *point* is a schedule with its states, cost and gradient. It is *fresh* if it has yet to be
evaluated on its *grid*, the number of integration steps in each interval. `rollout` integrates
forwards, and records its steps on a *tape* for the adjoint.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from malariajax.control.batch.lanes import Flag, select
from malariajax.control.integrate import adjoint
from malariajax.control.integrate.forward import Path, rollout
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.optimise import optimality
from malariajax.control.optimise.methods.base import (
    Iterate,
    Point,
    differentiate,
    skipped_if_failed,
)
from malariajax.control.problem.named import Scalar

# After this many iterations without a better objective, the step size is halved.
_PATIENCE = 12
# Below this step size the method is stuck.
_LEAST_SIZE = 1e-9
# A new grid moves the optimum a little, so a smaller step size is raised to this.
_LEAST_SIZE_ON_A_NEW_GRID = 1e-3


class State(NamedTuple):
    """The optimiser's own state, where it has got to, and the units that it works in."""

    optimizer_state: optax.OptState
    iterate: Iterate
    """The optimiser's latest point, and how long it is since the best objective fell."""
    size: Scalar
    """The step size: a factor on the optimiser's updates."""
    control_unit: Schedule
    objective_unit: Scalar
    """The magnitude of the first objective, or NaN before it is known."""


def init(optimizer: optax.GradientTransformation, scenario: Scenario, point: Point) -> State:
    """Return the state before the first evaluation."""
    reach = optimality.reach(scenario, point.controls)
    control_unit = jnp.where(reach > 0, reach, 1)
    one = jnp.ones_like(point.objective)
    return State(
        optimizer_state=optimizer.init(point.controls / control_unit),
        iterate=Iterate.at(point),
        size=one,
        control_unit=control_unit,
        objective_unit=jnp.nan * one,
    )


def step(
    optimizer: optax.GradientTransformation,
    scenario: Scenario,
    best: Point,
    state: State,
    fresh: Flag,
) -> tuple[Point, State, Flag]:
    """Make one update, and return the best point met, the new state, and whether it is stuck.

    The optimiser may climb, so its own iterate is kept apart from the best point.
    """
    # A fresh point is only evaluated, so the path that the optimiser sees is given no integration
    # steps, and any line search of its own integrates nothing.
    latest = state.iterate.point.path.only_if(~fresh)
    moved, optimizer_state = _proposal(optimizer, scenario, latest, state)
    start = select(fresh, best.path, latest._replace(controls=moved))
    # `rollout` adds integration steps where they are unstable, and if `fresh` with room to spare.
    path, tape = rollout(scenario, start.controls, start.steps, fresh)
    new = differentiate(scenario, path, tape)
    # The iterate always moves to `new`, and `best` does if `new` is as good or it is fresh.
    best, iterate = state.iterate.step_to(new, best, fresh)

    # After a failure, or too long without a gain, go back to the best point with half the size.
    goes_back = ~jnp.isfinite(new.objective) | (iterate.iterations_without_gain >= _PATIENCE)
    iterate = select(goes_back, Iterate.at(best), iterate)
    size_after_step = jnp.where(goes_back, state.size / 2, state.size)
    size_on_new_grid = jnp.maximum(state.size, _LEAST_SIZE_ON_A_NEW_GRID)
    size = jnp.where(fresh, size_on_new_grid, size_after_step)

    is_first = jnp.isnan(state.objective_unit)
    new_state = state._replace(
        optimizer_state=select(fresh, state.optimizer_state, optimizer_state),
        iterate=iterate,
        size=size,
        objective_unit=jnp.where(is_first, path.magnitude(), state.objective_unit),
    )
    return best, new_state, size < _LEAST_SIZE


def _proposal(
    optimizer: optax.GradientTransformation, scenario: Scenario, latest: Path, state: State
) -> tuple[Schedule, optax.OptState]:
    """Return the optimiser's next schedule from `latest`, not yet clipped, and its next state."""

    def scaled_objective(scaled_controls: Schedule) -> Scalar:
        controls = scaled_controls * state.control_unit
        return _objective(scenario, latest.steps, controls) / state.objective_unit

    # A control that is held by its bound must not build up momentum against it.
    gradient = state.iterate.point.gradient
    is_at_lower = latest.controls <= scenario.lower
    is_at_upper = latest.controls >= scenario.upper
    is_held = jnp.where(gradient > 0, is_at_lower, is_at_upper)
    scaled_gradient = jnp.where(is_held, 0, gradient * state.control_unit / state.objective_unit)

    # Only optimisers that search along a line read the keywords.
    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        scaled_gradient,
        state.optimizer_state,
        latest.controls / state.control_unit,
        value=latest.objective / state.objective_unit,
        grad=scaled_gradient,
        value_fn=scaled_objective,
    )
    change = cast("Schedule", updates) * state.control_unit * state.size
    return latest.controls + change, optimizer_state


@jax.custom_vjp
def _objective(scenario: Scenario, steps: Steps, controls: Schedule) -> Scalar:
    """Return the objective, in a form that `jax.grad` differentiates by the discrete adjoint."""
    objective, _ = _objective_and_gradient(scenario, steps, controls)
    return objective


def _objective_and_gradient(
    scenario: Scenario, steps: Steps, controls: Schedule
) -> tuple[Scalar, Schedule]:
    """The forward rule of `_objective`, which saves the gradient for the backward rule."""
    makes_new_grid = jnp.asarray(False)
    path, tape = rollout(scenario, controls, steps, makes_new_grid)
    # The adjoint goes back over the steps on the tape: none, if the path failed.
    gradient = adjoint.sensitivities(scenario, skipped_if_failed(path), tape).gradient
    # The rollout clips the schedule, so an entry that is out of bounds or fixed has no effect.
    is_within_bounds = (controls >= scenario.lower) & (controls <= scenario.upper)
    can_move = scenario.lower < scenario.upper
    return path.objective, jnp.where(is_within_bounds & can_move, gradient, 0)


def _pull_back(gradient: Schedule, cotangent: Scalar) -> tuple[None, None, Schedule]:
    """The backward rule of `_objective`. Only the controls have a derivative."""
    return None, None, cotangent * gradient


_objective.defvjp(_objective_and_gradient, _pull_back)
