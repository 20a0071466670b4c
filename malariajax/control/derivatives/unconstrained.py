"""Derivatives of the optimum. No method's iterations are ever differentiated.

The objective follows from the envelope theorem, `dJ*/dθ = ∂J/∂θ` at the optimal schedule, in one
backward pass. Everything else follows from the implicit-function theorem: the gradient stays zero
in the controls that are off their bounds, so their change solves

    ∂²J/∂u² du = -∂²J/∂u∂θ dθ

(Fiacco 1983, "Introduction to Sensitivity and Stability Analysis in Nonlinear Programming").

The second derivatives come from the *potential*: the objective as a function of the inputs `θ` and
of two kinds of perturbation. A *tilt* adds a multiple of a result (a control, state, integral or
constraint value) to the cost, and an *offset* is added to a control or a state. With no
perturbation, the potential's gradient in these is the results themselves, so its Hessian holds
their derivatives in `θ`.

A `Vector` is a point, direction or gradient of the potential. Its `inputs` has an array for each
input that *moves* (is being differentiated, as `moves` marks), and its `results` has the tilts and
offsets. The *anchor* is the optimal schedule, with the integration steps and active bounds that
differentiation holds fixed.

`run(job.doing(f, moves), (), data)` calls `f(moves, system, (), data)` on each scenario's data.
`moving_leaves` picks out the leaves that `moves` marks, and `with_moving_leaves` replaces them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from malariajax.control.batch.dispatch import run
from malariajax.control.batch.job import Job
from malariajax.control.derivatives import linear, potential
from malariajax.control.derivatives.conjugate_gradients import adapted_product
from malariajax.control.derivatives.linear import Moves
from malariajax.control.derivatives.potential import Anchor, Results, Vector
from malariajax.control.integrate.accuracy import Detail
from malariajax.control.integrate.scenario import Scenario, Schedule
from malariajax.control.optimise import optimality
from malariajax.control.optimise.optimum import Optimum
from malariajax.control.problem.arrays import is_traced
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs

# The values below are empirical.
# The curvature that is assumed to come through the states: as a share of the objective's size,
# over the square of a control's range.
_CURVATURE_THROUGH_STATES = 1e-2
# Conjugate gradients stop when the residual has fallen by eps to this power. A heavy penalty swells
# the first residual, so under constraints it must fall further.
_TOLERANCE_EXPONENT = 0.5
_TOLERANCE_EXPONENT_UNDER_CONSTRAINTS = 0.8


class _Solved(NamedTuple):
    """What differentiation needs of a solution, with the controls as one vector.

    Attributes:
        objective: The cost, which is NaN if the scenario failed.
        objective_scale: The size of the objective.
        controls: The schedule. It alone keeps its derivatives, for those of second order.
        gradient: The objective's gradient in the schedule.
        curvature: The Hamiltonian's second derivative in each control, over each interval.
        steps: The steps of each interval.
        converged: Whether the schedule is optimal.
    """

    objective: Float[Array, "*scenarios"]
    objective_scale: Float[Array, "*scenarios"]
    controls: Float[Array, "*scenarios intervals controls"]
    gradient: Float[Array, "*scenarios intervals controls"]
    curvature: Float[Array, "*scenarios intervals controls"]
    steps: Int[Array, "*scenarios intervals"]
    converged: Bool[Array, "*scenarios"]


def tangent(job: Job, inputs: Inputs, optimum: Optimum, changes: Inputs) -> Optimum:
    """The tangent of a batch's `optimum`, for these `changes` of its `inputs`.

    In both, whatever does not move is a symbolic zero.
    """
    unchanged = linear.no_change(optimum)
    moves, input_tangents = linear.nonzero_tangents(changes)
    if not input_tangents:
        return unchanged
    # The two are kept apart, so that JAX drops the second if only the objective is differentiated.
    objective = objective_tangent(job, moves, inputs, optimum, input_tangents)
    results = result_tangents(job, moves, inputs, optimum, input_tangents)
    return with_tangents(job.system, unchanged, objective, results)


def with_tangents(system: System, tangents: Optimum, objective: Array, results: Results) -> Optimum:
    """`tangents` with those of the `objective` and of the other `results`, each under its name."""
    controls = system.controls
    states = system.states
    return tangents._replace(
        objective=objective,
        controls=controls.named(results.controls),
        gradient=controls.named(results.gradient),
        states=states.named(results.states),
        costates=states.named(results.costates),
        outputs=system.outputs.named(results.detail.outputs),
        marginal_cost=controls.named(results.detail.marginal_cost),
    )


def objective_tangent(
    job: Job, moves: Moves, inputs: Inputs, optimum: Optimum, changes: list[Array]
) -> Float[Array, " scenarios"]:
    """The change of each scenario's objective, for `changes` of the inputs that move."""
    solved = _solved(job.system, optimum)
    gradients = run(job.doing(_objective_gradient, moves), (), (inputs, solved)).results
    # Each input adds the dot product of its change with the gradient, scenario by scenario.
    by_input = []
    for gradient, change in zip(gradients, changes, strict=True):
        scenarios = len(gradient)
        products = (change * gradient).reshape(scenarios, -1)
        by_input.append(products.sum(axis=1))
    return functools.reduce(jnp.add, by_input)


