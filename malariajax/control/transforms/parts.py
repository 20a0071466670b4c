"""Each constraint's part of the penalty's tables, and how the parts are joined.

The augmented Lagrangian's penalty reads its limits and multipliers from *tables*, with a row for
each interval and a column for each *measure*: one number that a constraint limits. A constraint
applies within a *window* of each interval. There a measure gives several *constraint values*, each
with its own multiplier: its values at the window's ends, and its peaks between them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from malariajax.control.problem.arrays import AnyArray, as_floats, is_traced, namespace
from malariajax.control.problem.parts import Shape, TimeBound
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import Problem
from malariajax.control.transforms import subjects
from malariajax.control.transforms.counters import Counter, HidingCounters, period_count
from malariajax.control.transforms.limits import Equality, Limit, Period, SpendLimit, sign_of
from malariajax.control.transforms.penalty import VALUES_PER_WINDOW, Tables
from malariajax.control.transforms.subjects import MeasureFunction
from malariajax.control.transforms.windows import Windows, at_final_time, windows_of
from malariajax.errors import InputError

LimitTable = Float[AnyArray, "*scenarios #intervals measures"]
"""A limit's numbers. The axis of intervals has length 1 if they are the same in all."""


class Part(NamedTuple):
    """One constraint, in the form `measure ≤ limit` or `measure = limit`.

    Attributes:
        measure: The left-hand side, as a flat vector of *measures*.
        shape: The shape of the limited quantity before it is flattened.
        limit: The right-hand side.
        windows: Where in each interval the constraint applies.
        least_multiplier: The multiplier's lower bound: 0, or minus infinity for an equality.
        first_price: The initial guess at the multiplier.
    """

    measure: MeasureFunction
    shape: Shape
    limit: LimitTable
    windows: Windows
    least_multiplier: float = 0.0
    first_price: AnyArray | float = 0.0

    @property
    def size(self) -> int:
        """How many measures the constraint has."""
        return math.prod(self.shape)


def signal_name(limit: Limit) -> str:
    """The name of the parameter that holds a limit given as a signal, such as a `Series`."""
    return f"The limit of {limit.name}"


def part_of_limit(problem: Problem, limit: Limit) -> Part:
    """A ceiling, a floor or an equality as a part of the tables."""
    subject = subjects.resolve(problem, limit.of)
    # Some amounts, such as the spend on a round, are added at once in a *jump* at an interval's
    # start.
    if subjects.comes_in_jumps(problem, limit.of):
        raise InputError(
            f"{limit.of} comes in jumps, so it has no rate to limit. Limit its total with a "
            "Budget, or limit the control."
        )
    # A limit that moves in time is subtracted within the measure, which must then stay below 0.
    if isinstance(limit.limit, TimeBound):
        moving_limit = limit.limit.function
    elif isinstance(limit.limit, Signal):
        moving_limit = signal_name(limit)
    else:
        moving_limit = None
    numbers = as_floats(limit.name, limit.limit if moving_limit is None else 0)
    # The sign is -1 for a floor, which becomes a ceiling on the negative.
    sign = sign_of(limit)
    return Part(
        # The user's function must not see the states that are added to count budgets' spend.
        measure=MeasureFunction(HidingCounters(subject.function), sign, moving_limit),
        shape=subject.shape,
        limit=sign * _limit_table(problem, limit, numbers, subject.shape),
        windows=windows_of(problem, limit),
        least_multiplier=-math.inf if isinstance(limit, Equality) else 0.0,
    )


def _limit_table(problem: Problem, limit: Limit, numbers: AnyArray, shape: Shape) -> LimitTable:
    """A limit's `numbers` as a table, or an error that lists the shapes that they may have.

    Their last axes must be `shape`, that of the limited quantity. Before those they may have an
    axis of scenarios, or one of scenarios and one of intervals.
    """
    if numbers.ndim == 0:
        numbers = namespace(numbers).broadcast_to(numbers, shape)
    leading = numbers.shape[: max(numbers.ndim - len(shape), 0)]
    ends_in_shape = numbers.size > 0 and numbers.shape[len(leading) :] == shape
    if ends_in_shape:
        match leading:
            case ():
                return numbers.reshape(1, -1)
            case (scenarios,):
                _check_not_ambiguous(problem, limit, scenarios, shape)
                return numbers.reshape(scenarios, 1, -1)
            case (scenarios, rows) if rows in (1, problem.intervals):
                batch_shape = () if scenarios == 1 else (scenarios,)
                return numbers.reshape(*batch_shape, rows, -1)
    single = f"one number, an array of shape {shape}," if shape else "one number,"
    raise InputError(
        f"The {limit.name} must be {single} or one a scenario, or have shape (scenarios or 1, "
        f"{problem.intervals}{_trailing_axes(shape)}) for one an interval; it has shape "
        f"{numbers.shape}."
    )


def _check_not_ambiguous(problem: Problem, limit: Limit, count: int, shape: Shape) -> None:
    """Raise if `count` limits, which would be read as one a scenario, may be meant in time."""
    intervals = problem.intervals
    fits_the_grid = count in (intervals, intervals + 1)  # One an interval, or one an edge.
    fits_the_batch = count in (1, problem.scenarios)
    applies_once = limit.final or limit.start == limit.end
    if fits_the_grid and not fits_the_batch and not applies_once:
        trailing = _trailing_axes(shape)
        raise InputError(
            f"The {limit.name} has {count} limits, which could be in time or by scenario. Give "
            f"shape (1, {intervals}{trailing}) for one an interval, or ({count}, 1{trailing}) for "
            "one a scenario; or give a Series, or a function of (t, p)."
        )


