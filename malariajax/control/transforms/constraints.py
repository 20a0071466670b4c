"""The larger problem that carries a list of constraints, as the tables of `penalty`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from malariajax.control.problem.arrays import AnyArray, as_floats, is_traced, namespace
from malariajax.control.problem.parts import Shape, TimeBound
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import (
    Problem,
    derived,
    internal_values,
)
from malariajax.control.transforms import counters, subjects
from malariajax.control.transforms.costs import with_spend
from malariajax.control.transforms.counters import Blind, Counter
from malariajax.control.transforms.free_horizon import with_free_horizon
from malariajax.control.transforms.limits import (
    SPEND,
    Constraint,
    Equality,
    FreeHorizon,
    Limit,
    SpendLimit,
    period_of,
    sign_of,
)
from malariajax.control.transforms.penalty import (
    VALUES_PER_WINDOW,
    ByMeasure,
    ConstraintValues,
    Tables,
)
from malariajax.control.transforms.subjects import Measured
from malariajax.errors import InputError

# A time within this share of an interval from its edge is on the edge.
_ROUNDING = 1e-9


class _Part(NamedTuple):
    """One constraint's measures. `limit` has the axes ([scenarios,] intervals or 1, measures)."""

    measure: Measured
    shape: Shape
    limit: AnyArray
    opens: AnyArray
    closes: AnyArray
    least_price: float = 0.0
    first_price: Any = 0.0


class Constrained(NamedTuple):
    """A problem with the penalty's tables, and what is needed to read its prices."""

    problem: Problem
    parts: dict[str, _Part]
    budgets: tuple[str, ...]
    has_free_horizon: bool

    def shadow_prices(self, prices: ConstraintValues) -> dict[str, Array]:
        """What raising each limit by 1, wherever it holds, would save. A budget of 0 has none."""
        found, first, xp = {}, 0, namespace((prices, self.problem))
        for name, part in self.parts.items():
            last = first + math.prod(part.shape)
            own, first = part.measure.sign * prices[..., first:last, :].sum(axis=(-3, -1)), last
            if name in self.budgets:
                own = xp.where(xp.broadcast_to(part.limit[..., 0, :], own.shape) == 0, np.nan, own)
            found[name] = own.reshape(*own.shape[:-1], *part.shape) + 0.0
        return found

    def excess(self, readings: ConstraintValues, scale: ByMeasure) -> Array:
        """By what share of its size the worst reading misses its limit."""
        xp, tables = namespace((readings, self.problem)), internal_values(self.problem)
        limit, least = (
            xp.broadcast_to(tables[name], scale.shape) for name in ("limit", "least_price")
        )
        with np.errstate(all="ignore"):
            over = xp.where(limit == np.inf, 0, (readings - limit) / scale)
        return xp.where(least < 0, abs(over), over).max(axis=(1, 2, 3))


def constrain(problem: Problem, constraints: Constraint | Sequence[Constraint]) -> Constrained:
    """`problem` with every limit, and with a state that counts the spend of each budget."""
    constraints = _listed(constraints)
    budgets = [each for each in constraints if isinstance(each, SpendLimit)]
    free = next((each for each in constraints if isinstance(each, FreeHorizon)), None)
    problem = with_spend(problem) if any(each.of == SPEND for each in budgets) else problem
    periods = {each.name: period for each in budgets if (period := period_of(each, problem))}
    shares = counters.period_shares(problem, *next(iter(periods.values()))) if periods else None

    parts, counting, signals = {}, [], {}
    for each in constraints:
        if isinstance(each, Limit):
            parts[each.name] = _part_of_limit(problem, each)
            if isinstance(each.limit, Signal):
                signals[_signal_name(each)] = (each.limit, ())
        elif isinstance(each, SpendLimit):
            rate = subjects.rate_of(problem, each.of)[0]
            in_jumps = subjects.jump_amount_of(problem, each.of)
            counting.append(Counter(each.name, rate, in_jumps, each.name in periods))
            count = shares.shape[2] if shares is not None and each.name in periods else 0
            unit = periods.get(each.name, ("",))[0]
            parts[each.name] = part = _part_of_budget(problem, each, counting[-1], count, unit)
            penniless = part.limit[..., 0, :].max(axis=-1) == 0
            problem = counters.without_paid_controls(problem, counting[-1], penniless)

    larger = counters.counting(problem, counting, shares)
    if parts:
        tables = _tables(list(parts.values()), problem.intervals)
        larger = derived(
            larger,
            parameters=signals,
            internal={name: (table, 3) for name, table in tables._asdict().items()},
            measures=tuple(part.measure for part in parts.values()),
        )
    if free:
        _check_dates(constraints, periods)
        larger = with_free_horizon(larger, free)
    return Constrained(larger, parts, tuple(each.name for each in budgets), free is not None)


