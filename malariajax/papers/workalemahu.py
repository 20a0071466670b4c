"""Workalemahu 2018: runs under periodic and warming climates, and five strategies.

A `Line` sets one published value or claim beside ours. A `Reason` explains a difference, and counts
only if it `holds`. The presets' intervals are months. Their parameter `habitat` is our factor on
the emergence of mosquitoes, which is 1 as the thesis prints it.
"""

import numpy as np

import malariajax as mj
from malariajax.papers.lines import Line, Reason, compare_claim, converged, unpublished

# Where the runs without control start.
_UNCONTROLLED_START = {"S_v": 800000, "I_v": 700, "S_h": 20000, "I_h": 190, "R_h": 5}
_MONTHS_IN_A_YEAR = 12

_ALL_THREE = "nets+spray+treatment"
_STRATEGIES = ("nets", "nets+spray", "nets+treatment", "spray+treatment", _ALL_THREE)
# For how many months the thesis uses each control, in the strategy with all three.
_MONTHS_IN_USE = {"nets": 323, "spray": 252, "treatment": 317}
# With nets alone there are several local optima, so each strategy is solved from several guesses.
_STARTS = 4

# These limits, which put the thesis's claims into numbers, are our own choices.
_OBSERVABLE_CHANGE = 0.05  # A smaller relative change in illness is "not observable".
_LEAST_LEVEL_IN_USE = 0.01  # A control is in use while its level is above this.
_SAME_COST = 1e-5  # Costs that differ by no larger a share are tied.


def rerun() -> list[Line]:
    """Run the thesis's studies, and return each published result beside ours."""
    problem = mj.preset("asendabo")
    lines = _climate_lines(problem, with_trend=mj.preset("asendabo-trend"))

    control_sets = [name.split("+") for name in _STRATEGIES]
    solution = converged(mj.solve(problem.with_strategy(control_sets), starts=_STARTS))
    costs = np.asarray(solution.objective).tolist()
    lines += _strategy_lines(dict(zip(_STRATEGIES, costs, strict=True)))

    row = _STRATEGIES.index(_ALL_THREE)
    schedule = {name: np.asarray(levels)[row] for name, levels in solution.controls.items()}
    return lines + _duration_lines(problem, schedule)


def _uncontrolled_run(problem: mj.Problem) -> mj.Simulation:
    return converged(mj.simulate(problem.with_initial_state(**_UNCONTROLLED_START)))


def _ill_in_last_year(simulation: mj.Simulation) -> float:
    """The mean number of infectious people over the last year of a monthly simulation."""
    return np.asarray(simulation.states["I_h"])[-_MONTHS_IN_A_YEAR:].mean()


def _climate_lines(periodic: mj.Problem, with_trend: mj.Problem) -> list[Line]:
    """Compare the course of malaria with no control, with and without a warming trend."""
    ill = _ill_in_last_year(_uncontrolled_run(periodic))
    trend_run = _uncontrolled_run(with_trend)
    change = _ill_in_last_year(trend_run) / ill - 1
    r0 = float(mj.reproduction_number(periodic).r0)
    as_printed = mj.reproduction_number(periodic.with_parameters(habitat=1))
    mosquitoes_as_printed = as_printed.disease_free["S_v"]
    # The thesis's own threshold functions: upper bounds on the instantaneous R0 squared.
    thresholds = mj.workalemahu_thresholds(trend_run)
    return [
        compare_claim(
            "periodic climate",
            published="persists",
            ours=f"R0 {r0:.6f}; {ill:,.0f} ill",
            agrees=r0 > 1 and ill > 1,
        ),
        unpublished(
            "R0 with emergence as printed",
            ours=as_printed.r0,
            note=f"The print starts each year with {mosquitoes_as_printed:.2g} mosquitoes; "
            "habitat scales that.",
        ),
        compare_claim(
            "effect of the trend",
            published="not observable",
            ours=f"{change:+.1%} ill",
            agrees=abs(change) < _OBSERVABLE_CHANGE,
        ),
        unpublished(
            "its own threshold, at most",
            ours=max(np.max(values) for values in thresholds.values()),
            note="A loose bound: it omits the division by N_h.",
        ),
    ]


def _strategy_lines(costs: dict[str, float]) -> list[Line]:
    """List each strategy's least cost, and compare the thesis's claims about their order."""
    same_order = costs["nets+treatment"] < costs["nets+spray"] < costs["nets"]
    highest_tied_cost = min(costs.values()) * (1 + _SAME_COST)
    best = [name for name, cost in costs.items() if cost <= highest_tied_cost]
    best_without_nets = "spray+treatment" in best
    return [
        *(unpublished(f"{name}: cost", f"{cost:,.0f}") for name, cost in costs.items()),
        compare_claim(
            "nets do best with",
            published="treatment, then spray",
            ours="the same" if same_order else "another order",
            agrees=same_order,
        ),
        compare_claim(
            "least cost", published=_ALL_THREE, ours=" or ".join(best), agrees=_ALL_THREE in best
        ),
        compare_claim(
            "spray+treatment",
            published="does little",
            ours="is best" if best_without_nets else "is not best",
            agrees=not best_without_nets,
            note="The number of mosquitoes, which habitat sets, is assumed.",
        ),
    ]


def _duration_lines(problem: mj.Problem, optimum: dict[str, np.ndarray]) -> list[Line]:
    """Compare for how many months each control is used in our `optimum` with all three.

    `optimum` has each control's level in each month.
    """
    lines = []
    for control, published_months in _MONTHS_IN_USE.items():
        in_use = optimum[control] > _LEAST_LEVEL_IN_USE
        our_months = int(in_use.sum())
        line = compare_claim(
            f"all three: months of {control}",
            published=str(published_months),
            ours=our_months,
            agrees=our_months == published_months,
            reason=_printed_duration(problem, optimum, control),
        )
        lines.append(line)
    return lines


def _printed_duration(problem: mj.Problem, optimum: dict[str, np.ndarray], control: str) -> Reason:
    """Why a control's months in use differ: the thesis's use costs more than ours, or the same.

    The control is put at its upper bound for the thesis's months, with the others as in `optimum`.
    """
    months = _MONTHS_IN_USE[control]
    level = float(np.asarray(problem.bounds[control][1]))
    in_use = np.arange(problem.intervals) < months
    as_printed = optimum | {control: np.where(in_use, level, 0.0)}
    ours = converged(mj.simulate(problem, optimum))
    theirs = converged(mj.simulate(problem, as_printed))
    ratio = float(theirs.objective / ours.objective)

    change = f"With {control} at {level:g} for {months} months, our plan costs"
    if ratio > 1 + _SAME_COST:
        text = f"The printed use is not optimal. {change} {ratio:,.0f} times as much."
        return Reason(text, holds=True)
    # Once nobody is ill, it hardly matters when the control stops.
    ill_by_then = abs(float(theirs.states["I_h"][months]))
    return Reason(
        f"Both are optimal. {change} {ratio:.6f} times as much, as by then {ill_by_then:.0e} "
        "people are ill.",
        holds=abs(ratio - 1) <= _SAME_COST and ill_by_then < 1,
    )
