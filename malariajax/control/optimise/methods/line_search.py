"""A backtracking line search with quadratic interpolation (Nocedal and Wright 2006, 3.5).

A *path* is a schedule with its states and cost, and its *tape* is the record of its integration
steps, for the backward pass to read. Scenarios run side by side in lockstep, one in each *lane*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from malariajax.control.batch.lanes import Count, Flag, in_any_lane
from malariajax.control.integrate.forward import Path, unset_path
from malariajax.control.integrate.scenario import Scenario
from malariajax.control.integrate.tape import Tape
from malariajax.control.optimise.methods.base import rounding_error
from malariajax.control.problem.named import Scalar

# Armijo's condition: a step must save this share of what its first-order model predicts.
_SUFFICIENT_SHARE = 1e-2
# A rejected size is multiplied by a factor between these, so it neither lingers nor collapses.
_LEAST_FACTOR = 0.2
_GREATEST_FACTOR = 0.5


class Trial(NamedTuple):
    """The forward pass of one trial step."""

    path: Path
    tape: Tape
    predicted_saving: Scalar
    """What the step should save, to first order."""


class Search(NamedTuple):
    """The state of a line search, and at its end the result."""

    trials: Count
    is_rejected: Flag
    size: Scalar
    """The step size to try next. In the end it is that of `path`, or 0 if no step helped."""
    path: Path
    tape: Tape


def backtrack(
    scenario: Scenario,
    try_size: Callable[[Scalar], Trial],
    start: Path,
    first_size: Scalar,
    most_trials: int,
) -> Search:
    """Shorten a step until it meets Armijo's condition, and return the finished search.

    Args:
        scenario: The problem.
        try_size: Integrates the step of a given size.
        start: Where the search starts.
        first_size: The size to try first. With 0, `start` is evaluated where it stands.
        most_trials: When to give up, and evaluate `start` again. All lanes wait for the one that
            tries longest.
    """
    rounding = rounding_error(start)  # How far rounding alone can move the objective.

    def try_next(search: Search) -> Search:
        """Try the present size, and shorten it if it is rejected.

        A size of 0 is never rejected. A lane that has accepted its size tries the same one again
        while other lanes go on.
        """
        path, tape, predicted_saving = try_size(search.size)
        saving = start.objective - path.objective
        required = _SUFFICIENT_SHARE * jnp.maximum(predicted_saving, 0)
        is_sufficient = jnp.isfinite(saving) & (saving >= required - rounding)
        is_rejected = (search.size > 0) & ~is_sufficient

        trials = search.trials + 1
        shorter = search.size * _shortening(predicted_saving, saving)
        next_size = jnp.where(trials < most_trials, shorter, 0)
        size = jnp.where(is_rejected, next_size, search.size)
        return Search(trials=trials, is_rejected=is_rejected, size=size, path=path, tape=tape)

    # The first trial replaces this path and tape, so only their shapes matter.
    first = Search(
        trials=jnp.int32(0),
        is_rejected=jnp.asarray(True),
        size=first_size,
        path=unset_path(scenario),
        tape=Tape.blank(scenario),
    )
    return lax.while_loop(lambda search: in_any_lane(search.is_rejected), try_next, first)


def _shortening(predicted_saving: Scalar, saving: Scalar) -> Scalar:
    """Return the factor on a rejected step size, from what it should have saved and what it did."""
    # The minimum of the parabola that has the predicted derivative at 0 and the found value at 1.
    factor = predicted_saving / (2 * (predicted_saving - saving))
    # Unlike `clip`, this turns the NaN of a failed trial into the least factor.
    return jnp.where(factor > _LEAST_FACTOR, jnp.minimum(factor, _GREATEST_FACTOR), _LEAST_FACTOR)