@functools.partial(jax.jit, static_argnums=(0, 1))
def result_tangents(
    job: Job, moves: Moves, inputs: Inputs, optimum: Optimum, changes: list[Array]
) -> Results:
    """The changes of every result but the objective, for `changes` of the inputs that move."""
    results = _shaped_like_results(job.system, optimum)
    # The two functions below outlive this trace, so they hold only the types of its values.
    types = jax.tree.map(_type_of, Vector(changes, results))
    product_job = job.doing(_hessian_product, moves)

    def hessian_times(point: tuple[Inputs, _Solved], direction: Vector) -> Vector:
        return run(product_job, (), (*point, direction)).results

    # The results' Jacobian in the inputs is one block of the potential's Hessian, and its
    # transpose is the opposite block.
    def jacobian_times(point: tuple[Inputs, _Solved], changes: list[Array]) -> Results:
        direction = Vector(inputs=changes, results=_zeros(types.results))
        return hessian_times(point, direction).results

    def transpose_times(point: tuple[Inputs, _Solved], cotangents: Results) -> list[Array]:
        direction = Vector(inputs=_zeros(types.inputs), results=cotangents)
        return hessian_times(point, direction).inputs

    point = (inputs, _solved(job.system, optimum))
    # This is `jacobian_times(point, changes)`, in a form that JAX can transpose for reverse mode.
    return linear.linear_map(jacobian_times, transpose_times, point, changes, like=results)


def _shaped_like_results(system: System, optimum: Optimum) -> Results:
    """Arrays with the shapes and dtypes of a batch's results. Their values mean nothing."""
    # `gather` joins the named arrays along axis 2, after those of the scenarios and the times.
    schedule = system.controls.gather(optimum.controls, 2)
    trajectory = system.states.gather(optimum.states, 2)
    scenarios, intervals, _ = schedule.shape
    outputs = jnp.zeros((scenarios, intervals, system.outputs.size), schedule.dtype)
    return Results(
        controls=schedule,
        gradient=schedule,
        states=trajectory,
        costates=trajectory,
        detail=Detail(outputs=outputs, marginal_cost=schedule),
        constraint_values=None if optimum.limits is None else optimum.limits.constraint_values,
    )


def _type_of(array: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def _zeros(types: PyTree) -> PyTree:
    """Arrays of zeros with these shapes and dtypes."""
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), types)


def _solved(system: System, optimum: Optimum) -> _Solved:
    """What differentiation needs of a batch's optimum. Only the schedule keeps its derivatives."""

    def as_one_array(by_name: dict[str, Array]) -> Array:
        return system.controls.gather(by_name, 2)  # After the axes of scenarios and intervals.

    held = (
        optimum.objective,
        optimum.objective_scale,
        as_one_array(optimum.gradient),
        as_one_array(optimum.curvature),
    )
    if is_traced(held):  # Otherwise there are no derivatives to stop.
        held = lax.stop_gradient(held)
    objective, objective_scale, gradient, curvature = held
    return _Solved(
        objective=objective,
        objective_scale=objective_scale,
        controls=as_one_array(optimum.controls),
        gradient=gradient,
        curvature=curvature,
        steps=optimum.steps,
        converged=optimum.status == Status.CONVERGED.value,
    )


# The functions below see one scenario.


def _objective_gradient(
    moves: Moves, system: System, _: tuple, data: tuple[Inputs, _Solved]
) -> list[Array]:
    """The optimal objective's gradient in the inputs that move, by the envelope theorem.

    The schedule is held, but for the controls that follow a bound.
    """
    inputs, solved = data
    anchor, _diagonal = _anchor_and_diagonal(system, inputs, solved)
    gradient = potential.gradient(system, moves, inputs, anchor, perturbation=None)
    return _zero_if_failed(solved, gradient.inputs)


