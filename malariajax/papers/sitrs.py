"""The SITRS paper: equilibria, indices, strategies a to d and their cost-effectiveness.

A `Line` sets one published value or claim beside ours. A `Reason` explains a difference, and counts
only if it `holds`. An *index* is a normalised sensitivity of R0. *Days ill* are the integral of
I_h.

`p` holds the parameters. States and parameters end in `_h` for people and `_v` for mosquitoes.
`Lambda` is recruitment, `mu` natural death, `delta` death from infection, and `beta` transmission
by a bite. `phi omega` is the biting rate. People leave I_h at the rate `gamma`, a share `pi_1` of
them for R_h, and full treatment adds `tau`. In R_h they are `sigma_h` times as infectious, and lose
immunity at the rate `theta`.

A `PrintedR0` is the paper's own formula for R0. If that gives our number where the printed one
differs, the difference counts as explained. `converged` returns its argument, or raises.
"""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import malariajax as mj
from malariajax.papers.formulas import PrintedR0, values_of
from malariajax.papers.lines import Line, Reason, compare_claim, compare_value, converged


class _Strategy(NamedTuple):
    """One of the paper's strategies, with its printed results."""

    controls: str
    effect: float
    cost: float
    days_until_none_ill: int


# The endemic equilibrium and the sensitivity indices of R0, as printed.
_ENDEMIC = {"S_h": "0.96988308", "I_h": "0.0160824661", "S_v": "9.9513", "I_v": "0.9003"}
# fmt: off
_INDICES = {
    "phi": "1", "omega": "1", "beta_h": "0.5", "beta_v": "0.5", "Lambda_v": "0.5",
    "Lambda_h": "-0.0021", "mu_h": "0.0002", "mu_v": "-0.0042", "gamma": "-0.0002",
    "theta": "-0.0017", "sigma_h": "3.9659e-7", "delta_h": "-0.0019", "delta_v": "-0.0001",
}
# fmt: on
_STRATEGIES = {
    "a": _Strategy("nets+treatment", 5994.802, 669900, 8),
    "b": _Strategy("vaccination+nets+treatment", 5994.795, 669410, 8),
    "c": _Strategy("nets+treatment+spray", 5995.561, 502060, 8),
    "d": _Strategy("vaccination+nets+treatment+spray", 5995.557, 494140, 7),
}
_CONTROL_SETS = [strategy.controls.split("+") for strategy in _STRATEGIES.values()]
_BEST = "d"
_DAYS_ILL = "4.7"  # By eq 44, from the largest effect on I_h in table 3.


def rerun() -> list[Line]:
    """Run the paper's studies, and return each published result beside ours."""
    problem = mj.preset("sitrs")
    # The paper analyses a model without the extra return from treatment that its eq 36 has.
    uncontrolled = problem.with_parameters(discharge=0)
    return [
        *_r0_lines(uncontrolled),
        *_endemic_lines(uncontrolled),
        *_index_lines(uncontrolled),
        _printed_ranking_line(),
        *_illness_lines(problem),
        _our_ranking_line(problem),
    ]


def _printed_r0(p: SimpleNamespace) -> complex:
    """R0 by the paper's eq 4."""
    # The rates of leaving I_h, R_h and I_v.
    ill_exit = p.mu_h + p.delta_h + p.gamma
    immune_exit = p.theta + p.mu_h
    mosquito_exit = p.mu_v + p.delta_v
    # The second term is for those who recover and still infect mosquitoes.
    infectiousness = immune_exit + p.sigma_h * p.gamma * p.pi_1
    transmission = (p.phi * p.omega) ** 2 * p.beta_h * p.beta_v * infectiousness
    numerator = transmission * p.mu_h * p.Lambda_v
    denominator = p.Lambda_h * p.mu_v * ill_exit * immune_exit * mosquito_exit
    return (numerator / denominator) ** 0.5


def _paper_formula(problem: mj.Problem) -> PrintedR0:
    """The paper's own formula for R0, at the values of `problem`."""
    return PrintedR0("eq 4", _printed_r0, values_of(problem))


def _r0_lines(problem: mj.Problem) -> list[Line]:
    """Compare R0 at the paper's two rates of emergence, and the disease-free state at the lower."""
    many_mosquitoes = problem.with_parameters(Lambda_v=50)
    few_mosquitoes = problem.with_parameters(Lambda_v=0.71)
    many = mj.reproduction_number(many_mosquitoes)
    few = mj.reproduction_number(few_mosquitoes)
    return [
        _paper_formula(many_mosquitoes).compare_r0("R0", "6.9434194577", many.r0),
        _paper_formula(few_mosquitoes).compare_r0("R0 with Lambda_v 0.71", "0.8274039204", few.r0),
        compare_value("their ratio", "8.391814", many.r0 / few.r0),
        compare_value("disease-free S_h", "18.1751422802", few.disease_free["S_h"]),
        compare_value("disease-free S_v", "9.943977591", few.disease_free["S_v"]),
    ]


