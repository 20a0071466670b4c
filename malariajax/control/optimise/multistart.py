"""Trying several starting schedules as extra scenarios, and keeping the best."""

import jax
import numpy as np
from jaxtyping import Float

from malariajax.control.batch.job import compact, expand
from malariajax.control.optimise.driver import Optimum, Start
from malariajax.control.problem.arrays import AnyArray, namespace, working_dtype
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs

# Heavy control keeps an epidemic small and its equations mild, so it is the safest first guess.
_STEADY_SHARES = (0.9, 0.5, 1.0, 0.1)
_RANDOM_PHASES = 6
# A start that did not converge must beat one that did by this share of the cost.
_MARGIN = 1e-5
_UNTRUSTED = [Status.INACCURATE.value, Status.INFEASIBLE.value, Status.CONSTRAINTS_UNMET.value]


def repeated(
    inputs: Inputs, guess: Float[AnyArray, "scenarios intervals controls"], starts: int
) -> tuple[Inputs, Start]:
    """Each scenario `starts` times. The first keeps the guess; the rest are the same for all."""
    _, intervals, controls = guess.shape
    if starts == 1:
        share = np.full((1, intervals, controls), _STEADY_SHARES[0], working_dtype())
        return inputs, Start(guess, share)
    phase = np.arange(intervals) * _RANDOM_PHASES // intervals
    shares = np.random.default_rng(0).random((starts, _RANDOM_PHASES, controls))[:, phase]
    shares[: len(_STEADY_SHARES)] = np.reshape(_STEADY_SHARES[:starts], (-1, 1, 1))
    shares = shares.astype(working_dtype())
    scenarios = max(map(len, jax.tree.leaves((inputs, guess))))
    repeat = lambda a: namespace(a).repeat(a, starts, 0)
    inputs = jax.tree.map(lambda a: a if len(a) == 1 else repeat(a), compact(inputs))
    guess = repeat(expand(guess, scenarios))
    first = (np.arange(len(guess)) % starts == 0)[:, None, None]
    guess = namespace(guess).where(first, guess, np.nan)
    return inputs, Start(guess, np.tile(shares, (scenarios, 1, 1)))


def best(tried: Optimum, starts: int) -> Optimum:
    """Each scenario's cheapest result among those whose cost can be trusted."""
    if starts == 1:
        return tried
    xp = namespace(tried)
    cost, status = xp.asarray(tried.objective), xp.asarray(tried.status)
    cost = cost + _MARGIN * xp.abs(cost) * (status != Status.CONVERGED.value)
    trusted = xp.isfinite(cost) & ~xp.isin(status, xp.asarray(_UNTRUSTED))
    winners = xp.where(trusted, cost, np.inf).reshape(-1, starts).argmin(axis=1)
    return jax.tree.map(lambda a: xp.asarray(a)[winners + starts * np.arange(len(winners))], tried)
