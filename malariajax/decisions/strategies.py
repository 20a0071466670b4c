"""Comparing strategies: each is solved, then ranked by its spend and its effect.

The *effect* is how much of one output, such as infections, a strategy averts against doing nothing.
*Idle* outcomes are those of doing nothing, which is always the first strategy.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from malariajax.control.batch.job import Backend
from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import is_traced, working_dtype
from malariajax.control.problem.statement import Problem, take
from malariajax.control.simulate import without_control
from malariajax.control.solution import Simulation
from malariajax.control.solve import accepted_errors, chosen_method, solve
from malariajax.control.status import Status
from malariajax.control.transforms.constraints import constrain, require_fixed_horizon
from malariajax.control.transforms.costs import with_spend
from malariajax.control.transforms.limits import SPEND, Constraint
from malariajax.decisions.frontier import INFEASIBLE, STANDINGS, Frontier, frontier
from malariajax.errors import InputError, require_known
from malariajax.labelled import variables
from malariajax.labelled.metadata import described, strategy_name
from malariajax.labelled.variables import Variable, unit_of

Strategy = tuple[str, ...]
"""The names of the controls that may be used. The empty strategy is doing nothing."""

# By default every subset of the controls is a strategy, and this many controls make 256.
_MOST_CONTROLS_FOR_SUBSETS = 8
# The second solve's tolerances, as shares of the first's. They are empirical.
_TIGHTENING = 1e-3
_TIGHTENING_UNDER_CONSTRAINTS = 1e-2
_TIGHTENING_OF_INTEGRATION = 1e-2
# No tolerance is set below this many times the machine epsilon, to stay clear of rounding error.
_LEAST_TOLERANCE_IN_EPS = 200

_CONVERGED = Status.CONVERGED.value


class _Outcomes(NamedTuple):
    """What a comparison needs of a solution or a simulation.

    Each array has a first axis of scenarios, and once strategies are joined a second one of those.
    """

    objective: np.ndarray
    status: np.ndarray
    controls: np.ndarray
    """The schedules, whose last axes are (intervals, controls)."""
    totals: dict[str, np.ndarray]
    """Each output over the whole horizon; and the burden, if the spend is the only output."""
    prices: dict[str, np.ndarray]
    """Each constraint's shadow price, by its name."""
    backend: Backend

    @classmethod
    def of(cls, result: Simulation) -> "_Outcomes":
        """The outcomes of a result that has the output `spend`. One scenario is a batch of one."""
        objective = np.ravel(result.objective)
        scenarios = len(objective)
        totals = {}
        for name, amounts in result.outputs.items():
            totals[name] = np.asarray(amounts).reshape(scenarios, -1).sum(axis=1)
        if len(totals) == 1:
            totals["burden"] = objective - totals[SPEND]
        return cls(
            objective=objective,
            status=np.ravel(result.status),
            controls=variables.stacked(
                result.controls.values(), scenarios, result.problem.intervals
            ),
            totals=totals,
            prices=jax.tree.map(np.asarray, getattr(result, "shadow_prices", {})),
            backend=Backend(result.backend),
        )


class _Solves(NamedTuple):
    """The same problems solved twice. The difference between the two estimates their error."""

    rough: _Outcomes
    """To the method's own tolerance."""
    fine: _Outcomes
    """To a much tighter one."""


class _Ranking(NamedTuple):
    """The strategies' effects and their places against the frontier, by scenario and strategy."""

    effect: str
    """The name of the output that they are ranked by."""
    averted: dict[str, np.ndarray]
    spend_error: np.ndarray
    effect_error: np.ndarray
    frontier: Frontier


