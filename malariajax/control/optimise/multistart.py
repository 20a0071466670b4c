"""Other starting schedules, and choosing between the results of two starts."""

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from malariajax.control.batch.job import compact, expand
from malariajax.control.optimise.multipliers import FIRST_PENALTY
from malariajax.control.optimise.optimum import Optimum, Start
from malariajax.control.problem.arrays import AnyArray, namespace, working_dtype
from malariajax.control.status import Status
from malariajax.control.system.inputs import Inputs

# Heavy control keeps an epidemic small and its equations mild, so it is the safest first guess.
_STEADY_SHARES = (0.9, 0.5, 0.0, 1.0, 0.1)
_RANDOM_PHASES, _OTHER_STARTS, _MOST_ALONE = 6, 8, 3
# A gentle penalty comes at the limits from beyond them, and a firm one keeps a start within them.
_GENTLE, FIRM = 0.03, 30.0
# Under constraints, each other start's place among the `shares`, and its first penalty's strength.
_CONSTRAINED_STARTS = (
    (2, FIRST_PENALTY),
    (1, _GENTLE),
    (2, FIRM),
    *((place, _GENTLE) for place in range(2, _OTHER_STARTS + 1)),
    *((place, FIRST_PENALTY) for place in (1, 4)),
)
# One result must beat another by this many times what the tolerance leaves open.
_MARGIN, _WORST_USABLE_ERROR = 5, 1e-3
_UNTRUSTED = (Status.INFEASIBLE, Status.CONSTRAINTS_UNMET, Status.UNFINISHED)


def shares(
    starts: int, intervals: int, controls: int
) -> Float[np.ndarray, "starts intervals controls"]:
    """How far each start stands from the lower bounds towards the upper."""
    phase = np.arange(intervals) * _RANDOM_PHASES // intervals
    drawn = np.random.default_rng(0).random((starts, _RANDOM_PHASES, controls))[:, phase]
    drawn[: len(_STEADY_SHARES)] = np.reshape(_STEADY_SHARES[:starts], (-1, 1, 1))
    return drawn.astype(working_dtype())


def others(shape: tuple[int, ...], is_constrained: bool) -> tuple[np.ndarray, np.ndarray]:
    """The starts to try when the first is in doubt: their shares, and their first strengths."""
    even = shares(_OTHER_STARTS + 1, *shape)
    if not is_constrained:
        return even[1:], np.ones(_OTHER_STARTS, even.dtype)
    places, strengths = zip(*_CONSTRAINED_STARTS, strict=True)
    # A budget is often best spent in one push or on one control, which no even start leads to.
    thirds, controls = np.arange(shape[0]) * 3 // shape[0], np.arange(shape[1])
    pushes = [(thirds == third)[:, None] for third in range(3)]
    alone = [controls == control for control in controls[:_MOST_ALONE] if shape[1] > 1]
    uneven = [np.broadcast_to(each, shape) for each in (*pushes, *alone)]
    found = np.array([*even[list(places)], *uneven], even.dtype)
    return found, np.array([*strengths, *[FIRM] * len(uneven)], even.dtype)


def repeated(
    inputs: Inputs, guess: Float[AnyArray, "scenarios intervals controls"], starts: int
) -> tuple[Inputs, Start]:
    """Each scenario `starts` times. The first keeps the guess; the rest are the same for all."""
    if starts == 1:
        return inputs, Start(
            guess, np.full((1, *guess.shape[1:]), _STEADY_SHARES[0], working_dtype())
        )
    scenarios, drawn = (
        max(map(len, jax.tree.leaves((inputs, guess)))),
        shares(starts, *guess.shape[1:]),
    )
    repeat = lambda a: namespace(a).repeat(a, starts, 0)
    inputs = jax.tree.map(lambda a: a if len(a) == 1 else repeat(a), compact(inputs))
    guess = repeat(expand(guess, scenarios))
    first = (np.arange(len(guess)) % starts == 0)[:, None, None]
    guess = namespace(guess).where(first, guess, np.nan)
    return inputs, Start(guess, np.tile(drawn, (scenarios, 1, 1)))


def best(tried: Optimum, starts: int, tolerance: ArrayLike) -> Optimum:
    """Each scenario's cheapest result among those whose cost can be trusted."""
    if starts == 1:
        return tried
    xp = namespace((tried, tolerance))
    winners = _score(tried, tolerance).reshape(-1, starts).argmin(axis=1)
    return jax.tree.map(lambda a: xp.asarray(a)[winners + starts * np.arange(len(winners))], tried)


def margin(result: Optimum, tolerance: ArrayLike) -> Array:
    """The least saving on a result that is more than its error."""
    xp = namespace((result, tolerance))
    return (
        _MARGIN
        * result.magnitude
        * (tolerance + xp.minimum(result.integration_error, _WORST_USABLE_ERROR))
    )


def is_better(new: Optimum, old: Optimum, tolerance: ArrayLike) -> Bool[Array, "*scenarios"]:
    """Whether `new` is clearly cheaper; or as cheap and converged; or has any schedule at all."""
    xp = namespace((new, old, tolerance))
    with np.errstate(invalid="ignore"):
        room = xp.fmax(margin(new, tolerance), margin(old, tolerance))
        rank = lambda result: 1 * (result.status == Status.CONVERGED.value)
        beats = _trusted_cost(new) < _trusted_cost(old) + xp.where(
            rank(new) > rank(old), room, -room
        )
    return beats | (xp.isfinite(new.objective) & ~xp.isfinite(old.objective))


def _score(result: Optimum, tolerance: ArrayLike) -> Array:
    """The cost, with a handicap if it did not converge."""
    xp, cost = namespace((result, tolerance)), _trusted_cost(result)
    is_behind = (result.status != Status.CONVERGED.value) & xp.isfinite(cost)
    return cost + xp.where(is_behind, xp.nan_to_num(margin(result, tolerance)), 0)


def _trusted_cost(result: Optimum) -> Array:
    """The most that a result may really cost; infinite if it breaks a limit or is lost."""
    xp, error = namespace(result), result.integration_error
    is_inaccurate = result.status == Status.INACCURATE.value
    is_trusted = xp.isfinite(result.objective) & (~is_inaccurate | (error < _WORST_USABLE_ERROR))
    for status in _UNTRUSTED:
        is_trusted &= result.status != status.value
    allowance = xp.where(is_inaccurate, 100 * error * xp.abs(result.objective), 0)
    return xp.where(is_trusted, result.objective + allowance, np.inf)
