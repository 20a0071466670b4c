"""Osman, Ebenezer and Adu 2018: R0, the antibody sweeps and three strategies.

A `Line` sets one published value or claim beside ours. A `Reason` explains a difference, and counts
only if it `holds`. `v_h` and `v_v` stand for the antibodies of people and of mosquitoes, which make
incidence saturate. `b` is the biting rate, and `c` the added rate of recovery at full treatment.
*Days of illness* are the integral of I_h.
"""

import numpy as np

import malariajax as mj
from malariajax.papers.formulas import values_of
from malariajax.papers.lines import Line, Reason, compare_claim, compare_value, converged

# R0 as printed, with one parameter at the given value.
_R0 = {
    ("b", 0.39): "1.4946",
    ("b", 0.24): "0.9198",
    ("alpha_1", 0.0000233): "0.8595",
    ("alpha_2", 0.048): "0.9357",
    ("m", 0.4435): "0.6060",
    ("beta_h", 0.0195): "0.9381",
    ("beta_v", 0.18): "0.9153",
}

# How each state's mean is said to change with more antibodies (figures 3 to 6).
_ANTIBODY_TRENDS = {
    "v_h": {"S_h": "rises", "E_h": "falls", "I_h": "falls", "R_h": "rises"},
    "v_v": {"S_v": "rises", "E_v": "falls", "I_v": "falls"},
}
# Each trend is checked over these levels of antibodies, at each of these biting rates.
_ANTIBODY_LEVELS = [0, 0.3, 0.6, 1]
_BITING_RATES = [0.161, 0.39]

# Whether the paper calls each strategy effective. We take that to mean that it halves illness.
_IS_EFFECTIVE = {"nets": False, "treatment": False, "nets+treatment": True}
_EFFECTIVE_SHARE = 0.5
# A cure rate c, below the one that the preset assumes, at which the paper's claims hold.
_SLOWER_CURE = 0.1


def rerun() -> list[Line]:
    """Run the paper's studies, and return each published result beside ours."""
    problem = mj.preset("osman")
    return [*_r0_lines(problem), *_antibody_lines(problem), *_strategy_lines(problem)]


def _r0_lines(problem: mj.Problem) -> list[Line]:
    """Compare each printed R0."""
    lines = []
    for (name, value), published in _R0.items():
        changed = problem.with_parameters(**{name: value})
        r0 = mj.reproduction_number(changed).r0
        lines.append(compare_value(f"R0 with {name} {value:g}", published, r0))
    return lines


def _antibody_lines(problem: mj.Problem) -> list[Line]:
    """Compare how each state changes as the antibodies of people, and of mosquitoes, increase."""
    lines = []
    for antibody, trends in _ANTIBODY_TRENDS.items():
        states = _antibody_sweep(problem, antibody)
        for name, published in trends.items():
            ours = _trend(states[name].mean(axis=2))
            reason = _fewer_recover(problem, states) if name == "R_h" else None
            what = f"{name} as {antibody} rises"
            lines.append(compare_claim(what, published, ours, ours == published, reason))
    return lines


def _antibody_sweep(problem: mj.Problem, antibody: str) -> dict[str, np.ndarray]:
    """Each state with no control, by biting rate, level of the parameter `antibody`, and time."""
    biting_rates, levels = np.meshgrid(_BITING_RATES, _ANTIBODY_LEVELS, indexing="ij")
    grid = {"b": biting_rates.ravel(), antibody: levels.ravel()}
    simulation = converged(mj.simulate(problem.with_parameters(**grid)))
    return {
        name: np.asarray(trajectories).reshape(*levels.shape, -1)
        for name, trajectories in simulation.states.items()
    }


def _trend(values: np.ndarray) -> str:
    """The word for how every row of `values` changes along its length."""
    changes = np.diff(values)
    if (changes > 0).all():
        return "rises"
    if (changes < 0).all():
        return "falls"
    return "varies"


def _fewer_recover(problem: mj.Problem, states: dict[str, np.ndarray]) -> Reason:
    """Why R_h falls as antibodies increase: only I_h feeds it, and I_h falls.

    `states` are by biting rate, level of antibodies, and time.
    """
    p = values_of(problem)
    times = np.asarray(problem.times)
    ill = states["I_h"]
    immune = states["R_h"]
    # Solve the paper's R_h' = m rho_1 I_h - (w + mu) R_h for the last day, by integrating factor.
    # m is recovery, rho_1 the share of it that gives immunity, w the loss of that, and mu death.
    still_immune = np.exp((p.w + p.mu) * (times - times[-1]))
    from_start = immune[..., 0] * still_immune[0]
    from_recoveries = p.m * p.rho_1 * np.trapezoid(ill * still_immune, times)
    last_immune = from_start + from_recoveries

    # All scenarios start alike, so the first day is left out.
    fewer_ill_every_day = (np.diff(ill[..., 1:], axis=1) < 0).all()
    matches_simulation = np.allclose(last_immune, immune[..., -1], rtol=1e-3, atol=0)
    by_level = last_immune[-1]  # At the higher biting rate, which is the preset's.
    return Reason(
        "The paper has I_h fall, and in eq 2.1 only I_h feeds R_h. From our I_h, which is lower on "
        f"every day, that equation takes the last R_h from {by_level[0]:.4f} down to "
        f"{by_level[-1]:.4f} as v_h goes from 0 to 1.",
        holds=fewer_ill_every_day and matches_simulation,
    )


def _illness_saved(problem: mj.Problem) -> dict[str, float]:
    """For each strategy, the share of days of illness that its optimum saves over no control."""
    no_control: list[str] = []
    strategies = [name.split("+") for name in _IS_EFFECTIVE]
    solution = converged(mj.solve(problem.with_strategy([no_control, *strategies])))
    days_ill = np.trapezoid(solution.states["I_h"], solution.times)
    shares_saved = 1 - days_ill[1:] / days_ill[0]
    return dict(zip(_IS_EFFECTIVE, shares_saved, strict=True))


def _assumed_cure_rate(problem: mj.Problem) -> Reason:
    """Why a strategy's effect differs: at a slower cure, every claim of the paper holds."""
    saved = _illness_saved(problem.with_parameters(c=_SLOWER_CURE))
    is_effective = {name: share > _EFFECTIVE_SHARE for name, share in saved.items()}
    listed = ", ".join(f"{name} {share:.0%}" for name, share in saved.items())
    our_cure = float(problem.parameters["c"])
    return Reason(
        f"It turns on the cure rate c, which we assume. At {_SLOWER_CURE} for our "
        f"{our_cure:g}, all three claims hold: {listed} fewer days ill.",
        holds=is_effective == _IS_EFFECTIVE,
    )


def _strategy_lines(problem: mj.Problem) -> list[Line]:
    """Compare which of the three strategies are effective."""
    reason = _assumed_cure_rate(problem)
    lines = []
    for name, share_saved in _illness_saved(problem).items():
        said_effective = _IS_EFFECTIVE[name]
        line = compare_claim(
            f"{name}: halves illness",
            published="effective" if said_effective else "not effective",
            ours=f"{share_saved:.0%} fewer days ill",
            agrees=(share_saved > _EFFECTIVE_SHARE) == said_effective,
            reason=reason,
        )
        lines.append(line)
    return lines
