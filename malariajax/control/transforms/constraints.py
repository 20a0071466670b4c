"""From a problem and a list of constraints to one larger problem that carries them.

For each budget, the larger problem has a *counter*: a state that accumulates the spend. If the
horizon is free, it has an extra control and state. Among its *internal values*, which are hidden
from the user's parameters, it has the *tables* of the augmented Lagrangian's limits and
multipliers.

A table's axes are ([scenarios,] intervals, measures, constraint values). A *measure* is one number
that a constraint limits. Its *constraint values* are its values at the ends of its *window*, the
part of an interval in which it is limited, and its peaks between them.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from malariajax.control.problem.arrays import namespace
from malariajax.control.problem.signal import Signal
from malariajax.control.problem.statement import Problem, derived, internal_values
from malariajax.control.transforms import subjects
from malariajax.control.transforms.costs import with_spend
from malariajax.control.transforms.counters import (
    Counter,
    period_shares,
    with_counters,
    without_paid_controls,
)
from malariajax.control.transforms.free_horizon import with_free_horizon
from malariajax.control.transforms.limits import (
    SPEND,
    Constraint,
    FreeHorizon,
    Limit,
    Period,
    SpendLimit,
    period_of,
)
from malariajax.control.transforms.parts import (
    Part,
    joined,
    part_of_budget,
    part_of_limit,
    signal_name,
)
from malariajax.control.transforms.penalty import ByMeasure, ConstraintValues, Tables
from malariajax.errors import InputError

_TABLE_RANK = 3  # In one scenario, a table's axes are intervals, measures and constraint values.


class Constrained(NamedTuple):
    """A problem that carries its constraints, with what is needed to read their results.

    Attributes:
        problem: The larger problem, which is the one to solve.
        parts: Each constraint's part of the tables, by name, in the order of the measures.
        budgets: The names of the constraints that are budgets.
        has_free_horizon: Whether the final time is among the controls.
    """

    problem: Problem
    parts: dict[str, Part]
    budgets: tuple[str, ...]
    has_free_horizon: bool

    def shadow_prices(self, multipliers: ConstraintValues) -> dict[str, Array]:
        """By constraint, what raising its limit by 1 wherever it applies would save.

        That is the sum of its multipliers over time. The price of a budget of 0 is NaN, since that
        budget is kept by switching controls off and not by a multiplier.
        """
        xp = namespace((multipliers, self.problem))
        prices = {}
        first = 0
        for name, part in self.parts.items():
            own = multipliers[..., first : first + part.size, :]
            first += part.size
            # Sum over the intervals, and over the constraint values of each window.
            # The sign is -1 for a floor, which is held as a ceiling on the negative.
            price = part.measure.sign * own.sum(axis=(-3, -1))
            if name in self.budgets:
                amount = xp.broadcast_to(part.limit[..., 0, :], price.shape)
                price = xp.where(amount == 0, np.nan, price)
            price = price.reshape(*price.shape[:-1], *part.shape)
            prices[name] = price + 0.0  # Adding 0 turns the -0.0 of a slack floor into 0.0.
        return prices

    def violation(self, values: ConstraintValues, scale: ByMeasure) -> Float[Array, " scenarios"]:
        """Each scenario's greatest excess of a constraint value over its limit.

        It is a share of `scale`, the limit's size. An equality is violated on either side.
        """
        xp = namespace((values, self.problem))
        tables = Tables.from_internal(internal_values(self.problem))
        # Tables that all scenarios share lack the first axis.
        tables = jax.tree.map(lambda table: xp.broadcast_to(table, values.shape), tables)
        with np.errstate(all="ignore"):  # A scenario that failed may hold NaN or infinity.
            relative = tables.excess(values, xp) / scale
        is_equality = tables.least_multiplier < 0  # Only its multiplier may be negative.
        violations = xp.where(is_equality, abs(relative), relative)
        return violations.max(axis=(1, 2, 3))


def constrain(problem: Problem, constraints: Constraint | Sequence[Constraint]) -> Constrained:
    """The larger problem that carries `constraints`, which are checked against `problem`."""
    constraints = _checked_list(constraints)
    budgets = [each for each in constraints if isinstance(each, SpendLimit)]
    if any(budget.of == SPEND for budget in budgets):
        # If the problem has no output `spend`, it gets one: what the controls add to its cost.
        problem = with_spend(problem)
    periods = _periods_by_name(problem, budgets)
    shares = None
    if periods:
        year = next(iter(periods.values()))  # A year is the only period that a budget can have.
        shares = period_shares(problem, year)  # Of each interval's spend, in each year.

    parts = {}
    counters = []
    for constraint in constraints:
        if isinstance(constraint, Limit):
            parts[constraint.name] = part_of_limit(problem, constraint)
        elif isinstance(constraint, SpendLimit):
            period = periods.get(constraint.name)
            counter = _counter_of(problem, constraint, is_periodic=period is not None)
            counters.append(counter)
            part = part_of_budget(problem, constraint, counter, period)
            parts[constraint.name] = part
            # Whether it is 0 in every period. The limit's axes are ([scenarios,] 1, periods).
            has_no_budget = part.limit[..., 0, :].max(axis=-1) == 0
            # Where it is, the controls that cost money are held at 0.
            problem = without_paid_controls(problem, counter, has_no_budget)

    problem = with_counters(problem, counters, shares)
    if parts:
        problem = _with_tables(problem, list(parts.values()), constraints)
    free_horizon = next((each for each in constraints if isinstance(each, FreeHorizon)), None)
    if free_horizon:
        _check_undated(constraints, periodic_budgets=periods)
        problem = with_free_horizon(problem, free_horizon)
    return Constrained(
        problem=problem,
        parts=parts,
        budgets=tuple(budget.name for budget in budgets),
        has_free_horizon=free_horizon is not None,
    )


def require_fixed_horizon(constraints: PyTree, what: str) -> None:
    """Raise if the constraints leave the horizon free. `what` names the task, for the message."""
    if any(isinstance(each, FreeHorizon) for each in _checked_list(constraints)):
        raise InputError(f"{what} needs one horizon for all, so it takes no FreeHorizon.")


def _checked_list(constraints: PyTree) -> Sequence[Constraint]:
    """One constraint or several, as a sequence. Raises unless their names all differ."""
    if isinstance(constraints, Constraint):
        constraints = [constraints]
    is_sequence = isinstance(constraints, Sequence)
    if not is_sequence or not all(isinstance(each, Constraint) for each in constraints):
        raise InputError(
            "constraints must be a list of Budget, Ceiling, Floor, Equality and FreeHorizon, "
            f"not {constraints!r}."
        )
    names = [each.name for each in constraints]
    for name in names:
        if names.count(name) > 1:
            raise InputError(
                f"Two constraints are both called {name}. Give it once, or give one a name=."
            )
    return constraints


def _periods_by_name(problem: Problem, budgets: Sequence[SpendLimit]) -> dict[str, Period]:
    """The period of each budget that has one, by the budget's name."""
    periods = {}
    for budget in budgets:
        period = period_of(budget, problem)
        if period is not None:
            periods[budget.name] = period
    return periods


