"""Comparing strategies: each is solved, then ranked by its spend and its effect."""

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
from malariajax.control.transforms.costs import SPEND, with_spend
from malariajax.control.transforms.limits import Constraint
from malariajax.decisions.frontier import INFEASIBLE, STANDINGS, frontier
from malariajax.errors import InputError, require_known
from malariajax.labelled import dataset
from malariajax.labelled.dataset import variable

_MOST_CONTROLS_FOR_SUBSETS = 8


class _Outcomes(NamedTuple):
    """What a comparison needs of a solution or a simulation, with a first axis of scenarios."""

    objective: np.ndarray
    status: np.ndarray
    controls: np.ndarray
    totals: dict[str, np.ndarray]
    """Each output over the whole horizon; and the burden, if there is none but the spend."""
    prices: dict[str, np.ndarray]
    backend: Backend

    @classmethod
    def of(cls, result: Simulation) -> "_Outcomes":
        objective, status = np.ravel(result.objective), np.ravel(result.status)
        size, prices = len(status), getattr(result, "shadow_prices", {})
        totals = {
            n: np.reshape(np.asarray(v), (size, -1)).sum(1) for n, v in result.outputs.items()
        }
        totals |= {} if len(totals) > 1 else {"burden": objective - totals[SPEND]}
        controls = dataset.stacked(result.controls.values(), size, result.problem.intervals)
        prices = jax.tree.map(np.asarray, prices)
        return cls(objective, status, controls, totals, prices, Backend(result.backend))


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
    listed, problem_with_spend = strategies_of(problem, strategies), with_spend(problem)
    size = (constrain(problem, constraints).problem if constraints else problem).scenarios or 1
    method = chosen_method(problem, method, limited=bool(constraints))
    rough, fine = _solve_twice(problem_with_spend, listed, size, method, starts, constraints)
    idle = _Outcomes.of(without_control(problem_with_spend))
    harms = [name for name in idle.totals if name != SPEND]
    idle = jax.tree.map(lambda a: np.broadcast_to(a, (size, *a.shape[1:]))[:, None], idle)

    def after_idle(unplanned: np.ndarray, planned: np.ndarray) -> np.ndarray:
        """The values without control, and then those of each plan."""
        return np.concatenate([unplanned, planned[:, 1:] if constraints else planned], 1)[
            :, : len(listed)
        ]

    # A second solve that stops short of its tolerance has still only improved on the first.
    solved = np.where((rough.status == 0) & np.isfinite(fine.objective), 0, fine.status)
    status = after_idle(
        np.maximum(idle.status, solved[:, :1]) if constraints else idle.status, solved
    )
    totals = [
        {
            n: np.where(status == 0, after_idle(v, found.totals[n]), np.nan)
            for n, v in idle.totals.items()
        }
        for found in (rough, fine)
    ]
    effect = effect or ("infections" if "infections" in harms else harms[0])
    require_known("effect", effect, harms)
    averted = {name: idle.totals[name] - totals[1][name] for name in harms}
    spend_error, effect_error = (
        abs(totals[1][name] - totals[0][name]) + accepted_errors(method)[1] * abs(totals[1][name])
        for name in (SPEND, effect)
    )
    ranked = map(frontier, totals[1][SPEND], averted[effect], spend_error, effect_error)
    standing, icer, acer, tie = map(np.array, zip(*ranked, strict=True))
    is_ruled_out = status == Status.INFEASIBLE
    standing[is_ruled_out] = INFEASIBLE
    # A strategy that cannot keep the limits is an answer, unless none can.
    verdict = np.where(is_ruled_out & ~is_ruled_out.all(axis=1, keepdims=True), 0, status).max(
        axis=1
    )

    def each(values: np.ndarray, meaning: str, *axes: str, **attributes: object) -> tuple:
        return variable(values, meaning, "strategy", *axes, **attributes)

    unit = lambda name: dataset.unit_of(problem, name)
    ratio = f"{unit(SPEND)}/{unit(effect)}"
    levels = after_idle(idle.controls, fine.controls)
    times, outcome = np.asarray(problem.times), dataset.outcome(verdict)
    variables = outcome | {
        **{
            f"{name}_price": each(np.where(status == 0, price, np.nan), dataset.PRICE)
            for name, price in fine.prices.items()
            if price.ndim == 2
        },
        "objective": each(after_idle(idle.objective, fine.objective), "total cost", units="cost"),
        "spend": each(totals[1][SPEND], "money spent on the controls", units=unit(SPEND)),
        **{
            f"{name}_averted": each(values, f"{name} averted", units=unit(name))
            for name, values in averted.items()
        },
        "spend_error": each(spend_error, "accuracy of the spend", units=unit(SPEND)),
        "effect_error": each(effect_error, "accuracy of the effect", units=unit(effect)),
        "acer": each(acer, "average cost-effectiveness ratio", units=ratio),
        "icer": each(icer, "incremental cost-effectiveness ratio", units=ratio),
        "standing": each(standing, "place against the frontier", **dataset.flags(STANDINGS)),
        "tie": each(tie, "index of a strategy, no dearer, with the same effect; or -1"),
        "strategy_status": (
            ("scenario", "strategy"),
            status.astype(np.int8),
            outcome["status"][2],
        ),
        "controls": each(
            levels, "level of each control", "interval", "control", units="control_unit"
        ),
    }
    coordinates = {
        "strategy": list(map(dataset.strategy_name, listed)),
        "time": ("time", times, {"units": unit("time")}),
        **dataset.labels(
            problem, "control", {n: problem.shape_of(n) for n in problem.control_names}
        ),
    }
    result = xr.Dataset(variables, coordinates, {"effect": effect, "backend": str(fine.backend)})
    return dataset.described(result, problem, "comparison")


