"""Extra states, the *counters*, that accumulate what each budget has spent.

With them, a limit on an integral becomes a limit on a final state. The user's own functions never
see the counters among their states.

The spend grows at a rate in the *flow*, the ODE, and at once in a *jump*, the change of the states
at an interval's start. A budget is for the whole horizon, or for each *period*, such as a year.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from malariajax.control.problem.arrays import AnyArray, is_traced, namespace
from malariajax.control.problem.named import (
    INTERVAL,
    Amount,
    Named,
    Rate,
    Rates,
    Scalar,
    in_this_interval,
    without,
)
from malariajax.control.problem.signatures import MEASURE
from malariajax.control.problem.statement import FUNCTIONS, Problem, derived
from malariajax.control.system.equations import System
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.separation import separate
from malariajax.control.transforms.limits import Period
from malariajax.errors import InputError

PeriodShares = Float[np.ndarray, "intervals 2 periods"]
"""The share of each interval's spend that falls in each period: of its flow, and of its jump."""
_OF_FLOW = 0
_OF_JUMP = 1

# A horizon may overshoot a whole number of periods by this share of one without starting another.
# It is about a week in a year, so that a horizon of 366 days has one yearly budget and not two.
_ALLOWED_OVERSHOOT = 0.02
# A jump's time is stretched by this share before its period is found. Jumps every 365 days then
# fall in successive years of 365.25 days, which are longer by a share of 0.0007.
_JUMP_TIME_STRETCH = 1e-3

_PREFIX = "_spent "  # Of the name of every counter's state.
_SHARES = "shares of periods"  # The name of the internal value that holds the `PeriodShares`.


class Counter(NamedTuple):
    """The state that accumulates one budget's spend.

    Attributes:
        budget: The budget's name.
        rate: The spend per unit of time.
        jump_amount: The spend in a jump, if jumps can spend.
        is_periodic: Whether the state has an entry for each period, and not one total.
    """

    budget: str
    rate: Rate
    jump_amount: Rate | None
    is_periodic: bool

    @property
    def state_name(self) -> str:
        """The name of the counter among the states."""
        return _PREFIX + self.budget

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> Amount:
        """What has been spent so far, which is the quantity that the budget limits."""
        return x[self.state_name]


def period_count(problem: Problem, period: Period) -> int:
    """How many periods the horizon has. The last may be cut short, or be slightly longer."""
    if is_traced(problem.times):
        raise InputError(f"A budget for each {period.name} needs a horizon that is not traced.")
    times = np.asarray(problem.times)
    periods = (times[-1] - times[0]) / period.length
    return max(math.ceil(periods - _ALLOWED_OVERSHOOT), 1)


