"""Budgets and ceilings, and the larger problem that carries them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from malariajax.control.problem.arrays import AnyArray, Numbers, as_floats, is_traced, namespace
from malariajax.control.problem.named import Amount, Named, Rates, Scalar, internal_value
from malariajax.control.problem.statement import Problem, derived
from malariajax.control.system.inputs import Inputs
from malariajax.control.system.layout import entries_of
from malariajax.control.system.separation import separate
from malariajax.control.transforms.costs import SPEND, with_spend
from malariajax.control.transforms.penalty import LIMIT, PRICE, WEIGHT, ByEdge
from malariajax.errors import InputError, require_known

# A horizon that overshoots a whole number of periods by less than this share starts no new one.
_GRACE = 0.02
_SPENT, _EDGES, _PERIODS = "_spent", "interval edges", "period edges"


class SpendLimit(eqx.Module):
    """A limit on the problem's `spend`: over the horizon, or in each of its equal periods."""

    amount: Numbers

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`."""
        return "budget"

    def _period(self, problem: Problem) -> tuple[str, float] | None:
        """The name and length of the period that it holds for, if that is not the horizon."""
        return None


class PricedLimit(SpendLimit):
    """A limit on the spend, with a guess at its shadow price."""

    price: Numbers = 0.0


class Ceiling(eqx.Module):
    """A limit on a state, at the end of each interval.

    Args:
        of: A state's name, an entry such as `I[0]`, or a function from `(x, p)` to one number,
            such as `prevalence`.
        limit: One number, or one a scenario.
        start: It holds from this time on.
    """

    of: str | Callable[[Named, Named], ArrayLike] = eqx.field(static=True)
    limit: Numbers
    start: float = eqx.field(default=-math.inf, static=True)

    @property
    def name(self) -> str:
        """Its key in a solution's `shadow_prices`, like `I_h_ceiling`."""
        name = self.of if isinstance(self.of, str) else getattr(self.of, "__name__", "<lambda>")
        return "ceiling" if name == "<lambda>" else f"{name}_ceiling"


Constraint = SpendLimit | Ceiling


class Constrained(NamedTuple):
    """A problem with the penalty's tables, and each constraint's columns in them."""

    problem: Problem
    columns: dict[str, int | slice]
    budgets: tuple[str, ...]

    def shadow_prices(self, prices: ByEdge) -> dict[str, Array]:
        """Each constraint's prices, summed over the intervals. A budget of 0 has none."""
        limit, xp = self.problem._internal[LIMIT], namespace((prices, self.problem))
        found = {name: prices.sum(axis=-2)[..., place] for name, place in self.columns.items()}
        for name in self.budgets:
            nothing = xp.broadcast_to(limit, prices.shape)[:, -1, self.columns[name]] == 0
            found[name] = xp.where(nothing, np.nan, found[name])
        return found


def constrain(problem: Problem, constraints: Constraint | Sequence[Constraint]) -> Constrained:
    """`problem` with a state that counts the spend for each budget, and with every limit."""
    constraints = [constraints] if isinstance(constraints, Constraint) else constraints
    if not all(isinstance(each, Constraint) for each in constraints):
        raise InputError(f"constraints must be a list of Budget and Ceiling, not {constraints!r}.")
    budgets = [each for each in constraints if isinstance(each, SpendLimit)]
    problem = with_spend(problem) if budgets else problem
    periodic = {each.name: period for each in budgets if (period := each._period(problem))}
    periods = _period_edges(problem, *next(iter(periodic.values()))) if periodic else np.zeros(1)
    columns, measures, limits, prices = {}, [], [], []
    for each in constraints:
        if each.name in columns:
            raise InputError(
                f"Two constraints are both called {each.name}. Give it once, or use functions "
                "with different names."
            )
        if isinstance(each, Ceiling):
            own, rows, amounts = [each.of], _rows_of(problem, each), _amounts(each, each.limit, 0)
        else:
            count = len(periods) - 1 if each.name in periodic else 0
            own = [f"{_SPENT}{period}" for period in range(count)] or [_SPENT]
            rows = np.arange(problem.intervals) == problem.intervals - 1
            amounts = _amounts(each, each.amount, count, periodic.get(each.name, ("",))[0])
            problem = _without_paid_controls(problem, amounts.max(axis=-1) == 0)
        several = each.name in periodic
        columns[each.name] = (
            slice(len(measures), len(measures) + len(own)) if several else len(measures)
        )
        measures += own
        limits.append(_table(rows, amounts, np.inf))
        guess = np.asarray(getattr(each, "price", 0.0))[..., None] * np.ones(len(own))
        prices.append(_table(rows, guess, 0.0))

    counters = tuple(name for name in measures if str(name).startswith(_SPENT))
    blind = lambda function, place: function and _Blind(function, place)
    larger = derived(
        problem,
        states=dict.fromkeys(counters, (0.0, ())),
        internal={
            LIMIT: (_side_by_side(limits), 2),
            PRICE: (_side_by_side(prices), 2),
            WEIGHT: (np.ones((problem.intervals, len(measures))), 2),
            _EDGES: (problem.times, 1),
            _PERIODS: (periods, 1),
        },
        dynamics=_Counting(blind(problem.dynamics, 1), blind(problem.outputs, 1), counters),
        running_cost=blind(problem.running_cost, 1),
        terminal_cost=blind(problem.terminal_cost, 0),
        outputs=blind(problem.outputs, 1),
        _measures=tuple(
            _State(each) if isinstance(each, str) else _Blind(each, 0) for each in measures
        ),
    )
    return Constrained(larger, columns, tuple(each.name for each in budgets))


def _period_edges(problem: Problem, name: str, length: float) -> np.ndarray:
    if is_traced(problem.times):
        raise InputError(f"A budget for each {name} needs a horizon that is not traced.")
    first, last = problem.times[0], problem.times[-1]
    count = max(math.ceil((last - first) / length - _GRACE), 1)
    return np.append(first + length * np.arange(count), last)


def _rows_of(problem: Problem, ceiling: Ceiling) -> AnyArray:
    if isinstance(ceiling.of, str):
        shapes = {name: problem.shape_of(name) for name in problem.state_names}
        require_known("state", ceiling.of, entries_of(shapes))
    rows = problem.times[1:] >= ceiling.start - 1e-12 * abs(ceiling.start)
    if not is_traced(rows) and not rows.any():
        raise InputError(f"The {ceiling.name} starts at {ceiling.start:g}, after the horizon.")
    return rows


def _amounts(constraint: Constraint, given: Numbers, periods: int, period: str = "") -> AnyArray:
    """The limits, with a last axis of the constraint's columns."""
    value = as_floats(constraint.name, given)
    value = value if periods and value.ndim else value[..., None]
    if value.ndim > 2 or value.shape[-1] not in (1, periods) or not value.size:
        each = f"one for each of {periods} {period}s, or (scenarios, {periods} or 1)"
        wanted = each if periods else "one a scenario"
        raise InputError(
            f"The {constraint.name} must be one number, or {wanted}; "
            f"it has shape {np.shape(given)}."
        )
    if isinstance(constraint, SpendLimit) and not is_traced(value) and (value < 0).any():
        raise InputError(f"The {constraint.name} must be 0 or more, not {np.nanmin(value):g}.")
    return namespace(value).broadcast_to(value, (*value.shape[:-1], periods or 1))


def _table(rows: AnyArray, values: AnyArray, elsewhere: float) -> AnyArray:
    """`values` in the chosen rows."""
    xp = namespace((rows, values))
    return xp.where(*xp.broadcast_arrays(rows[:, None], values[..., None, :]), elsewhere)


def _side_by_side(tables: list[AnyArray]) -> AnyArray:
    sizes = {len(table) for table in tables if table.ndim == 3}
    if len(sizes) > 1:
        raise InputError(f"The constraints' batch sizes differ: {sorted(sizes)}.")
    xp = namespace(tables)
    return xp.concatenate([xp.broadcast_to(a, (*sizes, *a.shape[-2:])) for a in tables], axis=-1)


def _without_paid_controls(problem: Problem, penniless: AnyArray) -> Problem:
    """No finite price brings a quadratic spend to 0, so a budget of 0 switches controls off."""
    if not is_traced(penniless) and not penniless.any():
        return problem
    system, inputs = separate(problem, problem.scenarios or penniless.size)

    def stays(inputs: Inputs) -> dict[str, Array]:
        p, (lower, upper) = inputs.parameters, system.bounds(inputs)
        x = system.states.split(system.initial_state(inputs) + 1)
        forcing, place = system.forcing(inputs.times.mean(), p), system.outputs.names.index(SPEND)
        spend = lambda u: system.output_rates(forcing, x, system.controls.split(u), p)[place]
        free = jax.grad(spend)(jnp.full(system.controls.size, 0.5)) == 0
        kept = system.controls.named(free | (lower > 0).any(axis=0) | (upper < 0).any(axis=0))
        return {name: entries.all() for name, entries in kept.items()}

    kept, xp = jax.vmap(stays)(jax.lax.stop_gradient(inputs)), namespace((penniless, inputs))
    batched = problem.scenarios is not None or np.ndim(penniless)
    in_use = {
        name: xp.where(penniless & ~xp.asarray(kept[name] if batched else kept[name][0]), 0.0, flag)
        for name, flag in problem.in_use.items()
    }
    return derived(problem, in_use=in_use)


@dataclass(frozen=True)
class _Blind:
    """One of the user's functions, kept from seeing the counters among its states."""

    function: Callable[..., Any]
    place: int

    def __call__(self, *point: Any) -> Any:
        x = point[self.place]
        own = {name: x[name] for name in x if not name.startswith(_SPENT)}
        return self.function(*point[: self.place], Named("state", own), *point[self.place + 1 :])


@dataclass(frozen=True)
class _State:
    name: str

    def __call__(self, x: Named, p: Named) -> Amount:
        name, _, index = self.name.rstrip("]").partition("[")
        return x[name][tuple(map(int, index.split(",")))] if index else x[name]


@dataclass(frozen=True)
class _Counting:
    """The dynamics, and those of the counters."""

    dynamics: Rates
    outputs: Rates
    counters: tuple[str, ...]

    def __call__(self, t: Scalar, x: Named, u: Named, p: Named) -> dict[str, Amount]:
        slopes = dict(self.dynamics(t, x, u, p))
        edges, periods = internal_value(p, _EDGES), internal_value(p, _PERIODS)
        if not self.counters:
            return slopes
        rate = jnp.sum(self.outputs(t, x, u, p)[SPEND])
        index = jnp.clip(jnp.searchsorted(edges, t, method="compare_all"), 1, len(edges) - 1)
        start, end = edges[index - 1], edges[index]
        shares = jnp.diff(jnp.clip(periods, start, end)) / (end - start)
        for name in self.counters:
            slopes[name] = rate if name == _SPENT else rate * shares[int(name[len(_SPENT) :])]
        return slopes
