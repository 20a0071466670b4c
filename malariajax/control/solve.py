"""`solve`: check the input, choose a method, run it over the batch, and attach the derivatives."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from malariajax.config import mention_float32
from malariajax.control.batch.dispatch import Progress, first_row, hand_over, run
from malariajax.control.batch.job import Device, Job, compact
from malariajax.control.derivatives import constrained, unconstrained
from malariajax.control.levels import Levels, read_levels
from malariajax.control.optimise import driver, multipliers, multistart
from malariajax.control.optimise.driver import Optimum
from malariajax.control.optimise.methods.base import Method
from malariajax.control.optimise.methods.direct import Direct
from malariajax.control.optimise.methods.sweep import Sweep
from malariajax.control.problem.arrays import AnyArray, is_traced, working_dtype
from malariajax.control.problem.modules import assembled
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import History, Solution
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate
from malariajax.control.transforms.constraints import Constraint, constrain
from malariajax.errors import InputError

_NOT_SHOWN = ("gradient", "marginal_cost", "curvature", "steps", "history", "measured", "prices")
# The optimality residual and the integration error that each precision can meet.
_TOLERANCES = {"float64": (1e-6, 1e-6), "float32": (5e-5, 3e-5)}
# Beyond this many states and controls, the sweep's cubic cost outweighs its few iterations.
_MOST_FOR_SWEEP, _MOST_FOR_CONSTRAINED_SWEEP = 24, 48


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
            and else `Sweep()`. Under constraints only size counts.
        constraints: Each a `Budget` or a `Ceiling`. They hold to the method's tolerance, as a
            share of their limits.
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
    controls, scenarios = read_levels(whole, guess, np.nan)
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise InputError(f"starts must be a whole number from 1 up, not {starts!r}.")
    if not isinstance(method, Method | None):
        raise InputError(f"method must be a Method, such as Sweep() or Direct(), not {method!r}.")
    mention_float32()
    system, inputs = separate(whole, scenarios or 1)
    method = _chosen(system, method)
    recorded = int(method.max_iterations) + 1 if history else 0
    optimise = multipliers.optimise if limited else driver.optimise
    job = Job(optimise, recorded, system, tuple(devices) if devices else None)

    if is_traced((inputs, controls)):
        found = _differentiable(job, starts, method, *compact((inputs, controls)))
    elif is_traced(method):
        found = _differentiable(job, starts, method, inputs, controls)
    else:
        found = _best_of_starts(job, starts, method, inputs, controls, progress)
    converged = found.status == Status.CONVERGED.value
    course = History(found.history[..., 0], found.history[..., 1]) if history else None
    prices = limited.shadow_prices(found.prices) if limited else {}
    # Each array that goes to JAX has a fixed cost, so what users do not see stays where it is.
    integrals = (found.gradient, found.marginal_cost, found.curvature)
    gradient, marginal_cost, curvature = integrals if scenarios else first_row(integrals)
    shown = found._replace(**dict.fromkeys(_NOT_SHOWN))
    found, converged, course, prices = hand_over((shown, converged, course, prices), scenarios)
    states = lambda named: {name: named[name] for name in problem.state_names}
    controls = system.controls.ordered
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
        _gradient=gradient,
        _marginal_cost=marginal_cost,
        _curvature=curvature,
        backend=str(found.backend),
    )


def chosen_method(problem: Problem, method: Method | None, limited: bool = False) -> Method:
    """The method that `solve` would use, with its tolerances filled in."""
    return _chosen(separate(problem, problem.scenarios or 1)[0], method, limited)


def tolerances_of(method: Method) -> tuple[float, float]:
    """The residual and the integration error that `method` accepts, with defaults filled in."""
    residual, error = map(float, _with_tolerances(method)._limits)
    return residual, error


def default_method_class(system: System, limited: bool = False) -> type[Method]:
    """The quickest reliable method for a problem of this form."""
    if limited or system.constrained:  # The sweep takes the penalty's curvature exactly.
        return Direct if system.states.size > _MOST_FOR_CONSTRAINED_SWEEP else Sweep
    large = system.states.size + system.controls.size > _MOST_FOR_SWEEP
    return Direct if large or system.cost_curves_in_every_control else Sweep


def _chosen(system: System, method: Method | None, limited: bool = False) -> Method:
    if method:
        return _with_tolerances(method)
    return _with_default_settings(default_method_class(system, limited), working_dtype())


@functools.cache
def _with_default_settings(kind: type[Method], _precision: np.dtype) -> Method:
    """Kept, since Equinox is slow to make a module."""
    return _with_tolerances(kind())


def _with_tolerances(method: Method) -> Method:
    """Fill in the defaults, and give each setting one type so that its value needs no compiling."""
    residual, error = _TOLERANCES[working_dtype().name]
    method = dataclasses.replace(
        method,
        tolerance=residual if method.tolerance is None else method.tolerance,
        integration_tolerance=(
            error if method.integration_tolerance is None else method.integration_tolerance
        ),
    )
    return jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a, working_dtype()), method)


def _best_of_starts(
    job: Job,
    starts: int,
    method: Method,
    inputs: Inputs,
    controls: AnyArray,
    progress: Progress | None = None,
) -> Optimum:
    report = progress and (lambda done, total: progress(done // starts, total // starts))
    tried, backend = run(job, method, multistart.repeated(inputs, controls, starts), report)
    return multistart.best(tried, starts)._replace(backend=backend)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(
    job: Job, starts: int, method: Method, inputs: Inputs, controls: AnyArray
) -> Optimum:
    return jax.device_put(_best_of_starts(job, starts, method, inputs, controls))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _(job: Job, starts: int, primals: PyTree, tangents: PyTree) -> tuple[Optimum, Optimum]:
    optimum = _differentiable(job, starts, *primals)
    tangent = constrained.tangent if job.system.constrained else unconstrained.tangent
    return optimum, tangent(job, primals[1], optimum, tangents[1])