def compare(
    problem: Problem,
    strategies: Sequence[Sequence[str]] | None = None,
    *,
    effect: str | None = None,
    method: Method | None = None,
    starts: int = 1,
    constraints: Sequence[Constraint] = (),
) -> xr.Dataset:
    """Solve each strategy in each scenario as one batch, and find the cost-effectiveness frontier.

    Each is solved twice, the second time much more tightly. Effects that differ by
    less than that changed them are ties, which the cheaper or simpler strategy wins.

    Args:
        problem: One scenario or a batch.
        strategies: Lists of controls; by default, every subset of those in use. Doing nothing is
            always among them.
        effect: The output to avert: by default `infections`, or else the first. Every problem
            also has `burden`, the cost less the part that is its spend, if it has no outputs.
        method: As for `solve`.
        starts: As for `solve`.
        constraints: As for `solve`, but no `FreeHorizon`. A strategy that cannot keep them, even
            doing nothing, stands as `infeasible`. Effects are still against doing nothing.

    Returns:
        A dataset by `scenario` and `strategy`, which `cost_effectiveness` and `acceptability`
        sum up.
    """
    if not isinstance(problem, Problem) or is_traced(problem):
        raise InputError("compare needs a Problem, and cannot run under jit, vmap or grad.")
    require_fixed_horizon(constraints, "A comparison")
    listed = strategies_of(problem, strategies)
    # Unless the problem has an output `spend`, that becomes what the controls add to its cost.
    spending = with_spend(problem)
    # The constraints may make a batch of a problem that is not one.
    whole = constrain(problem, constraints).problem if constraints else problem
    scenarios = whole.scenarios or 1
    method = chosen_method(problem, method, limited=bool(constraints))

    solves = _solve_strategies(spending, listed, scenarios, method, starts, constraints)
    idle = _Outcomes.of(without_control(spending))
    harms = [name for name in idle.totals if name != SPEND]
    idle = _as_one_strategy(idle, scenarios)
    status = _status_by_strategy(idle, solves, len(listed), is_constrained=bool(constraints))
    rough_totals = _totals_by_strategy(idle, solves.rough, status)
    outcomes = solves.fine._replace(
        objective=_idle_first(idle.objective, solves.fine.objective, len(listed)),
        status=status,
        controls=_idle_first(idle.controls, solves.fine.controls, len(listed)),
        totals=_totals_by_strategy(idle, solves.fine, status),
    )

    if not effect:
        effect = "infections" if "infections" in harms else harms[0]
    require_known("effect", effect, harms)
    averted = {name: idle.totals[name] - outcomes.totals[name] for name in harms}
    ranking = _rank(outcomes, rough_totals, averted, effect, method)
    return _as_dataset(problem, listed, outcomes, ranking)


def strategies_of(problem: Problem, named: Sequence[Sequence[str]] | None) -> list[Strategy]:
    """The strategies to compare, each once, from doing nothing up to the one with most controls.

    They are those `named`, or by default every subset of the controls in use.
    """
    if named is None:
        named = _subsets_in_use(problem)
    named = [[entry] if isinstance(entry, str) else entry for entry in named]
    strategies: list[Strategy] = [()]
    for names in named:
        for name in names:
            require_known("control", name, problem.control_names)
        # In the problem's order of controls, equal strategies look alike.
        strategies.append(tuple(name for name in problem.control_names if name in names))
    return sorted(dict.fromkeys(strategies), key=len)


def _subsets_in_use(problem: Problem) -> list[Strategy]:
    """Every non-empty subset of the controls that any scenario uses."""
    used = [name for name in problem.control_names if np.any(problem.in_use[name])]
    if len(used) > _MOST_CONTROLS_FOR_SUBSETS:
        raise InputError(f"{len(used)} controls have too many subsets. Name the strategies.")
    subsets = []
    for size in range(1, len(used) + 1):
        subsets.extend(itertools.combinations(used, size))
    return subsets