def _endemic_lines(problem: mj.Problem) -> list[Line]:
    """Compare the endemic equilibrium and its stability."""
    equilibria = converged(mj.equilibria(problem))
    # Index 0 is the endemic equilibrium with the highest prevalence.
    ours = {name: float(equilibria.states[name][0]) for name in _ENDEMIC}
    reason = _no_equilibrium(values_of(problem), ours)
    lines = [
        compare_value(f"endemic {name}", published, ours[name], reason)
        for name, published in _ENDEMIC.items()
    ]
    is_stable = bool(equilibria.stable[0])
    stability = "stable" if is_stable else "unstable"
    lines.append(compare_claim("the endemic state", "stable", stability, agrees=is_stable))
    return lines


def _no_equilibrium(p: SimpleNamespace, ours: dict[str, float]) -> Reason:
    """Why the endemic state differs: mosquitoes' deaths balance emergence at ours alone."""

    def mosquito_deaths(state: Mapping[str, float | str]) -> float:
        susceptible = float(state["S_v"])
        infectious = float(state["I_v"])
        return p.mu_v * susceptible + (p.mu_v + p.delta_v) * infectious

    at_printed = mosquito_deaths(_ENDEMIC)
    at_ours = mosquito_deaths(ours)
    # The printed state is rounded, so it is allowed an error of 1%.
    printed_balances = math.isclose(at_printed, p.Lambda_v, rel_tol=0.01)
    ours_balances = math.isclose(at_ours, p.Lambda_v)
    return Reason(
        f"The printed point is no equilibrium of the paper's equations: {p.Lambda_v:g} mosquitoes "
        f"emerge a day and {at_printed:.4g} die. At ours {at_ours:.4g} die.",
        holds=ours_balances and not printed_balances,
    )


def _index_lines(problem: mj.Problem) -> list[Line]:
    """Compare the sensitivity indices of R0."""
    indices = mj.sensitivity(problem)
    printed = _paper_formula(problem)
    return [
        printed.compare_index(f"index of {name}", published, indices[name], name)
        for name, published in _INDICES.items()
    ]


def _printed_ranking_line() -> Line:
    """Check that the paper's own costs and effects make its chosen strategy the best."""
    printed = {
        "strategy": list(_STRATEGIES),
        "cost": [strategy.cost for strategy in _STRATEGIES.values()],
        "effect": [strategy.effect for strategy in _STRATEGIES.values()],
    }
    table = mj.icer(printed)
    frontier = table[table["status"] == "frontier"]
    cheapest = frontier.sort_values("cost")["strategy"].iloc[0]  # pyright: ignore[reportCallIssue]
    return compare_claim("best by its own table", _BEST, cheapest, cheapest == _BEST)


def _illness_lines(problem: mj.Problem) -> list[Line]:
    """Compare how soon each strategy ends illness, and the fewest days of illness under any."""
    solution = converged(mj.solve(problem.with_strategy(_CONTROL_SETS)))
    ill_by_strategy = np.asarray(solution.states["I_h"])
    lines = []
    for name, ill in zip(_STRATEGIES, ill_by_strategy, strict=True):
        published_day = _STRATEGIES[name].days_until_none_ill
        first_below_one = np.argmax(ill < 1)
        our_day = float(solution.times[first_below_one])
        line = compare_claim(
            f"{name}: days until I_h is below 1, to a day",
            published=str(published_day),
            ours=our_day,
            agrees=abs(our_day - published_day) <= 1,
        )
        lines.append(line)

    days_ill = np.trapezoid(solution.states["I_h"], solution.times)
    fewest = float(days_ill.min())
    reason = _too_fast(problem, printed=float(_DAYS_ILL), ours=fewest)
    lines.append(compare_value("days ill that its effects imply", _DAYS_ILL, fewest, reason))
    return lines


def _too_fast(problem: mj.Problem, printed: float, ours: float) -> Reason:
    """Why the days of illness differ: no schedule can have as few as the paper's effects imply."""
    p = values_of(problem)
    ill_at_start = float(problem.initial_state["I_h"])
    horizon = float(problem.times[-1])
    # With full treatment and no new infection, I_h decays exponentially. Its integral is a bound.
    rate = p.mu_h + p.delta_h + p.gamma + p.tau
    fewest_possible = -ill_at_start * math.expm1(-rate * horizon) / rate
    return Reason(
        f"In eq 36, I_h falls from {ill_at_start:g} at a rate of at most {rate:.3g} a day, so no "
        f"schedule has fewer than {fewest_possible:.4g} days ill.",
        holds=printed < fewest_possible <= ours,
    )


def _our_ranking_line(problem: mj.Problem) -> Line:
    """Compare the paper's chosen strategy with ours, which costs least for each unit of effect."""
    comparison = converged(mj.compare(problem, _CONTROL_SETS))
    table = mj.cost_effectiveness(comparison).set_index("strategy")
    labels = [strategy.controls for strategy in _STRATEGIES.values()]
    best_row = int(np.argmin(table.loc[labels, "acer"]))  # The average cost per effect.
    best = list(_STRATEGIES)[best_row]
    return compare_claim("best by our solutions", _BEST, best, best == _BEST)
