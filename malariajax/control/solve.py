"""`solve`: check the input, choose a method, run it over the batch, and attach the derivatives."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, PyTree

from malariajax.config import mention_float32
from malariajax.control.batch.dispatch import Progress, first_row, hand_over
from malariajax.control.batch.job import Device, Job, compact
from malariajax.control.derivatives import constrained, unconstrained
from malariajax.control.derivatives.lasting import as_body_of
from malariajax.control.integrate.timing import with_timing
from malariajax.control.levels import Levels, by_name, read_levels
from malariajax.control.optimise import attempts, choice
from malariajax.control.optimise.methods.base import Method, tolerances_of
from malariajax.control.optimise.optimum import Optimum
from malariajax.control.problem.arrays import AnyArray, is_traced, namespace
from malariajax.control.problem.modules import assembled
from malariajax.control.problem.named import INTERVAL
from malariajax.control.problem.statement import Problem, derived, on_edges
from malariajax.control.solution import History, Solution
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.kinks import BAND, SLOPE
from malariajax.control.system.separation import separate
from malariajax.control.transforms.constraints import constrain
from malariajax.control.transforms.free_horizon import HORIZON, stretched_times
from malariajax.control.transforms.limits import Constraint
from malariajax.errors import InputError

# Each array that goes to JAX has a fixed cost, so what users do not see stays where it is.
_NOT_SHOWN = dict.fromkeys(("gradient", "marginal_cost", "curvature", "steps", "history", "tried"))
_NOT_SHOWN |= dict.fromkeys(("magnitude", "stake", "limits", "softening"))


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    constraints: Sequence[Constraint] = (),
    guess: Levels = None,
    starts: int = 1,
    history: bool = False,
    devices: Sequence[Device] | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Find the schedule of least cost for each scenario.

    A scenario that fails raises nothing and affects no other: read `converged` and `message`.
    Works under `jit`, `vmap`, `grad`, `jacfwd` and `jacrev`.

    Args:
        problem: One scenario or a batch.
        method: By default `Direct()` if the cost curves in every control or the model is large,
            and else `Sweep()`, with `retry=True`. Under constraints only size counts.
        constraints: Each a `Budget`, `Ceiling`, `Floor`, `Equality` or `FreeHorizon`. They hold to
            the method's tolerance, as a share of their limits.
        guess: Where to start: an earlier solution, on any grid, or levels by control name. The
            default is 90% of the way from each lower bound to the upper.
        starts: How many starting schedules to try, the guess among them. The best is returned.
        history: Whether to record the objective and the residual at each iteration.
        devices: The JAX devices to share the batch among. By default all local ones, or under a
            JAX transformation the default one.
        progress: Called with the number of scenarios done and their total, as blocks finish.
            Not called under a JAX transformation.

    Examples:
        >>> import malariajax as mj
        >>> solution = mj.solve(mj.preset("osman"))
        >>> bool(solution.converged), round(float(solution.objective), 2)
        (True, 363.88)
    """
    limited = constrain(problem, constraints) if constraints else None
    whole = limited.problem if limited else problem
    if limited and limited.has_free_horizon:
        guess = _with_horizon(problem, guess)
    controls, scenarios = read_levels(whole, guess, np.nan)
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise InputError(f"starts must be a whole number from 1 up, not {starts!r}.")
    if not isinstance(method, Method | None):
        raise InputError(f"method must be a Method, such as Sweep() or Direct(), not {method!r}.")
    mention_float32()
    system, inputs = separate(whole, scenarios or 1)
    if system.kink_count:
        system, inputs = separate(_with_kink_tables(whole, system.kink_count), scenarios or 1)
    method = choice.chosen(system, method)
    recorded = int(method.max_iterations) + 1 if history else 0
    job = Job(attempts.optimise, recorded, system, tuple(devices) if devices else None)
    inputs = with_timing(job, inputs)

    if is_traced((inputs, controls)):
        found = _differentiable(job, starts, method, *compact((inputs, controls)))
    elif is_traced(method):
        found = _differentiable(job, starts, method, inputs, controls)
    else:
        found = choice.optimise_batch(job, starts, method, inputs, controls, progress)
    converged = found.status == Status.CONVERGED.value
    course = History(found.history[..., 0], found.history[..., 1]) if history else None
    prices = limited.shadow_prices(found.limited.prices) if limited and found.limits else {}
    if limited and limited.has_free_horizon:
        problem, prices["horizon"] = _at_its_horizon(problem, found, scenarios)
    excess = np.zeros(len(found.status), found.objective.dtype)
    if limited and found.limits:
        excess = limited.excess(found.limits.finer, found.limits.scale)
    hidden = (found.gradient, found.marginal_cost, found.curvature, found.tried, excess)
    gradient, marginal_cost, curvature, tried, excess = hidden if scenarios else first_row(hidden)
    shown = (found._replace(**_NOT_SHOWN), converged, course, prices)
    found, converged, course, prices = hand_over(shown, scenarios)
    states = lambda named: {name: named[name] for name in problem.state_names}
    controls = lambda named: {name: named[name] for name in problem.control_names}
    return assembled(
        Solution,
        problem=problem,
        objective=found.objective,
        controls=controls(found.controls),
        states=states(found.states),
        outputs=found.outputs,
        status=found.status,
        converged=converged,
        costates=states(found.costates),
        residual=found.residual,
        integration_error=found.integration_error,
        iterations=found.iterations,
        history=course,
        shadow_prices=prices,
        _gradient=controls(gradient),
        _marginal_cost=controls(marginal_cost),
        _curvature=controls(curvature),
        _tried=tried,
        _excess=excess,
        backend=str(found.backend),
    )


