"""`solve`: check the input, choose a method, run it over the batch, and attach the derivatives."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from malariajax.config import mention_float32
from malariajax.control.batch.dispatch import Progress, hand_over, run
from malariajax.control.batch.job import Device, Job, compact
from malariajax.control.derivatives import constrained, unconstrained
from malariajax.control.levels import Levels, read_levels
from malariajax.control.optimise import driver, multipliers, multistart
from malariajax.control.optimise.driver import Optimum
from malariajax.control.optimise.methods.base import Method
from malariajax.control.optimise.methods.direct import Direct
from malariajax.control.optimise.methods.sweep import Sweep
from malariajax.control.problem.arrays import AnyArray, is_traced, working_dtype
from malariajax.control.problem.statement import Problem
from malariajax.control.solution import History, Solution
from malariajax.control.status import Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate
from malariajax.control.transforms.constraints import Constraint, constrain
from malariajax.errors import InputError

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
    method = _with_tolerances(method or default_method(system))
    recorded = int(method.max_iterations) + 1 if history else 0
    optimise = multipliers.optimise if limited else driver.optimise
    job = Job(optimise, recorded, system, tuple(devices) if devices else None)

    if is_traced((inputs, controls)):
        found = _differentiable(job, starts, method, *compact((inputs, controls)))
    elif is_traced(method):
        found = _differentiable(job, starts, method, inputs, controls)
    else:
        found = _best_of_starts(job, starts, method, inputs, controls, progress)
    extras = (found.status == Status.CONVERGED.value, found.history[..., 0], found.history[..., 1])
    prices = limited.shadow_prices(found.prices) if limited else {}
    found, prices, (converged, *course) = hand_over((found, prices, extras), scenarios)
    states = lambda named: {name: named[name] for name in problem.state_names}
    controls = system.controls.ordered
    return Solution(
        problem,
        found.objective,
        controls(found.controls),
        states(found.states),
        found.outputs,
        found.status,
        converged,
        states(found.costates),
        found.residual,
        found.integration_error,
        found.iterations,
        History(*course) if history else None,
        prices,
        found.gradient,
        found.marginal_cost,
        found.curvature,
        backend=str(found.backend),
    )


def chosen_method(problem: Problem, method: Method | None, limited: bool = False) -> Method:
    """The method that `solve` would use, with its tolerances filled in."""
    system = separate(problem, problem.scenarios or 1)[0]
    return _with_tolerances(method or default_method(system, limited))


def tolerances_of(method: Method) -> tuple[float, float]:
    """The residual and the integration error that `method` accepts, with defaults filled in."""
    residual, error = map(float, _with_tolerances(method)._limits)
    return residual, error


def default_method(system: System, limited: bool = False) -> Method:
    """The quickest reliable method for a problem of this form."""
    if limited or system.constrained:  # The sweep takes the penalty's curvature exactly.
        return Direct() if system.states.size > _MOST_FOR_CONSTRAINED_SWEEP else Sweep()
    large = system.states.size + system.controls.size > _MOST_FOR_SWEEP
    return Direct() if large or system.cost_curves_in_every_control else Sweep()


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
