"""Otieno, Koske and Mutiso 2016: indices of R0, and 15 strategies in each of four zones.

A `Line` sets one published value or claim beside ours. An *index* is a normalised sensitivity of
R0, and a *strategy* is a set of controls. Each zone of Kenya is a preset.

A `PrintedR0` is the paper's own formula for R0. If that gives our number where the printed one
differs, the difference counts as explained. `converged` returns its argument, or raises.
"""

from types import SimpleNamespace

import numpy as np

import malariajax as mj
from malariajax.papers.formulas import PrintedR0, values_of
from malariajax.papers.lines import Line, compare_claim, converged, unpublished

# The constant levels of the controls at which the indices are taken.
_LEVELS = {"nets": 0.0904, "treatment": 0.165, "spray": 0.076, "iptp": 0.035}
# The sensitivity indices of table 4: the endemic zone in full, and what differs in the others.
# fmt: off
_INDICES = {
    "endemic": {
        "lambda_": "0.5", "beta": "0.5", "Lambda_v": "0.5", "epsilon": "1", "phi": "1",
        "b": "-0.01818", "mu_v": "-1.07211", "tau": "-0.322497", "mu_h": "-0.0402531",
        "alpha_h": "0.00038817", "alpha_v": "0.22445", "Lambda_h": "-0.4987", "delta_h": "-0.13695",
    },
    "epidemic": {"b": "-0.01639", "delta_h": "-0.11321"},
    "seasonal": {"b": "-0.02048", "delta_h": "-0.10336"},
    "low-risk": {"b": "-0.02563", "delta_h": "-0.03508"},
}
# fmt: on
# The strategy that the paper finds best in each zone.
_BEST = {
    "endemic": "treatment+spray",
    "epidemic": "treatment+spray",
    "seasonal": "treatment",
    "low-risk": "nets+treatment",
}
_RANKING_NOTE = (
    "Ours is the least spend for each infection averted. The horizon and the form of the spend "
    "are assumed."
)
# The zones' presets differ in these alone.
_ZONE_PARAMETERS = ("mu_h", "Lambda_h", "pregnant_share")


def rerun() -> list[Line]:
    """Run the paper's studies, and return each published result beside ours."""
    zones = {zone: mj.preset(f"kenya-{zone}") for zone in _BEST}
    lines = []
    for zone, problem in zones.items():
        lines += _index_lines(zone, problem)
    return lines + _strategy_lines(zones)


def _printed_r0(p: SimpleNamespace) -> complex:
    """R0 by the paper's eq 6. `p` has the controls' levels as well as the parameters.

    `_h` is for people and `_v` for mosquitoes. `Lambda` is recruitment, `mu` natural death, and
    `alpha` the rate of becoming infectious. `epsilon phi` is the biting rate, and `beta` and
    `lambda_` are transmission to a person and to a mosquito. `delta_h` is death from malaria, `b`
    recovery, and `tau` the added recovery at full treatment.
    """
    mosquito_death = p.mu_v + p.kill_nets * p.nets + p.kill_spray * p.spray
    # The first factor is for the infection of mosquitoes. People are infected by two routes, of
    # which nets block one and IPTp the other.
    exposure = (1 - p.nets) * ((1 - p.nets) + (1 - p.iptp))
    transmission = exposure * p.alpha_h * p.alpha_v * p.lambda_ * p.beta * (p.epsilon * p.phi) ** 2
    # The rates of leaving E_h and I_h.
    human_exits = (p.mu_h + p.alpha_h) * (p.delta_h + p.mu_h + p.b + p.tau * p.treatment)
    numerator = transmission * p.Lambda_v * p.mu_h
    denominator = p.Lambda_h * human_exits * (p.alpha_v + mosquito_death) * mosquito_death**2
    return (numerator / denominator) ** 0.5


def _index_lines(zone: str, problem: mj.Problem) -> list[Line]:
    """Compare the sensitivity indices of R0 in one zone."""
    # The paper's R0 is that of our model with a pregnant share of 1.
    as_in_paper = problem.with_parameters(pregnant_share=1)
    indices = mj.sensitivity(as_in_paper, "r0", _LEVELS)
    printed = PrintedR0("eq 6", _printed_r0, values_of(problem, _LEVELS))
    return [
        printed.compare_index(f"{zone}: index of {name}", published, indices[name], name)
        for name, published in _INDICES[zone].items()
    ]


def _strategy_lines(zones: dict[str, mj.Problem]) -> list[Line]:
    """Solve every combination of the controls in every zone, and compare each zone's best."""
    by_zone = {}
    for name in _ZONE_PARAMETERS:
        by_zone[name] = [problem.parameters[name] for problem in zones.values()]
    comparison = converged(mj.compare(zones["endemic"].with_parameters(**by_zone)))
    # Each result has a row for each zone. Its columns go from no control to all four.
    strategies = comparison["strategy"].values
    averted = comparison["infections_averted"].values
    spend_per_averted = comparison["acer"].values

    lines = []
    for column, strategy in enumerate(strategies[1:], start=1):
        listed = ", ".join(f"{count:.1f}" for count in averted[:, column])
        lines.append(unpublished(f"{strategy}: averted, by zone", listed))
    for zone, ratios in zip(zones, spend_per_averted, strict=True):
        published = _BEST[zone]
        best = str(strategies[np.nanargmin(ratios)])
        what = f"{zone}: best strategy"
        lines.append(compare_claim(what, published, best, best == published, note=_RANKING_NOTE))

    costs_with_all = comparison["objective"].values[:, -1]
    spread = np.ptp(costs_with_all) / costs_with_all.mean()
    lines.append(unpublished("spread of the zones' optima", f"{spread:.3%}"))
    return lines