def _solve_strategies(
    problem: Problem,
    strategies: list[Strategy],
    scenarios: int,
    method: Method,
    starts: int,
    constraints: Sequence[Constraint],
) -> _Solves:
    """Both solves of each strategy in each scenario, with the axes (scenarios, strategies).

    Doing nothing is left out, unless it must be checked against constraints or is all there is.
    """
    tighter = _tightened(method, is_constrained=bool(constraints))

    def solve_twice(batch: Problem) -> _Solves:
        """Solve with `method`, and then more tightly from that solution."""
        rough = solve(batch, method, constraints=constraints, starts=starts)
        fine = solve(batch, tighter, constraints=constraints, guess=rough)
        return _Solves(rough=_Outcomes.of(rough), fine=_Outcomes.of(fine))

    if constraints:  # They may differ by scenario, so each strategy is a batch of its own.
        solves = [solve_twice(problem.with_strategy([each] * scenarios)) for each in strategies]
        return jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *solves)

    # One batch holds each scenario once for each strategy, whose other controls are held at 0.
    to_solve = strategies[1:] or strategies
    rows = np.repeat(np.arange(scenarios), len(to_solve))
    flat = solve_twice(take(problem, rows).with_strategy(to_solve * scenarios))
    return jax.tree.map(lambda array: array.reshape(scenarios, -1, *array.shape[1:]), flat)


def _tightened(method: Method, is_constrained: bool) -> Method:
    """The method for the second solve, which only refines the first and so tries no restarts."""
    tolerance, integration_tolerance = accepted_errors(method)
    share = _TIGHTENING_UNDER_CONSTRAINTS if is_constrained else _TIGHTENING
    least = _LEAST_TOLERANCE_IN_EPS * np.finfo(working_dtype()).eps
    return dataclasses.replace(
        method,
        tolerance=max(share * tolerance, least),
        integration_tolerance=max(_TIGHTENING_OF_INTEGRATION * integration_tolerance, least),
        retry=False,
    )


def _as_one_strategy(outcomes: _Outcomes, scenarios: int) -> _Outcomes:
    """Outcomes by scenario, or shared by all, with the axes (scenarios, 1)."""

    def with_axes(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (scenarios, *array.shape[1:]))[:, None]

    return jax.tree.map(with_axes, outcomes)


def _idle_first(idle: np.ndarray, solved: np.ndarray, strategies: int) -> np.ndarray:
    """Values by scenario and strategy: those simulated without control, then those solved for.

    `solved` may begin with a column of its own for doing nothing, which is dropped.
    """
    includes_idle = solved.shape[1] == strategies
    others = solved[:, 1:] if includes_idle else solved
    return np.concatenate([idle, others], axis=1)


def _status_by_strategy(
    idle: _Outcomes, solves: _Solves, strategies: int, is_constrained: bool
) -> np.ndarray:
    """How each strategy ended in each scenario. `idle` is the simulation without control."""
    # A second solve that stops short of its tolerance has still only improved on the first.
    is_good = (solves.rough.status == _CONVERGED) & np.isfinite(solves.fine.objective)
    solved_status = np.where(is_good, _CONVERGED, solves.fine.status)
    idle_status = idle.status
    if is_constrained:
        # Only its solve shows whether doing nothing is feasible. Every failure's code is above 0.
        idle_status = np.maximum(idle_status, solved_status[:, :1])
    return _idle_first(idle_status, solved_status, strategies)


def _totals_by_strategy(
    idle: _Outcomes, solved: _Outcomes, status: np.ndarray
) -> dict[str, np.ndarray]:
    """Each output's total by scenario and strategy, with NaN where that did not converge."""
    strategies = status.shape[1]
    totals = {}
    for name, idle_total in idle.totals.items():
        total = _idle_first(idle_total, solved.totals[name], strategies)
        totals[name] = np.where(status == _CONVERGED, total, np.nan)
    return totals


def _rank(
    outcomes: _Outcomes,
    rough_totals: dict[str, np.ndarray],
    averted: dict[str, np.ndarray],
    effect: str,
    method: Method,
) -> _Ranking:
    """Find each scenario's frontier of the spend against what is averted of the output `effect`.

    `outcomes` are of the tighter solve, and `rough_totals` of the first.
    """
    _, integration_tolerance = accepted_errors(method)

    def error_of(name: str) -> np.ndarray:
        """How far the tighter solve moved a total, plus what the integration may be off by."""
        total = outcomes.totals[name]
        return abs(total - rough_totals[name]) + integration_tolerance * abs(total)

    spend_error = error_of(SPEND)
    effect_error = error_of(effect)
    by_scenario = map(frontier, outcomes.totals[SPEND], averted[effect], spend_error, effect_error)
    frontiers = Frontier(*map(np.array, zip(*by_scenario, strict=True)))
    frontiers.standing[outcomes.status == Status.INFEASIBLE] = INFEASIBLE
    return _Ranking(
        effect=effect,
        averted=averted,
        spend_error=spend_error,
        effect_error=effect_error,
        frontier=frontiers,
    )


