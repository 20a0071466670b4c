"""`simulate`: run a problem under given controls, with an adaptive diffrax solver."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.config import mention_float32
from malariajax.control.batch.dispatch import Progress, Ran, hand_over, run, run_differentiably
from malariajax.control.batch.job import Device, Job
from malariajax.control.derivatives import linear
from malariajax.control.derivatives.lasting import as_body_of
from malariajax.control.derivatives.linear import Moves
from malariajax.control.integrate.course import Course, Options
from malariajax.control.integrate.simulation_job import course_of
from malariajax.control.integrate.timing import with_timing
from malariajax.control.levels import Levels, read_levels
from malariajax.control.problem.arrays import is_traced, working_dtype
from malariajax.control.problem.named import Named, Scalar
from malariajax.control.problem.signatures import form_of
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import Simulation
from malariajax.control.status import Status
from malariajax.control.system.separation import separate
from malariajax.errors import InputError

if TYPE_CHECKING:
    import diffrax

Policy = Callable[[Scalar, Named], Mapping[str, ArrayLike]]

_TOLERANCES = {"float64": (1e-9, 1e-12), "float32": (1e-6, 1e-7)}
_ROUGH = 1e-4


def simulate(
    problem: Problem,
    controls: Levels | Policy = None,
    *,
    solver: "diffrax.AbstractSolver | None" = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 2**20,
    devices: Sequence[Device] | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Integrate each scenario under given controls. Works under every transformation of `solve`.

    Args:
        problem: One scenario or a batch.
        controls: Levels by control name, each one number, one an interval, or of shape
            (scenarios, intervals or 1); those not named are 0. Or an earlier solution. These are
            used as given, even outside the bounds. Or a feedback policy from `(t, x)` to levels
            by name, such as an Equinox module, whose choices are clipped to the bounds.
        solver: Any diffrax solver with an error estimate. The default is `Tsit5()`, or from an
            `rtol` of 1e-4 up a quicker one of third order. A very stiff model is quicker with an
            implicit one such as `Kvaerno5()`.
        rtol: The relative tolerance of each step. By default 1e-9, or 1e-6 in float32.
        atol: The absolute tolerance. By default 1e-12, or 1e-7 in float32.
        max_steps: The most steps over the horizon, shared evenly among the intervals.
        devices: As for `solve`.
        progress: As for `solve`.

    Examples:
        >>> import malariajax as mj
        >>> run = mj.simulate(mj.preset("osman"), {"nets": 0.5})
        >>> run.states["I_h"].shape
        (101,)
    """
    policy = controls if callable(controls) else None
    if policy is not None:
        form_of("A policy", policy, "t, x")
    levels, scenarios = read_levels(problem, None if policy else controls, 0.0)  # pyright: ignore[reportArgumentType]
    needs_xla = solver is not None and _is_implicit(solver)  # For its linear algebra.
    mention_float32()
    system, inputs = separate(problem, scenarios or 1, policy)
    is_rough = isinstance(rtol, float) and rtol >= _ROUGH
    options = Options(solver, max(max_steps // problem.intervals, 1), is_rough=is_rough)
    job = Job(course_of, options, system, tuple(devices) if devices else None)
    job = job.on_xla() if needs_xla else job
    defaults = _TOLERANCES[working_dtype().name]
    chosen = [
        default if v is None else v for v, default in zip((rtol, atol), defaults, strict=True)
    ]
    tolerances = np.array(chosen, working_dtype())

    data = (with_timing(job, inputs), levels)
    if is_traced(data):
        (course, status), backend = _differentiable(job, tolerances, data)
    else:
        (course, status), backend = run(job, tolerances, data, progress)
    results = (course, status, status == Status.CONVERGED.value)
    course, status, converged = hand_over(results, scenarios)
    controls = system.controls.ordered(course.controls)
    states = system.states.ordered(course.states)
    return Simulation(
        problem,
        course.objective,
        controls,
        states,
        course.outputs,
        status,
        converged,
        backend=str(backend),
    )


def without_control(problem: Problem) -> Simulation:
    """The baseline that every result is set against: its scenarios with every control at 0."""
    return simulate(problem)


def _is_implicit(solver: "diffrax.AbstractSolver") -> bool:
    """Raises unless the solver has an error estimate."""
    import diffrax

    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{type(solver).__name__} is not a diffrax solver with an error estimate. Use one "
            "such as diffrax.Tsit5(), or wrap it in diffrax.HalfSolver."
        )
    inner = solver.solver if isinstance(solver, diffrax.AbstractWrappedSolver) else solver
    return isinstance(inner, diffrax.AbstractImplicitSolver)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(job: Job, tolerances: Array, data: PyTree) -> Ran:
    body = lambda *given: jax.device_put(run(job, *given))
    return as_body_of(functools.partial(_differentiable, job), body, tolerances, data)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(job: Job, primals: PyTree, tangents: PyTree) -> tuple[Ran, Ran]:
    (course, status), backend = ran = _differentiable(job, *primals)
    moves, changes = linear.perturbed(tangents[1])
    forward, backward = (functools.partial(f, job, moves) for f in (_push_forward, _pull_back))
    change = linear.linear_map(forward, backward, (*primals, status), changes, course)
    return ran, Ran((change, linear.no_change(status)), backend)


# diffrax differentiates in one mode or the other, by the choice of adjoint; these give it both.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _push_forward(job: Job, moves: Moves, point: tuple, changes: list[Array]) -> Course:
    course = functools.partial(_course, job, moves, *point[:2])
    return _unless_failed(
        point[2], jax.jvp(course, (linear.chosen(moves, point[1]),), (changes,))[1]
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@functools.partial(jax.jit, static_argnums=(0, 1))
def _pull_back(job: Job, moves: Moves, point: tuple, weights: Course) -> list[Array]:
    job = job.doing(course_of, cast("Options", job.options)._replace(reverse_mode=True))
    course = functools.partial(_course, job, moves, *point[:2])
    return _unless_failed(point[2], jax.vjp(course, linear.chosen(moves, point[1]))[1](weights)[0])


@_pull_back.defjvp
def _(job: Job, moves: Moves, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    return jax.jvp(functools.partial(_pull_back_by_entry, job, moves), primals, tangents)


def _pull_back_by_entry(job: Job, moves: Moves, point: tuple, weights: Course) -> list[Array]:
    """`_pull_back` by a forward pass for each of a scenario's moving numbers.

    Second derivatives need it, since diffrax's reverse mode cannot be differentiated again.
    """
    moving = linear.chosen(moves, point[1])
    flat, unravel = ravel_pytree([a[0] for a in moving])

    def entry(direction: Array) -> Array:
        changes = list(map(jnp.broadcast_to, unravel(direction), map(jnp.shape, moving)))
        products = jax.tree.map(jnp.multiply, weights, _push_forward(job, moves, point, changes))
        return jnp.hstack([a.reshape(len(a), -1) for a in jax.tree.leaves(products)]).sum(axis=1)

    return jax.vmap(unravel)(jax.vmap(entry, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype)))


def _course(job: Job, moves: Moves, tolerances: Array, data: PyTree, moving: list) -> Course:
    job = job.doing(course_of, cast("Options", job.options)._replace(is_differentiated=True))
    return run_differentiably(job, tolerances, linear.replaced(moves, data, moving))[0]


def _unless_failed(status: Array, tree: PyTree) -> PyTree:
    """Zero in failed scenarios, whose NaN would spread through the parameters that all share."""
    good = status == Status.CONVERGED.value
    return jax.tree.map(lambda a: jnp.where(good.reshape(-1, *[1] * (a.ndim - 1)), a, 0), tree)
