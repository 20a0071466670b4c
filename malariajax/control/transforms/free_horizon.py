"""A problem with a free final time, restated on a fixed grid by scaling time.

On the grid's time `s`, the true time is `t = t₀ + stretch (s - t₀)`, and every rate is multiplied
by dt/ds, the stretch. The stretch is an extra state whose derivative is 0. The first interval's
*jump*, the change of the states at its start, sets it from an extra control, whose level there is
the final time.

An *internal value* is an array that travels with the parameters `p`, but is not among the user's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from malariajax.control.problem.arrays import AnyArray, as_floats, is_traced
from malariajax.control.problem.named import (
    INTERVAL,
    Amount,
    Measure,
    Named,
    Rates,
    Scalar,
    internal_value,
    with_internal_value,
    without,
)
from malariajax.control.problem.parts import TimeBound
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import END, Problem, derived, measures_of
from malariajax.control.transforms.limits import FreeHorizon
from malariajax.errors import InputError

# The extra control and state. Their prefix hides them from the user's functions.
_PREFIX = "_free "
HORIZON = _PREFIX + "horizon"
_STRETCH = _PREFIX + "stretch"

# The names of the internal values: the fixed grid's edges, and the range of the final time.
_EDGES = "grid"
_SHORTEST = "shortest horizon"
_LONGEST = "longest horizon"


def with_free_horizon(problem: Problem, free: FreeHorizon) -> Problem:
    """`problem` with the control `HORIZON`, whose level in the first interval is the final time."""
    shortest = as_floats("A FreeHorizon", free.shortest)
    longest = as_floats("A FreeHorizon", free.longest)
    _check_shapes(shortest, longest)
    _check_no_fixed_dates(problem)
    _check_range(problem, shortest, longest)
    start = problem.times[0]
    greatest_stretch = (longest - start) / (problem.times[-1] - start)
    return derived(
        problem,
        # A state is (starting value, shape). The first jump overwrites this value, but the steps
        # are chosen by sampling the equations at the starting states, and must suit the greatest
        # stretch.
        states={_STRETCH: (greatest_stretch, ())},
        controls={HORIZON: (_lower_bound, _upper_bound)},
        # Each is (value, number of axes in one scenario).
        internal={
            _EDGES: (problem.times, 1),
            _SHORTEST: (shortest, 0),
            _LONGEST: (longest, 0),
            INTERVAL: (0, 0),  # The integrators replace the value by the present interval's index.
        },
        # The measures are the functions whose values any other constraints limit.
        measures=tuple(map(_AtTrueTime, measures_of(problem))),
        **_functions_on_grid_time(problem),
    )


def stretched_times(
    problem: Problem, horizon: Float[Array, "*scenarios"]
) -> Float[Array, "*scenarios intervals+1"]:
    """The edges of the problem's intervals, stretched to end at each scenario's horizon."""
    start = problem.times[0]
    shares = (problem.times - start) / (problem.times[-1] - start)
    durations = horizon[..., None] - start
    batch_axes = (1,) * horizon.ndim
    return start + durations * shares.reshape(*batch_axes, -1)


def _functions_on_grid_time(problem: Problem) -> dict[str, Any]:
    """The problem's equations as functions of the grid's time, by the name of their field."""
    functions: dict[str, Any] = {}
    for field in ("dynamics", "running_cost", "outputs"):
        rate = getattr(problem, field)
        if rate:
            functions[field] = _PerUnitGridTime(rate)
    # A jump takes no time, so its amounts are not multiplied by the stretch.
    for field in ("jump", "jump_cost", "jump_outputs"):
        amount = getattr(problem, field)
        if amount:
            functions[field] = _AtTrueTime(amount)
    if problem.terminal_cost:
        functions["terminal_cost"] = _AtTrueHorizon(problem.terminal_cost)
    functions["dynamics"] = _DynamicsWithStretch(functions.get("dynamics"))
    functions["jump"] = _JumpSettingStretch(functions.get("jump"))
    return functions


def _check_shapes(shortest: AnyArray, longest: AnyArray) -> None:
    """Raise unless each end of the range is one number, or one for each scenario."""
    batch_sizes = {shortest.size, longest.size} - {1}
    sizes_agree = len(batch_sizes) <= 1 and 0 not in batch_sizes
    if shortest.ndim > 1 or longest.ndim > 1 or not sizes_agree:
        raise InputError("A FreeHorizon's ends must each be one number, or one a scenario.")


def _check_no_fixed_dates(problem: Problem) -> None:
    """Raise if a bound varies in time or there are breaks, which would move with the grid.

    A *break* is a stated time at which the equations change abruptly.
    """
    for name, bounds in problem.bounds.items():
        if any(isinstance(bound, TimeBound) for bound in bounds):
            raise InputError(
                f"A FreeHorizon cannot go with a bound of {name} that varies in time. State it as "
                "a Ceiling or Floor whose limit is a function of (t, p)."
            )
    if problem.breaks:
        raise InputError("A FreeHorizon cannot go with breaks.")


def _check_range(problem: Problem, shortest: AnyArray, longest: AnyArray) -> None:
    """Raise unless the range is valid and every signal covers it. Traced values go unchecked.

    A *signal* is a parameter that varies in time, and may be known only over a span.
    """
    if is_traced((problem.times, shortest, longest)):
        return
    start = float(problem.times[0])
    is_valid = (start < shortest) & (shortest <= longest) & np.isfinite(longest)
    if not np.all(is_valid):
        raise InputError(f"A FreeHorizon needs {start:g} < shortest ≤ longest, both finite.")
    for name, value in problem.parameters.items():
        if isinstance(value, Signal):
            value.check_covers(name, start, float(np.max(longest)))


def _lower_bound(s: Scalar, p: Named) -> Amount:
    """The lower bound of the control `HORIZON`. After the first interval it is held at 0."""
    in_first_interval = s < internal_value(p, _EDGES)[1]
    return jnp.where(in_first_interval, internal_value(p, _SHORTEST), 0)


def _upper_bound(s: Scalar, p: Named) -> Amount:
    """The upper bound of the control `HORIZON`. After the first interval it is held at 0."""
    in_first_interval = s < internal_value(p, _EDGES)[1]
    return jnp.where(in_first_interval, internal_value(p, _LONGEST), 0)


def _true_time(s: Scalar, stretch: Scalar, p: Named) -> Scalar:
    """The true time at the grid's time `s`."""
    start = internal_value(p, _EDGES)[0]
    return start + stretch * (s - start)


