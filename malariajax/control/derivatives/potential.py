"""One scalar function, the *potential*, whose gradient holds everything that a solution reports.

Let `J(θ, u)` be the objective of the schedule `u` under the inputs `θ`. Perturb it in two ways. A
*tilt* adds to the cost a multiple of a control, a state, or another result `y` (an integral or a
constraint value). An *offset* is added to a control, or to a state on an edge:

    Φ(θ, tilts, offsets) = J(θ, u + offset_u; offset_x) + tilt_u·u + Σ tilt_x·x + Σ tilt_y·y

With no perturbation,

    ∂Φ/∂tilt = the result tilted      ∂Φ/∂offset_u = the gradient      ∂Φ/∂offset_x = the costates

So every result is part of `∇Φ`, and the Jacobian of the results in `θ` is a block of the Hessian of
`Φ`. A Hessian is its own transpose, so one routine serves both forward and reverse
differentiation. This is the perturbation function of Rockafellar (1974), "Conjugate Duality and
Optimization".

An input *moves* if it is being differentiated, and `moves` has a flag for each leaf of the inputs.
`moving_leaves` picks out the leaves that `moves` marks, and `with_moving_leaves` replaces them.

The controls are constant within each *interval*, whose ends are its *edges*. A *constraint value*
is a limited quantity at one moment of an interval, or its peak over a part of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from malariajax.control.derivatives import linear
from malariajax.control.derivatives.linear import Moves
from malariajax.control.derivatives.parameter_adjoint import Tilts, backward_pass
from malariajax.control.integrate.accuracy import Detail, detailed_rollout
from malariajax.control.integrate.scenario import Scenario, Schedule, Steps
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs, States
from malariajax.control.transforms.penalty import ConstraintValues


class Results(NamedTuple):
    """A value for each kind of result; or the perturbation of the potential that goes with each.

    Attributes:
        controls: The schedule; or the tilts of the controls.
        gradient: The objective's gradient in the schedule; or the offsets of the controls.
        states: The states on each edge; or their tilts.
        costates: The costates on each edge; or the offsets of the states.
        detail: The outputs and marginal costs of each interval; or their tilts.
        constraint_values: The constraint values, if there are constraints; or their tilts.
    """

    controls: Schedule
    gradient: Schedule
    states: Float[Array, "intervals+1 states"]
    costates: Float[Array, "intervals+1 states"]
    detail: Detail
    constraint_values: ConstraintValues | None


class Vector(NamedTuple):
    """A value for each argument of the potential: a point, a direction, or a gradient.

    Attributes:
        inputs: An array for each of the inputs that move.
        results: The tilts and offsets. In a gradient, these entries are the results themselves.
    """

    inputs: list[Array]
    results: Results


class Anchor(NamedTuple):
    """A solution's schedule, with the steps and the active bounds that differentiation holds."""

    controls: Schedule
    steps: Steps
    """How many integration steps each interval takes."""
    at_lower: Bool[Array, "intervals controls"]
    at_upper: Bool[Array, "intervals controls"]


class _PassInputs(NamedTuple):
    """All that the inputs affect the integration through; or the cost's gradient in each."""

    controls: Schedule
    initial_state: States
    in_equations: list[Array]
    """The parameters that move, followed by the times of the edges if they move."""


def gradient(
    system: System, moves: Moves, inputs: Inputs, anchor: Anchor, perturbation: Results | None
) -> Vector:
    """The potential's gradient in the `inputs` that move, and in the tilts and offsets.

    It is taken at the schedule of `anchor`, under the tilts and offsets in `perturbation`, if any.
    """
    input_moves: Inputs = jax.tree.structure(inputs).unflatten(moves)
    # The flags of the parameters and then of the times: the inputs that the equations read.
    equation_moves = tuple(jax.tree.leaves((input_moves.parameters, input_moves.times)))

    def set_up(moving_inputs: list[Array]) -> tuple[_PassInputs, Scenario]:
        """What the integration starts from, as a function of the inputs; and the scenario."""
        moved_inputs = linear.with_moving_leaves(moves, inputs, moving_inputs)
        # A break, a time at which the equations change abruptly, may move with the parameters.
        scenario = Scenario.of(system, moved_inputs).with_moving_breaks()
        pass_inputs = _PassInputs(
            controls=_following_bounds(scenario, anchor),
            initial_state=scenario.initial_state,
            in_equations=linear.moving_leaves(
                equation_moves, (scenario.parameters, scenario.times)
            ),
        )
        return pass_inputs, scenario

    # JAX differentiates the set-up. The integration has loops of unknown length, and so a backward
    # pass of its own.
    moving_inputs = linear.moving_leaves(moves, inputs)
    pass_inputs, back_through_set_up, scenario = jax.vjp(set_up, moving_inputs, has_aux=True)

    controls = pass_inputs.controls
    start = pass_inputs.initial_state
    state_offsets = None
    tilts = None
    if perturbation is not None:
        # Each offset is held under the name of the result that it yields.
        controls = controls + perturbation.gradient
        start = start + perturbation.costates[0]
        state_offsets = perturbation.costates[1:]
        tilts = Tilts(perturbation.states, perturbation.detail, perturbation.constraint_values)

    path, detail = detailed_rollout(scenario, controls, anchor.steps, start, state_offsets)
    # The adjoint of the tilted cost. Its last result is the gradient in `in_equations`.
    (by_controls, costates), by_equation_inputs = backward_pass(
        scenario, equation_moves, path, tilts
    )
    if perturbation is not None:
        by_controls = by_controls + perturbation.controls  # The tilts of the controls.
    (by_inputs,) = back_through_set_up(_PassInputs(by_controls, costates[0], by_equation_inputs))

    results = Results(
        controls=controls,
        gradient=by_controls,
        states=path.states,
        costates=costates,
        detail=detail,
        constraint_values=None if path.peaks is None else path.peaks.constraint_values,
    )
    return Vector(by_inputs, results)


def _following_bounds(scenario: Scenario, anchor: Anchor) -> Schedule:
    """The anchor's schedule, in which a control at an active bound has that bound's derivative."""
    on_bounds = jnp.where(anchor.at_upper, scenario.upper, anchor.controls)
    on_bounds = jnp.where(anchor.at_lower, scenario.lower, on_bounds)
    # A control may be only close to its bound, so it keeps its own value.
    return on_bounds + lax.stop_gradient(anchor.controls - on_bounds)