def _solve_twice(
    problem: Problem,
    listed: list[tuple[str, ...]],
    size: int,
    method: Method,
    starts: int,
    constraints: Sequence[Constraint],
) -> list[_Outcomes]:
    """By scenario and strategy: to the method's tolerance, and then more tightly.

    Doing nothing is left out, unless it must be held against constraints.
    """
    floor, (tolerance, integration_tolerance) = (
        200 * np.finfo(working_dtype()).eps,
        accepted_errors(method),
    )
    tighter = dataclasses.replace(
        method,
        tolerance=max((1e-2 if constraints else 1e-3) * tolerance, floor),
        integration_tolerance=max(1e-2 * integration_tolerance, floor),
        retry=False,
    )

    def twice(batch: Problem) -> list[_Outcomes]:
        rough = solve(batch, method, constraints=constraints, starts=starts)
        fine = solve(batch, tighter, constraints=constraints, guess=rough)
        return [_Outcomes.of(rough), _Outcomes.of(fine)]

    if constraints:  # They may differ by scenario, so each strategy is a batch of its own.
        found = [twice(problem.with_strategy([strategy] * size)) for strategy in listed]
        return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *found)
    planned = listed[1:] or listed
    batch = take(problem, np.repeat(np.arange(size), len(planned))).with_strategy(planned * size)
    return jax.tree.map(lambda a: a.reshape(size, -1, *a.shape[1:]), twice(batch))


def strategies_of(problem: Problem, named: Sequence[Sequence[str]] | None) -> list[tuple[str, ...]]:
    """The strategies to compare, each once, with the simplest first."""
    controls = problem.control_names
    if named is None:
        used = [name for name in controls if np.any(problem.in_use[name])]
        if len(used) > _MOST_CONTROLS_FOR_SUBSETS:
            raise InputError(f"{len(used)} controls have too many subsets. Name the strategies.")
        named = [s for size in range(len(used)) for s in itertools.combinations(used, size + 1)]
    named = [[entry] if isinstance(entry, str) else entry for entry in named]
    for name in itertools.chain(*named):
        require_known("control", name, controls)
    ordered = (tuple(name for name in controls if name in strategy) for strategy in [(), *named])
    return sorted(dict.fromkeys(ordered), key=len)