@dataclass(frozen=True)
class _AtTrueTime:
    """A function of `(t, x, u, p)`, called at the true time without the extra state and control."""

    function: Callable[..., Any]

    def __call__(self, s: Scalar, x: Named, u: Named, p: Named) -> Any:
        t = _true_time(s, x[_STRETCH], p)
        return self.function(t, without(x, _PREFIX), without(u, _PREFIX), p)


@dataclass(frozen=True)
class _PerUnitGridTime:
    """A rate per unit of true time, or several by name, multiplied by the stretch dt/ds."""

    function: Callable[..., Any]

    def __call__(self, s: Scalar, x: Named, u: Named, p: Named) -> Any:
        stretch = x[_STRETCH]
        rates = _AtTrueTime(self.function)(s, x, u, p)
        is_mapping = hasattr(type(rates), "keys")
        if is_mapping:
            return {name: stretch * rates[name] for name in rates}
        return stretch * rates


@dataclass(frozen=True)
class _AtTrueHorizon:
    """A terminal cost that is told the true final time, in the internal value `END`.

    A terminal cost takes no time as an argument, so one that is discounted reads it there.
    """

    terminal_cost: Measure

    def __call__(self, x: Named, p: Named) -> Amount:
        end_of_grid = internal_value(p, _EDGES)[-1]
        horizon = _true_time(end_of_grid, x[_STRETCH], p)
        p = with_internal_value(p, END, horizon)
        return self.terminal_cost(without(x, _PREFIX), p)


@dataclass(frozen=True)
class _DynamicsWithStretch:
    """The right-hand side, extended by the stretch, whose derivative is 0."""

    dynamics: Rates | None

    def __call__(self, s: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        derivatives = dict(self.dynamics(s, x, u, p)) if self.dynamics else {}
        return derivatives | {_STRETCH: 0.0}


@dataclass(frozen=True)
class _JumpSettingStretch:
    """The jump, if the problem has one, extended to set the stretch in the first interval."""

    jump: Rates | None

    def __call__(self, s: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        new_states = dict(self.jump(s, x, u, p)) if self.jump else {}
        edges = internal_value(p, _EDGES)
        chosen_stretch = (u[HORIZON] - edges[0]) / (edges[-1] - edges[0])
        in_first_interval = internal_value(p, INTERVAL) == 0
        stretch = jnp.where(in_first_interval, chosen_stretch, x[_STRETCH])
        return new_states | {_STRETCH: stretch}