def _counter_of(problem: Problem, budget: SpendLimit, is_periodic: bool) -> Counter:
    """The state that will accumulate what this budget limits.

    That grows at a rate, and perhaps also at once by a *jump* at the start of each interval.
    """
    return Counter(
        budget=budget.name,
        # `budget.of` is a name or a function. This makes it a function of `(t, x, u, p)`.
        rate=subjects.resolve(problem, budget.of).function,
        jump_amount=subjects.jump_amount_of(problem, budget.of),
        is_periodic=is_periodic,
    )


def _with_tables(
    problem: Problem, parts: Sequence[Part], constraints: Sequence[Constraint]
) -> Problem:
    """`problem` with the parts' measures and tables. Limits that are signals become parameters.

    A *signal* varies in time, as a `Series` does. `derived` takes a parameter as (value, shape),
    and an internal value as (value, number of axes in one scenario).
    """
    signals = {}
    for constraint in constraints:
        if isinstance(constraint, Limit) and isinstance(constraint.limit, Signal):
            signals[signal_name(constraint)] = (constraint.limit, ())
    tables = joined(parts, problem.intervals)._asdict()
    return derived(
        problem,
        parameters=signals,
        internal={name: (table, _TABLE_RANK) for name, table in tables.items()},
        measures=tuple(part.measure for part in parts),
    )


def _check_undated(constraints: Sequence[Constraint], periodic_budgets: Collection[str]) -> None:
    """Raise if a constraint is tied to dates, which would move as a free horizon stretches."""
    for constraint in constraints:
        if isinstance(constraint, Limit):
            is_dated = constraint.start != -math.inf or constraint.end != math.inf
        else:
            is_dated = constraint.name in periodic_budgets
        if is_dated:
            raise InputError(
                f"With a FreeHorizon, the {constraint.name} must hold throughout or at the final "
                "time."
            )