def _hessian_product(
    moves: Moves, system: System, _: tuple, data: tuple[Inputs, _Solved, Vector]
) -> Vector:
    """The Hessian of the potential, minimised over the free controls, times a `direction`.

    The free controls are those off their bounds. They respond to `direction` by the change that
    keeps their gradient at zero, and the product includes that response. So for a change of the
    inputs, its `results` are the changes of the optimum's results; and for cotangents of those
    results, its `inputs` are the inputs' cotangents.

    It is 0 if the scenario failed, and NaN if the response cannot be found.
    """
    inputs, solved, direction = data
    anchor, diagonal = _anchor_and_diagonal(system, inputs, solved)
    # A schedule that is not optimal has no condition to keep, and so is held as it is.
    is_free = ~anchor.at_lower & ~anchor.at_upper & solved.converged
    unperturbed = Vector(
        inputs=linear.moving_leaves(moves, inputs),
        results=jax.tree.map(jnp.zeros_like, direction.results),
    )

    def gradient(point: Vector) -> Vector:
        """The potential's gradient at the anchor, with the inputs, tilts and offsets of `point`."""
        moved_inputs = linear.with_moving_leaves(moves, inputs, point.inputs)
        return potential.gradient(system, moves, moved_inputs, anchor, point.results)

    def hessian_times(vector: Vector) -> Vector:
        """The Hessian times `vector`, before the free controls respond."""
        _, product = jax.jvp(gradient, (unperturbed,), (vector,))
        return product

    exponent = _TOLERANCE_EXPONENT_UNDER_CONSTRAINTS if system.constrained else _TOLERANCE_EXPONENT
    tolerance = float(jnp.finfo(diagonal.dtype).eps) ** exponent
    # Conjugate gradients, preconditioned by `diagonal`, find the response and add its effect.
    product = adapted_product(hessian_times, direction, is_free, diagonal, tolerance)
    return _zero_if_failed(solved, product)


def _anchor_and_diagonal(
    system: System, inputs: Inputs, solved: _Solved
) -> tuple[Anchor, Schedule]:
    """The solution with its active bounds, and an estimate of the Hessian's diagonal there."""
    scenario = Scenario.of(system, lax.stop_gradient(inputs))
    controls = lax.stop_gradient(solved.controls)
    diagonal = _hessian_diagonal(scenario, controls, solved)

    # A method may stop just short of a bound that its gradient still pushes it towards. So a bound
    # is active if one more Newton step, on the diagonal alone, would reach it.
    after_step = controls - jnp.where(solved.converged, solved.gradient / diagonal, 0)
    reaches_upper = after_step >= scenario.upper
    reaches_lower = after_step <= scenario.lower
    # Where the two bounds coincide, the control follows the one that it presses against.
    presses_upper = reaches_upper & (solved.gradient < 0)
    at_lower = reaches_lower & ~presses_upper

    anchor = Anchor(
        controls=solved.controls,
        # A failed scenario takes no steps, so that none that runs in lockstep waits for it.
        steps=jnp.where(jnp.isfinite(solved.objective), solved.steps, 0),
        at_lower=at_lower,
        at_upper=reaches_upper & ~at_lower,
    )
    return anchor, diagonal


def _hessian_diagonal(scenario: Scenario, controls: Schedule, solved: _Solved) -> Schedule:
    """A positive estimate of the objective's second derivative in each entry of the schedule.

    The Hamiltonian's curvature leaves out what comes through the states, and is 0 if the cost is
    linear in a control. So a small curvature is assumed on top of it.
    """
    times = scenario.times
    ranges = optimality.reach(scenario, controls)  # The width of the bounds, or a stand-in for it.
    shares_of_horizon = jnp.diff(times) / (times[-1] - times[0])
    assumed = (
        _CURVATURE_THROUGH_STATES * shares_of_horizon[:, None] * solved.objective_scale / ranges**2
    )
    # A control that its bounds fix has no range, and any positive entry will do for it.
    diagonal = jnp.maximum(solved.curvature, 0) + jnp.where(ranges > 0, assumed, 1)
    return jnp.where(diagonal > 0, diagonal, 1)


def _zero_if_failed(solved: _Solved, derivatives: PyTree) -> PyTree:
    """`derivatives`, or zeros if the scenario failed: NaN would spread through shared inputs."""

    def zero_if_failed(derivative: Array) -> Array:
        return jnp.where(jnp.isfinite(solved.objective), derivative, 0)

    return jax.tree.map(zero_if_failed, derivatives)