def _trailing_axes(shape: Shape) -> str:
    """The text that ends a longer shape in a message: `, 2, 3` for the shape (2, 3)."""
    return "".join(f", {size}" for size in shape)


def part_of_budget(
    problem: Problem, budget: SpendLimit, counter: Counter, period: Period | None
) -> Part:
    """A budget as a part of the tables: a ceiling on the final value of its counter.

    The *counter* is an extra state that accumulates the spend. With a `period`, such as a year, it
    has an entry, and so a measure, for each.
    """
    shape = (period_count(problem, period),) if period else ()
    measures = math.prod(shape)
    amounts = as_floats(budget.name, budget.amount)
    has_axis_of_periods = period is not None and amounts.ndim > 0
    if not has_axis_of_periods:
        amounts = amounts[..., None]
    _check_amounts(budget, amounts, measures, period)
    amounts = namespace(amounts).broadcast_to(amounts, (*amounts.shape[:-1], measures))
    price_guess = np.asarray(getattr(budget, "price", 0.0))  # A `PricedLimit` has one.
    return Part(
        measure=MeasureFunction(counter),
        shape=shape,
        limit=amounts[..., None, :],  # One row for all intervals.
        windows=at_final_time(problem.intervals),
        first_price=price_guess[..., None, None],  # One for all intervals and measures.
    )


def _check_amounts(
    budget: SpendLimit, amounts: AnyArray, periods: int, period: Period | None
) -> None:
    """Raise unless `amounts` has the shape ([scenarios,] periods or 1) and none is negative."""
    if amounts.ndim > 2 or amounts.shape[-1] not in (1, periods) or amounts.size == 0:
        if period:
            several = f"one for each of {periods} {period.name}s, or (scenarios, {periods} or 1)"
        else:
            several = "one a scenario"
        raise InputError(
            f"The {budget.name} must be one number, or {several}; "
            f"it has shape {np.shape(budget.amount)}."
        )
    if is_traced(amounts):
        return
    # NaN in only some scenarios is let through, so that they fail and the others do not.
    if (amounts < 0).any() or np.isnan(amounts).all():
        least = np.fmin.reduce(amounts.ravel())
        raise InputError(f"The {budget.name} must be 0 or more, not {least:g}.")


def joined(parts: Sequence[Part], intervals: int) -> Tables:
    """The penalty's first tables, with the parts side by side on the axis of measures.

    Each has the axes ([scenarios,] intervals, measures, constraint values or 1).
    """
    xp = namespace([(part.limit, part.windows) for part in parts])
    batch_shape = _batch_shape(parts)

    def side_by_side(values: list[Any]) -> AnyArray:
        """A value for each part, as one table of shape ([scenarios,] intervals, measures, 1)."""
        varies_by_scenario = any(np.ndim(value) == 3 for value in values)
        leading = (*batch_shape, intervals) if varies_by_scenario else (intervals,)
        blocks = [
            xp.broadcast_to(value, (*leading, part.size))
            for value, part in zip(values, parts, strict=True)
        ]
        return xp.concatenate(blocks, axis=-1)[..., None]

    opens = side_by_side([part.windows.opens[:, None] for part in parts])
    closes = side_by_side([part.windows.closes[:, None] for part in parts])

    def only_in_windows(table: AnyArray, elsewhere: float) -> AnyArray:
        """The table, with `elsewhere` in the intervals where a measure has no window."""
        has_window, table = xp.broadcast_arrays(opens <= closes, table)
        return xp.where(has_window, table, elsewhere)

    limits = side_by_side([part.limit for part in parts])
    guesses = side_by_side([part.first_price for part in parts])
    guesses = only_in_windows(guesses, elsewhere=0.0)
    # A guess is for the first constraint value, at the window's end. The rest start from 0.
    padding = [(0, 0)] * (guesses.ndim - 1) + [(0, VALUES_PER_WINDOW - 1)]
    zeros = np.zeros((*opens.shape[:2], VALUES_PER_WINDOW))
    tables: dict[str, Any] = {
        "limit": only_in_windows(limits, elsewhere=np.inf),
        "opens": opens,
        "closes": closes,
        "least_multiplier": side_by_side([part.least_multiplier for part in parts]),
        "multiplier": xp.pad(guesses, padding),
        # The outer iterations of the augmented Lagrangian method fill in these three.
        "scale": np.ones(opens.shape),
        "weight": zeros,
        "shift": zeros,
    }
    return Tables(**tables)


def _batch_shape(parts: Sequence[Part]) -> Shape:
    """`(scenarios,)` if any limit or guess has an axis of scenarios, and else `()`."""
    sizes = set()
    for part in parts:
        for table in (part.limit, part.first_price):
            if np.ndim(table) == 3:
                sizes.add(np.shape(table)[0])
    if len(sizes) > 1:
        raise InputError(f"The constraints' batch sizes differ: {sorted(sizes)}.")
    return tuple(sizes)
