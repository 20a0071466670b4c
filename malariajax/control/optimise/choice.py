"""Choosing the method, and running a batch with it; and where it fails, with the other."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from malariajax.control.batch.dispatch import Progress, run
from malariajax.control.batch.job import Job, expand
from malariajax.control.batch.lanes import in_any_lane
from malariajax.control.optimise import multistart
from malariajax.control.optimise.attempts import Effort
from malariajax.control.optimise.methods.base import Method, tolerances_of
from malariajax.control.optimise.methods.direct import Direct
from malariajax.control.optimise.methods.sweep import Sweep
from malariajax.control.optimise.optimum import Optimum, Start
from malariajax.control.problem.arrays import AnyArray, is_traced, namespace, working_dtype
from malariajax.control.status import Remedy, Status
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs

# The optimality residual and the integration error that each precision can meet.
_TOLERANCES = {"float64": (1e-6, 1e-6), "float32": (5e-5, 3e-5)}
# Beyond this many states and controls, the sweep's cubic cost outweighs its few iterations. It is
# worth more under constraints, and where the other method has failed.
_MOST_FOR_SWEEP, _MOST_FOR_SWEEP_IN_NEED = 24, 48
_CRAWL = 100
_YES, _NO = np.ones(1, bool), np.zeros(1, bool)


def default_method_class(system: System, limited: bool = False) -> type[Method]:
    """The quickest reliable method for a problem of this form."""
    if limited or system.constrained:  # The sweep takes the penalty's curvature exactly.
        return Direct if system.states.size > _MOST_FOR_SWEEP_IN_NEED else Sweep
    large = system.states.size + system.controls.size > _MOST_FOR_SWEEP
    return Direct if large or system.cost_curves_in_every_control else Sweep


def chosen(system: System, method: Method | None, limited: bool = False) -> Method:
    """`method` or the default one, with its tolerances filled in."""
    if method:
        return with_tolerances(method)
    return _with_default_settings(default_method_class(system, limited), working_dtype())


@functools.cache
def _with_default_settings(kind: type[Method], _precision: np.dtype) -> Method:
    """Kept, since Equinox is slow to make a module."""
    return with_tolerances(kind(retry=True))


def with_tolerances(method: Method) -> Method:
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


def optimise_batch(
    job: Job,
    starts: int,
    method: Method,
    inputs: Inputs,
    guess: AnyArray,
    progress: Progress | None = None,
) -> Optimum:
    """Each scenario's best result, from any start and either method."""
    report = progress and (lambda done, total: progress(done // starts, total // starts))
    other = _other_method_class(job.system, method)
    effort = Effort(_YES, _YES if starts == 1 else _NO, _NO if other else _YES)
    data = multistart.repeated(inputs, guess, starts)
    found, backend = run(job, method, (*data, effort), report)
    if other and (is_traced(method) or method.retry):
        found = _with_second_opinion(job, method, other, data, effort, found)
    return multistart.best(found, starts, method.tolerance)._replace(backend=backend)  # pyright: ignore[reportArgumentType]


def _other_method_class(system: System, method: Method) -> type[Method] | None:
    if isinstance(method, Sweep):
        return Direct
    is_small = system.states.size + system.controls.size <= _MOST_FOR_SWEEP_IN_NEED
    return Sweep if is_small else None


def _with_second_opinion(
    job: Job,
    method: Method,
    other: type[Method],
    data: tuple[Inputs, Start],
    effort: Effort,
    found: Optimum,
) -> Optimum:
    """Give the scenarios that halted or crawled to the other method.

    Outside a transformation, it is compiled only if there are any.
    """
    status, traced = found.status, is_traced(found.status)
    if not traced and not status.any() and found.iterations.max() <= _CRAWL:
        return found
    halted = (status == Status.STALLED.value) | (status == Status.OUT_OF_ITERATIONS.value)
    halted |= status == Status.CONSTRAINTS_UNMET.value
    # The residual leaves out the coupling of controls, which a slow descent shows to be strong.
    crawled = (status == Status.CONVERGED.value) & (found.iterations > _CRAWL) & (other is Sweep)
    halted |= crawled
    if not traced and not halted.any():
        return found
    settings = ("tolerance", "integration_tolerance", "max_steps", "retry")
    second = with_tolerances(other(**{name: getattr(method, name) for name in settings}))

    def improved(old: Optimum, data: tuple[Inputs, Start], is_wanted: AnyArray) -> Optimum:
        xp, own = namespace(old), effort._replace(is_wanted=is_wanted, is_last_method=_YES)
        where = lambda flags, a, b: xp.where(flags.reshape(-1, *[1] * (b.ndim - 1)), a, b)
        (inputs, start), is_near = data, old.status == Status.CONVERGED.value
        controls = where(is_near, job.system.controls.gather(old.controls, 2), start.controls)
        new = run(job, second, (inputs, start._replace(controls=controls), own)).results
        is_polished = is_near & (new.status == Status.CONVERGED.value)
        is_polished &= new.objective <= old.objective
        wins = is_wanted & (
            is_polished | multistart.is_better(new, old, tolerances_of(method).tolerance)
        )
        pick = functools.partial(where, wins)
        tried = xp.where(is_wanted, old.tried | new.tried | Remedy.OTHER_METHOD.value, old.tried)
        return jax.tree.map(pick, new, old)._replace(tried=tried)

    if traced:
        halted &= jnp.asarray(method.retry) > 0
        return lax.cond(
            in_any_lane(halted.any()),
            lambda old: improved(old, data, halted),
            lambda old: old,
            found,
        )
    rows = np.flatnonzero(halted)
    some = lambda tree: jax.tree.map(lambda a: np.asarray(a)[rows], expand(tree, len(status)))
    better = improved(some(found), some(data), halted[rows])

    def merged(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole = whole if whole.flags.writeable else whole.copy()
        whole[rows] = part
        return whole

    return jax.tree.map(merged, found, better)
