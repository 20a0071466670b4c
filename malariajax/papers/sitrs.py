"""The SITRS paper: equilibria, indices, strategies a to d and their cost-effectiveness."""

import numpy as np

import malariajax as mj
from malariajax.papers.lines import Line, claim, converged, value

_ENDEMIC = {"S_h": "0.96988308", "I_h": "0.0160824661", "S_v": "9.9513", "I_v": "0.9003"}
# fmt: off
_INDICES = {
    "phi": "1", "omega": "1", "beta_h": "0.5", "beta_v": "0.5", "Lambda_v": "0.5",
    "Lambda_h": "-0.0021", "mu_h": "0.0002", "mu_v": "-0.0042", "gamma": "-0.0002",
    "theta": "-0.0017", "sigma_h": "3.9659e-7", "delta_h": "-0.0019", "delta_v": "-0.0001",
}
# fmt: on
# Each strategy's controls; and its printed effect, cost and days until nobody is ill.
_STRATEGIES = {
    "a": ("nets+treatment", 5994.802, 669900, 8),
    "b": ("vaccination+nets+treatment", 5994.795, 669410, 8),
    "c": ("nets+treatment+spray", 5995.561, 502060, 8),
    "d": ("vaccination+nets+treatment+spray", 5995.557, 494140, 7),
}
_R0 = "Its own equations and values give 1.38% more, at both values of Lambda_v."
_NO_EQUILIBRIUM = "The printed point does not make the paper's equations zero."
_NOT_THE_FORMULA = "The printed index is not the derivative of the paper's own R0."
_TOO_FAST = (
    "At full treatment I_h falls from 60 at a rate of at most 0.56 a day, so no schedule does that."
)


def rerun() -> list[Line]:
    """The comparisons."""
    problem = mj.preset("sitrs")
    uncontrolled = problem.with_parameters(discharge=0)
    usual, few = (
        mj.reproduction_number(uncontrolled.with_parameters(Lambda_v=n)) for n in (50, 0.71)
    )
    lines = [
        value("R0", "6.9434194577", usual.r0, _R0),
        value("R0 with Lambda_v 0.71", "0.8274039204", few.r0, _R0),
        value("their ratio", "8.391814", usual.r0 / few.r0),
        value("disease-free S_h", "18.1751422802", few.disease_free["S_h"]),
        value("disease-free S_v", "9.943977591", few.disease_free["S_v"]),
    ]
    endemic = converged(mj.equilibria(uncontrolled))
    lines += [
        value(f"endemic {n}", v, endemic.states[n][0], _NO_EQUILIBRIUM) for n, v in _ENDEMIC.items()
    ]
    stable = bool(endemic.stable[0])
    lines.append(claim("the endemic state", "stable", "stable" if stable else "unstable", stable))
    indices = mj.sensitivity(uncontrolled)
    lines += [value(f"index of {n}", v, indices[n], _NOT_THE_FORMULA) for n, v in _INDICES.items()]

    controls, effects, costs, days = zip(*_STRATEGIES.values(), strict=True)
    printed = mj.icer({"strategy": list(_STRATEGIES), "cost": costs, "effect": effects})
    cheapest = printed[printed["status"] == "frontier"].sort_values("cost")["strategy"].iloc[0]  # pyright: ignore[reportCallIssue]
    lines.append(claim("best by its own table", "d", cheapest, cheapest == "d"))
    strategies = [entry.split("+") for entry in controls]
    plans = converged(mj.solve(problem.with_strategy(strategies)))
    for name, said, ill in zip(_STRATEGIES, days, np.asarray(plans.states["I_h"]), strict=True):
        day = float(plans.times[np.argmax(ill < 1)])
        lines.append(
            claim(
                f"{name}: days until I_h is below 1, to a day",
                str(said),
                day,
                abs(day - said) <= 1,
            )
        )
    least = float(np.trapezoid(plans.states["I_h"], plans.times).min())
    lines.append(value("days ill that its effects imply", "4.7", least, _TOO_FAST))
    ranked = mj.cost_effectiveness(converged(mj.compare(problem, strategies))).set_index("strategy")
    best = list(_STRATEGIES)[int(np.argmin(ranked.loc[list(controls), "acer"]))]
    return [*lines, claim("best by our solutions", "d", best, best == "d")]
