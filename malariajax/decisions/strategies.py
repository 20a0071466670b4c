"""Comparing strategies: each is solved, then ranked by its spend and its effect."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from malariajax.control.optimise.methods.base import Method
from malariajax.control.problem.arrays import is_traced, working_dtype
from malariajax.control.problem.statement import Problem, take
from malariajax.control.simulate import without_control
from malariajax.control.solution import Simulation
from malariajax.control.solve import chosen_method, solve, tolerances_of
from malariajax.control.transforms.costs import SPEND, with_spend
from malariajax.decisions.frontier import STANDINGS, frontier
from malariajax.errors import InputError, require_known
from malariajax.labelled import dataset
from malariajax.labelled.dataset import variable

_MOST_CONTROLS_FOR_SUBSETS = 8


def compare(
    problem: Problem,
    strategies: Sequence[Sequence[str]] | None = None,
    *,
    effect: str | None = None,
    method: Method | None = None,
    starts: int = 1,
) -> xr.Dataset:
    """Solve each strategy in each scenario as one batch, and find the cost-effectiveness frontier.

    Each is solved twice, the second time a thousand times more tightly. Effects that differ by
    less than that changed them are ties, which the cheaper or simpler strategy wins.

    Args:
        problem: One scenario or a batch.
        strategies: Lists of controls; by default, every subset of those in use. Doing nothing is
            always among them.
        effect: The output to avert: by default `infections`, or else the first. Every problem
            also has `burden`, the cost less the part that is its spend, if it has no outputs.
        method: As for `solve`.
        starts: As for `solve`.

    Returns:
        A dataset by `scenario` and `strategy`, which `cost_effectiveness` and `acceptability`
        sum up.
    """
    if not isinstance(problem, Problem) or is_traced(problem):
        raise InputError("compare needs a Problem, and cannot run under jit, vmap or grad.")
    listed, size = strategies_of(problem, strategies), problem.scenarios or 1
    idle, planned = without_control(with_spend(problem)), listed[1:] or listed
    batch = take(with_spend(problem), np.repeat(np.arange(size), len(planned)))
    batch = batch.with_strategy(planned * size)
    method = chosen_method(batch, method)
    rough = solve(batch, method, starts=starts)
    floor = 200 * np.finfo(working_dtype()).eps
    tolerance, integration_tolerance = tolerances_of(method)
    tighter = dataclasses.replace(
        method,
        tolerance=max(1e-3 * tolerance, floor),
        integration_tolerance=max(1e-2 * integration_tolerance, floor),
    )
    fine = solve(batch, tighter, guess=rough)
    # A second solve that stops short of its tolerance has still only improved on the first.
    solved = np.where(rough.converged & np.isfinite(fine.objective), 0, fine.status)

    def by_strategy(unplanned: ArrayLike, values: ArrayLike) -> np.ndarray:
        """The values without control, and then those of each plan."""
        rest = np.shape(values)[1:]
        parts = (np.reshape(np.asarray(a), (size, -1, *rest)) for a in (unplanned, values))
        return np.concatenate(list(parts), axis=1)[:, : len(listed)]

    status = by_strategy(idle.status, solved)
    totals = [
        {
            n: np.where(status == 0, by_strategy(v, _totals(result)[n]), np.nan)
            for n, v in _totals(idle).items()
        }
        for result in (rough, fine)
    ]
    harms = [name for name in totals[1] if name != SPEND]
    effect = effect or ("infections" if "infections" in harms else harms[0])
    require_known("effect", effect, harms)
    averted = {name: totals[1][name][:, :1] - totals[1][name] for name in harms}
    spend_error, effect_error = (
        abs(totals[1][name] - totals[0][name]) + integration_tolerance * abs(totals[1][name])
        for name in (SPEND, effect)
    )
    ranked = map(frontier, totals[1][SPEND], averted[effect], spend_error, effect_error)
    standing, icer, acer, tie = map(np.array, zip(*ranked, strict=True))

    def each(values: np.ndarray, meaning: str, *axes: str, **attributes: object) -> tuple:
        return variable(values, meaning, "strategy", *axes, **attributes)

    unit = lambda name: dataset.unit_of(problem, name)
    ratio = f"{unit(SPEND)}/{unit(effect)}"
    schedules = dataset.stacked(fine.controls.values(), len(solved), problem.intervals)
    levels = by_strategy(np.zeros_like(schedules[:size]), schedules)
    times, outcome = np.asarray(problem.times), dataset.outcome(status.max(axis=1))
    variables = outcome | {
        "objective": each(by_strategy(idle.objective, fine.objective), "total cost", units="cost"),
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
        **dataset.labels(problem, "control", {n: problem.shape_of(n) for n in fine.controls}),
    }
    result = xr.Dataset(variables, coordinates, {"effect": effect, "backend": fine.backend})
    return dataset.described(result, problem, "comparison")


def _totals(result: Simulation) -> dict[str, np.ndarray]:
    """Each output over the whole horizon; and the burden, if there is none but the spend."""
    size = np.size(result.objective)
    sums = {name: np.asarray(v).reshape(size, -1).sum(axis=1) for name, v in result.outputs.items()}
    return sums if len(sums) > 1 else sums | {"burden": np.asarray(result.objective) - sums[SPEND]}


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