def require_fixed_horizon(constraints: PyTree, what: str) -> None:
    """Raise if the constraints leave the horizon free, which `what` cannot do."""
    if any(isinstance(each, FreeHorizon) for each in _listed(constraints)):
        raise InputError(f"{what} needs one horizon for all, so it takes no FreeHorizon.")


def _listed(constraints: PyTree) -> Sequence[Constraint]:
    listed = [constraints] if isinstance(constraints, Constraint) else constraints
    if not isinstance(listed, Sequence) or not all(isinstance(c, Constraint) for c in listed):
        raise InputError(
            "constraints must be a list of Budget, Ceiling, Floor, Equality and FreeHorizon, "
            f"not {constraints!r}."
        )
    names = [each.name for each in listed]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"Two constraints are both called {name}. Give it once, or give one a name=."
            )
    return listed


def _check_dates(constraints: Sequence[Constraint], periods: dict[str, Any]) -> None:
    for each in constraints:
        is_dated = isinstance(each, Limit) and (each.start, each.end) != (-math.inf, math.inf)
        if is_dated or each.name in periods:
            raise InputError(
                f"With a FreeHorizon, the {each.name} must hold throughout or at the final time."
            )


def _signal_name(limit: Limit) -> str:
    return f"The limit of {limit.name}"


def _part_of_limit(problem: Problem, limit: Limit) -> _Part:
    rate, shape = subjects.rate_of(problem, limit.of)
    if subjects.comes_in_jumps(problem, limit.of):
        raise InputError(
            f"{limit.of} comes in jumps, so it has no rate to limit. Limit its total with a "
            "Budget, or limit the control."
        )
    moving, given = None, limit.limit
    if isinstance(given, Signal | TimeBound):
        moving, given = given.function if isinstance(given, TimeBound) else _signal_name(limit), 0
    is_once = limit.final or limit.start == limit.end
    levels = sign_of(limit) * _levels(
        problem, limit.name, as_floats(limit.name, given), shape, is_once
    )
    least_price = -math.inf if isinstance(limit, Equality) else 0.0
    measure = Measured(Blind(rate), sign_of(limit), moving)
    return _Part(measure, shape, levels, *_window(problem, limit), least_price)


def _levels(problem: Problem, name: str, value: AnyArray, shape: Shape, is_once: bool) -> AnyArray:
    """A limit's numbers, with the axes ([scenarios,] intervals or 1, measures)."""
    intervals, own = problem.intervals, "".join(f", {size}" for size in shape)
    value = value if value.ndim else namespace(value).broadcast_to(value, shape)
    leading = value.shape[: max(value.ndim - len(shape), 0)]
    fits = value.size > 0 and value.shape[len(leading) :] == shape
    if fits and len(leading) == 1:
        count = leading[0]
        if 1 < count != problem.scenarios and count - intervals in (0, 1) and not is_once:
            raise InputError(
                f"The {name} has {count} limits, which could be in time or by scenario. Give shape "
                f"(1, {intervals}{own}) for one an interval, or ({count}, 1{own}) for one a "
                "scenario; or give a Series, or a function of (t, p)."
            )
        return value.reshape(count, 1, -1)
    if fits and (not leading or (len(leading) == 2 and leading[1] in (1, intervals))):
        axes = leading[1:] if leading[:1] == (1,) else leading
        return value.reshape(*axes or (1,), -1)
    single = f"one number, an array of shape {shape}," if shape else "one number,"
    raise InputError(
        f"The {name} must be {single} or one a scenario, or have shape (scenarios or 1, "
        f"{intervals}{own}) for one an interval; it has shape {value.shape}."
    )


