"""Workalemahu 2018: runs under periodic and warming climates, and five strategies."""

import numpy as np

import malariajax as mj
from malariajax.papers.lines import Line, claim, converged, extra

_STRATEGIES = ("nets", "nets+spray", "nets+treatment", "spray+treatment", "nets+spray+treatment")
_MONTHS_IN_USE = {"nets": 323, "spray": 252, "treatment": 317}
_SIGNS = "Eq 5.12 reverses the signs of both switching rules, so the printed plan is not optimal."


def rerun() -> list[Line]:
    """The comparisons."""
    problem, lines, late = mj.preset("asendabo"), [], []
    for name in ("asendabo", "asendabo-trend"):
        start = {"S_v": 800000, "I_v": 700, "S_h": 20000, "I_h": 190, "R_h": 5}
        run = converged(mj.simulate(mj.preset(name).with_initial_state(**start)))
        late.append(np.asarray(run.states["I_h"])[-12:].mean())
    r0 = float(mj.reproduction_number(problem).r0)
    printed = float(mj.reproduction_number(problem.with_parameters(habitat=1)).r0)
    change, bounds = late[1] / late[0] - 1, mj.workalemahu_thresholds(run)
    lines += [
        claim(
            "periodic climate",
            "persists",
            f"R0 {r0:.6f}; {late[0]:,.0f} ill",
            r0 > 1 and late[0] > 1,
        ),
        extra(
            "R0 with emergence as printed",
            printed,
            "The print sustains 0.01 mosquitoes; habitat scales it.",
        ),
        claim(
            "effect of the trend",
            "not observable",
            f"{change:+.1%} ill",
            abs(change) < 0.05,
        ),
        extra(
            "its own threshold, at most",
            max(np.max(v) for v in bounds.values()),
            "A loose bound: it omits the division by N_h.",
        ),
    ]
    plans = converged(
        mj.solve(problem.with_strategy([s.split("+") for s in _STRATEGIES]), starts=4)
    )
    costs = dict(zip(_STRATEGIES, np.asarray(plans.objective).tolist(), strict=True))
    lines += [extra(f"{name}: cost", f"{cost:,.0f}") for name, cost in costs.items()]
    ordered = costs["nets+treatment"] < costs["nets+spray"] < costs["nets"]
    lines.append(
        claim(
            "nets do best with",
            "treatment, then spray",
            "the same" if ordered else "another order",
            ordered,
            _SIGNS,
        )
    )
    near_best = [name for name, cost in costs.items() if cost <= min(costs.values()) * (1 + 1e-5)]
    lines.append(
        claim(
            "least cost",
            _STRATEGIES[-1],
            " or ".join(near_best),
            _STRATEGIES[-1] in near_best,
            _SIGNS,
        )
    )
    lines.append(
        claim(
            "spray+treatment",
            "does little",
            "is best" if _STRATEGIES[3] in near_best else "is not best",
            _STRATEGIES[3] not in near_best,
            _SIGNS,
        )
    )
    for name, said in _MONTHS_IN_USE.items():
        months = int((np.asarray(plans.controls[name])[-1] > 0.01).sum())
        lines.append(
            claim(f"all three: months of {name}", str(said), months, months == said, _SIGNS)
        )
    return lines