def period_shares(problem: Problem, period: Period) -> PeriodShares:
    """How each interval's spend is divided among the periods.

    The flow's spend is divided by the time that the interval has in each period. The jump's spend
    all goes to the period in which the interval starts.
    """
    count = period_count(problem, period)
    times = np.asarray(problem.times)
    starts = times[:-1]
    ends = times[1:]

    period_starts = times[0] + period.length * np.arange(count)
    period_edges = np.append(period_starts, times[-1])
    # Once the periods' edges are clipped to an interval, their differences are the overlaps.
    clipped_edges = np.clip(period_edges[None], starts[:, None], ends[:, None])
    flow_shares = np.diff(clipped_edges) / (ends - starts)[:, None]

    elapsed = (starts - times[0]) * (1 + _JUMP_TIME_STRETCH)
    period_of_jump = np.minimum(elapsed // period.length, count - 1)
    jump_shares = period_of_jump[:, None] == np.arange(count)
    return np.stack([flow_shares, jump_shares], axis=1)


def with_counters(
    problem: Problem, counters: Sequence[Counter], shares: PeriodShares | None
) -> Problem:
    """`problem` with these counters among its states. `shares` is `None` if none is periodic."""
    if not counters:
        return problem
    functions: dict[str, Any] = {}
    # Wrap each of the problem's functions. The form `MEASURE` is `(x, p)`, as of a terminal cost.
    for field, form in FUNCTIONS.items():
        function = getattr(problem, field)
        if function:
            functions[field] = HidingCounters(function, takes_time=form != MEASURE)
    functions["dynamics"] = _DynamicsWithCounters(functions.get("dynamics"), tuple(counters))
    if any(counter.jump_amount for counter in counters):
        functions["jump"] = _JumpWithCounters(functions.get("jump"), tuple(counters))

    periodic_shape = ()
    internal = {}
    if shares is not None:
        periodic_shape = shares.shape[2:]
        # Internal values are hidden from the user's parameters. Each is (value, number of axes).
        # The integrators set `INTERVAL` to the current interval's index, which picks the row.
        internal = {_SHARES: (shares, shares.ndim), INTERVAL: (0, 0)}
    states = {}
    for counter in counters:
        shape = periodic_shape if counter.is_periodic else ()
        states[counter.state_name] = (np.zeros(shape), shape)  # Its starting value and shape.
    return derived(problem, states=states, internal=internal, **functions)


def without_paid_controls(
    problem: Problem, counter: Counter, has_no_budget: Bool[AnyArray, "*scenarios"]
) -> Problem:
    """`problem` with the controls that cost money switched off, in scenarios whose budget is 0.

    The penalty cannot do this, since no finite multiplier brings a quadratic spend down to 0.
    """
    if not is_traced(has_no_budget) and not has_no_budget.any():
        return problem
    # These are the traced equations, and their numbers with a first axis of scenarios.
    system, inputs = separate(problem, problem.scenarios or has_no_budget.size)
    find_in_each_scenario = jax.vmap(functools.partial(_controls_to_keep, system, counter))
    is_kept_by_control = find_in_each_scenario(jax.lax.stop_gradient(inputs))

    xp = namespace((has_no_budget, inputs))
    is_batch = problem.scenarios is not None or np.ndim(has_no_budget) > 0
    in_use = {}  # For each control, 1 if it is used and 0 if it is held at 0.
    for name, was_in_use in problem.in_use.items():
        is_kept = is_kept_by_control[name]
        if not is_batch:
            is_kept = is_kept[0]
        is_switched_off = has_no_budget & ~xp.asarray(is_kept)
        in_use[name] = xp.where(is_switched_off, 0.0, was_in_use)
    return derived(problem, in_use=in_use)


def _controls_to_keep(
    system: System, counter: Counter, inputs: Inputs
) -> dict[str, Bool[Array, ""]]:
    """For each control of one scenario, whether it stays in use under a budget of 0.

    It stays if, in some interval, it is free of charge or its bounds exclude 0. The penalty then
    deals with it. An array of controls stays only if all of its entries do.
    """
    lower, upper = system.bounds(inputs)  # Each has the shape (intervals or 1, controls).
    # The spend is examined at an arbitrary point away from 0. At 0, a spend such as u² or u x
    # would have no derivative in u, and the control would seem free.
    trial_states = system.initial_state(inputs) + 1
    trial_levels = jnp.full(lower.shape[1], 0.5)
    x = Named("state", system.states.named(trial_states))
    p = Named("parameter", inputs.parameters.named, inputs.parameters.internal)

    def spend(levels: Array, t: Scalar) -> Scalar:
        """The rate of spend plus any jump's spend, given all controls' levels in one vector."""
        u = Named("control", system.controls.named(levels))
        amounts = [jnp.sum(counter.rate(t, x, u, p))]
        if counter.jump_amount:
            amounts.append(jnp.sum(counter.jump_amount(t, x, u, p)))
        return jnp.stack(amounts).sum()

    midpoints = (inputs.times[:-1] + inputs.times[1:]) / 2
    marginal_spend = jax.vmap(jax.grad(spend), in_axes=(None, 0))(trial_levels, midpoints)
    is_ever_free = (marginal_spend == 0).any(axis=0)
    cannot_be_zero = (lower > 0).any(axis=0) | (upper < 0).any(axis=0)
    is_kept = system.controls.named(is_ever_free | cannot_be_zero)
    return {name: entries.all() for name, entries in is_kept.items()}


@dataclass(frozen=True)
class HidingCounters:
    """One of the user's functions, called without the counters among its states."""

    function: Callable[..., Any]
    takes_time: bool = True
    """Whether its arguments are `(t, x, u, p)`, and not `(x, p)`."""

    def __call__(self, *arguments: Any) -> Any:
        """The function's own result."""
        if self.takes_time:
            t, x, u, p = arguments
            return self.function(t, without(x, _PREFIX), u, p)
        x, p = arguments
        return self.function(without(x, _PREFIX), p)


@dataclass(frozen=True)
class _DynamicsWithCounters:
    """The right-hand side, extended so that each counter's derivative is its rate of spend."""

    dynamics: Rates | None
    counters: tuple[Counter, ...]

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        derivatives = dict(self.dynamics(t, x, u, p)) if self.dynamics else {}
        for counter in self.counters:
            rate = jnp.sum(counter.rate(t, without(x, _PREFIX), u, p))
            if counter.is_periodic:
                rate *= in_this_interval(p, _SHARES)[_OF_FLOW]
            derivatives[counter.state_name] = rate
        return derivatives


@dataclass(frozen=True)
class _JumpWithCounters:
    """The jump, if the problem has one, extended to add what it spends to each counter."""

    jump: Rates | None
    counters: tuple[Counter, ...]

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        new_states = dict(self.jump(t, x, u, p)) if self.jump else {}
        for counter in self.counters:
            if not counter.jump_amount:
                continue
            spent = jnp.sum(counter.jump_amount(t, without(x, _PREFIX), u, p))
            if counter.is_periodic:
                spent *= in_this_interval(p, _SHARES)[_OF_JUMP]
            new_states[counter.state_name] = x[counter.state_name] + spent
        return new_states