def _window(problem: Problem, limit: Limit) -> tuple[AnyArray, AnyArray]:
    """Where in each interval a limit opens and closes. Where it does not hold, it closes first."""
    times, xp, count = problem.times, namespace(problem.times), problem.intervals
    if limit.final:
        return _at_the_end(count)

    def shares(time: float) -> AnyArray:
        if math.isinf(time):
            return np.full(count, math.copysign(2, time))
        share = (time - times[:-1]) / xp.diff(times)
        return xp.where(abs(share - xp.round(share)) < _ROUNDING, xp.round(share), share)

    opens, closes = shares(limit.start), shares(limit.end)
    holds = (opens < 1) & (closes > 0)
    # A single moment on an edge belongs to the interval that it ends.
    holds |= (opens == 1) & ((closes == 1) | (np.arange(count) == count - 1))
    if isinstance(limit, Equality) and limit.start < limit.end:
        # The level at an interval's end is that interval's own, which the window may only touch.
        if subjects.reads_controls(problem, limit.of):
            holds, opens = (opens < 1) & (closes > 0), closes
        else:
            holds, opens = (opens <= 1) & (closes >= 1), np.ones(count)
    if not is_traced(holds) and not holds.any():
        if limit.start > times[-1]:
            raise InputError(f"The {limit.name} starts at {limit.start:g}, after the horizon.")
        raise InputError(f"The {limit.name} ends at {limit.end:g}, before it can be held.")
    return xp.where(holds, xp.clip(opens, 0, 1), 1), xp.where(holds, xp.clip(closes, 0, 1), 0)


def _at_the_end(intervals: int) -> tuple[AnyArray, AnyArray]:
    return np.ones(intervals), (np.arange(intervals) == intervals - 1).astype(float)


def _part_of_budget(
    problem: Problem, budget: SpendLimit, counter: Counter, periods: int, period: str
) -> _Part:
    value = as_floats(budget.name, budget.amount)
    value = value if periods and value.ndim else value[..., None]
    if value.ndim > 2 or value.shape[-1] not in (1, periods) or not value.size:
        each = f"one for each of {periods} {period}s, or (scenarios, {periods} or 1)"
        raise InputError(
            f"The {budget.name} must be one number, or {each if periods else 'one a scenario'}; "
            f"it has shape {np.shape(budget.amount)}."
        )
    if not is_traced(value) and ((value < 0).any() or np.isnan(value).all()):
        least = np.fmin.reduce(value.ravel())
        raise InputError(f"The {budget.name} must be 0 or more, not {least:g}.")
    value = namespace(value).broadcast_to(value, (*value.shape[:-1], periods or 1))[..., None, :]
    guess = np.asarray(getattr(budget, "price", 0.0))[..., None, None]
    shape = (periods,) if periods else ()
    return _Part(Measured(counter), shape, value, *_at_the_end(problem.intervals), 0.0, guess)


def _tables(parts: list[_Part], intervals: int) -> Tables:
    xp = namespace([(part.limit, part.opens, part.closes) for part in parts])
    sizes = {len(a) for part in parts for a in (part.limit, part.first_price) if np.ndim(a) == 3}
    if len(sizes) > 1:
        raise InputError(f"The constraints' batch sizes differ: {sorted(sizes)}.")

    def side_by_side(values: list[Any]) -> AnyArray:
        batch = sizes if any(np.ndim(value) == 3 for value in values) else ()
        shapes = [(*batch, intervals, math.prod(part.shape)) for part in parts]
        return xp.concatenate(list(map(xp.broadcast_to, values, shapes)), axis=-1)[..., None]

    opens = side_by_side([part.opens[:, None] for part in parts])
    closes = side_by_side([part.closes[:, None] for part in parts])
    within = lambda table, elsewhere: xp.where(
        *xp.broadcast_arrays(opens <= closes, table), elsewhere
    )
    guess = within(side_by_side([part.first_price for part in parts]), 0.0)
    nothing = np.zeros((*opens.shape[:2], VALUES_PER_WINDOW))
    columns: list[Any] = [
        within(side_by_side([part.limit for part in parts]), np.inf),
        opens,
        closes,
        side_by_side([part.least_price for part in parts]),
        np.ones(opens.shape),
        xp.pad(guess, [(0, 0)] * (guess.ndim - 1) + [(0, VALUES_PER_WINDOW - 1)]),
        nothing,
        nothing,
    ]
    return Tables(*columns)
