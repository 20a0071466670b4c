"""Osman, Ebenezer and Adu 2018: R0, the antibody sweeps and three strategies."""

import numpy as np

import malariajax as mj
from malariajax.papers.lines import Line, claim, converged, value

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
_ANTIBODIES = {
    "v_h": {"S_h": "rises", "E_h": "falls", "I_h": "falls", "R_h": "rises"},
    "v_v": {"S_v": "rises", "E_v": "falls", "I_v": "falls"},
}
_FEWER_RECOVER = "Fewer people are infected, so by the paper's own equations fewer recover."
_ASSUMED = "The paper gives no weights, treatment rate or starting state; ours are assumed."


def rerun() -> list[Line]:
    """The comparisons."""
    problem, lines = mj.preset("osman"), []
    for (name, level), printed in _R0.items():
        r0 = mj.reproduction_number(problem.with_parameters(**{name: level})).r0
        lines.append(value(f"R0 with {name} {level:g}", printed, r0))
    for antibody, claims in _ANTIBODIES.items():
        grid = {"b": np.repeat([0.161, 0.39], 4), antibody: np.tile([0, 0.3, 0.6, 1], 2)}
        states = converged(mj.simulate(problem.with_parameters(**grid))).states
        for name, said in claims.items():
            steps = np.diff(np.asarray(states[name]).mean(axis=1).reshape(2, 4))
            ours = "rises" if (steps > 0).all() else "falls" if (steps < 0).all() else "varies"
            lines.append(
                claim(f"{name} as {antibody} rises", said, ours, ours == said, _FEWER_RECOVER)
            )
    strategies = {
        "nets": "not effective",
        "treatment": "not effective",
        "nets+treatment": "effective",
    }
    plans = converged(mj.solve(problem.with_strategy([[], *(s.split("+") for s in strategies)])))
    illness = np.trapezoid(plans.states["I_h"], plans.times)
    for (name, said), saved in zip(strategies.items(), 1 - illness[1:] / illness[0], strict=True):
        agrees = (saved > 0.5) == (said == "effective")
        lines.append(
            claim(f"{name}: halves illness", said, f"{saved:.0%} fewer days ill", agrees, _ASSUMED)
        )
    return lines
