"""Okosun 2010: the bifurcation, indices, shadow prices, pairs of controls and the vaccine."""

import itertools

import numpy as np

import malariajax as mj
from malariajax.papers.lines import Line, claim, converged, extra, value

# fmt: off
_INDICES = {
    "mu_v": "-1.00455", "alpha_2": "0.00454545", "alpha_1": "0.00000245696", "beta": "0.5",
    "lambda_": "0.5", "Lambda_v": "0.5", "Lambda_h": "0.5", "phi": "0.5", "epsilon": "0.5",
    "mu_h": "-0.554092", "psi": "-0.45614", "b": "-0.45614",
}
# fmt: on
_CAPTION = "The values in the caption of figure 4.3 give ours."
_SCALING = "It depends on how the null vectors are scaled; only its sign has meaning."
_NOT_THE_FORMULA = "The printed index is not the derivative of R0 at the values of figure 4.3."
_ASSUMED = "Our copy ends before the parameter table, so our values are assumed."
_REBUILT = "Our copy lacks chapter 6: the vaccine model is rebuilt from the abstract."


def rerun() -> list[Line]:
    """The comparisons."""
    return [*_thresholds(), *_controls(), *_vaccine()]


def _direction(backward: object) -> str:
    return "backward" if backward else "forward"


def _thresholds() -> list[Line]:
    problem = mj.preset("okosun-backward")
    found = converged(mj.bifurcation(problem.with_parameters(mass_action=[0, 1]), "beta"))
    standard, mass_action = map(_direction, found.backward)
    indices = mj.sensitivity(problem)
    return [
        value("R0 of figure 4.3", "0.526826", mj.reproduction_number(problem).r0, _CAPTION),
        claim("standard incidence", "backward", standard, standard == "backward"),
        claim("mass action", "forward", mass_action, mass_action == "forward"),
        value("coefficient a", "0.172524", found.a[0], _SCALING),
        value("coefficient b", "0.114899", found.b[0], _SCALING),
        extra("critical R0", found.critical_r0[0]),
        *(value(f"index of {n}", v, indices[n], _NOT_THE_FORMULA) for n, v in _INDICES.items()),
    ]


def _controls() -> list[Line]:
    problem = mj.preset("okosun")
    plan = converged(mj.solve(problem))
    well, ill = (float(np.mean(np.asarray(plan.costates[name]))) for name in ("S_h", "I_h"))
    spray, nets = (float(np.mean(np.asarray(plan.marginal_benefit[n]))) for n in ("spray", "nets"))
    pairs = list(itertools.combinations(problem.control_names, 2))
    found = converged(mj.compare(problem, [*pairs, problem.control_names]))
    table = mj.cost_effectiveness(found).iloc[1:]
    best = table["strategy"].iloc[int(np.argmin(table["acer"]))]
    return [
        claim(
            "shadow price of S_h, I_h",
            "S_h far lower",
            f"{well:.3g}, {ill:.3g}",
            well < ill / 2,
            _ASSUMED,
        ),
        claim(
            "benefit of spray, nets",
            "spray far lower",
            f"{spray:.3g}, {nets:.3g}",
            spray < nets / 2,
            _ASSUMED,
        ),
        *(
            extra(f"{row.strategy}", f"averts {row.effect:.1f} for {row.cost:,.0f}")
            for row in table.itertuples()
        ),
        claim("most cost-effective", "treatment+spray", best, best == "treatment+spray", _ASSUMED),
    ]


def _vaccine() -> list[Line]:
    problem = mj.preset("okosun-vaccine")
    both = problem.with_parameters(mass_action=[0, 1], phi=[0.502, 0.000502])
    standard, mass_action = map(
        _direction, converged(mj.bifurcation(both, "beta", {"vaccination": 0.5})).backward
    )
    costs = converged(mj.compare(problem))["objective"].isel(scenario=0)
    best = str(costs.idxmin().item())
    return [
        claim(
            "vaccine, standard incidence",
            "several endemic states",
            standard,
            standard == "backward",
            _REBUILT,
        ),
        claim("vaccine, mass action", "backward", mass_action, mass_action == "backward", _REBUILT),
        claim(
            "vaccine: least cost",
            "vaccination+treatment",
            best,
            best == "vaccination+treatment",
            _REBUILT,
        ),
    ]
