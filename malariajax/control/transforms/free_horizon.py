"""A problem whose final time is a decision, as one on a fixed grid.

On the grid's time `s`, the true time is `t = t₀ + stretch (s - t₀)`, and every rate is multiplied
by the stretch. It is a state that stands still. A jump in the first interval sets it from a
control, which is the final time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from malariajax.control.problem.arrays import as_floats, is_traced
from malariajax.control.problem.named import (
    INTERVAL,
    Amount,
    Named,
    Rates,
    Scalar,
    internal_value,
    with_internal_value,
    without,
)
from malariajax.control.problem.parts import TimeBound
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import (
    END,
    Problem,
    derived,
    measures_of,
)
from malariajax.control.transforms.limits import FreeHorizon
from malariajax.errors import InputError

_PREFIX = "_free "
HORIZON, _STRETCH = _PREFIX + "horizon", _PREFIX + "stretch"
_EDGES, _SHORTEST, _LONGEST = "grid", "shortest horizon", "longest horizon"


def with_free_horizon(problem: Problem, free: FreeHorizon) -> Problem:
    """`problem` with the control `HORIZON`, whose first level is the final time."""
    shortest, longest = (as_floats("A FreeHorizon", v) for v in (free.shortest, free.longest))
    _check(problem, shortest, longest)
    first, last = problem.times[0], problem.times[-1]
    timed = lambda function, is_rate=False: function and _InTrueTime(function, is_rate)
    return derived(
        problem,
        # Its first value only tells the examination of time how long a step may become.
        states={_STRETCH: ((longest - first) / (last - first), ())},
        controls={HORIZON: (_shortest, _longest)},
        internal={
            _EDGES: (problem.times, 1),
            _SHORTEST: (shortest, 0),
            _LONGEST: (longest, 0),
            INTERVAL: (0, 0),
        },
        dynamics=_Stretching(timed(problem.dynamics, is_rate=True), is_jump=False),
        running_cost=timed(problem.running_cost, is_rate=True),
        outputs=timed(problem.outputs, is_rate=True),
        terminal_cost=problem.terminal_cost and _AtTrueEnd(problem.terminal_cost),
        jump=_Stretching(timed(problem.jump), is_jump=True),
        jump_cost=timed(problem.jump_cost),
        jump_outputs=timed(problem.jump_outputs),
        measures=tuple(map(timed, measures_of(problem))),
    )


def stretched_times(problem: Problem, horizon: Array) -> Array:
    """The problem's edges, stretched to end at each scenario's horizon."""
    shares = (problem.times - problem.times[0]) / (problem.times[-1] - problem.times[0])
    lengths = horizon[..., None] - problem.times[0]
    return problem.times[0] + lengths * shares.reshape(*[1] * horizon.ndim, -1)


def _check(problem: Problem, shortest: Any, longest: Any) -> None:
    if max(shortest.ndim, longest.ndim) > 1 or {shortest.size, longest.size} - {1, longest.size}:
        raise InputError("A FreeHorizon's ends must each be one number, or one a scenario.")
    moving = [n for n, pair in problem.bounds.items() if TimeBound in map(type, pair)]
    if moving or problem.breaks:
        what = f"a bound of {moving[0]} that varies in time" if moving else "breaks"
        advice = " State it as a Ceiling or Floor whose limit is a function of (t, p)."
        raise InputError(f"A FreeHorizon cannot go with {what}.{advice if moving else ''}")
    if is_traced((problem.times, shortest, longest)):
        return
    first = float(problem.times[0])
    if not np.all((first < shortest) & (shortest <= longest) & np.isfinite(longest)):
        raise InputError(f"A FreeHorizon needs {first:g} < shortest ≤ longest, both finite.")
    for name, value in problem.parameters.items():
        if isinstance(value, Signal):
            value.check_covers(name, first, float(np.max(longest)))


def _shortest(t: Scalar, p: Named) -> Amount:
    return jnp.where(t < internal_value(p, _EDGES)[1], internal_value(p, _SHORTEST), 0)


def _longest(t: Scalar, p: Named) -> Amount:
    return jnp.where(t < internal_value(p, _EDGES)[1], internal_value(p, _LONGEST), 0)


def _true_time(s: Scalar, stretch: Scalar, p: Named) -> Scalar:
    first = internal_value(p, _EDGES)[0]
    return first + stretch * (s - first)


@dataclass(frozen=True)
class _InTrueTime:
    function: Callable[..., Any]
    is_rate: bool

    def __call__(self, s: Scalar, x: Named, u: Named, p: Named) -> Any:
        stretch = x[_STRETCH]
        value = self.function(
            _true_time(s, stretch, p), without(x, _PREFIX), without(u, _PREFIX), p
        )
        if not self.is_rate:
            return value
        is_named = hasattr(type(value), "keys")
        return {name: stretch * value[name] for name in value} if is_named else stretch * value


@dataclass(frozen=True)
class _AtTrueEnd:
    function: Callable[..., Any]

    def __call__(self, x: Named, p: Named) -> Amount:
        end = _true_time(internal_value(p, _EDGES)[-1], x[_STRETCH], p)
        p = with_internal_value(p, END, end)
        return self.function(without(x, _PREFIX), p)


@dataclass(frozen=True)
class _Stretching:
    """The dynamics or the jump, with that of the stretch."""

    function: Rates | None
    is_jump: bool

    def __call__(self, s: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        values = dict(self.function(s, x, u, p)) if self.function else {}
        edges = internal_value(p, _EDGES)
        chosen = (u[HORIZON] - edges[0]) / (edges[-1] - edges[0])
        after = jnp.where(internal_value(p, INTERVAL) == 0, chosen, x[_STRETCH])
        return values | {_STRETCH: after if self.is_jump else 0.0}
