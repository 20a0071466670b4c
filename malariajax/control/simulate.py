"""`simulate`: run a problem under given controls, with an adaptive diffrax solver."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from malariajax.config import mention_float32
from malariajax.control.batch.dispatch import Ran, hand_over, run, run_differentiably
from malariajax.control.batch.job import Job
from malariajax.control.derivatives import linear
from malariajax.control.derivatives.linear import Moves
from malariajax.control.levels import Levels, read_levels
from malariajax.control.problem.arrays import is_traced, working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import Simulation
from malariajax.control.status import Status
from malariajax.control.system.equations import Inputs, System, separate
from malariajax.errors import InputError

Policy = Callable[[Any, Any], Mapping[str, ArrayLike]]

_TOLERANCES = {"float64": (1e-9, 1e-12), "float32": (1e-6, 1e-7)}
# The first step is this much shorter than its interval: a wild trial step could put NaN in a
# gradient even though it is rejected.
_FIRST_STEPS = 256


class _Options(NamedTuple):
    solver: diffrax.AbstractSolver
    max_steps: int
    """In one interval."""
    reverse_mode: bool = False


class _Controller(diffrax.PIDController):
    """Holds its own first step, which `diffeqsolve` would check with a call back to the host."""

    first_step: Any = None

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *args: Any, **kw: Any) -> Any:
        return super().init(terms, t0, t1, y0, self.first_step, *args, **kw)


class _Course(NamedTuple):
    objective: Array
    controls: dict[str, Array]
    states: dict[str, Array]
    outputs: dict[str, Array]


def simulate(
    problem: Problem,
    controls: Levels | Policy = None,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 2**20,
    devices: Sequence[Any] | None = None,
    progress: Callable[[int, int], Any] | None = None,
) -> Simulation:
    """Integrate each scenario under given controls. Works under every transformation of `solve`.

    Args:
        problem: One scenario or a batch.
        controls: Levels by control name, each one number, one an interval, or of shape
            (scenarios, intervals or 1); those not named are 0. Or an earlier solution. These are
            used as given, even outside the bounds. Or a feedback policy from `(t, x)` to levels
            by name, such as an Equinox module, whose choices are clipped to the bounds.
        solver: Any diffrax solver with an error estimate. The default is `Tsit5()`; a very stiff
            model is quicker with an implicit one such as `Kvaerno5()`.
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
    levels, scenarios = read_levels(problem, None if policy else controls, 0.0)  # type: ignore
    solver = solver or diffrax.Tsit5()
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            f"{type(solver).__name__} is not a diffrax solver with an error estimate. Use one "
            "such as diffrax.Tsit5(), or wrap it in diffrax.HalfSolver."
        )
    mention_float32()
    system, inputs = separate(problem, scenarios or 1, policy)
    options = _Options(solver, max(max_steps // problem.intervals, 1))
    job = Job(_integrate, options, system, tuple(devices) if devices else None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):  # It needs XLA's linear algebra.
        job = job.on_xla()
    defaults = _TOLERANCES[working_dtype().name]
    chosen = [
        default if v is None else v for v, default in zip((rtol, atol), defaults, strict=True)
    ]
    tolerances = np.array(chosen, working_dtype())

    data = (inputs, levels)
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(job: Job, tolerances: Array, data: PyTree) -> Ran:
    return jax.device_put(run(job, tolerances, data))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(job: Job, primals: PyTree, tangents: PyTree) -> tuple[Ran, Ran]:
    (course, status), backend = ran = _differentiable(job, *primals)
    moves, changes = linear.perturbed(tangents[1])
    forward, backward = (functools.partial(f, job, moves) for f in (_push_forward, _pull_back))
    change = linear.linear_map(forward, backward, (*primals, status), changes, course)
    return ran, Ran((change, linear.no_change(status)), backend)


# diffrax differentiates in one mode or the other, by the choice of adjoint; these give it both.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _push_forward(job: Job, moves: Moves, point: tuple, changes: list[Array]) -> _Course:
    course = functools.partial(_course, job, moves, *point[:2])
    return _unless_failed(
        point[2], jax.jvp(course, (linear.chosen(moves, point[1]),), (changes,))[1]
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _pull_back(job: Job, moves: Moves, point: tuple, weights: _Course) -> list[Array]:
    job = job.doing(_integrate, cast("_Options", job.options)._replace(reverse_mode=True))
    course = functools.partial(_course, job, moves, *point[:2])
    return _unless_failed(point[2], jax.vjp(course, linear.chosen(moves, point[1]))[1](weights)[0])


def _course(job: Job, moves: Moves, tolerances: Array, data: PyTree, moving: list) -> _Course:
    return run_differentiably(job, tolerances, linear.replaced(moves, data, moving))[0]


def _unless_failed(status: Array, tree: PyTree) -> PyTree:
    """Zero in failed scenarios, whose NaN would spread through the parameters that all share."""
    good = status == Status.CONVERGED.value
    return jax.tree.map(lambda a: jnp.where(good.reshape(-1, *[1] * (a.ndim - 1)), a, 0), tree)


def _integrate(
    options: _Options, system: System, tolerances: Array, data: tuple[Inputs, Array]
) -> tuple[_Course, Array]:
    """One scenario, interval by interval, so that no step crosses a change of the controls."""
    (inputs, levels), states = data, system.states
    controls, outputs = system.controls, system.outputs

    def field(elapsed: Any, y: tuple, args: tuple) -> tuple:
        start, level, lower, upper, p = args
        x, forcing = states.split(y[0]), system.forcing(start + elapsed, p)
        chosen = system.policy(start + elapsed, x, p)
        level = level if chosen is None else jnp.clip(controls.join(chosen), lower, upper)
        slopes, cost = system.named_rates(forcing, x, controls.split(level), p)
        rates = system.output_rates(forcing, x, controls.split(level), p)
        integrands = [cost[None], *map(jnp.ravel, rates), level if chosen else level[:0]]
        return states.join(slopes), jnp.concatenate(integrands)

    def cross(carried: tuple, this: tuple) -> tuple[tuple, tuple]:
        (x, status, steps), (start, length, *schedule) = carried, this
        args, going = (start, *schedule, inputs.parameters), status == Status.CONVERGED.value
        nothing = jnp.zeros_like(eqx.filter_eval_shape(field, 0.0, (x, None), args)[1])
        held_length, longest = lax.stop_gradient((length, system.longest_step(inputs)))
        result = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            options.solver,
            jnp.zeros_like(length),
            jnp.where(going, length, 0),
            None,
            (x, nothing),
            args,
            stepsize_controller=_Controller(
                first_step=held_length / steps,
                rtol=tolerances[0],
                atol=tolerances[1],
                dtmin=held_length * jnp.finfo(x.dtype).eps ** 2,
                dtmax=longest,
                force_dtmin=False,
            ),
            adjoint=diffrax.RecursiveCheckpointAdjoint(16)
            if options.reverse_mode
            else diffrax.ForwardMode(),
            max_steps=options.max_steps,
            throw=False,
        )
        x, integrals = jax.tree.map(lambda a: a[-1], result.ys)
        fine = (result.result == diffrax.RESULTS.successful) & jnp.isfinite(
            x.sum() + integrals.sum()
        )
        out_of_steps = result.result == diffrax.RESULTS.max_steps_reached
        failure = jnp.where(out_of_steps, Status.OUT_OF_STEPS.value, Status.NOT_FINITE.value)
        status = jnp.where(going & ~fine, failure, status).astype(jnp.int32)
        steps = jnp.maximum(result.stats["num_accepted_steps"] - 1, 1).astype(jnp.int32)
        return (x, status, steps), jax.tree.map(
            lambda a: jnp.where(going & fine, a, jnp.nan), (x, integrals)
        )

    bounds = [jnp.broadcast_to(side, levels.shape) for side in system.bounds(inputs)]
    first, lengths = system.initial_state(inputs), jnp.diff(inputs.times)
    (_, status, _), (later, integrals) = lax.scan(
        cross,
        (first, jnp.int32(Status.CONVERGED), jnp.int32(_FIRST_STEPS)),
        (inputs.times[:-1], lengths, levels, *bounds),
    )
    costs, produced, used = jnp.split(integrals, [1, 1 + outputs.size], axis=1)
    objective = costs.sum() + system.terminal_cost(later[-1], inputs.parameters)
    lost = (status == Status.CONVERGED.value) & ~jnp.isfinite(objective)
    course = _Course(
        objective,
        controls.named(used / lengths[:, None] if used.size else levels),
        states.named(jnp.concatenate([first[None], later])),
        outputs.named(produced),
    )
    return course, jnp.where(lost, Status.NOT_FINITE.value, status).astype(jnp.int32)