def _status_by_scenario(status: np.ndarray) -> np.ndarray:
    """Each scenario's status: the highest code among its strategies, and so 0 if all converged.

    That a strategy is infeasible is an answer and not a failure, unless all of them are.
    """
    is_infeasible = status == Status.INFEASIBLE
    is_an_answer = is_infeasible & ~is_infeasible.all(axis=1, keepdims=True)
    return np.where(is_an_answer, _CONVERGED, status).max(axis=1)


def _as_dataset(
    problem: Problem, strategies: list[Strategy], outcomes: _Outcomes, ranking: _Ranking
) -> xr.Dataset:
    """Return the comparison as a dataset by scenario and strategy.

    Like every result, it has each scenario's `status` and `converged`, which `variables.outcome`
    makes, and a record of the problem's numbers, which `described` adds.
    """
    data = variables.outcome(_status_by_scenario(outcomes.status))
    for name, price in outcomes.prices.items():
        if price.ndim == 2:  # The price of an array, such as a yearly budget, is left out.
            price = np.where(outcomes.status == _CONVERGED, price, np.nan)
            data[f"{name}_price"] = _by_strategy(price, variables.PRICE)
    data["objective"] = _by_strategy(outcomes.objective, "total cost", units="cost")
    data["spend"] = _by_strategy(
        outcomes.totals[SPEND], "money spent on the controls", units=unit_of(problem, SPEND)
    )
    data |= _ranking_variables(problem, ranking)
    data["strategy_status"] = variables.status_variable(outcomes.status, "strategy")
    data["controls"] = _by_strategy(
        outcomes.controls, "level of each control", "interval", "control", units="control_unit"
    )
    control_shapes = {name: problem.shape_of(name) for name in problem.control_names}
    coordinates = {
        "strategy": [strategy_name(strategy) for strategy in strategies],
        "time": ("time", np.asarray(problem.times), {"units": unit_of(problem, "time")}),
        **variables.labels(problem, "control", control_shapes),
    }
    attributes = {"effect": ranking.effect, "backend": str(outcomes.backend)}
    return described(xr.Dataset(data, coordinates, attributes), problem, "comparison")


def _ranking_variables(problem: Problem, ranking: _Ranking) -> dict[str, Variable]:
    """The dataset's variables for what each strategy averts, and for where it stands."""
    spend_unit = unit_of(problem, SPEND)
    effect_unit = unit_of(problem, ranking.effect)
    ratio_unit = f"{spend_unit}/{effect_unit}"
    standing, icer, acer, tie = ranking.frontier
    averted = {
        f"{name}_averted": _by_strategy(values, f"{name} averted", units=unit_of(problem, name))
        for name, values in ranking.averted.items()
    }
    return averted | {
        "spend_error": _by_strategy(ranking.spend_error, "accuracy of the spend", units=spend_unit),
        "effect_error": _by_strategy(
            ranking.effect_error, "accuracy of the effect", units=effect_unit
        ),
        "acer": _by_strategy(acer, "average cost-effectiveness ratio", units=ratio_unit),
        "icer": _by_strategy(icer, "incremental cost-effectiveness ratio", units=ratio_unit),
        "standing": _by_strategy(
            standing, "place against the frontier", **variables.flags(STANDINGS)
        ),
        "tie": _by_strategy(tie, "index of a strategy, no dearer, with the same effect; or -1"),
    }


def _by_strategy(values: np.ndarray, meaning: str, *axes: str, **attributes: object) -> Variable:
    """A dataset's variable whose first two axes are the scenarios and the strategies."""
    return variables.variable(values, meaning, "strategy", *axes, **attributes)