def chosen_method(problem: Problem, method: Method | None, limited: bool = False) -> Method:
    """The method that `solve` would use, with its tolerances filled in."""
    return choice.chosen(separate(problem, problem.scenarios or 1)[0], method, limited)


def accepted_errors(method: Method) -> tuple[float, float]:
    """The residual and the integration error that `method` accepts, with defaults filled in."""
    residual, error = map(float, tolerances_of(choice.with_tolerances(method)))
    return residual, error


def _with_kink_tables(problem: Problem, count: int) -> Problem:
    slopes = np.zeros((problem.intervals, count))
    return derived(problem, internal={BAND: (slopes[0], 1), SLOPE: (slopes, 2), INTERVAL: (0, 0)})


def _with_horizon(problem: Problem, guess: Levels) -> Levels:
    """The guess, with one for a free horizon: an earlier solution's, or else the problem's."""
    horizon = problem.horizon
    if isinstance(guess, Solution):  # Its schedule stretches with its horizon.
        horizon = guess.horizon
        problem = on_edges(problem, stretched_times(problem, namespace(horizon).asarray(horizon)))
    column = namespace(horizon).asarray(horizon)
    return {**by_name(problem, guess), HORIZON: column[:, None] if column.ndim else column}


def _at_its_horizon(
    problem: Problem, found: Optimum, scenarios: int | None
) -> tuple[Problem, Array]:
    """The problem on each scenario's own times, and what a later horizon would save."""
    horizon, xp = found.controls[HORIZON][:, 0], namespace(found)
    times = stretched_times(problem, xp.where(xp.isnan(horizon), problem.horizon, horizon))
    return on_edges(problem, times if scenarios else times[0]), -found.gradient[HORIZON][:, 0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(
    job: Job, starts: int, method: Method, inputs: Inputs, controls: AnyArray
) -> Optimum:
    body = lambda *given: jax.device_put(choice.optimise_batch(job, starts, *given))
    itself = functools.partial(_differentiable, job, starts)
    return as_body_of(itself, body, method, inputs, controls)


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(job: Job, starts: int, primals: PyTree, tangents: PyTree) -> tuple[Optimum, Optimum]:
    optimum = _differentiable(job, starts, *primals)
    inputs = primals[1].with_internal(jax.lax.stop_gradient(optimum.softening or {}))
    tangent = constrained.tangent if job.system.constrained else unconstrained.tangent
    return optimum, tangent(job, inputs, optimum, tangents[1])
